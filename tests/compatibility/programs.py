"""Programs as they were written for each release. Never edit one to make it pass.

Each takes a seed and returns its results by name. All data are simulated, or typed in.
"""

import numpy as np
import pandas as pd
import polars as pl
from sklearn.linear_model import LinearRegression

import frtformula as ff
from frtformula import frt

PROGRAMS = {}


def program(function):
    PROGRAMS[function.__name__] = function
    return function


def study(n=240):
    rng = np.random.RandomState(7)  # NumPy never changes this generator's stream.
    x1, x2, *e = rng.normal(size=(10, n))
    index = 0.6 * x1 - 0.3 * x2
    utilities = np.outer(index, [0, 1, -1]) + rng.gumbel(size=(n, 3))
    data = pd.DataFrame(
        {
            "x1": x1,
            "x2": x2,
            "dose": index + e[0],
            "positive": np.exp(0.3 * index + 0.3 * e[1]),
            "binary": (index + e[2] > 0) * 1,
            "amount": (index + e[3] > 0) * np.exp(0.2 * index + 0.3 * e[4]),
            "arm": np.array(["a", "b", "c"])[utilities.argmax(axis=1)],
            "grade": pd.cut(index + e[5], [-9, -0.5, 0.6, 9], labels=list("LMH")),
            "count": rng.poisson(np.exp(1 + 0.3 * index)),
            "coin": rng.permutation(np.arange(n) % 2),
            "site": np.arange(n) % 20,
            "y": x1 + e[6],
            "y2": x2 + e[7],
        }
    )
    return data.assign(effect=data.y + 0.4 * data.dose, event=(data.y2 > 0) * 1)


def small():
    return pd.DataFrame(
        {
            "y": [8.0, 6, 2, 0, 3, 1, 1.5, 1, 2, 2.5, 0, 4],
            "y2": [3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8],
            "w": [1, 1, 0, 0, 1, 1, 0, 0, 1, 1, 0, 0],
            "x": [0.3, 1.2, -0.5, 0.8, 0.1, -1.4, 0.9, -0.2, 1.7, -0.8, 0.4, -1.1],
            "arm": list("abcabcabcabc"),
            "block": [1] * 4 + [2] * 4 + [3] * 4,
            "cluster": np.arange(12) // 2,
            "p": [0.3, 0.6] * 6,
        }
    )


def basics(result):
    return {
        "tidy": result.tidy(),
        "pvalues": result.pvalues,
        "statistics": result.statistics,
        "facts": [result.nobs, result.n_resamples, result.exact],
    }


@program
def tea(seed):
    cups = {"said": [1, 1, 1, 0, 1, 0, 0, 0], "milk": [1, 1, 1, 1, 0, 0, 0, 0]}
    result = frt("said ~ milk", cups, alternative="greater")
    return basics(result) | {"p": result.pvalue, "decision": result.decision(0.1)}


def exact(name, formula, **options):
    PROGRAMS[name] = lambda seed: basics(frt(formula, small(), **options))


exact("exact_blocks", "y + y2 ~ w | x", assignment=ff.Complete("block"))
exact("exact_coins", "y ~ w", assignment=ff.Bernoulli("p"), alternative="less")
exact("exact_balanced", "y ~ w", assignment=ff.Rerandomized(ff.Complete(), "x", 1.0))
exact("exact_arms", "y ~ arm", assignment=ff.Complete("block"))
exact("exact_interaction", "y ~ w + w:x | x", assignment=ff.Complete())
exact("exact_null", "y ~ w", null=1.5, statistic="coefficient")
exact("exact_rank", "y ~ w", statistic="rank")
exact("exact_bayes", "y ~ w", statistic=ff.BayesFactor(0.5))
exact("exact_logistic", "I(y > 1.7) ~ w", statistic=ff.Posterior("binomial"))
exact("exact_poisson", "y2 ~ w", statistic=ff.Posterior("poisson"))
exact(
    "exact_robust", "y ~ w", assignment=ff.Complete(None, "cluster"), statistic="robust"
)
exact(
    "exact_callable",
    "y ~ w | x",
    assignment=ff.Complete("block"),
    statistic=lambda y, w, x: abs((y - x[:, 1]) @ (w - 0.5)) + x[:, 2] @ (w * y),
)


@program
def exact_clusters(seed):
    result = frt("y ~ w", small(), assignment=ff.Complete("block", "cluster"))
    return {"tidy": result.tidy()[["outcome", "term", "estimate", "pvalue"]]}


@program
def exact_custom(seed):
    data = {"y": [1, 2, 9, 3, 1], "w": [0, 0, 1, 0, 0]}
    return basics(frt("y ~ w", data, assignment=ff.Custom(np.eye(5))))


@program
def exact_inference(seed):
    result = frt("y + y2 ~ w", pl.from_pandas(small()))
    return {
        "interval": result.conf_int(0.1),
        "westfall-young": result.adjusted_pvalues(),
        "holm": result.adjusted_pvalues("holm"),
        "reference": np.sort(result.null_distribution["y"])[::100],
        "pairwise": frt("y ~ arm", small(), rng=seed).pairwise(),
    }


@program
def exact_rosenbaum(seed):
    pairs = {"y": study().effect[:24], "w": [1, 0] * 12, "pair": np.arange(24) // 2}
    options = {"assignment": ff.Complete("pair")}
    sets = frt("y ~ w", small(), assignment=ff.Complete("block"), alternative="greater")
    return {
        "mean": frt("y ~ w", pairs, **options).rosenbaum(1.1),
        "rank": frt("y ~ w", pairs, statistic="rank", **options).rosenbaum(1.1),
        "sets": sets.rosenbaum(2),
    }


def drawn(name, formula, **options):
    def run(seed):
        return basics(frt(formula, study(), rng=seed, n_resamples=4000, **options))

    PROGRAMS[name] = run


for treatment in ["dose", "binary", "amount", "arm", "grade"]:
    drawn(f"automatic_{treatment}", f"y ~ {treatment} | x1 + x2")
for treatment, model in [
    ("dose", ff.Gaussian()),
    ("positive", ff.LogNormal()),
    ("amount", ff.TwoPart()),
    ("binary", ff.Probit("binary ~ x1")),
    ("binary", ff.Logit(posterior=True)),
    ("arm", ff.Multinomial()),
    ("grade", ff.Ordinal()),
    ("count", ff.Poisson()),
    ("count", ff.NegativeBinomial()),
    ("coin", ff.Bernoulli(0.5)),
    ("dose", ff.Complete("site")),
]:
    name = f"named_{type(model).__name__}"
    drawn(name, f"y + y2 ~ {treatment} | x1 + x2", assignment=model)
drawn("fixed_effects", "y ~ dose | x1 + x2 + C(site)", statistic="robust")
drawn("dose_curve", "y ~ bs(dose, df=4) | x1 + x2", assignment=ff.Gaussian())
drawn("spread", "y ~ dose | x1 + x2", assignment=ff.Gaussian(scale="~ x1"))
drawn("chain", "y ~ binary + dose | x1 + x2", assignment=[ff.Probit(), ff.Gaussian()])
drawn("factorial", "y ~ coin * binary | x1 + x2", assignment=ff.Complete())
drawn("residual", "y ~ dose | x1 + x2", statistic=ff.Residual(LinearRegression()))


@program
def interval_and_checks(seed):
    result = frt(
        "effect ~ dose | x1 + x2", study(), rng=seed, workers=1, progress=False
    )
    return {
        "interval": result.conf_int(),
        "checks": result.check().tidy()[["check", "covariate", "flagged"]],
        "sample": result.assignment.sample(3, rng=seed).shape,
        "seed": result.seed == seed,
        "title": result.summary().as_text().split()[:3],
    }


@program
def sensitivity(seed):
    result = frt("effect ~ dose | x1 + x2", study(), assignment=ff.Gaussian(), rng=seed)
    sens = result.sensitivity(n_resamples=20_000)
    return {
        "tidy": sens.tidy().drop(columns="pvalue"),
        "at": sens.pvalue_at(0.35),
        "benchmarks": sens.benchmarks(),
    }


@program
def missing_values(seed):
    data = small().assign(x=lambda d: d.x.mask(d.index == 3))
    return basics(frt("y ~ w | x", data, assignment=ff.Complete(), missing="drop"))


@program
def a_statistic_of_ones_own(seed):
    from frtformula.report.summary import Summary
    from frtformula.results.check import AssignmentCheck
    from frtformula.statistics.base import Statistic
    from frtformula.statistics.linear import Linear, directed

    class Correlations(Linear):
        name = "partial correlation"

        def score(self, fits):
            return directed(fits.z[0], self.setting.sign)

    class Correlation(Statistic):
        def _prepare(self, setting):
            return Correlations(setting)

    result = frt(
        "y ~ w | x", small(), assignment=ff.Complete(), statistic=Correlation()
    )
    kinds = (
        isinstance(result.summary(), Summary),
        isinstance(result.check(), AssignmentCheck),
    )
    return basics(result) | {"kinds": kinds}


# Version 0.2.0 added what follows.


@program
def a_weighted_panel(seed):
    data = study().assign(year=np.arange(240) // 20, size=lambda d: d["count"] + 1)
    data["post"] = (data.year >= 4 + data.site % 10) * 1
    design = ff.Panel("site", "year")
    result = frt(
        "y ~ post | C(site) + C(year)",
        data,
        assignment=design,
        weights="size",
        rng=seed,
    )
    return {"tidy": result.tidy(conf_int=True)}


@program
def an_instrument_and_other_outcomes(seed):
    data = study().assign(took=lambda d: d.coin + d.x2, views=lambda d: d["count"] + 1)
    options = {"assignment": ff.Complete(), "n_resamples": 999, "rng": seed}
    calls = {
        "received": frt("y ~ coin | x1", data, received="took", **options),
        "kinds": frt(
            "ratio(count, views) + Surv(positive, event) ~ coin", data, **options
        ),
        "nuisance": frt("y ~ coin:x1 | coin + x1", data, **options),
        "ipw": frt("y ~ coin | x1", data, statistic="ipw", **options),
        "typed": frt("y ~ dose | x1", data, adapt=False, n_resamples=999, rng=seed),
    }
    return {name: result.tidy() for name, result in calls.items()}


@program
def from_result_to_paper(seed):
    exact = frt("y ~ w", small(), assignment=ff.Complete())
    result = frt(
        "effect ~ dose | x1 + x2",
        study(),
        assignment=ff.Gaussian(),
        n_resamples=499,
        rng=seed,
    )
    sens = result.sensitivity(n_resamples=500)
    return {
        "power": exact.power([1, 3]),
        "tail": np.log(result.tail_pvalues()["pvalue"]),
        "interval": sens.conf_int(0.2),
        "benchmarks": sens.benchmarks({"both": ["x1", "x2"]})[["covariate", "zeta_y"]],
        "table": "Exact" in ff.compare({"Exact": exact}).as_markdown(),
    }


# Written for 0.3.0.


@program
def average_effects(seed):
    data = study().assign(took=lambda d: d.coin * (d.x2 > -1))
    options = {"n_resamples": 999, "rng": seed}
    known = {"assignment": ff.Complete(), **options}
    calls = {
        "lin": frt("y ~ coin | x1", data, estimand="ATE", **known),
        "arms": frt("y + y2 ~ arm", data, estimand="ATE", **known),
        "late": frt("y ~ coin", data, estimand="LATE", received="took", **known),
        "aipw": frt(
            "y ~ binary | x1 + x2",
            data,
            assignment=ff.Probit(),
            estimand="ATT",
            **options,
        ),
    }
    return {name: own.effects(simultaneous=True) for name, own in calls.items()}


@program
def staggered_adoption(seed):
    data = study().assign(year=np.arange(240) // 20)
    data["post"] = (data.year >= 4 + 3 * (data.site % 4)) * 1
    design = ff.Panel("site", "year")
    result = frt(
        "y ~ post", data, assignment=design, estimand="ATT", n_resamples=999, rng=seed
    )
    return {by: result.effects(by=by) for by in ("term", "event", "cohort")} | {
        "check": result.check().tidy()[["check", "size", "pvalue"]]
    }


@program
def counts_differences_and_own_rows(seed):
    table = {"w": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": np.array([30, 70, 20, 80])}
    large = table | {"n": np.array([5150, 10**7, 5000, 10**7])}
    gaps = study().assign(y2=lambda d: d.y2.where(d.x1 < 1))
    options = {"n_resamples": 999, "rng": seed}
    calls = {
        "table": frt("y ~ w", table, freq_weights="n", **options),
        "large": frt("y ~ w", large, freq_weights="n", estimand="ATE", **options),
        "own rows": frt("y + y2 ~ coin", gaps, missing="per-outcome", **options),
        "differences": frt("I(y - y2) ~ 1", small()),
    }
    return {name: result.tidy(conf_int=True) for name, result in calls.items()}


@program
def estimates_of_other_statistics(seed):
    data, options = study(), {"n_resamples": 999, "rng": seed}
    blocked = frt("y ~ w", small(), assignment=ff.Complete("block"))
    return {
        "ranks": frt("y ~ coin", data, statistic="rank", **options).effects(),
        "hazard": frt("Surv(positive, event) ~ coin", data, **options).tidy(),
        "bounds": blocked.rosenbaum([1, 2]),
    }
