import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from frtformula import (
    AssignmentWarning,
    Bernoulli,
    Complete,
    Custom,
    FRTError,
    Rerandomized,
    frt,
)
from tests.helpers import (
    arrangements,
    dummies,
    margin,
    quiet,
    replayed,
    t_pos,
    with_intercept,
)

Y = np.array([3.1, 0.4, 2.2, 5.9, 1.3, 4.4, 2.8, 0.7])
X = np.array([0.5, -1.0, 0.3, 1.9, -0.4, 0.8, 1.1, -1.6])
BLOCK = list("abababab")

CASES = {
    "two like blocks": ([1, 1, 0, 0, 1, 0, 0, 1], BLOCK, 36),
    "four arms": (list("ppqqrrss"), None, 2520),
    "tied doses": ([0.5, 0.5, 0.5, 2, 2, 7, 7, 7], None, 560),
    "pairs": ([1, 0, 0, 1, 1, 0, 1, 0], [0, 0, 1, 1, 2, 2, 3, 3], 16),
    "doses in blocks": ([1, 2, 3, 4, 5, 6, 7, 7], BLOCK, 576),
}


@pytest.mark.parametrize(("w", "blocks", "count"), CASES.values(), ids=CASES)
class TestComplete:
    def run(self, w, blocks, **options):
        design = Complete(blocks and "block")
        data = {"y": Y, "w": w, "x": X, "block": blocks or BLOCK}
        return frt("y ~ w | x", data, assignment=design, rng=0, **options)

    def test_enumeration_is_brute_force(self, w, blocks, count):
        result = self.run(w, blocks)
        x = with_intercept(X, *(dummies(blocks).T if blocks else []))
        columns = dummies if isinstance(w[0], str) else np.asarray
        values = np.array([t_pos(Y, columns(a), x) for a in arrangements(w, blocks)])
        assert result.exact
        assert result.n_resamples == count == len(values)
        np.testing.assert_allclose(
            np.sort(result.null_distribution["y"]), np.sort(values), atol=1e-8
        )
        assert result.pvalue == (values >= t_pos(Y, columns(w), x) - 1e-9).sum() / count

    def test_draws_are_uniform_over_the_design(self, w, blocks, count):
        draws = self.run(w, blocks).assignment.sample(20 * count + 1000, rng=1)
        counts = pd.Series(map(tuple, draws)).value_counts()
        assert set(counts.index) == set(map(tuple, arrangements(w, blocks)))
        assert stats.chisquare(counts).pvalue > 0.001

    def test_n_resamples_around_the_count(self, w, blocks, count):
        under, at, over = (
            self.run(w, blocks, n_resamples=count + k) for k in (-1, 0, 1)
        )
        assert (under.exact, at.exact, over.exact) == (False, True, True)
        assert (under.n_resamples, at.n_resamples, over.n_resamples) == (
            count - 1,
            count,
            count,
        )
        assert at.pvalue == over.pvalue
        assert abs(under.pvalue - at.pvalue) < margin(at.pvalue, count) + 1 / count


def test_many_distinct_doses_are_shuffled_uniformly():
    data = {"y": np.arange(12.0) ** 2, "w": np.arange(12)}
    draws = frt("y ~ w", data, rng=0).assignment.sample(24_000, rng=0).astype(int)
    assert (np.sort(draws) == np.arange(12)).all()
    table = np.array([np.bincount(column) for column in draws.T])
    assert stats.chi2.sf(((table - 2000) ** 2 / 2000).sum() * 11 / 12, 121) > 0.001


@pytest.mark.parametrize("covariates", ["x", "x + C(other)"])
@pytest.mark.parametrize("n", [300, 3000])
def test_blocks_of_clusters_match_a_refit(n, covariates):
    rng = np.random.default_rng(0)
    cluster = rng.integers(0, n // 2, n)
    data = pd.DataFrame(
        {"cluster": cluster, "block": cluster % 15, "other": rng.integers(0, 20, n)}
    )
    data = data.assign(
        w=rng.integers(0, 2, n)[cluster], x=rng.normal(size=n), y=rng.normal(size=n)
    )
    result = frt(
        f"y ~ w | {covariates}",
        data,
        assignment=Complete("block", "cluster"),
        n_resamples=40,
        rng=0,
    )
    x = with_intercept(
        data.x,
        dummies(data.block),
        *(dummies(data.other).T if "other" in covariates else []),
    )
    draws, values = replayed(result, 8)
    np.testing.assert_allclose(
        values[:, 0], [t_pos(data.y, w, x) for w in draws], atol=1e-8
    )
    for w in draws:
        by_cluster = data.assign(drawn=w).groupby("cluster")
        assert (by_cluster["drawn"].nunique() == 1).all()
        totals = by_cluster.first().groupby("block")[["w", "drawn"]].sum()
        assert totals["w"].tolist() == totals["drawn"].tolist()
    assert "blocks (block) join the covariates" in str(result.summary())


def test_one_treated_among_thousands_is_enumerated():
    y = np.arange(5000.0)
    result = frt("y ~ w", {"y": y, "w": y == 4900}, alternative="greater")
    assert (result.exact, result.pvalue) == (True, 100 / 5000)


def test_relabelling_arms_changes_nothing():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=90), "arm": rng.choice(list("abc"), 90)})
    other = data.assign(arm=data.arm.map({"a": "z", "b": "a", "c": "m"}))
    first, second = (
        frt("y ~ arm", d, n_resamples=40_000, rng=0) for d in (data, other)
    )
    assert first.statistic == pytest.approx(second.statistic)
    assert abs(first.pvalue - second.pvalue) < margin(first.pvalue, 20_000)


class TestBernoulli:
    prob = np.array([0.2, 0.5, 0.7, 1.0, 0.3, 0.6, 0.5, 0.0])
    w = np.array([0, 1, 1, 1, 0, 1, 0, 0])

    def test_enumeration_weighs_each_assignment(self):
        result = frt(
            "y ~ w", {"y": Y, "w": self.w, "p": self.prob}, assignment=Bernoulli("p")
        )
        every = np.array(list(itertools.product([0, 1], repeat=8)))
        probability = np.where(every, self.prob, 1 - self.prob).prod(axis=1)
        x = with_intercept(self.prob)
        values = np.array([t_pos(Y, w, x) for w in every[probability > 0]])
        assert result.n_resamples == 64
        assert result._count.masses.sum() == pytest.approx(1)
        assert result.pvalue == pytest.approx(
            probability[probability > 0] @ (values >= result.statistic - 1e-9)
        )
        assert "probability (p) joins the covariates" in str(result.summary())

    def test_monte_carlo_agrees_with_enumeration(self):
        rng = np.random.default_rng(0)
        data = {
            "y": rng.normal(size=14),
            "w": [0, 1] * 7,
            "p": rng.uniform(0.3, 0.7, 14),
        }
        exact, drawn = (
            frt("y ~ w", data, assignment=Bernoulli("p"), n_resamples=2**14 - k, rng=0)
            for k in (0, 1)
        )
        assert (exact.exact, drawn.exact) == (True, False)
        assert abs(exact.pvalue - drawn.pvalue) < margin(exact.pvalue, 2**14)
        shares = drawn.assignment.sample(20_000, rng=0).mean(axis=0)
        np.testing.assert_allclose(shares, data["p"], atol=margin(0.5, 20_000))

    def test_clusters_share_a_coin_and_empty_arms_are_left_out(self):
        data = {"y": Y, "w": [1, 1, 0, 0, 1, 1, 0, 0], "g": [0, 0, 1, 1, 2, 2, 3, 3]}
        with pytest.warns(AssignmentWarning, match="undefined on 2 of 16"):
            result = frt("y ~ w", data, assignment=Bernoulli(0.5, clusters="g"))
        values = result.null_distribution["y"].dropna()
        assert result.pvalue == (values >= result.statistic - 1e-9).sum() / 14

    def test_the_other_arms_probability_is_caught(self):
        data = {"y": np.arange(200.0), "w": ["treated"] * 40 + ["untreated"] * 160}
        with pytest.warns(AssignmentWarning, match="probability of w = untreated"):
            frt("y ~ w", data, assignment=Bernoulli(0.2), rng=0)


def mahalanobis(w, x):
    gap = x[w == 1].mean(axis=0) - x[w == 0].mean(axis=0)
    return (
        w.sum()
        * (1 - w.mean())
        * gap
        @ np.linalg.solve(np.atleast_2d(np.cov(x.T)), gap)
    )


class TestRerandomized:
    rng = np.random.default_rng(3)
    x = rng.normal(size=(14, 2))
    every = np.array(
        [np.isin(range(14), c) * 1 for c in itertools.combinations(range(14), 7)]
    )
    accepted = every[np.apply_along_axis(mahalanobis, 1, every, x) <= 1.0]
    data = pd.DataFrame(
        {"y": rng.normal(size=14), "w": accepted[5], "a": x[:, 0], "b": x[:, 1]}
    )
    design = Rerandomized(Complete(), ["a", "b"], 1.0)

    def test_enumeration_keeps_the_accepted(self):
        result = frt("y ~ w", self.data, assignment=self.design)
        values = np.array(
            [t_pos(self.data.y, w, np.ones((14, 1))) for w in self.accepted]
        )
        assert result.exact
        assert result.n_resamples == len(result.null_distribution) == len(values)
        assert result.pvalue == (values >= result.statistic - 1e-9).mean()

    def test_draws_are_uniform_over_the_accepted(self):
        result = frt(
            "y ~ w", self.data, assignment=self.design, n_resamples=3000, rng=0
        )
        counts = pd.Series(
            map(tuple, result.assignment.sample(25_000, rng=0))
        ).value_counts()
        assert set(counts.index) == set(map(tuple, self.accepted))
        assert stats.chisquare(counts).pvalue > 0.001
        exact = frt("y ~ w", self.data, assignment=self.design).pvalue
        assert abs(result.pvalue - exact) < margin(exact, 3000)
        assert result.n_resamples == len(result.null_distribution) == 3000

    def test_blocks_out_of_order_keep_the_rule(self):
        data = self.data.assign(block=[0, 1] * 7)
        design = Rerandomized(Complete("block"), "a + b", 1.0)
        draws = frt("y ~ w", data, assignment=design).assignment.sample(300, rng=0)
        assert max(mahalanobis(w, self.x) for w in draws) <= 1.0
        assert (draws[:, ::2].sum(axis=1) == data.w[::2].sum()).all()

    def test_the_observed_assignment_must_pass(self):
        with pytest.raises(FRTError, match="fails the balance rule"):
            frt("y ~ w", self.data, assignment=Rerandomized(Complete(), "a + b", 1e-4))

    def test_rare_acceptance_is_refused(self):
        x = np.tile(np.random.default_rng(0).normal(size=(30, 3)), (2, 1))
        data = pd.DataFrame(x, columns=list("abc")).assign(
            y=range(60), w=[0] * 30 + [1] * 30
        )
        with pytest.raises(FRTError, match="too few"):
            frt(
                "y ~ w",
                data,
                assignment=Rerandomized(Complete(), "a + b + c", 1e-6),
                rng=0,
            )


class TestCustom:
    w = np.array([1, 1, 0, 0, 1, 0, 0, 1])
    data = pd.DataFrame({"y": Y, "w": w})
    exact = frt("y ~ w", data).pvalue

    def test_the_whole_design_is_exact(self):
        result = frt("y ~ w", self.data, assignment=Custom(arrangements(self.w)))
        assert (result.exact, result.n_resamples, result.pvalue) == (
            True,
            70,
            self.exact,
        )

    def test_draws_without_the_observed_are_monte_carlo(self):
        others = [a for a in arrangements(self.w) if (a != self.w).any()]
        result = frt("y ~ w", self.data, assignment=Custom(others))
        assert (result.exact, result.n_resamples, result.pvalue) == (
            False,
            69,
            self.exact,
        )

    @pytest.mark.parametrize(
        "draws",
        [
            np.tile(arrangements(w), (100, 1)),
            lambda rng, size: rng.permuted(np.tile(TestCustom.w, (size, 1)), axis=1),
        ],
        ids=["long array", "function"],
    )
    def test_sampling(self, draws):
        one, two = (
            frt(
                "y ~ w",
                self.data,
                assignment=Custom(draws),
                n_resamples=5000,
                rng=0,
                workers=k,
            )
            for k in (1, 2)
        )
        assert one.null_distribution.equals(two.null_distribution)
        assert abs(one.pvalue - self.exact) < margin(self.exact, 5000)

    def test_labels_and_rows_that_are_dropped(self):
        labels = np.where(
            np.column_stack([arrangements(self.w), np.ones(70)]), "trt", "ctl"
        )
        data = {"y": [*Y, np.nan], "w": np.where([*self.w, 1], "trt", "ctl")}
        assert frt("y ~ w", data, assignment=Custom(labels)).pvalue == self.exact

    def test_several_treatments(self):
        data = self.data.assign(b=[0, 1] * 4)
        orders = np.random.default_rng(0).permuted(
            np.tile(np.arange(8), (30, 1)), axis=1
        )
        draws = data[["w", "b"]].to_numpy()[orders]
        result = frt("y ~ w * b", data, assignment=Custom(draws))
        want = [
            t_pos(Y, np.column_stack([d, d.prod(axis=1)]), np.ones((8, 1)))
            for d in draws
        ]
        np.testing.assert_allclose(result.null_distribution["y"], want)

    @pytest.mark.parametrize(
        ("draws", "message"),
        [
            (arrangements(w).T, "Transpose"),
            (np.full((5, 8), np.nan), "finite"),
            (lambda rng, size: np.zeros((3, 8)), "returned 3"),
            (np.zeros((5, 8)), "undefined on every replicate"),
        ],
    )
    def test_bad_draws(self, draws, message):
        with pytest.raises(FRTError, match=message):
            quiet("y ~ w", self.data, assignment=Custom(draws))


def test_sampling_a_design_of_many_doses_does_not_change_its_later_draws():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"dose": np.tile(2.0 ** np.arange(10), 4), "y": rng.normal(size=40)}
    )
    fresh, sampled = (
        frt("y ~ dose", data, assignment=Complete(), n_resamples=99, rng=0)
        for _ in range(2)
    )
    sampled.assignment.sample(3, rng=0)
    for result in fresh, sampled:
        replicates = result._evaluator.setting.replicates
        drawn = replicates.under(replicates.sampler).value_sampler.draw(0, 0, 1)
        np.testing.assert_array_equal(np.unique(drawn), np.unique(data.dose))
