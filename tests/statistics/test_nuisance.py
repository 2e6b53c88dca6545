"""One term is tested, while other terms of the treatment are rebuilt beside it."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import frtformula as ff
from frtformula import FRTError
from tests.helpers import margin, ols, quiet, replayed, words_of


@pytest.fixture
def data(study):
    return study[:80].assign(
        w=lambda d: d.binary, f=lambda d: d.logistic, y=lambda d: d.y + 3 * d.binary
    )


@pytest.mark.parametrize("statistic", ["robust", "posterior", "coefficient"])
@pytest.mark.parametrize(
    ("tested", "nuisance", "fixed", "design"),
    [
        ("w:f", "w", "f", ff.Complete()),
        ("w:x1", "w", "x1 + x2", ff.Probit()),
        ("w", "w:center(x1)", "x1", ff.Bernoulli(0.5)),
        ("w:x1 + w:x2", "w + w:f", "x1 + x2 + f", ff.Complete()),
    ],
)
def test_replicates_against_statsmodels(
    data, statistic, tested, nuisance, fixed, design
):
    names = tested.split(" + ")
    if len(names) > 1 and statistic == "coefficient":
        statistic = "robust"  # There is no single coefficient.
    result = quiet(
        f"y ~ {tested} | {nuisance} + {fixed}",
        data,
        assignment=design,
        statistic=statistic,
        n_resamples=9,
        rng=0,
    )
    if isinstance(design, ff.Probit):  # The terms' expected values are covariates.
        data = data.assign(p=smf.probit(f"w ~ {fixed}", data).fit(disp=False).predict())
        fixed += " + p + p:x1"
    short = smf.ols(f"y ~ {nuisance} + {fixed}", data).fit()
    adjusted = data.y - (short.predict(data) - short.predict(data.assign(w=0)))

    def value(w):
        model = smf.ols(
            f"y ~ {tested} + {nuisance} + {fixed}", data.assign(w=w, y=adjusted)
        )
        fit = model.fit(cov_type="HC1" if statistic == "robust" else "nonrobust")
        b, v = (
            fit.params[names].to_numpy(),
            fit.cov_params().loc[names, names].to_numpy(),
        )
        if statistic == "posterior":
            return -stats.multivariate_t(b, v, fit.df_resid).logpdf(0 * b)
        wald = b @ np.linalg.solve(v, b)
        return (
            abs(b[0])
            if statistic == "coefficient"
            else wald / 2
            if len(b) > 1
            else wald**0.5
        )

    draws, values = replayed(result, 4)
    np.testing.assert_allclose(values[:, 0], list(map(value, draws)), rtol=1e-7)
    assert result.statistic == pytest.approx(value(data.w))
    assert result.tidy().term.tolist() == names
    assert "approximate" in words_of(result)


def test_the_first_variable_is_redrawn_unless_the_design_says_otherwise(data):
    def redrawn(formula, **options):
        return quiet(
            formula,
            data.assign(c=data.index // 4, g=data.index // 4 % 2),
            n_resamples=9,
            **options,
        )._study.frame.treatment

    assert redrawn("y ~ w:f | f + w", assignment=ff.Complete()) == "w"
    assert redrawn("y ~ w * f | f + w", assignment=ff.Complete()) == "w"
    assert redrawn("y ~ f:w | f + w", assignment=ff.Complete("f")) == "w"
    assert redrawn("y ~ x1:w | x1 + w", assignment=ff.Bernoulli(0.5)) == "w"
    assert redrawn("y ~ f:w | f + w", assignment="w ~ f") == "w"
    assert redrawn("y ~ f:g | f + g", clusters="c") == "g"


def test_the_interval_the_callable_and_the_sensitivity(data):
    data["y"] += 3 * data.w * data.x1

    def run(**options):
        return quiet(
            "y ~ w:x1 | w + x1",
            data,
            assignment=ff.Complete(),
            n_resamples=199,
            rng=0,
            **options,
        )

    lower, upper = run().conf_int().iloc[0]
    assert lower < 3 < upper
    assert run(null=lower - 1e-3).pvalue <= 0.05 < run(null=lower + 1e-3).pvalue
    own = run(statistic=lambda y, w, x: abs(ols(y, w, x)[0][0]))
    np.testing.assert_allclose(
        own.null_distribution, run(statistic="coefficient").null_distribution
    )
    with pytest.raises(FRTError, match="interaction"):
        run().sensitivity()
    lin = quiet("y ~ w | x1 + w:center(x1)", data, assignment=ff.Complete(), rng=0)
    assert 0.3 < lin.sensitivity(n_resamples=2000).tipping_points.item() < 1


def test_size_and_power_beside_a_large_effect_and_unequal_variance():
    pvalues = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        w, f = rng.permutation(200) < 60, np.arange(200) < 60
        y = 5 * w + rng.normal(size=200) * (1 + 2 * w * f)
        data = {"y": y, "real": y + 3 * w * f, "w": w, "f": f}
        result = ff.frt(
            "y + real ~ w:f | w + f",
            data,
            assignment=ff.Complete(),
            n_resamples=99,
            rng=seed,
        )
        pvalues.append(result.pvalues)
    size, power = np.mean(np.array(pvalues) <= 0.05, axis=0)
    assert size <= 0.05 + margin(0.05, 200, z=2.5)
    assert power > 0.85
