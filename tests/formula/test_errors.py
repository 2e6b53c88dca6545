"""Bad input gets an error, or a warning, that names the cause."""

import concurrent.futures

import numpy as np
import pandas as pd
import pytest

import frtformula as ff
from frtformula import DataWarning, FRTError, frt
from tests.helpers import quiet


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ doze", "Did you mean 'dose'"),
        ("y ~ dose | log(postive)", "Did you mean 'positive'"),
        ("y ~ dose | qqq", "The columns are"),
        ("y ~ dose | splines(x1)", "function 'splines'"),
        ("y ~ dose | x1 | site", "third part"),
        ("y dose", "lacks a part"),
        ("~ dose", "lacks a part"),
        ("y ~ dose |", "lacks a part"),
        ("", "lacks a part"),
        (None, "must be a string"),
        ("y ~ 0", "no treatment"),
        ("y ~ .", "only for covariates"),
        ("y ~ dose + (1 | site)", "inside brackets"),
        ("y ~ dose | x1 +", "could not be read"),
        ("y ~ dose | x1 x2", "could not be read"),
        ("y ~ dose | log(x1", "could not be read"),
        ("y ~ dose | I(x1 +)", "not valid Python"),
        ("y ~ dose | 2 * x1", r"inside I\(\)"),
        ("y - y2 ~ dose", r"inside I\(\)"),
        ("y + 1 ~ dose", r"inside I\(\)"),
        ("cbind(y, y2 + x1) ~ dose", r"inside I\(\)"),
        ("y ~ dose + dose^2", r"I\(dose\*\*2\)"),
        ("y ~ dose | dose + x1", "also among the covariates"),
        ("y ~ dose | x1 + y", "outcome 'y' is also among"),
        ("y ~ y", "outcome 'y' is also among"),
        ("y ~ dose | log(amount)", r"'log\(amount\)' is infinite.*log1p"),
        ("log(y) ~ dose", "undefined"),
        ("y ~ dose | I(1 / binary)", "infinite"),
        ("y ~ dose | log(arm)", "'arm' holds text"),
        ("y ~ dose | I(x1.mean())", "one value for each"),
        ("y ~ I(0 * dose)", "is constant"),
        ("I(0 * y) ~ dose", "is constant"),
        ("I(x1.map('id{}'.format)) ~ dose", "too many to compare"),
        ("poly(y, 2) ~ dose", "several columns"),
        ("y ~ dose | C(x1)", "looks like an ID"),
    ],
)
def test_formulas(study, formula, message):
    with pytest.raises(FRTError, match=message):
        frt(formula, study)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(x1=d.x1.mask(d.index == 4, np.inf)),
            "'x1' is infinite in 1 row",
        ),
        (lambda d: d.assign(y=d.y.mask(d.index == 4, -np.inf)), "'y' is infinite"),
        (lambda d: d[:2], "too few rows"),
        (lambda d: d.assign(x1=d.x1 * 1e200), "Rescale it"),
        (lambda d: d[:3], "too few rows"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x1=np.nan), "No rows are left.*x1"),
        (lambda d: d.assign(x1=None), "No rows are left.*x1"),
        (lambda d: d.assign(y=3 * d.x1), "determine the outcome"),
        (
            lambda d: d.assign(x1=d.x1.astype(str).mask(d.index == 4, ".r")),
            r"numbers as text, among them '\.r'",
        ),
        (
            lambda d: d.assign(x1=d.x1.astype(object).mask(d.index == 4, "NA ")),
            "numbers as text, among them 'NA '",
        ),
        (
            lambda d: d.assign(x1=d.x1.map("{:.1f}".format).str.replace(".", ",")),
            "numbers as text",
        ),
        (
            lambda d: d.assign(dose=(d.site * 700).map("${:,}".format)),
            "numbers as text",
        ),
        (lambda d: d.assign(y=d.y.astype(str)), "numbers as text"),
        (
            lambda d: d.assign(x1=(d.site + 1).map("2020-01-{:02}".format)),
            "dates as text",
        ),
        (lambda d: d.assign(x1=[f"id{i}" for i in d.index]), "looks like an ID"),
        (lambda d: d.assign(x1=[[1]] * len(d)), "containers"),
        (lambda d: d.assign(x1=d.x1 * 1j), "complex"),
        (lambda d: pd.concat([d, d.x1], axis=1), "several columns called 'x1'"),
        (lambda d: d.set_index("x1"), "reset_index"),
        (lambda d: {"y": d.y, "dose": d.dose, "x1": d.x1[::-1]}, "index of 'x1'"),
        (lambda d: {"y": d.y, "dose": d.dose, "x1": [1, 2]}, "same length"),
        (lambda d: d.to_numpy(), "data= must be"),
        (lambda d: None, "data= must be"),
    ],
)
def test_data(study, change, message):
    with pytest.raises(FRTError, match=message):
        frt("y ~ dose | x1", change(study))


def test_legitimate_readings_warn(study):
    with pytest.warns(DataWarning, match="differ only by case, spaces"):
        quiet("y ~ arm", study.assign(arm=study.arm.replace("c", "A ")), rng=0)
    coded = study.assign(x1=(study.site % 4).astype(str).replace("3", "3+"))
    with pytest.warns(DataWarning, match=r"write C\(x1\)") as caught:
        quiet("y ~ dose | x1", coded, rng=0)
    assert "frtformula" not in caught[0].filename.split("/")[-2]
    assert quiet("y ~ dose | C(x1)", coded, rng=0).nobs == 300


def test_a_matrix_that_cannot_fit_is_refused_before_it_is_built():
    rows = np.arange(400_000)
    data = {"y": rows % 7, "w": rows % 2, "a": rows % 100_003, "b": rows // 4}
    for covariates, assignment in [
        ("C(a) + C(b)", None),
        ("C(a):w + C(a)", ff.Complete()),
        ("C(a)", ff.Complete("b")),
    ]:
        with pytest.raises(FRTError, match="over the limit"):
            frt(f"y ~ w | {covariates}", data, assignment=assignment)


@pytest.mark.parametrize(
    ("treatment", "assignment", "message"),
    [
        ("dose", ff.LogNormal(), "goes down to"),
        ("amount", "log(amount) ~ x1", "TwoPart"),
        ("dose", ff.TwoPart(), "goes down to"),
        ("positive", ff.TwoPart(), "has none"),
        ("binary", ff.TwoPart(), "Probit"),
        ("dose", ff.Probit(), "two values"),
        ("dose", ff.Poisson(), "negative or fractional"),
        ("arm", ff.NegativeBinomial(), "categorical"),
        ("arm", ff.Gaussian(), "categorical"),
        ("arm", ff.Ordinal(), "unordered"),
        ("dose", ff.Multinomial(), "a few arms"),
        ("arm", ff.Bernoulli(0.5), "two values"),
        ("binary", ff.Bernoulli("x1"), "between 0 and 1"),
        ("binary", ff.Bernoulli("logistic"), "impossible"),
        ("binary", ff.Bernoulli("arm"), "must hold numbers"),
        (
            "dose",
            ff.Complete(clusters="site"),
            r"varies within cluster site=\d+ \(\d+ values\)",
        ),
        ("binary", ff.Probit(clusters="site"), "varies within cluster"),
        ("I(site % 2)", ff.Complete("arm", "site"), "more than one block"),
        ("binary", ff.Complete("binary"), "nothing to test"),
        ("dose", ff.Complete("sight"), "Did you mean 'site'"),
        ("dose", "binary ~ x1", "models 'binary'"),
        ("dose", "dose ~ y", "outcome 'y' is also among"),
        ("dose", "dose ~ dose", "right-hand side"),
        ("dose", "dose ~ x1 | x2", "must read"),
        ("binary", ff.Probit("log(binary) ~ x1"), "not its log"),
        ("dose + binary", ff.Gaussian(), "list with one model for each"),
        ("dose + binary", ["dose ~ binary", "binary ~ x1"], "come before it"),
        ("dose", ff.Gaussian(scale="~ dose"), "only use covariates"),
        ("dose", ff.Complete, "with the brackets"),
        ("dose", [ff.Complete()], "assignment= must be"),
        ("dose", 3, "assignment= must be"),
    ],
)
def test_assignments(study, treatment, assignment, message):
    with pytest.raises(FRTError, match=message):
        frt(f"y ~ {treatment} | x1", study, assignment=assignment)


def closed_pool():
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return pool


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("statistic", ["t", None, 3, ff.BayesFactor]),
        ("alternative", ["two.sided", None, ["less"]]),
        ("null", [np.nan, np.inf, "0", None, [1]]),
        ("n_resamples", [0, -1, 9.5, "99", True, None, np.inf]),
        ("rng", [-1, 1.5, "1", np.random.RandomState(0)]),
        ("missing", ["omit", None]),
        ("workers", [0, -1, 1.5, "all", closed_pool()]),
        ("progress", ["yes", 2]),
    ],
)
def test_arguments(study, name, values):
    for value in values:
        with pytest.raises(FRTError, match=f"{name}="):
            frt("y ~ dose", study, **{name: value})


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: ff.Complete(blocks=np.arange(3)), "blocks"),
        (lambda: ff.Complete(clusters=3), "clusters"),
        (lambda: ff.Bernoulli(1.0), "prob"),
        (lambda: ff.Bernoulli([0.5, 0.5]), "prob"),
        (lambda: ff.Rerandomized(ff.Probit(), "x", 1), "design"),
        (lambda: ff.Rerandomized(ff.Complete(), [], 1), "balance"),
        (lambda: ff.Rerandomized(ff.Complete(), "x", 0), "threshold"),
        (lambda: ff.Custom([1, 2, 3]), "draws"),
        (lambda: ff.Custom([[1, 2], [3]]), "draws"),
        (lambda: ff.Gaussian(errors="t"), "errors"),
        (lambda: ff.Gaussian(scale=2.0), "scale"),
        (lambda: ff.Probit(3), "formula"),
        (lambda: ff.Probit(learner="boost"), "learner"),
        (lambda: ff.Probit(learner="forest", posterior=True), "posterior"),
        (lambda: ff.Probit(posterior="yes"), "posterior"),
        (lambda: ff.Posterior("gamma"), "family"),
        (lambda: ff.BayesFactor(0), "scale"),
        (lambda: ff.Residual(None), "learner"),
        (lambda: ff.Probit().sample(3), "assignment"),
    ],
)
def test_constructors(make, name):
    with pytest.raises(FRTError, match=f"{name}="):
        make()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ arm", {"alternative": "greater"}, "one direction"),
        ("y ~ dose + I(dose**2)", {"null": 1}, "single effect"),
        ("y ~ arm", {"statistic": "coefficient"}, "a single term"),
        ("y ~ dose", {"statistic": ff.Posterior("binomial")}, "0 or 1"),
        ("y ~ dose", {"statistic": ff.Posterior("poisson")}, "a count"),
        (
            "binary ~ dose",
            {"statistic": ff.Posterior("binomial"), "null": 1},
            "no longer a binomial",
        ),
        ("y ~ dose", {"statistic": ff.Residual()}, "needs covariates"),
        ("y ~ dose", {"statistic": lambda y, w, x: y}, "one number"),
        (
            "y ~ dose",
            {"statistic": lambda y, w, x: 0.0, "alternative": "less"},
            "own direction",
        ),
    ],
)
def test_combinations(study, formula, options, message):
    with pytest.raises(FRTError, match=message):
        frt(formula, study, **options)
