import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import frtformula as ff
from frtformula import (
    AssignmentWarning,
    BayesFactor,
    Complete,
    FRTError,
    Posterior,
    Residual,
    frt,
)
from tests.helpers import (
    dummies,
    observational,
    ols,
    quiet,
    replayed,
    t_pos,
    with_intercept,
)
from tests.sequential import assert_rate


def agree(result, peer, observed, size=10, **tolerance):
    """Check the statistic on the data and on the test's first replicates."""
    draws, values = replayed(result, size)
    want = [peer(w) for w in (np.asarray(observed), *draws)]
    np.testing.assert_allclose(
        [result.statistic, *values[:, 0]], want, **{"atol": 1e-8} | tolerance
    )


def columns(w):
    return dummies(w) if w.dtype.kind in "OU" else w[:, None]


@pytest.fixture
def x(study):
    return with_intercept(study.x1, dummies(study.site))


def run(data, treatment, **options):
    return quiet(
        f"y ~ {treatment} | x1 + C(site)",
        data,
        n_resamples=32,
        rng=0,
        adapt=False,
        **options,
    )


@pytest.mark.parametrize("name", ["dose", "amount", "arm"])
class TestAgainstPeers:
    def test_t_pos(self, study, x, name):
        result = run(study, name)
        agree(result, lambda w: t_pos(study.y, columns(w), x), study[name])
        w = columns(study[name].to_numpy())
        peer = sm.OLS(study.y.to_numpy(), np.hstack([w, x])).fit()
        q = w.shape[1]
        np.testing.assert_allclose(
            result.tidy()[["estimate", "std_error"]].T, [peer.params[:q], peer.bse[:q]]
        )
        p_bayes = float(peer.f_test(np.eye(q, q + x.shape[1])).pvalue)
        assert f"{p_bayes:.4f}" in str(result.summary())

    @pytest.mark.parametrize("clustered", [False, True])
    def test_robust(self, study, x, name, clustered):
        cluster = np.arange(300) % 60
        data = study.assign(
            cluster=cluster,
            **{name: study[name].to_numpy()[cluster]} if clustered else {},
        )
        options = (
            {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
            if clustered
            else {"cov_type": "HC1"}
        )

        def fit(w):
            return sm.OLS(data.y.to_numpy(), np.hstack([columns(w), x])).fit(**options)

        def peer(w):
            q, fitted = columns(w).shape[1], fit(w)
            return (
                abs(fitted.tvalues[0])
                if q == 1
                else float(fitted.f_test(np.eye(q, q + x.shape[1])).fvalue)
            )

        result = run(
            data,
            name,
            statistic="robust",
            assignment=Complete(clusters="cluster") if clustered else None,
        )
        agree(result, peer, data[name])
        errors = result.tidy()["std_error"]
        np.testing.assert_allclose(
            errors, fit(data[name].to_numpy()).bse[: len(errors)]
        )

    def test_rank(self, study, x, name):
        data = study.assign(y=study.y.round())

        def peer(w):
            b, covariance, _ = ols(stats.rankdata(data.y), columns(w), x)
            f = b @ np.linalg.solve(covariance, b) / len(b)
            return np.sqrt(f) if len(b) == 1 else f

        agree(run(data, name, statistic="rank"), peer, data[name])

    def test_callable(self, study, x, name):
        assert run(
            study, name, statistic=t_pos
        ).null_distribution.to_numpy() == pytest.approx(
            run(study, name).null_distribution.to_numpy()
        )


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_one_sided(study, x, alternative, sign):
    def peer(w):
        (b,), ((variance,),), df = ols(study.y, w, x)
        return -stats.t.logsf(sign * b / np.sqrt(variance), df)

    agree(run(study, "dose", alternative=alternative), peer, study.dose)
    result = run(study, "dose", alternative=alternative, statistic="coefficient")
    agree(result, lambda w: sign * ols(study.y, w, x)[0][0], study.dose)


def test_one_sided_t_pos_stays_finite_for_a_huge_t(study):
    result = quiet(
        "y ~ dose | x1",
        study.assign(y=study.y + 500 * study.dose),
        alternative="greater",
        rng=0,
    )
    assert 1000 < result.statistic < np.inf


def test_ranks_are_wilcoxon_and_kruskal_wallis():
    y = np.array([1.1, 3.4, 0.2, 9.9, 5.1, 4.0, 7.7, 2.5, 6.0])
    two = frt("y ~ w", {"y": y, "w": [0] * 4 + [1] * 5}, statistic="rank")
    assert two.pvalue == pytest.approx(
        stats.mannwhitneyu(y[:4], y[4:], method="exact").pvalue
    )
    three = frt("y ~ w", {"y": y, "w": list("aaabbbccc")}, statistic="rank")
    peer = stats.permutation_test(
        y.reshape(3, 3),
        lambda *s: stats.kruskal(*s).statistic,
        alternative="greater",
        n_resamples=np.inf,
    )
    assert three.pvalue == pytest.approx(peer.pvalue)


def test_ranks_tie_what_rounding_split():
    w = [0, 1, 0, 1, 0, 1]
    clean, rounded = (
        frt("y ~ w", {"y": [0.3, v, 0.1, 0.9, 0.5, 0.7], "w": w}, statistic="rank")
        for v in (0.3, 0.1 + 0.2)
    )
    shifted = frt(
        "y ~ w",
        {"y": [0.3, 1.0, 0.1, 1.6, 0.5, 1.4], "w": w},
        statistic="rank",
        null=0.7,
    )
    assert clean.statistic == rounded.statistic == shifted.statistic


class TestBayesFactor:
    @staticmethod
    def likelihood(y, w, x):
        """Give the likelihood of g = b / sigma, with sigma and the others integrated out."""
        w, y = (v - x @ np.linalg.lstsq(x, v, rcond=None)[0] for v in (w * 1.0, y))
        m = len(y) - x.shape[1]
        return lambda g: integrate.quad(
            lambda s: s ** (m - 1) * np.exp(-((s * y - g * w) ** 2).sum() / 2), 0, 30
        )[0]

    @pytest.mark.parametrize(
        ("alternative", "ends"),
        [("two-sided", (-6, 6)), ("greater", (0, 6)), ("less", (-6, 0))],
    )
    def test_against_numerical_integration(self, study, alternative, ends):
        data = study[:15]

        def peer(w):
            likelihood = self.likelihood(data.y.to_numpy(), w, with_intercept(data.x1))
            null = likelihood(0)
            mass = integrate.quad(
                lambda g: likelihood(g) / null * stats.norm.pdf(g, 0, 0.7), *ends
            )[0]
            return np.log(mass * 12 / np.ptp(ends))

        result = quiet(
            "y ~ dose | x1",
            data,
            statistic=BayesFactor(0.7),
            alternative=alternative,
            n_resamples=16,
            rng=0,
        )
        agree(result, peer, data.dose, size=2, atol=1e-6)

    def test_t_pos_under_the_same_prior_gives_the_same_pvalue(self, study):
        def posterior(y, w, x):
            # The prior is one more row of data: 0 = b / scale + error.
            y, w, x = (
                np.append(y, 0),
                np.append(w, 1 / 0.2),
                np.vstack([x, np.zeros(x.shape[1])]),
            )
            return t_pos(y, w, x)

        factor, density = (
            quiet("y ~ amount | x1", study[:60], statistic=s, n_resamples=499, rng=0)
            for s in (BayesFactor(0.2), posterior)
        )
        assert factor.pvalue == density.pvalue
        assert (
            np.ptp((factor.null_distribution - density.null_distribution).to_numpy())
            < 1e-8
        )

    def test_the_baseline_arm_does_not_matter(self, study):
        other = study.assign(arm=study.arm.replace("a", "z"))
        first, second = (
            quiet("y ~ arm | x1", d, statistic=BayesFactor(0.3), n_resamples=16)
            for d in (study, other)
        )
        assert first.statistic == pytest.approx(second.statistic)

    def test_it_has_the_most_power_on_data_from_its_prior(self):
        # Outcomes are shared by the statistics, 100 to an assignment, for a paired test.
        rivals = [BayesFactor(0.5), "posterior", "robust", "coefficient", "rank"]
        names, power = [f"y{k}" for k in range(100)], []
        for seed in range(40):
            rng = np.random.default_rng(seed)
            w = rng.lognormal(0, 1.2, 12)
            y = w[:, None] * rng.normal(0, 0.5, 100) + rng.normal(size=(12, 100))
            design = ff.Custom(rng.lognormal(0, 1.2, (199, 12)))
            data = pd.DataFrame(y, columns=names).assign(w=w)
            power.append(
                [
                    (
                        frt(
                            " + ".join(names) + " ~ w",
                            data,
                            assignment=design,
                            statistic=s,
                        ).pvalues
                        <= 0.05
                    ).mean()
                    for s in rivals
                ]
            )
        gaps = np.array(power)[:, :1] - np.array(power)[:, 1:]
        assert (gaps.mean(axis=0) > -2 * gaps.std(axis=0) / np.sqrt(40)).all()
        assert gaps.mean() > 0.02


@pytest.mark.parametrize("family", ["binomial", "poisson"])
class TestLaplace:
    @pytest.fixture
    def data(self, study, family):
        return study.assign(
            y=study.logistic if family == "binomial" else study["count"]
        )

    def test_against_numerical_integration(self, data, family):
        y = data.y.to_numpy()
        centre = np.log(y.mean() / (1 - y.mean()) if family == "binomial" else y.mean())

        def peer(w):
            z = (w - w.mean()) / w.std()
            a, b = np.meshgrid(
                centre + np.linspace(-1, 1, 201), np.linspace(-1.2, 1.2, 241)
            )
            eta = a[..., None] + b[..., None] * z
            log = (
                y * eta
                - (np.logaddexp(0, eta) if family == "binomial" else np.exp(eta))
            ).sum(axis=-1)
            density = np.exp(
                log - log.max() - (a - centre) ** 2 / 200 - b**2 / 12.5
            ).sum(axis=1)
            return -np.log(density[120] / (density.sum() * 0.01) * w.std())

        result = frt(
            "y ~ dose", data, statistic=Posterior(family), n_resamples=16, rng=0
        )
        agree(result, peer, data.dose, size=2, atol=0.01)

    @pytest.mark.parametrize("name", ["dose", "arm"])
    def test_estimates_are_near_maximum_likelihood(self, data, family, name):
        result = quiet(
            f"y ~ {name} | x1", data, statistic=Posterior(family), n_resamples=16, rng=0
        )
        w = columns(data[name].to_numpy())
        link = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
        peer = sm.GLM(
            data.y.to_numpy(), np.hstack([w, with_intercept(data.x1)]), link
        ).fit()
        q = w.shape[1]
        np.testing.assert_allclose(
            result.tidy()[["estimate", "std_error"]].T,
            [peer.params[:q], peer.bse[:q]],
            rtol=0.01,
            atol=1e-3,
        )

    def test_separated_replicates_stay_defined(self, family):
        data = {"y": [1, 1, 1, 1, 0, 0, 0, 0], "w": [1, 1, 1, 0, 1, 0, 0, 0]}
        for alternative, want in [("greater", 17), ("less", 69), ("two-sided", 34)]:
            result = frt(
                "y ~ w", data, statistic=Posterior(family), alternative=alternative
            )
            assert np.isfinite(result.null_distribution).all(axis=None)
            assert result.pvalue == want / 70


class TestResidual:
    @pytest.mark.parametrize("name", ["dose", "binary"])
    def test_against_numpy(self, study, name):
        x = with_intercept(study.x1)
        model = (
            sm.OLS(study.dose, x).fit()
            if name == "dose"
            else sm.Probit(study.binary, x).fit(disp=0)
        )
        r = (study.y - study.y.mean()).to_numpy()

        def peer(w):
            products = (w - model.predict()) * r
            return abs(products.mean()) / products.std() * np.sqrt(300)

        statistic = Residual(DummyRegressor(strategy="constant", constant=0))
        agree(
            quiet(
                f"y ~ {name} | x1", study, statistic=statistic, n_resamples=16, rng=0
            ),
            peer,
            study[name],
            atol=1e-4,
        )

    @pytest.mark.simulation
    def test_a_good_outcome_model_rescues_a_wrong_assignment_model(self):
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import PolynomialFeatures

        statistic = Residual(make_pipeline(PolynomialFeatures(2), LinearRegression()))

        def rejects(seed):
            x, u, v = np.random.default_rng(seed).normal(size=(3, 300))
            data = {"x": x, "w": 0.3 * x**2 + u, "y": 0.3 * x**2 + v}
            options = {"statistic": statistic, "n_resamples": 99, "rng": seed}
            return quiet("y ~ w | x", data, **options).pvalue <= 0.05

        assert_rate(rejects)


class TestCallable:
    @pytest.mark.filterwarnings("ignore:The statistic .* has a sign")
    def test_it_sees_whole_vectors_in_the_order_of_the_rows(self):
        rng = np.random.default_rng(0)
        w, block = rng.integers(0, 2, 200), rng.integers(0, 5, 200)
        y = np.roll(w, 1) + np.roll(w, -1) + rng.normal(size=200)

        def spillover(y, w, x):
            return np.corrcoef(y, np.roll(w, 1) + np.roll(w, -1))[0, 1]

        result = frt(
            "y ~ w",
            {"y": y, "w": w, "b": block},
            assignment=Complete("b"),
            statistic=spillover,
            n_resamples=199,
            rng=0,
        )
        agree(result, lambda drawn: spillover(y, drawn, None), w)
        assert result.pvalue == 1 / 200

    def test_nan_leaves_both_counts(self):
        data = {"y": np.arange(30.0), "w": [1, 0] * 15}
        with pytest.warns(AssignmentWarning, match="undefined"):
            result = frt(
                "y ~ w",
                data,
                statistic=lambda y, w, x: y @ w if w[0] else np.nan,
                n_resamples=999,
                rng=0,
            )
        values = result.null_distribution["y"].dropna()
        assert result.pvalue == ((values >= result.statistic).sum() + 1) / (
            len(values) + 1
        )
        with pytest.raises(FRTError, match="undefined on the observed"):
            frt("y ~ w", data, statistic=lambda y, w, x: np.nan)

    @pytest.mark.filterwarnings("ignore:The statistic .* has a sign")
    def test_it_cannot_spoil_later_calls(self):
        def vandal(y, w, x):
            value = y @ w
            y[:], w[:] = 0, 0
            return value

        assert (
            frt(
                "y ~ w", {"y": [1, 2, 3, 4], "w": [0, 0, 1, 1]}, statistic=vandal
            ).pvalue
            == 1 / 6
        )


@pytest.mark.parametrize(
    "statistic", ["posterior", "robust", "coefficient", "rank", BayesFactor()]
)
def test_a_statistic_of_zero_ties_with_its_equals(statistic):
    data = {
        "y": np.array([0.1, 0.2, 0.3, 0.4, 0.1, 0.2, 0.3, 0.4]) + 1e3,
        "w": [0] * 4 + [1] * 4,
    }
    assert frt("y ~ w", data, statistic=statistic).pvalue == 1


@pytest.mark.parametrize(
    "statistic", ["posterior", "robust", "coefficient", "rank", BayesFactor()]
)
def test_a_null_that_fits_exactly_is_not_rejected(statistic):
    w = np.array([0, 1, 0, 1, 1, 0])
    assert (
        frt("y ~ w", {"y": 0.1 + 0.7 * w, "w": w}, null=0.7, statistic=statistic).pvalue
        == 1
    )


STATISTICS = [
    "posterior",
    "robust",
    "coefficient",
    "rank",
    BayesFactor(),
    Posterior("poisson"),
    Residual(LinearRegression()),
    lambda y, w, x: abs(np.corrcoef(y, w)[0, 1]),
]
ASSIGNMENTS = [
    ("binary", Complete("site")),
    ("binary", ff.Bernoulli(0.5)),
    ("binary", ff.Rerandomized(ff.Bernoulli(0.5), "y2", 6.0)),
    ("binary", ff.Custom(lambda rng, size: rng.integers(0, 2, (size, 120)))),
    ("binary", ff.Logit(posterior=True)),
    ("amount", ff.TwoPart(scale="~ x1")),
    ("visits", ff.NegativeBinomial()),
]


@pytest.mark.parametrize(
    ("statistic", "case"), list(itertools.product(STATISTICS, ASSIGNMENTS))
)
def test_every_statistic_works_with_every_assignment(statistic, case):
    name, assignment = case
    data = observational(120, 1)
    data = data.assign(y=data["count"] + np.round(1.2 * data[name] / data[name].std()))
    result = quiet(
        f"y ~ {name} | x1",
        data,
        assignment=assignment,
        statistic=statistic,
        n_resamples=99,
        rng=0,
    )
    assert result.pvalue <= 0.02
    if isinstance(assignment, ff.Custom | ff.Rerandomized):
        with pytest.raises(FRTError, match="none that can be tilted"):
            result.sensitivity()
    else:
        curve = result.sensitivity(n_resamples=400).curve["y"]
        assert curve.iloc[len(curve) // 2] < 0.05 < curve.max()
