import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

import frtformula as ff
from frtformula import AssignmentWarning, FRTError, frt
from frtformula.assignment.models.fitting import newton
from tests.helpers import observational, quiet, with_intercept
from tests.sequential import assert_rate

FAMILIES = {
    "dose": ff.Gaussian,
    "positive": ff.LogNormal,
    "binary": ff.Probit,
    "logistic": ff.Logit,
    "amount": ff.TwoPart,
    "arm": ff.Multinomial,
    "grade": ff.Ordinal,
    "count": ff.Poisson,
    "visits": ff.NegativeBinomial,
}


def fit(data, name, model=None, covariates="x1 + x2"):
    model = model or FAMILIES[name]()
    return quiet(
        f"y ~ {name} | {covariates}", data, assignment=model, n_resamples=16, rng=0
    ).assignment


def coefficients(assignment, equation=0):
    return assignment._mechanism.fits[0].equations[equation].coefficients()


def as_numbers(values):
    values = np.asarray(values)
    if values.dtype != object:
        return values.astype(float)
    return 1.0 * np.isin(values, ["b", "hi"]) - np.isin(values, ["c", "lo"])


class TestFitsAgreeWithStatsmodels:
    @pytest.mark.parametrize(
        ("name", "equation", "peer"),
        [
            ("dose", 0, lambda d: smf.ols("dose ~ x1 + x2", d).fit()),
            ("positive", 0, lambda d: smf.ols("np.log(positive) ~ x1 + x2", d).fit()),
            ("binary", 0, lambda d: smf.probit("binary ~ x1 + x2", d).fit(disp=0)),
            ("logistic", 0, lambda d: smf.logit("logistic ~ x1 + x2", d).fit(disp=0)),
            (
                "amount",
                0,
                lambda d: smf.probit("I((amount > 0) * 1) ~ x1 + x2", d).fit(disp=0),
            ),
            (
                "amount",
                1,
                lambda d: smf.ols("np.log(amount) ~ x1 + x2", d[d.amount > 0]).fit(),
            ),
            ("count", 0, lambda d: smf.poisson("count ~ x1 + x2", d).fit(disp=0)),
        ],
    )
    def test_single_index(self, study, name, equation, peer):
        study = study.assign(x1=study.x1 * 10 + 50)
        ours, theirs = coefficients(fit(study, name), equation), peer(study)
        np.testing.assert_allclose(
            ours["estimate"], theirs.params, rtol=1e-5, atol=1e-7
        )
        np.testing.assert_allclose(ours["std_error"], theirs.bse, rtol=1e-5)

    def test_an_absorbed_factor(self, study):
        ours = coefficients(fit(study, "binary", covariates="x1 + x2 + C(site)"))
        theirs = smf.probit("binary ~ x1 + x2 + C(site)", study).fit(disp=0)
        np.testing.assert_allclose(
            ours["estimate"], theirs.params[["x1", "x2"]], rtol=1e-5
        )
        np.testing.assert_allclose(
            ours["std_error"], theirs.bse[["x1", "x2"]], rtol=1e-5
        )

    def test_negative_binomial(self, study):
        ours = fit(study, "visits")
        theirs = smf.negativebinomial("visits ~ x1 + x2", study).fit(
            disp=0, method="newton"
        )
        np.testing.assert_allclose(
            coefficients(ours)["estimate"], theirs.params[:3], rtol=1e-5
        )
        assert ours._mechanism.sampler._alpha == pytest.approx(
            theirs.params["alpha"], rel=1e-4
        )

    def test_multinomial(self, study):
        ours = fit(study, "arm")
        theirs = sm.MNLogit(
            pd.factorize(study.arm, sort=True)[0], with_intercept(study.x1, study.x2)
        ).fit(disp=0)
        for k in (0, 1):
            want = np.column_stack([theirs.params[:, k], theirs.bse[:, k]])
            np.testing.assert_allclose(
                coefficients(ours, k), want, rtol=1e-5, atol=1e-6
            )

    def test_ordinal(self, study):
        ours = fit(study, "grade")
        theirs = OrderedModel(study.grade, study[["x1", "x2"]]).fit(
            disp=0, method="newton"
        )
        want = np.column_stack([theirs.params[:2], theirs.bse[:2]])
        np.testing.assert_allclose(coefficients(ours)[1:], want, rtol=1e-4)
        np.testing.assert_allclose(
            ours._mechanism.sampler.probabilities(), theirs.predict(), atol=1e-5
        )

    def test_scale_is_maximum_likelihood(self, study):
        from scipy.optimize import minimize

        w = study.x1 + np.exp(0.5 * study.x2) * np.random.default_rng(1).normal(
            size=300
        )
        ours = fit(study.assign(dose=w), "dose", ff.Gaussian(scale="~ x2"))
        x = with_intercept(study.x1, study.x2)
        best = minimize(
            lambda t: (
                -stats.norm.logpdf(w, x @ t[:3], np.exp(x[:, [0, 2]] @ t[3:])).sum()
            ),
            np.zeros(5),
        ).x
        np.testing.assert_allclose(coefficients(ours)["estimate"], best[:3], atol=1e-4)
        best[3] += np.log(300 / 297) / 2  # As for the plain model's variance.
        np.testing.assert_allclose(
            coefficients(ours, 1)["estimate"], best[3:], atol=1e-4
        )
        sd = ours.sample(4000, rng=0).std(axis=0)
        np.testing.assert_allclose(sd, np.exp(x[:, [0, 2]] @ best[3:]), rtol=0.05)

    def test_clusters_are_fitted_on_their_means(self, study):
        means = study.groupby("site")[["dose", "x1", "x2"]].mean()
        ours = fit(
            study.assign(dose=study.site.map(means.dose)),
            "dose",
            ff.Gaussian(clusters="site"),
        )
        np.testing.assert_allclose(
            coefficients(ours)["estimate"],
            smf.ols("dose ~ x1 + x2", means).fit().params,
        )
        assert (
            pd.DataFrame(ours.sample(5, rng=0).T).groupby(study.site).nunique() == 1
        ).all(axis=None)


@pytest.mark.parametrize("name", FAMILIES)
class TestEveryFamily:
    def test_replicates_have_the_fitted_means(self, study, name):
        assignment = fit(study, name)
        sampler, draws = (
            assignment._mechanism.sampler,
            as_numbers(assignment.sample(4000, rng=0)),
        )
        variable = assignment._variables[0]
        table = (
            None
            if sampler.support is None
            else as_numbers(
                np.array(
                    variable.labels or [0, 1], object if variable.labels else float
                )
            )[:, None]
        )
        z = (draws.mean(axis=0) - sampler.expected(table)[:, 0]) / (
            draws.std(axis=0) / np.sqrt(4000)
        )
        assert stats.kstest(z, "norm").pvalue > 0.001

    @pytest.mark.simulation
    def test_level_under_a_wrong_outcome_model_and_power(self, name):
        def rejects_and_misses(seed):
            data = observational(200, seed)
            null = data.y + np.exp(data.x1 / 2) - data.x2**2 / 2
            w = as_numbers(
                data[name].to_numpy(object) if name in ("arm", "grade") else data[name]
            )
            data = data.assign(null=null, real=null + 0.6 * w / w.std())
            options = {"assignment": FAMILIES[name](), "n_resamples": 99, "rng": seed}
            pvalues = quiet(f"null + real ~ {name} | x1 + x2", data, **options).pvalues
            return pvalues["null"] <= 0.05, pvalues["real"] > 0.05

        assert_rate(rejects_and_misses, 0.05, 0.1)

    def test_the_posterior_doubles_the_variance_of_fitted_directions(self, study, name):
        # A sum along a covariate varies as much through the parameters as by noise.
        plain, drawn = (
            (
                as_numbers(
                    fit(study, name, FAMILIES[name](posterior=flag)).sample(4000, rng=0)
                )
                @ study.x1.to_numpy()
            ).var()
            for flag in (False, True)
        )
        assert 1.5 < drawn / plain < 2.25

    @pytest.mark.parametrize("learner", ["forest", LinearRegression()])
    def test_learners(self, study, name, learner):
        assignment = fit(study, name, FAMILIES[name](learner=learner))
        means, truth = (
            as_numbers(a.sample(500, rng=0)).mean(axis=0)
            for a in (assignment, fit(study, name))
        )
        assert np.corrcoef(means, truth)[0, 1] > 0.7
        assert means.mean() == pytest.approx(truth.mean(), abs=0.3 * truth.std())


def test_the_gaussian_posterior_predictive_is_students_t(study):
    data = study[:9]
    draws = fit(data, "dose", ff.Gaussian(posterior=True)).sample(20_000, rng=0)
    peer = smf.ols("dose ~ x1 + x2", data).fit().get_prediction()
    for i in (0, 4):
        assert (
            stats.kstest(
                draws[:, i], stats.t(6, peer.predicted_mean[i], peer.se_obs[i]).cdf
            ).pvalue
            > 0.001
        )


def test_a_posterior_on_very_few_amounts_overflows_quietly(study):
    data = study[:30].assign(amount=[1e-3, 1e5, 2.0] + [0] * 27)
    model = ff.TwoPart(posterior=True)
    result = quiet(
        "y ~ amount + I(amount**2) | x1",
        data,
        assignment=model,
        statistic=ff.BayesFactor(),
        rng=0,
    )
    assert 0 < result.pvalue <= 1
    assert "undefined on" in " ".join(str(result.summary()).split())
    assert len(result.check().tidy())


def test_large_and_dispersed_counts_keep_their_law():
    rng = np.random.default_rng(0)
    for model, w in [
        (ff.Poisson(), rng.poisson(5000, 400)),
        (ff.NegativeBinomial(), rng.negative_binomial(80, 0.05, 400)),
    ]:
        draws = quiet(
            "y ~ w",
            {"y": rng.normal(size=400), "w": w},
            assignment=model,
            n_resamples=16,
        ).assignment.sample(200, rng=0)
        assert draws.mean() == pytest.approx(w.mean(), rel=0.002)
        assert draws.var() == pytest.approx(
            w.mean() if isinstance(model, ff.Poisson) else w.var(), rel=0.05
        )


def test_empirical_errors_are_the_residuals(study):
    draws = fit(study, "positive", ff.Gaussian(errors="empirical")).sample(300, rng=0)
    peer = smf.ols("positive ~ x1 + x2", study).fit()
    errors = (draws - peer.fittedvalues.to_numpy()).ravel() / np.sqrt(300 / 297)
    nearest = np.abs(errors[:, None] - peer.resid.to_numpy())
    assert nearest.min(axis=1).max() < 1e-5
    assert stats.chisquare(np.bincount(nearest.argmin(axis=1))).pvalue > 0.001


def test_learners_never_see_the_row_that_they_predict(study):
    from sklearn.neighbors import KNeighborsRegressor

    draws = fit(study, "dose", ff.Gaussian(learner=KNeighborsRegressor(1))).sample(
        200, rng=0
    )
    assert draws.std(axis=0).mean() > 1  # In sample, one neighbour leaves no noise.
    classifier = LogisticRegression()
    assert set(
        fit(study, "arm", ff.Multinomial(learner=classifier)).sample(3, rng=0).ravel()
    ) == set("abc")
    assert not hasattr(classifier, "coef_")


@pytest.mark.parametrize(
    ("formula", "assignment", "want"),
    [
        ("y ~ dose", None, ff.Complete()),
        ("y ~ binary | x1", None, ff.Probit()),
        ("y ~ grade | x1", None, ff.Ordinal()),
        ("y ~ arm | x1", None, ff.Multinomial()),
        ("y ~ C(count) | x1", None, ff.Multinomial()),
        ("y ~ C(count)", "count ~ x1", ff.Multinomial("count ~ x1")),
        ("y ~ amount | x1", None, ff.TwoPart(errors="empirical")),
        ("y ~ count | x1", None, ff.Gaussian(errors="empirical")),
        ("y ~ log1p(amount) | x1", None, ff.TwoPart(errors="empirical")),
        ("y ~ dose", "dose ~ x1", ff.Gaussian("dose ~ x1", errors="empirical")),
        (
            "y ~ positive",
            "log(positive) ~ x1",
            ff.LogNormal("log(positive) ~ x1", errors="empirical"),
        ),
        (
            "y ~ log(positive)",
            "log(positive) ~ x1",
            ff.LogNormal("log(positive) ~ x1", errors="empirical"),
        ),
    ],
)
def test_automatic_choice(study, formula, assignment, want):
    assert (
        quiet(formula, study, assignment=assignment, n_resamples=16, rng=0).assignment
        == want
    )


def test_a_log_term_is_the_same_test_either_way(study):
    lone, derived = (
        quiet(
            "y ~ log(positive) | x1",
            study,
            assignment=ff.LogNormal(f"{left} ~ x1"),
            rng=0,
        )
        for left in ("log(positive)", "positive")
    )
    np.testing.assert_allclose(
        lone.null_distribution, derived.null_distribution, atol=1e-4
    )


class TestSeveralTreatments:
    def test_a_later_model_follows_the_earlier_draws(self, study):
        data = study.assign(
            dose=study.dose + 2 * study.binary + study.binary * study.x1
        )
        models = [ff.Probit("binary ~ x1"), ff.Gaussian("dose ~ binary * x1")]
        draws = quiet(
            "y ~ dose + binary | x1", data, assignment=models, rng=0
        ).assignment.sample(300, rng=0)
        long = pd.DataFrame(draws.reshape(-1, 2), columns=["dose", "binary"]).assign(
            x1=np.tile(data.x1, 300)
        )
        got, want = (smf.ols("dose ~ binary * x1", d).fit() for d in (long, data))
        assert (abs(got.params - want.params) < 4 * got.bse).all()

    def test_the_default_conditions_on_earlier_treatments(self, study):
        data = study.assign(
            binary=np.where(
                study.arm == "b",
                1 - study.binary * study.logistic,
                study.binary * study.logistic,
            )
        )
        draws = quiet("y ~ arm + binary | x1", data, rng=0).assignment.sample(
            200, rng=0
        )
        share = draws[..., 1][draws[..., 0] == "b"].astype(float).mean()
        assert share == pytest.approx(data.binary[data.arm == "b"].mean(), abs=0.03)

    @pytest.mark.simulation
    def test_level(self):
        def rejects(seed):
            data = observational(150, seed)
            data = data.assign(dose=data.dose + data.binary, y=data.y + data.x1**2 / 2)
            result = quiet(
                "y ~ binary * dose | x1 + x2", data, n_resamples=39, rng=seed
            )
            return result.pvalue <= 0.05

        assert_rate(rejects)


class TestNoOverlap:
    @pytest.mark.parametrize("posterior", [False, True])
    @pytest.mark.parametrize(
        ("name", "value"),
        [
            ("binary", 1),
            ("logistic", 0),
            ("amount", 0),
            ("arm", "a"),
            ("arm", "c"),
            ("grade", "hi"),
            ("count", 0),
            ("visits", 0),
        ],
    )
    def test_determined_units_keep_their_treatment(self, study, name, value, posterior):
        data = study.assign(g=study.site < 3)
        data.loc[data.g, name] = value
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = quiet(
                f"y ~ {name} | x1 + x2 + g",
                data,
                assignment=FAMILIES[name](posterior=posterior),
                n_resamples=99,
                rng=0,
            )
            text = " ".join(
                (str(result.summary()) + str(result.assignment.summary())).split()
            )
        draws = result.assignment.sample(2000, rng=0)
        assert (draws[:, data.g] == value).all()
        assert (draws[:, ~data.g] != value).any(axis=0).all()
        assert result.nobs == 300
        assert f"determine {name} for {data.g.sum()} rows" in text

    @pytest.mark.parametrize("levels", [4, 20], ids=["dummies", "absorbed"])
    def test_levels_seen_in_one_part_only(self, study, levels):
        data = study.assign(g=study.site % levels)
        data.loc[data.g == 0, "amount"] = 0
        data.loc[data.g == 1, "amount"] = data.positive
        result = quiet("y ~ amount | x1 + C(g)", data, assignment=ff.TwoPart(), rng=0)
        draws = result.assignment.sample(500, rng=0)
        assert (draws[:, data.g == 0] == 0).all()
        assert (draws[:, data.g == 1] > 0).all()
        assert "only their amounts are redrawn" in " ".join(
            str(result.summary()).split()
        )

    def test_complete_separation_leaves_nothing_to_test(self, study):
        with pytest.warns(AssignmentWarning, match="nothing to test"):
            result = frt("y ~ w | x1", study.assign(w=study.x1 > 0), rng=0)
        assert result.pvalue == 1
        with pytest.raises(FRTError, match="nothing to test"):
            frt("y ~ w | x1", study.assign(w=2 * study.x1 + 1))

    @pytest.mark.parametrize("model", [None, ff.Logit()])
    def test_nsw_treated_with_cps_controls(self, model):
        from causaldata import cps_mixtape, nsw_mixtape

        nsw = nsw_mixtape.load_pandas().data
        data = pd.concat([nsw[nsw.treat == 1], cps_mixtape.load_pandas().data])
        formula = "re78 ~ treat | age + I(age**2) + educ + black + hisp + marr"
        formula += " + nodegree + re74 + re75"
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = quiet(formula, data, assignment=model, n_resamples=999, rng=0)
        assert result.nobs == 16_177
        assert result.assignment.sample(200, rng=0).sum(axis=1).mean() == pytest.approx(
            185, abs=4
        )


@pytest.mark.parametrize("family", [ff.Probit, ff.Logit])
def test_long_data_with_a_separated_corner_fit_as_short_data_do(family, monkeypatch):
    x, noise, y = np.random.default_rng(0).normal(size=(3, 4000))
    data = pd.DataFrame({"x": x, "y": y, "w": (x + noise > 0) | (x > 2.4)})
    formula = "y ~ w | bs(x, knots=[-1, 0, 1, 2, 2.4], degree=1)"

    def fitted():
        result = quiet(formula, data, assignment=family(), n_resamples=1)
        return result._study.mechanism.fits[0]

    plain, local_steps, step = fitted(), [], newton._local_step
    monkeypatch.setattr(newton, "_LONG", 1000)
    monkeypatch.setattr(
        newton, "_local_step", lambda *a: local_steps.append(a) or step(*a)
    )
    fast = fitted()
    assert local_steps
    assert plain.separated[x > 2.45].all() and not plain.separated[x < 2].any()
    np.testing.assert_array_equal(fast.separated[x > 2.45], plain.separated[x > 2.45])
    np.testing.assert_allclose(
        fast.equations[0].score, plain.equations[0].score, atol=1e-5
    )
    # The rows that are left decide the rest of the curve.
    left = data[x < 2.4]
    hinges = np.maximum(left.x.to_numpy()[:, None] - [-9, -1, 0, 1, 2], 0)
    model = getattr(sm, family.__name__)(left.w * 1, sm.add_constant(hinges))
    np.testing.assert_allclose(
        fast.equations[0].predictor[x < 2.4], model.fit(disp=0).fittedvalues, atol=1e-3
    )
