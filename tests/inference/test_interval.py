from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.linear_model import LinearRegression

import frtformula as ff
from frtformula import Complete, FRTError, FRTWarning, Residual, frt
from tests.helpers import correlation, observational, quiet
from tests.sequential import assert_rate


class TestIntervals:
    @pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
    @pytest.mark.parametrize(
        "statistic", ["posterior", "coefficient", "robust", "rank", ff.BayesFactor()]
    )
    @pytest.mark.parametrize(
        ("name", "rows", "assignment"),
        [("amount", 80, None), ("binary", 11, ff.Bernoulli(0.4))],
    )
    def test_the_ends_are_where_the_test_turns(
        self, study, name, rows, assignment, statistic, alternative
    ):
        def run(null):
            return quiet(
                f"y ~ {name} | x1",
                study[:rows],
                assignment=assignment,
                statistic=statistic,
                alternative=alternative,
                null=null,
                n_resamples=2048,
                rng=0,
            )

        lower, upper = run(0.3).conf_int(0.1).iloc[0]
        assert (np.isinf(lower), np.isinf(upper)) == (
            alternative == "less",
            alternative == "greater",
        )
        for end, outward in [(lower, -1e-4), (upper, 1e-4)]:
            if np.isfinite(end):
                assert run(end + outward).pvalue <= 0.1 < run(end - outward).pvalue

    def test_several_outcomes_and_a_callable(self, study):
        both = frt("y + y2 ~ dose", study, n_resamples=199, rng=0).conf_int()
        alone = frt(
            "y2 ~ dose", study, statistic=correlation, n_resamples=199, rng=0
        ).conf_int()
        np.testing.assert_allclose(both.loc["y2"], alone.loc["y2"], atol=1e-5)

    @pytest.mark.parametrize("assignment", [None, ff.Complete()])
    @pytest.mark.simulation
    def test_coverage(self, assignment):
        def misses(seed):
            data = observational(100, seed)
            w = data.amount if assignment is None else data.amount.to_numpy()[::-1]
            data = data.assign(w=w, y=data.y + 0.7 * w)
            options = {"assignment": assignment, "n_resamples": 199, "rng": seed}
            lower, upper = quiet("y ~ w | x1 + x2", data, **options).conf_int().iloc[0]
            return not lower <= 0.7 <= upper

        assert_rate(misses)
        assert np.mean([*map(misses, range(300))]) > 0.015  # Nor is it needlessly wide.

    @pytest.mark.parametrize(
        "statistic", ["posterior", "coefficient", "robust", "rank"]
    )
    def test_unbounded(self, statistic):
        result = frt(
            "y ~ w",
            {"y": [1, 2, 4, 7, 8, 9], "w": [0, 0, 0, 1, 1, 1]},
            statistic=statistic,
        )
        with pytest.warns(FRTWarning, match="unbounded"):
            assert result.conf_int().iloc[0].tolist() == [-np.inf, np.inf]

    @pytest.mark.filterwarnings("ignore:The statistic .* has a sign")
    def test_empty(self):
        w = np.arange(60) % 2
        data = {"y": np.random.default_rng(0).normal(size=60) * (1 + 9 * w), "w": w}
        result = frt(
            "y ~ w",
            data,
            statistic=lambda y, w, x: y[w == 1].std() / y[w == 0].std(),
            n_resamples=99,
            rng=0,
        )
        with pytest.warns(FRTWarning, match="empty"):
            assert result.conf_int().isna().all(axis=None)

    def test_disconnected(self):
        def variances(y, w, x):
            return abs(np.log(y[w == 1].std() / y[w == 0].std()))

        w = np.tile([0, 1, 0, 3], 20)
        y = np.random.default_rng(0).normal(size=80) * np.where(w == 0, 4, 1)
        result = frt(
            "y ~ w",
            {"y": y, "w": w},
            statistic=lambda y, w, x: variances(y, (w > 0) * 1, x),
            n_resamples=99,
            rng=0,
        )
        with pytest.warns(FRTWarning, match="disconnected"):
            table = result.conf_int()
        left, right = table.attrs["pieces"]["y"][0], table.attrs["pieces"]["y"][-1]
        assert left[1] < 0 < right[0]
        assert table.iloc[0].tolist() == [left[0], right[1]]

    def test_a_perfect_fit_is_a_point(self):
        w = np.arange(12) % 2
        np.testing.assert_allclose(
            frt("y ~ w", {"y": 1 + 3 * w, "w": w}).conf_int(), [[3, 3]]
        )

    def test_ranks_with_a_wild_outlier(self, study):
        clean = study.assign(y=study.y2 + study.binary)
        tame, wild = (
            frt(
                "y ~ binary",
                clean.assign(y=clean.y.mask(clean.index == 0, v)),
                statistic="rank",
                n_resamples=499,
                rng=0,
            ).conf_int()
            for v in (50, 1e6)
        )
        np.testing.assert_allclose(wild, tame, atol=1e-3)

    def test_refusals(self, study):
        with pytest.raises(FRTError, match="single effect"):
            frt("y ~ arm", study, null=1)
        with pytest.raises(FRTError, match="alpha="):
            frt("y ~ dose", study).conf_int(95)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize("noise", ["normal", "standard_cauchy"])
def test_a_rank_interval_on_many_rows_ends_where_the_test_turns(alternative, noise):
    rng, w = np.random.default_rng(0), np.arange(6000) % 2
    data = {"y": 0.3 * w + getattr(rng, noise)(size=6000), "w": w}
    call = partial(
        quiet,
        "y ~ w",
        data,
        statistic="rank",
        alternative=alternative,
        n_resamples=399,
        rng=0,
    )
    ends = call().conf_int().iloc[0]
    assert np.isfinite(ends).sum() == (2 if alternative == "two-sided" else 1)
    for end, outward in zip(ends, (-2e-5, 2e-5), strict=True):
        if np.isfinite(end):
            assert (
                call(null=end - outward).pvalue
                > 0.05
                >= call(null=end + outward).pvalue
            )


@pytest.mark.parametrize(
    ("sizes", "digits"), [((7, 9), 9), ((8, 10), 9), ((40, 30), 0), ((2600, 2500), 9)]
)
def test_ranks_estimate_the_median_difference(sizes, digits):
    rng, w = np.random.default_rng(1), np.repeat([1, 0], sizes)
    y = (2 * w + rng.standard_t(2, len(w))).round(digits)
    row = (
        quiet("y ~ w", {"y": y, "w": w}, statistic="rank", n_resamples=99)
        .effects()
        .iloc[0]
    )
    assert row.estimate == pytest.approx(
        np.median(y[w == 1, None] - y[w == 0]), abs=1e-6
    )
    if len(w) > 1000:  # The variance of the estimate is 1 / (12 (integral of f^2)^2).
        squares = integrate.quad(lambda x: stats.t.pdf(x, 2) ** 2, -np.inf, np.inf)[0]
        want = np.sqrt((1 / sizes[0] + 1 / sizes[1]) / 12) / squares
        assert row.std_error == pytest.approx(want, rel=0.1)


def test_a_learners_interval_and_estimate_shift_the_residuals():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=300), np.arange(300) % 2
    data = {"y": 2 * w + x + rng.normal(size=300), "w": w, "x": x}
    # A linear learner's residual of y - tau * w is just what the shift gives.
    options = {
        "assignment": Complete(),
        "statistic": Residual(LinearRegression()),
        "rng": 0,
    }
    call = partial(quiet, "y ~ w | x", data, n_resamples=399, **options)
    row = call().effects().iloc[0]
    assert abs(call(null=row.estimate).statistic) < 1e-8
    assert row.std_error == pytest.approx(2 / np.sqrt(300), rel=0.1)
    for end, outward in (row.lower, -1e-4), (row.upper, 1e-4):
        assert call(null=end - outward).pvalue > 0.05 >= call(null=end + outward).pvalue


@pytest.mark.parametrize("options", [{"statistic": "robust"}, {"estimand": "ATE"}])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_edge_at_the_null_includes_it_if_the_test_does(options, sign):
    data = {"y": sign * np.repeat([0, 1], [17, 3]), "w": np.repeat([0, 1], 10)}
    result = frt("y ~ w", data, rng=0, **options)
    lower, upper = result.conf_int().iloc[0]
    assert result.pvalue > 0.05
    assert lower <= 0 <= upper


def test_a_learners_interval_far_from_the_null_inverts_the_test():
    from sklearn.tree import DecisionTreeRegressor

    x, u, e = np.random.default_rng(0).normal(size=(3, 600))
    data = {"x": x, "w": x + u, "y": 100 * (x + u) + np.sin(2 * x) + e}
    statistic = Residual(DecisionTreeRegressor(min_samples_leaf=20))
    options = {"statistic": statistic, "adapt": False, "n_resamples": 999, "rng": 0}
    far, near = (
        quiet("y ~ w | x", data, null=null, **options).effects().iloc[0]
        for null in (0, 100)
    )
    for name in "estimate", "lower", "upper":
        assert far[name] == pytest.approx(near[name], abs=0.4 * near.std_error)
    assert far.std_error == pytest.approx(near.std_error, rel=0.1)


@pytest.mark.parametrize("shift", [0, 1])
def test_tied_counts_can_leave_a_single_effect(shift):
    w = np.arange(2000) % 2
    data = {"y": np.arange(2000) // 2 % 10 // 7 + shift * w, "w": w}
    result = frt("y ~ w", data, statistic="rank", n_resamples=199, rng=0)
    assert [*result.conf_int().iloc[0]] == pytest.approx([shift, shift], abs=1e-6)
    assert "empty" not in str(result.summary())
