"""Fixed weights, and inverse-probability weights that each replicate rebuilds."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import correlation, observational, quiet, replayed


@pytest.fixture
def data():
    frame, rng = observational(120, 0), np.random.default_rng(0)
    frame = frame.assign(pop=rng.lognormal(5, 1, 120), c=np.arange(120) // 4)
    return frame.assign(
        cw=(frame.c % 3 == 0) * 1, block=frame.c % 2, p=stats.norm.cdf(0.5 * frame.x1)
    )


@pytest.mark.parametrize("statistic", ["posterior", "robust", "coefficient"])
@pytest.mark.parametrize(
    ("term", "design", "more"),
    [
        ("dose", ff.Gaussian(), "C(site)"),
        ("binary", ff.Complete("block"), "C(block)"),
        ("cw", ff.Complete(clusters="c"), "x2"),
        ("cw", ff.Probit(clusters="c"), "x2"),
    ],
)
def test_replicates_are_weighted_least_squares(data, statistic, term, design, more):
    result = quiet(
        f"y ~ {term} | x1 + {more}",
        data,
        assignment=design,
        statistic=statistic,
        weights="pop",
        n_resamples=16,
        rng=0,
    )
    robust = {"cov_type": "HC1"}
    if design.clusters:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": data.c}}

    def fit(w, **options):
        model = smf.wls(
            f"y ~ w + x1 + {more}", data.assign(w=w), weights=data["pop"]
        ).fit(**options)
        return model.params["w"], model.bse["w"], model.df_resid

    def value(w):
        b, se, df = fit(w, **(robust if statistic == "robust" else {}))
        return {
            "posterior": -stats.t.logpdf(0, df, b, se),
            "robust": abs(b / se),
            "coefficient": abs(b),
        }[statistic]

    draws, values = replayed(result, 4)
    np.testing.assert_allclose(values[:, 0], list(map(value, draws)), rtol=1e-7)
    assert result.statistic == pytest.approx(value(data[term]))
    want = fit(
        data[term], **(robust if design.clusters or statistic == "robust" else {})
    )
    np.testing.assert_allclose(
        result.tidy()[["estimate", "std_error"]].iloc[0], want[:2]
    )


def test_whole_weights_are_copies_of_rows(data):
    data = data.assign(
        pop=1 + data.index % 3, unit=data.index, y=data.y + 0.5 * data.dose
    )
    copies = data.loc[data.index.repeat(data["pop"])]
    options = {"statistic": "coefficient", "n_resamples": 999, "rng": 0}
    got = quiet("y ~ dose", data, weights="pop", **options)
    want = quiet("y ~ dose", copies, clusters="unit", **options)
    np.testing.assert_allclose(
        got.null_distribution, want.null_distribution, atol=1e-12
    )
    np.testing.assert_allclose(got.conf_int(), want.conf_int())
    for call in (lambda s: s.curve, lambda s: s.pvalue_at(0.3)):
        np.testing.assert_allclose(
            *(call(r.sensitivity(n_resamples=500)) for r in (got, want))
        )


def test_zero_missing_and_negative_weights(data):
    def run(frame, **options):
        return quiet("y2 ~ dose", frame, weights="pop", rng=0, **options)

    for value in (0, np.nan):
        changed = data.assign(pop=data["pop"].mask(data.index < 5, value))
        assert run(changed).tidy().equals(run(data[5:]).tidy())
    with pytest.raises(FRTError, match="missing values in pop"):
        run(changed, missing="raise")
    with pytest.raises(FRTError, match="negative in 120 rows"):
        run(data.assign(pop=-1))
    with pytest.raises(FRTError, match="name of a column"):
        frt("y ~ dose", data, weights=data["pop"])


@pytest.mark.filterwarnings("ignore:The statistic .* has a sign")
def test_a_callable_learns_its_rows_and_weights(data):
    data, seen = data.assign(pop=data["pop"].mask(data.index < 5, 0)), {}

    def statistic(y, w, x, weights, rows):
        seen.update(rows=rows, weights=weights)
        return (weights * y) @ w

    quiet("y ~ dose", data, weights="pop", statistic=statistic, n_resamples=1)
    np.testing.assert_array_equal(seen["rows"], range(5, 120))
    np.testing.assert_allclose(
        seen["weights"] * data["pop"][5:].mean(), data["pop"][5:]
    )
    for other in (correlation, ff.Posterior("binomial"), ff.Residual()):
        with pytest.raises(FRTError, match="weight"):
            frt("binary ~ dose | x1", data, weights="pop", statistic=other)


def test_pairwise_tests_keep_the_weights(data):
    row = quiet("y ~ arm", data, weights="pop", n_resamples=9).pairwise().iloc[2]
    want = smf.wls("y ~ arm", two := data[data.arm != "a"], weights=two["pop"]).fit()
    assert (row.estimate, row.std_error) == pytest.approx(
        (want.params.iloc[1], want.bse.iloc[1])
    )


@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize("kind", ["blocks", "coins", "clusters", "model"])
def test_inverse_probability_weights_are_rebuilt(data, kind, weights):
    data["w"] = 2 + 3 * (data.cw if kind == "clusters" else data.binary)
    data["s"] = data.c // 8 if kind == "clusters" else data.x1 > 0
    design, p = {
        "blocks": (ff.Complete("s"), data.groupby("s").binary.transform("mean")),
        "clusters": (ff.Complete("s", "c"), data.groupby("s").cw.transform("mean")),
        "coins": (ff.Bernoulli("p"), data.p),
        "model": (ff.Logit(), smf.logit("binary ~ x2", data).fit(disp=0).predict()),
    }[kind]
    result = quiet(
        "y + y2 ~ w | x2",
        data,
        assignment=design,
        statistic="ipw",
        weights=weights,
        null=0.2,
        n_resamples=199,
        rng=0,
    )

    def fit(w):
        own = np.where(w == 5, 1 / p, 1 / (1 - p)) * (data["pop"] if weights else 1)
        return smf.wls(
            "y ~ w + x2", data.assign(w=w, y=data.y - 0.2 * data.w), weights=own
        )

    draws, values = replayed(result, 4)
    want = [abs(fit(w).fit().params["w"]) for w in draws]
    np.testing.assert_allclose(values[:, 0], want, rtol=1e-5)
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.c}}
        if kind == "clusters"
        else {"cov_type": "HC1"}
    )
    observed, row = fit(data.w).fit(**robust), result.tidy().iloc[0]
    assert (row.estimate - 0.2, row.std_error) == pytest.approx(
        (observed.params["w"], observed.bse["w"]), rel=1e-5
    )
    if weights is None:
        lower, upper = result.conf_int().loc["y"]
        assert lower < row.estimate < upper
        assert len(result.sensitivity(n_resamples=100).benchmarks())


@pytest.mark.parametrize("term", ["dose", "arm"])
def test_inverse_probability_weights_need_two_arms(data, term):
    with pytest.raises(FRTError, match="two values"):
        frt(f"y ~ {term}", data, statistic="ipw")
