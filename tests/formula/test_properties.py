import os
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import frtformula as ff
from tests.helpers import observational, quiet

seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("FRTFORMULA_EXAMPLES", "80")),
)
units = st.integers(-9, 12).map(lambda power: 10.0**power)


@seeded
@given(
    st.integers(0, 99),
    st.sampled_from(["dose", "binary", "arm", "amount"]),
    st.sampled_from(["posterior", "robust", "rank"]),
    st.permutations(["x1", "x2", "count", "grade"]),
    st.sampled_from(["int8", "Int32", "float32", "object", "int64[pyarrow]"]),
    units,
    units,
)
def test_estimates_ignore_order_dtype_and_units(
    seed, treatment, statistic, covariates, dtype, y_unit, x_unit
):
    data = observational(60, seed)
    other = data.sample(frac=1, random_state=seed).sample(
        frac=1, axis=1, random_state=seed
    )
    other = other.assign(y=other.y * y_unit, x1=other.x1 * x_unit).astype(
        {"count": dtype}
    )
    want, got = (
        quiet(
            f"y ~ {treatment} | {' + '.join(terms)}",
            d,
            statistic=statistic,
            n_resamples=16,
            rng=0,
        ).tidy()
        for d, terms in [(data, sorted(covariates)), (other, covariates)]
    )
    shift = (
        len(want) * np.log(y_unit) * (statistic == "posterior")
    )  # T_pos is a log density.
    np.testing.assert_allclose(
        got[["estimate", "std_error"]] / y_unit,
        want[["estimate", "std_error"]],
        rtol=1e-7,
    )
    np.testing.assert_allclose(got["statistic"] - shift, want["statistic"], atol=1e-7)


def column(n):
    kinds = [
        st.floats(-5, 5),
        st.floats(0, 1e6) | st.just(0.0),
        st.floats(),
        st.integers(0, 1),
        st.integers(0, 3),
        st.integers(-(2**63), 2**63 - 1),
        st.booleans() | st.none(),
        st.sampled_from(["a", "b", "c"]),
        st.sampled_from(["1", "2.5", "", " ", ".r", None, 3]),
        st.dates(),
    ]
    tame = st.integers(0, 2**16).flatmap(
        lambda seed: st.sampled_from(
            ["dose", "binary", "amount", "arm", "count", "grade"]
        ).map(lambda name: observational(n, seed)[name])
    )
    return st.one_of(
        tame,
        tame,
        st.sampled_from(kinds).flatmap(
            lambda kind: st.lists(kind, min_size=n, max_size=n)
        ),
    )


frames = (
    st.integers(1, 30)
    .flatmap(lambda n: st.fixed_dictionaries({name: column(n) for name in "ywxg"}))
    .map(pd.DataFrame)
)
ASSIGNMENTS = [
    None, None, None, ff.Complete("g"), ff.Complete(clusters="g"), ff.Bernoulli(0.5), "w ~ g",
    ff.Gaussian(scale="~ x"), ff.TwoPart(posterior=True), ff.Logit(), ff.Multinomial(),
    ff.Ordinal(), ff.NegativeBinomial(),
]  # fmt: skip


@seeded
@given(
    frames,
    st.sampled_from(
        [
            "y ~ w",
            "y ~ w | x",
            "y ~ w | .",
            "y ~ w + w:x | x",
            "y ~ w + I(w**2) | x",
            "y ~ w * g",
            "y + x ~ w | C(g)",
        ]
    ),
    st.sampled_from(ASSIGNMENTS),
    st.sampled_from(
        ["posterior", "posterior", "robust", "rank", "coefficient", ff.BayesFactor()]
    ),
)
def test_any_frame_gives_a_pvalue_or_a_clear_error(
    data, formula, assignment, statistic
):
    before = data.copy(deep=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FRTWarning)
        try:
            result = ff.frt(
                formula,
                data,
                assignment=assignment,
                statistic=statistic,
                n_resamples=49,
                rng=0,
            )
        except ff.FRTError:
            pass
        else:
            text, p = (
                f"{result.summary()}\n{result.assignment.summary()}",
                result.pvalues,
            )
            p = p.dropna() if "Not tested, being constant" in text else p
            assert ((p > 0) & (p <= 1)).all()
            assert max(map(len, text.splitlines())) <= 80
    pd.testing.assert_frame_equal(data, before)


def test_an_interaction_whose_column_is_constant():
    data = {
        "y": [0.3, 1.2, -0.5, 0.8, 0.1, -1.4],
        "w": [1, 1, 0, 0, 0, 0],
        "g": [0, 0, 1, 1, 0, 0],
    }
    assert [*quiet("y ~ w * g", data).tidy().term] == ["w", "g"]
