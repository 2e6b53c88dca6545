import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import LinearRegression

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import (
    IS_LONG,
    confounded,
    margin,
    observational,
    pvalue_among,
    quiet,
    with_intercept,
)
from tests.sequential import assert_rate


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("dose", ff.Gaussian()),
        ("binary", ff.Probit()),
        ("grade", ff.Ordinal()),
        ("count", ff.Poisson()),
        ("amount", ff.TwoPart()),
    ],
)
@pytest.mark.simulation
def test_the_level_holds_at_the_true_zeta(name, model):
    def trial(seed):
        options = {"assignment": model, "n_resamples": 99, "rng": seed}
        result = quiet(f"y ~ {name} | x", confounded(200, seed), **options)
        sens = result.sensitivity(n_resamples=100, bounds=(-1, 1), bandwidth=0.1)
        tilted = sens.pvalue_at(0.3).item()
        return tilted <= 0.05, tilted, result.pvalue <= 0.05

    _, tilted, plain_rejects = (results := assert_rate(trial)).mean(axis=0)
    assert plain_rejects > 0.6
    assert tilted == pytest.approx(0.5, abs=1 / np.sqrt(len(results)))


def test_two_part_is_the_papers_sampler():
    data, zeta, size = confounded(150, 0), 0.35, 20_000
    x, rng = with_intercept(data.x), np.random.default_rng(0)
    outcome = smf.ols("y ~ x", data).fit()
    gate = (
        smf.probit("I(1 * (amount > 0)) ~ x", data).fit(disp=0).fittedvalues.to_numpy()
    )
    amount = smf.ols("np.log(amount) ~ x", data[data.amount > 0]).fit()
    first, second = zeta * outcome.resid_pearson + np.sqrt(1 - zeta**2) * rng.normal(
        size=(2, size, 150)
    )
    draws = (gate + first > 0) * np.exp(
        x @ amount.params + np.sqrt(amount.scale) * second
    )
    want = pvalue_among(draws, "y ~ amount | x", data, n_resamples=size)
    sens = quiet(
        "y ~ amount | x", data, assignment=ff.TwoPart(), n_resamples=size, rng=0
    ).sensitivity()
    assert 0.05 < want < 0.95
    assert sens.pvalue_at(zeta).item() == pytest.approx(
        want, abs=margin(want, size / 2)
    )


def tilted_by_hand(treatment, outcome, zeta, size):
    """Draw a Gaussian treatment, tilted toward an outcome's residual; both are OLS fits."""
    noise = np.random.default_rng(0).normal(size=(size, len(outcome.resid)))
    latent = zeta * outcome.resid_pearson + np.sqrt(1 - zeta**2) * noise
    return treatment.fittedvalues.to_numpy() + np.sqrt(treatment.scale) * latent


def assert_tilts_as(draws, zeta, formula, data, model, given="", **options):
    options |= {"n_resamples": len(draws), "rng": 0}
    want = pvalue_among(draws, formula + given, data, **options)
    sens = quiet(formula, data, assignment=model, **options).sensitivity(
        n_resamples=100
    )
    assert 0.03 < want < 0.97
    got = sens.pvalue_at(zeta).iloc[0]
    assert got == pytest.approx(want, abs=margin(want, len(draws) / 2))


def test_clusters_are_tilted_toward_their_mean_residual():
    units = confounded(60, 1)
    sizes = np.tile([1, 1, 12], 20)  # Sums would weigh the large clusters far more.
    data = units.loc[units.index.repeat(sizes)].rename_axis("c").reset_index()
    draws = tilted_by_hand(
        smf.ols("dose ~ x", units).fit(), smf.ols("y ~ x", units).fit(), 0.45, 20_000
    )
    model = ff.Gaussian(clusters="c")
    assert_tilts_as(draws[:, data.c], 0.45, "y ~ dose | x", data, model)


def test_the_residual_is_on_the_covariates_of_both_formulas():
    data = confounded(150, 0)
    draws = tilted_by_hand(
        smf.ols("dose ~ x", data).fit(), smf.ols("y ~ x", data).fit(), 0.3, 20_000
    )
    assert_tilts_as(draws, 0.3, "y ~ dose", data, ff.Gaussian("dose ~ x"), given=" | x")


def test_each_of_several_outcomes_keeps_the_null_effect():
    data = confounded(150, 0).assign(shifted=lambda d: d.y + 2 * d.dose)
    options = {"assignment": ff.Gaussian(), "rng": 0}
    both = quiet("shifted + u ~ dose | x", data, null=2, **options)
    alone = quiet("y ~ dose | x", data, **options)
    got, want = (
        result.sensitivity(n_resamples=100).pvalue_at(0.3).iloc[0]
        for result in (both, alone)
    )
    assert 0.05 < want < 0.95
    assert got == pytest.approx(want, abs=1e-3)


@pytest.mark.parametrize("clustered", [False, True])
def test_matched_pairs_order_the_latent(darwin, clustered):
    data = (
        pd.concat([darwin] * (1 + clustered))
        .rename_axis("plant")
        .reset_index()
        .sample(frac=1, random_state=0)
    )
    design = ff.Complete("pair", "plant" if clustered else None)
    result = frt(
        "y ~ w",
        data,
        assignment=design,
        alternative="greater",
        n_resamples=40_000,
        rng=0,
    )
    gaps, zeta = darwin.y[:15].to_numpy() - darwin.y[15:].to_numpy(), 0.3
    probability = stats.norm.cdf(
        zeta * gaps / np.sqrt((gaps**2).mean() / 2) / np.sqrt(2 * (1 - zeta**2))
    )
    kept = np.array(list(itertools.product([0, 1], repeat=15)))
    want = np.where(kept, probability, 1 - probability).prod(axis=1) @ (
        (2 * kept - 1) @ gaps >= gaps.sum()
    )
    assert result.sensitivity(n_resamples=1000).pvalue_at(zeta).item() == pytest.approx(
        want, abs=margin(want, 40_000)
    )


@pytest.mark.parametrize(
    ("n", "strength"), [(50, 0.75), (2000, 0.3), (2000, 0.97), (100_000, 0.2)]
)
@pytest.mark.simulation
def test_the_curve_agrees_with_direct_monte_carlo(n, strength):
    n = n if IS_LONG else min(n, 20_000)
    result = quiet(
        "y ~ dose | x", confounded(n, 0, strength, strength), n_resamples=99, rng=0
    )
    sens = result.sensitivity(n_resamples=30_000 if n > 10_000 else None)
    curve, zeta = sens.curve["y"], sens.tidy()["zeta"].item()
    middle = curve.index[np.argmax((curve.index > 0) & (curve > 0.5))]
    assert sens.pvalue_at(zeta).item() == pytest.approx(0.05, abs=0.02)
    assert sens.pvalue_at(middle).item() == pytest.approx(curve[middle], abs=0.05)


CASES = [
    ("dose", None),
    ("dose", ff.Gaussian(posterior=True)),
    ("dose", ff.Complete("site")),
    ("positive", ff.LogNormal(scale="~ x1")),
    ("logistic", ff.Logit(posterior=True)),
    ("binary", ff.Bernoulli(0.5)),
    ("amount", ff.TwoPart(learner=LinearRegression())),
    ("visits", ff.NegativeBinomial()),
    ("grade", None),
    ("arm", None),
    ("arm", ff.Complete()),
    ("binary * dose", None),
    ("binary * logistic", ff.Complete()),
]


@pytest.mark.parametrize(("treatment", "assignment"), CASES, ids=str)
def test_every_assignment(treatment, assignment):
    data = observational(150, 2)
    last = data[treatment.split()[-1]]
    signal = (
        (last == "c") * 1.0
        if treatment == "arm"
        else last.cat.codes
        if treatment == "grade"
        else last
    )
    data = data.assign(y=data.y + 0.45 * signal / signal.std())
    result = quiet(
        f"y + I(-y) ~ {treatment} | x1 + x2",
        data,
        assignment=assignment,
        n_resamples=999,
        rng=0,
    )
    sens = result.sensitivity(n_resamples=8000)
    tidy = sens.tidy()
    assert 0.02 < tidy.tipping_point[0] < 0.7
    assert tidy.zeta[0] == pytest.approx(-tidy.zeta[1], abs=1e-12)
    assert sens.pvalue_at(tidy.zeta[0]).iloc[0] == pytest.approx(0.05, abs=0.04)
    if treatment == "arm":
        by_arm = [
            np.interp(tidy.zeta[0], sens.curve.index, p)
            for p in sens._curves.pvalues[0]
        ]
        assert tidy.tilted[0] == f"arm = {'abc'[np.argmax(by_arm)]}"
        assert max(by_arm) == pytest.approx(0.05, abs=0.005)
    assert len(sens.benchmarks()) == 4


@pytest.mark.parametrize("name", ["amount", "binary", "dose"])
def test_zeta_zero_is_the_plain_test(study, name):
    result = quiet(f"y + y2 ~ {name} | x1 + x2", study, rng=0)
    assert result.sensitivity(n_resamples=100).pvalue_at(0).equals(result.pvalues)


@pytest.mark.parametrize("assignment", [None, ff.Complete("site")])
def test_arms_keep_their_law_at_zeta_zero(study, assignment):
    result = quiet(
        "y ~ arm | x1 + x2", study, assignment=assignment, n_resamples=20_000, rng=0
    )
    assert result.sensitivity(n_resamples=100).pvalue_at(0).item() == pytest.approx(
        result.pvalue, abs=margin(result.pvalue, 10_000)
    )


def test_the_outcome_models_posterior_widens_the_reference():
    data = confounded(20, 3)
    plain, drawn = (
        quiet(
            "y ~ dose | x",
            data,
            assignment=ff.Gaussian(posterior=flag),
            alternative="greater",
            n_resamples=40_000,
            rng=0,
        )
        for flag in (False, True)
    )
    rng, size, zeta, x = np.random.default_rng(0), 40_000, 0.5, with_intercept(data.x)

    def posterior(name):
        fit = smf.ols(f"{name} ~ x", data).fit()
        sigma = np.sqrt(fit.ssr / rng.chisquare(18, (size, 1)))
        return (
            fit.params.to_numpy()
            + sigma * rng.multivariate_normal([0, 0], fit.normalized_cov_params, size)
        ) @ x.T, sigma

    (mean_y, sigma_y), (mean_w, sigma_w) = posterior("y"), posterior("dose")
    noise = zeta * (data.y.to_numpy() - mean_y) / sigma_y + np.sqrt(
        1 - zeta**2
    ) * rng.normal(size=(size, 20))
    draws = mean_w + sigma_w * noise
    want = pvalue_among(
        draws, "y ~ dose | x", data, alternative="greater", n_resamples=size
    )
    got, without = (
        r.sensitivity(n_resamples=100).pvalue_at(zeta).item() for r in (drawn, plain)
    )
    assert abs(got - want) < margin(want, size / 2) < abs(without - want)


def test_no_rejection_and_no_crossing(study):
    result = frt("y2 + I(y2 + dose) ~ dose | x1 + x2", study, rng=0)
    sens = result.sensitivity(bounds=(-0.1, 0.2), bandwidth=0.02, n_resamples=2000)
    np.testing.assert_array_equal(sens.tipping_points, [0, np.nan])
    assert sens.curve.index[[0, -1]].tolist() == [-0.1, 0.2]


def test_a_learners_residual():
    result = quiet("y ~ dose | x", confounded(400, 0), rng=0)
    plain, learnt = (
        result.sensitivity(learner=learner).tipping_points.item()
        for learner in (None, LinearRegression())
    )
    assert learnt == pytest.approx(plain, abs=0.01)
    assert learnt != plain


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "assignment", [[ff.Gaussian("a ~ x"), ff.Gaussian("b ~ x")], ff.Complete()]
)
def test_a_confounder_of_two_treatments(assignment, sign):
    x, u, *e = np.random.default_rng(0).normal(size=(5, 2000))
    a, b, y = (0.4 * u + np.sqrt(0.84) * own for own in e)
    data = {"x": x, "a": a, "b": sign * b, "y": y}
    result = quiet("y ~ a + b | x", data, assignment=assignment, n_resamples=99, rng=0)
    row = result.sensitivity(n_resamples=4000).tidy().iloc[0]
    assert row.tilted in ("a + b", "a - b")
    assert row.tipping_point < 0.16  # The true zeta; one at a time needs more.


def test_a_pvalue_of_just_alpha_is_a_rejection_everywhere():
    result = frt("y ~ w", {"y": [1, 2, 3, 7, 8, 9], "w": [0, 0, 0, 1, 1, 1]}, rng=0)
    sens = result.sensitivity(alpha=0.1)
    assert (result.pvalue, result.decision(0.1).item()) == (0.1, 1)
    assert 0 < sens.tipping_points.item() < 0.2
    assert "does not reject" not in str(sens.summary())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 0),
        ("n_resamples", 5),
        ("bounds", (0.1, 0.5)),
        ("bounds", 3),
        ("bounds", (-2, 2)),
        ("bandwidth", 0),
        ("learner", "x"),
        ("rng", -1),
    ],
)
def test_arguments(study, name, value):
    with pytest.raises(FRTError, match=f"{name}="):
        frt("y ~ dose", study).sensitivity(**{name: value})


@pytest.mark.simulation
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_an_average_effect_holds_its_level_at_the_true_confounding(estimand):
    def rejects(seed):
        data = confounded(400, seed, zeta_w=0.8, zeta_y=0.75)
        options = {"assignment": ff.Probit(), "estimand": estimand, "rng": seed}
        result = quiet("y ~ binary | x", data, n_resamples=9, **options)
        sens = result.sensitivity(n_resamples=199, bounds=(0, 0.7), bandwidth=0.3)
        return sens.pvalue_at(0.6).iloc[0] <= 0.05

    assert_rate(rejects)
