import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import frtformula as ff
from tests.helpers import margin, quiet


def experiment(n, seed=0):
    rng, w = np.random.default_rng(seed), np.arange(n) % 2
    x, views = rng.normal(size=n), rng.poisson(8, n) + 1
    columns = {
        "y": 5 * w + rng.normal(size=n),
        "w": w,
        "x": x,
        "site": np.arange(n) // 10,
    }
    return pd.DataFrame(columns | {"views": views, "clicks": rng.binomial(views, 0.4)})


@pytest.mark.parametrize(
    ("n", "alternative"), [(80, "two-sided"), (80, "less"), (12_000, "two-sided")]
)
def test_a_simple_experiment_has_the_power_of_the_t_test(n, alternative):
    data = experiment(n)
    result = quiet("y ~ w", data, alternative=alternative, rng=0)
    sd = np.sqrt(data.groupby("w").y.var().mean())
    sides, sign = ("smaller", -1) if alternative == "less" else (alternative, 1)
    effects = sign * np.array([0, 1.5, 3]) * 2 / np.sqrt(n)
    want = [
        TTestIndPower().power(e / sd, n / 2, 0.05, alternative=sides) for e in effects
    ]
    # On 80 rows, the Monte Carlo error of a power near 0.6 is 0.016.
    np.testing.assert_allclose(result.power(effects)["y"], want, atol=0.05)
    found = result.detectable_effect().item()
    assert TTestIndPower().power(
        found / sd, n / 2, 0.05, alternative=sides
    ) == pytest.approx(0.8, abs=0.03)


def test_a_small_design_is_listed():
    data = experiment(10)
    result = quiet("y ~ w", data, statistic="coefficient")
    bare = (data.y - result.tidy().estimate.item() * data.w).to_numpy()
    every = np.array(
        [np.isin(range(10), c) for c in itertools.combinations(range(10), 5)]
    )
    gaps = np.abs((bare + 1.5 * every) @ (2 * every - 1).T)
    pvalues = (gaps >= np.diag(gaps)[:, None] - 1e-9).mean(axis=1)
    assert result.power(1.5)["y"].item() == pytest.approx((pvalues <= 0.05).mean())
    assert quiet("y ~ w", data[:6]).detectable_effect().item() == np.inf


@pytest.mark.parametrize(
    ("outcome", "effect", "options"),
    [
        (
            "y",
            0.9,
            {"assignment": ff.Complete("site"), "statistic": "rank", "null": 0.3},
        ),
        (
            "y",
            0.6,
            {
                "assignment": ff.Bernoulli(0.3),
                "statistic": "robust",
                "weights": "views",
            },
        ),
        ("ratio(clicks, views)", 0.1, {"assignment": ff.Complete()}),
    ],
)
@pytest.mark.simulation
def test_power_agrees_with_running_the_test_again_and_again(outcome, effect, options):
    data, formula = experiment(60), f"{outcome} ~ w | x"
    result = quiet(formula, data, rng=0, **options)
    column, dose = ("y", 1) if outcome == "y" else ("clicks", data.views)
    bare = data[column] - result.tidy().estimate.item() * data.w * dose
    rejected = [
        quiet(
            formula,
            data.assign(w=w, **{column: bare + effect * w * dose}),
            n_resamples=399,
            rng=k,
            **options,
        ).pvalue
        <= 0.05
        for k, w in enumerate(result.assignment.sample(200, rng=1))
    ]
    power = result.power(effect).iloc[0, 0]
    assert 0.25 < power < 0.85
    assert abs(np.mean(rejected) - power) < margin(power, 200, 3)


def test_small_levels_and_few_replicates():
    data = experiment(80)
    want = stats.nct.sf(
        stats.t.isf(0.002, 78), 78, 0.7 * np.sqrt(20 / data.groupby("w").y.var().mean())
    )
    assert quiet("y ~ w", data, rng=0).power(0.7, 0.004).iloc[0, 0] == pytest.approx(
        want, abs=0.08
    )
    assert quiet("y ~ w", data, n_resamples=9).power(100).iloc[0, 0] == 0


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ w", {"received": "x"}, "leave unknown"),
        ("y ~ w:x | w + x", {"assignment": ff.Complete()}, "leave unknown"),
        ("y ~ C(site)", {}, "single effect"),
    ],
)
def test_what_has_no_power_curve_is_refused(formula, options, words):
    with pytest.raises(ff.FRTError, match=words):
        quiet(formula, experiment(40), n_resamples=99, **options).power(1)


def rates(sizes, shares):
    """Make two arms with just these shares of events."""
    y = np.concatenate(
        [np.arange(n) < n * p for n, p in zip(sizes, shares, strict=True)]
    )
    data = pd.DataFrame({"w": np.repeat([0, 1], sizes), "y": 1 * y})
    return data.sample(frac=1, random_state=0, ignore_index=True)


def exact_power(sizes, shares):
    """Sum over all tables the power of the permutation test of the difference in rates."""
    total = 0.0
    tops = [
        int(stats.binom.isf(1e-4, n, p)) + 1 for n, p in zip(sizes, shares, strict=True)
    ]
    for events in range(1, sum(tops)):
        k = np.arange(events + 1)
        gaps = np.abs(k - events * sizes[1] / sum(sizes))
        null = stats.hypergeom.pmf(k, sum(sizes), events, sizes[1])
        rejects = (gaps >= gaps[:, None] - 1e-9) @ null <= 0.05
        law = stats.binom.pmf(k[::-1], sizes[0], shares[0]) * stats.binom.pmf(
            k, sizes[1], shares[1]
        )
        total += law @ rejects
    return total


@pytest.mark.parametrize(
    ("sizes", "observed", "effect"),
    [
        ((300, 300), (0.03, 0.03), 0.04),
        ((300, 300), (0.03, 0.07), 0.04),
        ((500, 100), (0.1, 0.05), 0.1),
        ((100, 300), (0.3, 0.5), -0.15),
        ((10_000, 10_000), (0.001, 0.001), 0.0015),
        ((18_000, 2_000), (0.01, 0.02), 0.007),
    ],
)
def test_a_binary_outcome_has_the_power_of_the_exact_test(sizes, observed, effect):
    result = quiet("y ~ w", rates(sizes, observed), rng=0)
    want = exact_power(sizes, (observed[0], observed[0] + effect))
    assert result.power(effect).iloc[0, 0] == pytest.approx(want, abs=0.035)


def test_the_coding_of_a_binary_outcome_and_its_arms_does_not_matter():
    data = rates((150, 150), (0.1, 0.2))
    want = quiet("y ~ w", data, rng=0).power(0.1).iloc[0, 0]
    got = quiet("I(1 + 100 * y) ~ I(2 * w - 1)", data, rng=0).power(5).iloc[0, 0]
    assert got == pytest.approx(want, abs=1e-3)


def test_a_rate_on_dask_has_the_power_that_it_has_in_memory():
    data = rates((18_000, 2_000), (0.01, 0.02))
    got, want = (
        quiet("y ~ w", own, rng=0).power(0.007).iloc[0, 0]
        for own in (dd.from_pandas(data, 2), data)
    )
    assert got == pytest.approx(want, abs=0.03)


@pytest.mark.parametrize("statistic", ["auto", "robust", "rank"])
def test_an_impossible_rate_has_no_power(statistic):
    result = quiet("y ~ w", rates((50, 50), (0.04, 0.04)), statistic=statistic, rng=0)
    with pytest.warns(ff.FRTWarning, match="from -0.04 to 0.96"):
        table = result.power([-0.05, -0.04, 0.96, 1.0])
    np.testing.assert_allclose(table["y"], [np.nan, 0, 1, np.nan], atol=0.01)


def test_no_possible_fall_in_a_rare_outcome_may_be_detectable():
    result = quiet("y ~ w", rates((50, 50), (0.04, 0.04)), alternative="less", rng=0)
    assert result.detectable_effect().item() == -np.inf
    assert min(result.plot_power().get_lines()[1].get_xdata()) == pytest.approx(-0.04)
