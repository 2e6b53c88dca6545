"""Average effects, against statsmodels, textbook formulas and enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from causaldata import cps_mixtape, nhefs_complete, nsw_mixtape
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import frtformula as ff
from benchmarks.calibration import estimands
from frtformula import FRTError, frt
from tests import studies
from tests.helpers import (
    arrangements,
    data_file,
    quiet,
    run_call,
    words_of,
)
from tests.sequential import assert_rate

NSW = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"


@pytest.fixture
def data():
    rng, row = np.random.default_rng(0), np.arange(240)
    x, z, e = rng.normal(size=(3, 240))
    block, c = row // 60, row // 4
    table = pd.DataFrame({"x": x, "z": z, "block": block, "c": c, "pair": row // 2})
    table = table.assign(
        w=rng.permutation(row) % 3 // 2,
        unequal=estimands.within(rng, block, np.where(block % 2, 0.5, 0.2)),
        paired=estimands.within(rng, row // 2, 0.5),
        whole=(rng.permutation(60) % 3 // 2)[c],
        arm=np.array([*"abc"])[rng.permutation(row) % 4 % 3],
        size=rng.uniform(0.5, 3, 240),
        p=stats.norm.cdf(0.5 * x),
        views=rng.poisson(4, 240) + 1,
    )
    table["chosen"] = 1 * (rng.random(240) < table.p)
    table["took"] = table.w * (z > -0.5)
    return table.assign(
        y=x + block + e * (1 + table.w) + table.w * x,
        clicks=rng.binomial(table.views, 0.3),
    )


def figures(formula, data, estimand="ATE", **options):
    table = quiet(
        formula, data, estimand=estimand, n_resamples=19, rng=0, **options
    ).tidy()
    return table[["estimate", "std_error"]].to_numpy().squeeze()


def lin(y, w, x, at=None):
    """Give the estimate and its error from each arm's prediction, by lstsq."""
    x = np.column_stack([np.ones(len(y)), x])
    at, means, variance = x.mean(axis=0) if at is None else at, [], 0
    for arm in (w == 0, w == 1):
        b, rss = np.linalg.lstsq(x[arm], y[arm], rcond=None)[:2]
        means.append(at @ b)
        variance += (
            rss[0] / (arm.sum() - len(b)) * at @ np.linalg.solve(x[arm].T @ x[arm], at)
        )
    return means[1] - means[0], np.sqrt(variance)


def blocked(y, w, blocks):
    """Weight the blocks' differences and Neyman's variances by their size."""
    cells = pd.Series(y).groupby([blocks, w]).agg(["mean", "var", "size"]).unstack()
    share = cells["size"].sum(axis=1) / len(y)
    variances = (cells["var"] / cells["size"]).sum(axis=1)
    return share @ (cells["mean"][1] - cells["mean"][0]), np.sqrt(share**2 @ variances)


class TestEstimates:
    def test_job_training(self):
        data = nsw_mixtape.load_pandas().data
        estimate, std_error = figures(NSW, data, "ate", assignment=ff.Complete())
        x = data[NSW.split("| ")[1].split(" + ")].astype(float)
        design = np.column_stack(
            [data.treat, np.ones(445), x, (x - x.mean()).mul(data.treat, axis=0)]
        )
        want = sm.OLS(data.re78.to_numpy(float), design).fit(cov_type="HC2")
        assert estimate == pytest.approx(1621.58, abs=0.005) == want.params[0]
        assert std_error == pytest.approx(want.bse[0], rel=0.02)

    @pytest.mark.parametrize("estimand", ["ATE", "ATT"])
    def test_lin_is_each_arms_prediction_in_statsmodels(self, data, estimand):
        at = data[data.w >= (estimand == "ATT")][["x", "z"]].mean().to_frame().T
        a, b = (
            smf.ols("y ~ x + z", arm).fit().get_prediction(at)
            for _, arm in data.groupby("w")
        )
        want = (
            (b.predicted_mean - a.predicted_mean)[0],
            np.hypot(a.se_mean, b.se_mean)[0],
        )
        assert figures(
            "y ~ w | x + z", data, estimand, assignment=ff.Complete()
        ) == pytest.approx(want)

    def test_blocks_are_weighted_by_their_size(self, data):
        data = data.sample(frac=1, random_state=0)[:200]
        want = blocked(
            data.y.to_numpy(), data.unequal.to_numpy(), data.block.to_numpy()
        )
        for right in ("", " | C(block)"):
            got = figures(f"y ~ unequal{right}", data, assignment=ff.Complete("block"))
            assert got == pytest.approx(want)
        means = data.groupby(["block", "unequal"]).y.mean().unstack()
        att = np.average(
            means[1] - means[0], weights=data.groupby("block").unequal.sum()
        )
        assert figures("y ~ unequal", data, "ATT", assignment=ff.Complete("block"))[
            0
        ] == pytest.approx(att)

    @pytest.mark.parametrize("right", ["1", "x + z"])
    def test_pairs_regress_differences_on_differences(self, data, right):
        gaps = (
            data[["y", "x", "z"]]
            .mul(2 * data.paired - 1, axis=0)
            .groupby(data.pair)
            .sum()
        )
        want = smf.ols(f"y ~ {right}", gaps).fit()
        got = figures(f"y ~ paired | {right}", data, assignment=ff.Complete("pair"))
        assert got == pytest.approx((want.params.iloc[0], want.bse.iloc[0]))

    @pytest.mark.parametrize(
        ("w", "options"),
        [
            ("whole", {"assignment": ff.Complete(clusters="c")}),
            ("whole", {"assignment": ff.Complete(clusters="c"), "weights": "size"}),
            ("w", {"assignment": ff.Complete(), "weights": "size"}),
            ("chosen", {"assignment": ff.Bernoulli("p")}),
        ],
    )
    def test_clusters_and_weights_agree_with_the_interacted_regression(
        self, data, w, options
    ):
        weights = data["size"] if "weights" in options else np.ones(240)
        data["x"] -= np.average(data.x, weights=weights)
        if w == "chosen":
            weights = 1 / np.where(data.chosen, data.p, 1 - data.p)
        robust = (
            {"cov_type": "cluster", "cov_kwds": {"groups": data.c}}
            if w == "whole"
            else {"cov_type": "HC1"}
        )
        want = smf.wls(f"y ~ {w} * x", data, weights=weights).fit(**robust)
        estimate, std_error = figures(f"y ~ {w} | x", data, **options)
        assert estimate == pytest.approx(want.params[w])
        assert std_error == pytest.approx(want.bse[w], rel=0.04)

    def test_several_arms_and_a_factorial(self, data):
        for term in ("arm", "relevel(arm, 'b')", "w * paired"):
            theirs = term.replace("relevel(arm, 'b')", "C(arm, Treatment('b'))")
            want = smf.ols(f"y ~ {theirs}", data).fit(cov_type="HC2")
            result = quiet(f"y ~ {term}", data, estimand="ATE", n_resamples=9)
            np.testing.assert_allclose(result.tidy().estimate, want.params[1:])
            np.testing.assert_allclose(result.tidy().std_error, want.bse[1:])
            assert result.statistic == pytest.approx(want.fvalue)

    def test_a_ratio_has_the_delta_methods_error(self, data):
        ratios, variance = [], 0
        for _, arm in data.groupby("w"):
            ratios.append(arm.clicks.sum() / arm.views.sum())
            variance += (
                stats.sem(arm.clicks - ratios[-1] * arm.views) ** 2
                / arm.views.mean() ** 2
            )
        got = figures("ratio(clicks, views) + y ~ w", data)
        assert got[0] == pytest.approx((ratios[1] - ratios[0], np.sqrt(variance)))
        assert got[1] == pytest.approx(figures("y ~ w", data))

    def test_the_late_is_a_ratio_of_two_effects(self, data):
        y, took, w, x = (data[name].to_numpy() for name in ("y", "took", "w", "x"))
        first = lin(1.0 * took, w, x + 0)[0]
        late = lin(y, w, x)[0] / first
        got = figures(
            "y ~ w | x", data, "LATE", assignment=ff.Complete(), received="took"
        )
        assert got == pytest.approx((late, lin(y - late * took, w, x)[1] / first))

    def test_rerandomization_adjusts_for_what_it_balanced(self, data):
        design = ff.Rerandomized(ff.Complete(), "x", 9)
        want = figures("y ~ w | x", data, assignment=ff.Complete())
        assert figures("y ~ w", data, assignment=design) == pytest.approx(want)

    def test_a_custom_design_gets_its_own_probabilities(self, data):
        rng, w = np.random.default_rng(0), data.w.to_numpy()
        shuffles = ff.Custom([rng.permutation(w) for _ in range(300)])
        assert figures("y ~ w", data, assignment=shuffles) == pytest.approx(
            figures("y ~ w", data)
        )
        coins = ff.Custom(lambda rng, size: rng.random((size, 240)) < data.p.to_numpy())
        want = figures("y ~ chosen", data, assignment=ff.Bernoulli("p"))
        assert figures("y ~ chosen", data, assignment=coins) == pytest.approx(
            want, abs=0.01
        )

    def test_a_covariate_that_one_arm_lacks_is_left_out_there(self, data):
        data["rare"] = 1 * (data.index == data.index[data.w == 0][0])
        got, want = (
            figures(f"y ~ w | {x}", data, assignment=ff.Complete())
            for x in ("x + rare", "x")
        )
        assert got == pytest.approx(want, abs=0.03)

    @pytest.mark.parametrize(("estimand", "group"), [("ATE", "all"), ("ATT", 1)])
    def test_aipw_is_statsmodels_weighted_regression_adjustment(
        self, data, estimand, group
    ):
        from statsmodels.treatment.treatment_effects import TreatmentEffect

        model = smf.probit("chosen ~ x + z", data).fit(disp=0)
        want = TreatmentEffect(
            smf.ols("y ~ x + z", data), data.chosen.to_numpy(), model
        )
        estimate = figures(
            "y ~ chosen | x + z", data, estimand, assignment=ff.Probit()
        )[0]
        assert estimate == pytest.approx(
            want.ipw_ra(return_results=False, effect_group=group)[0], 1e-5
        )

    def test_smoking(self):
        squares = "I(age**2) + I(smokeintensity**2) + I(smokeyrs**2) + I(wt71**2)"
        right = "sex + race + age + education + smokeintensity + smokeyrs + wt71"
        right += " + exercise + active"
        estimate, std_error = figures(
            f"wt82_71 ~ qsmk | {right} + {squares}", nhefs_complete.load_pandas().data
        )
        assert (
            3.3 < estimate < 3.6
        )  # Hernan and Robins get 3.4 and 3.5, with an error of 0.5.
        assert std_error == pytest.approx(0.49, abs=0.03)

    def test_pension_plans_agree_with_doubleml(self):
        formula = (
            "net_tfa ~ e401 | age + inc + educ + fsize + marr + twoearn + db + pira"
        )
        formula += " + hown"
        estimate, std_error = figures(formula, pd.read_csv(data_file("pension.csv.gz")))
        # DoubleMLIRM 0.11 with random forests gives 8,040, with an error of 1,119.
        assert estimate == pytest.approx(8040, abs=550)
        assert std_error == pytest.approx(1120, rel=0.1)

    def test_a_learner_predicts_the_outcome_if_it_can(self, data):
        model, outcome = (
            ff.Logit(learner=LogisticRegression()),
            ff.Residual(LinearRegression()),
        )
        want = figures("y ~ chosen | x", data, assignment=ff.Logit())
        for options, words in (
            ({}, "weighted least"),
            ({"statistic": outcome}, "LinearRegression"),
        ):
            result = quiet(
                "y ~ chosen | x",
                data,
                assignment=model,
                estimand="ATE",
                rng=0,
                **options,
            )
            assert result.tidy().estimate[0] == pytest.approx(
                want[0], abs=0.3 * want[1]
            )
            assert f"predicted by {words}" in words_of(result)


class TestSmallDesigns:
    Y = np.array([3.1, 0.2, 4.5, 1.9, 5.0, 9.2, 2.6, 5.3, 0.8, 7.9, 3.3, 2.4])
    X = np.array([1.0, 0.3, 2.2, 1.1, 0.1, 3.0, 0.9, 1.4, 0.2, 2.5, 2.1, 0.7])
    W = np.array([1, 0, 1, 0, 0, 1, 0, 1, 0, 1, 0, 0])

    def check(self, right, design, t, draws, masses=None, **options):
        table = {
            "y": self.Y,
            "x": self.X,
            "w": self.W,
            "b": np.arange(12) // 6,
            "p": 0.3 + self.X / 10,
        }
        for null, alternative in (0, "two-sided"), (1.5, "greater"):
            y, side = self.Y - null * self.W, abs if null == 0 else float
            values = np.array([side(t(y, w)) for w in draws])
            want = np.average(values >= side(t(y, self.W)) - 1e-9, weights=masses)
            result = quiet(
                f"y ~ w{right}",
                table,
                assignment=design,
                null=null,
                alternative=alternative,
                **options,
            )
            assert result.exact
            assert result.pvalue == pytest.approx(want)
        lower = result.conf_int(0.2).lower.item()
        for gap in -0.01, 0.01:
            options |= {"null": lower + gap, "alternative": "greater"}
            assert (
                quiet(f"y ~ w{right}", table, assignment=design, **options).pvalue > 0.2
            ) == (gap > 0)

    @pytest.mark.parametrize("estimand", ["ATE", "ATT"])
    def test_lin(self, estimand):
        def t(y, w):
            at = np.array([1, self.X[w >= (estimand == "ATT")].mean()])
            return np.divide(*lin(y, w, self.X, at))

        draws = [
            np.isin(range(12), own) * 1 for own in itertools.combinations(range(12), 5)
        ]
        self.check(" | x", ff.Complete(), t, draws, estimand=estimand)

    def test_blocks(self):
        blocks = np.arange(12) // 6

        def t(y, w):
            cells = [[y[(blocks == b) & (w == arm)] for arm in (0, 1)] for b in (0, 1)]
            variance = sum(own.var(ddof=1) / len(own) for pair in cells for own in pair)
            return sum(b.mean() - a.mean() for a, b in cells) / np.sqrt(variance)

        self.check(
            "", ff.Complete("b"), t, arrangements(self.W, blocks), estimand="ATE"
        )

    def test_unequal_probabilities(self):
        p = 0.3 + self.X / 10

        def t(y, w):
            means, variance = [], 0
            for arm, weights in (w == 0, 1 / (1 - p)), (w == 1, 1 / p):
                own = weights[arm] / weights[arm].sum()
                means.append(own @ y[arm])
                variance += (
                    own**2 @ (y[arm] - means[-1]) ** 2 * arm.sum() / (arm.sum() - 1)
                )
            return (means[1] - means[0]) / np.sqrt(variance)

        draws = np.array(
            [w for w in itertools.product([0, 1], repeat=12) if 2 <= sum(w) <= 10]
        )
        masses = np.where(draws, p, 1 - p).prod(axis=1)
        self.check("", ff.Bernoulli("p"), t, draws, masses, estimand="ATE")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm | x", {"assignment": ff.Complete("block"), "weights": "size"}),
        ("y ~ whole | x", {"assignment": ff.Complete("block", "c")}),
        ("ratio(clicks, views) ~ paired | x", {"assignment": ff.Complete("pair")}),
    ],
)
def test_each_replicate_is_analysed_as_the_data_would_be(data, formula, options):
    options |= {"estimand": "ATE", "n_resamples": 40, "rng": 0}
    result, name = quiet(formula, data, **options), formula.split("~ ")[1].split()[0]
    draws = result.assignment.sample(40, rng=0)
    for k in (0, 17, 39):
        again = quiet(formula, data.assign(**{name: draws[k]}), **options)
        assert again.statistic == pytest.approx(result.null_distribution.iloc[k, 0])


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("name", "share", "estimand"),
    [
        ("With covariates", 0.1, "ATE"),
        ("Unequal blocks", 0.9, "ATT"),
        ("50 clusters", 0.2, "ATE"),
        ("An instrument", 0.2, "LATE"),
        ("A wrong propensity model", 0.1, "ATE"),
    ],
)
def test_intervals_cover_effects_that_vary(name, share, estimand):
    def misses_and_width(seed):
        covers, width = estimands.trial(name, share, estimand, seed)
        return not covers, width

    assert np.median(assert_rate(misses_and_width)[:, 1]) < 1.2


@pytest.mark.simulation
def test_the_default_warns_of_varying_effects_and_seldom_of_a_constant_one():
    def is_silent_or_false(seed):
        varying = studies.few_treated(np.random.default_rng(seed))
        constant = varying.assign(y=np.exp(varying.x) + varying.w)
        due, needless = (
            run_call("frt('y ~ w', data)", d, seed, 9)[1] for d in (varying, constant)
        )
        return not due, bool(needless)

    assert_rate(is_silent_or_false, 0.05, 0.015)


class TestWhatUsersMeet:
    def test_poor_overlap_names_the_estimand_that_the_data_support(self):
        trial, survey = (own.load_pandas().data for own in (nsw_mixtape, cps_mixtape))
        men = pd.concat([trial[trial.treat == 1], survey[::4]])
        (message,) = run_call(f"frt({NSW!r}, data, estimand='ATE')", men)[1]
        assert "Overlap is poor" in message
        result, further = run_call(message.splitlines()[-1], men)
        assert not any("Overlap" in own for own in further)
        assert "(ATT), in the population" in words_of(result)
        assert "Effective sample size" in words_of(result)
        lower, upper = result.conf_int().iloc[0]
        assert lower < 1794 < upper < lower + 4000  # The experiment's estimate.

    @pytest.mark.parametrize("options", [{"estimand": "ATE"}, {"statistic": "ipw"}])
    def test_rows_that_are_left_out_are_reported(self, data, options):
        data.loc[:9, ["block", "w"]] = 9, 0
        with pytest.warns(ff.AssignmentWarning, match="leaves out 10 rows"):
            frt(
                "z ~ w", data, assignment=ff.Complete("block"), n_resamples=9, **options
            )

    def test_few_units_can_test_only_the_sharp_null(self, data):
        data["w"] = 1 * (data.index < 3)
        with pytest.warns(
            ff.AssignmentWarning, match="too few to estimate an average effect"
        ):
            frt("z ~ w", data[["z", "w"]], estimand="ATE", n_resamples=9)
        assert "too few to estimate an average effect" in words_of(
            quiet("z ~ w", data, n_resamples=9)
        )

    def test_the_summary_gives_the_populations_error_where_it_is_larger(self, data):
        data["y"] = data.z + 3 * data.w * data.x
        result = quiet(
            "y ~ w | x", data, assignment=ff.Complete(), estimand="ATE", n_resamples=9
        )
        slopes = [np.polyfit(arm.x, arm.y, 1)[0] for _, arm in data.groupby("w")]
        more = np.diff(slopes)[0] * data.x.std(ddof=0) / np.sqrt(240)
        assert (
            f"is {np.hypot(result.tidy().std_error[0], more):.4f}, and not"
            in words_of(result)
        )
        assert "(ATE), in this sample" in words_of(result)

    @pytest.mark.parametrize("design", [ff.Complete(), ff.Probit()])
    def test_power_sensitivity_and_the_rest(self, data, design):
        result = quiet(
            "y ~ w | x", data, assignment=design, estimand="ATE", null=-1, rng=0
        )
        result = pickle.loads(pickle.dumps(result))
        std_error = result.tidy().std_error[0]
        powers = result.power([-1, -1 + 2.82 * std_error]).y
        assert powers.tolist() == pytest.approx([0.05, 0.8], abs=0.025)
        sens = result.sensitivity(n_resamples=5000)
        plain = quiet(
            "y ~ w | x", data, assignment=design, statistic="robust", null=-1, rng=0
        )
        want = plain.sensitivity(n_resamples=5000).tipping_points.y
        assert sens.tipping_points.y == pytest.approx(want, abs=0.04)
        assert sens.conf_int(0.1).lower.y < result.conf_int().lower.y
        assert result.plot(scale="effect").get_xlabel() == "ATE of w"

    @pytest.mark.parametrize(
        ("formula", "options", "words"),
        [
            ("y ~ w", {"estimand": "average"}, "'ATE' .everyone., 'ATT'"),
            ("y ~ x", {}, "does not support a dose"),
            ("y ~ x + I(x**2)", {}, "is a dose"),
            ("y ~ w", {"received": "took"}, "Use estimand='LATE'"),
            ("y ~ w", {"estimand": "LATE"}, "in received="),
            ("y ~ w", {"statistic": "rank"}, "Use the default statistic"),
            ("y ~ w:x | w + x", {"assignment": ff.Complete()}, "each subgroup"),
            ("y ~ w | C(pair)", {"assignment": ff.Complete()}, "fewer covariates"),
        ],
    )
    def test_refusals_name_the_way_out(self, data, formula, options, words):
        with pytest.raises(FRTError, match=words):
            quiet(formula, data, **{"estimand": "ATE"} | options)


def contaminated(rng):
    counts = [250, 25, 225, 50, 225, 225]
    arm, block = np.repeat([*"abcabc"], counts), np.arange(1000) // 500
    y = rng.normal(size=1000) + 2 * block * (arm == "c")
    return pd.DataFrame({"w": arm, "block": block, "y": y}).sample(
        frac=1, random_state=0
    )


def without_controls(rng):
    block, place = np.divmod(rng.permutation(900), 300)
    w = 1 * (place < np.take([300, 150, 30], block))
    return pd.DataFrame({"w": w, "block": block, "y": rng.normal(size=900)})


@pytest.mark.parametrize(
    ("study", "more", "words"),
    [
        (contaminated, "", "estimand='ATE'"),
        (studies.unequal_blocks, ", received='took'", "estimand='LATE'"),
        (without_controls, ", estimand='ATE'", "Without estimand="),
    ],
)
def test_unequal_blocks_get_an_estimand_that_ends_the_warnings(study, more, words):
    data = study(np.random.default_rng(0)).assign(took=lambda d: 2 * (d.w == 1))
    (message,) = run_call(
        f"frt('y ~ w', data, assignment=Complete('block'){more})", data
    )[1]
    assert words in message
    assert not run_call(message.splitlines()[-1], data)[1]


def test_custom_draws_of_whole_clusters_are_noticed(data):
    rng = np.random.default_rng(0)
    draws = [(rng.permutation(60) % 3 // 2)[data.c] for _ in range(100)]
    with pytest.warns(ff.AssignmentWarning, match="groups of rows together"):
        frt(
            "z ~ whole",
            data[["z", "whole"]],
            assignment=ff.Custom(draws),
            estimand="ATE",
        )


def test_a_cluster_does_not_predict_itself(data):
    noise, x = np.random.default_rng(0).normal(size=(2, 60))[:, data.c]
    data, options = data.assign(y=noise, x=x), {"assignment": ff.Probit(clusters="c")}
    memoriser = ff.Residual(KNeighborsRegressor(1))
    linear = figures("y ~ whole | x", data, **options)[1]
    assert figures("y ~ whole | x", data, statistic=memoriser, **options)[1] > linear
