"""Fitted models that are right, and wrong."""

import numpy as np
import pandas as pd

from benchmarks.calibration.common import evaluate, outcomes, percentages, rejects
from benchmarks.common import header, row

# The effect, in standard errors of a test on independent data with unit variances.
EFFECT = 3


def draw(truth, n, seed):
    rng = np.random.default_rng([seed, *truth.encode()])
    names = dict(zip(["x1", "x2", "x3"], rng.normal(size=(3, n)), strict=True))
    tools = {
        "N": lambda: rng.normal(size=n),
        "exp": np.exp,
        "sin": np.sin,
        "E": lambda: rng.exponential(size=n),
        "L": lambda: rng.logistic(size=n),
        "poisson": rng.poisson,
        "arms": lambda v: np.array(list("abc"))[
            (np.outer(v, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
        ],
        "grades": lambda v: pd.cut(v, [-np.inf, -0.5, 0.5, np.inf]),
    }
    w, y = (eval(part.partition("=")[2], tools | names) for part in truth.split(";"))
    data = pd.DataFrame(names | {"w": w, "y": y})
    dose = data["w"] if data["w"].dtype.kind in "biuf" else data["w"] == data["w"].max()
    return data, data.assign(y=y + EFFECT / np.sqrt(n) * dose / dose.std())


def trial(truth, n, options, seed):
    null, real = draw(truth, n, seed)
    call = f"frt('y ~ w | x1 + x2 + x3', data, {options})"
    return *outcomes(call, null, seed), rejects(call, real, seed)


def rates(pool, truth, n, options, sets):
    return percentages(pool, trial, sets, truth, n, options)


LINEAR = "w = x1 + N(); y = exp(x1) + N()"
AMOUNTS = "w = (x1 + N() > 0) * exp(0.3 * x2 + N()); y = x1 + N()"
BINARY = "w = x1 + N() > 0; y = exp(x1) + N()"
EXPONENTIAL = "w = (x1 + N() > 0) * exp(0.3 * x2) * E(); y = x1 + N()"
SPREAD = "w = x1 + exp(x2 / 2) * N(); y = x1 + exp(x2 / 2) * N()"
CURVE = "w = 0.3 * x1**2 + N(); y = 0.3 * x1**2 + N()"
FOREST = "assignment=Gaussian(learner='forest')"
BOTH = "w = {0} + N(); y = {0} + N()".format
TRUTHS = [
    BOTH("x1"),
    "w = x1 + N() > 0; y = x1 + N()",
    AMOUNTS,
    LINEAR,
    BINARY,
    EXPONENTIAL,
    SPREAD,
    CURVE,
    BOTH("0.15 * x1**2"),
    BOTH("0.4 * x1 * x2"),
    "w = 0.4 * x1**2 + N() > 0.4; y = 0.4 * x1**2 + N()",
    BOTH("(x1 > 0.5)"),
    BOTH("sin(4 * x1)"),
]
NAMED = [
    (LINEAR, ["assignment=Gaussian()"]),
    (AMOUNTS, ["assignment=TwoPart()"]),
    (EXPONENTIAL, ["assignment=TwoPart()"]),
    (
        SPREAD,
        [
            "assignment=Gaussian()",
            "statistic='robust'",
            "assignment=Gaussian(scale='~ x2')",
        ],
    ),
    (CURVE, ["assignment=Gaussian()", FOREST, f"{FOREST}, statistic=Residual()"]),
    (BOTH("sin(4 * x1)"), ["assignment=Gaussian()"]),
]
FAMILIES = {
    "Complete": "N()",
    "Gaussian": "x1 / 2 + N()",
    "LogNormal": "exp(x1 / 4 + N() / 2)",
    "Probit": "x1 / 2 + N() > 0",
    "Logit": "x1 + L() > 0",
    "TwoPart": "(x1 / 2 + N() > 0) * exp(x2 / 4 + N() / 2)",
    "Multinomial": "arms(x1 / 2)",
    "Ordinal": "grades(x1 / 2 + N())",
    "Poisson": "poisson(exp(1 + x1 / 4))",
    "NegativeBinomial": "poisson(exp(1 + x1 / 4) * E())",
}
STATISTICS = ["'posterior'", "'robust'", "'coefficient'", "'rank'", "BayesFactor()"]


def adapted(truth, seed):
    call, found = "frt('y ~ w | x1 + x2 + x3', data{})".format, []
    for data in draw(truth, 300, seed):
        result, messages = evaluate(call(""), data, seed)
        plain = (
            evaluate(call(", adapt=False"), data, seed)[0]
            if result._adaptation
            else result
        )
        found.append(
            (
                result.pvalue <= 0.05,
                bool(messages),
                plain is not result,
                plain.pvalue <= 0.05,
            )
        )
    (size, warns, adapts, plain_size), (power, _, _, plain_power) = found
    return size, warns, adapts, power, plain_size, plain_power


def one_liner(pool, sets):
    header(
        "Truth",
        "Rejects",
        "Warns",
        "Adapts",
        "Power",
        "`adapt=False` rejects",
        "Its power",
    )
    for truth in TRUTHS:
        row(f"`{truth.replace('()', '')}`", *percentages(pool, adapted, sets, truth))


def crowded(kind, zeros, options, seed):
    """Simulate a right model of logs with many parameters."""
    rng = np.random.default_rng(seed)
    n, width = (400, 1) if kind == "200 groups of 2" else (100, 30)
    data = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
    w = np.exp(0.3 * data.x0 + rng.normal(size=n)) * (
        data.x0 + rng.normal(size=n) > -0.5 if zeros else 1
    )
    data = data.assign(w=w, y=data.x0 + rng.normal(size=n))
    if width == 1:
        data["g"] = (np.arange(n) // 2).astype(str).astype(object) + "g"
    return outcomes(f"frt('y ~ w | .', data, {options})", data, seed)


def many_parameters(pool, sets):
    header(
        "Covariates",
        "Options",
        "Rejects",
        "Warns",
        "Rejects silently",
        "Rejects after the advice",
    )
    for kind in ("200 groups of 2", "30, on 100 rows"):
        for options in (
            "",
            "assignment=LogNormal()",
            "assignment=LogNormal(), statistic='posterior'",
        ):
            shown = f"`{options}`" if options else "none (`TwoPart`)"
            row(
                kind,
                shown,
                *percentages(pool, crowded, sets, kind, not options, options),
            )


def scenarios(pool, sets):
    header(
        "Truth",
        "Options",
        "Rejects",
        "Warns",
        "Rejects silently",
        "Rejects after the advice",
        "Power",
    )
    for truth, variants in NAMED:
        for options in variants:
            n, count = (500, sets // 5) if "forest" in options else (300, sets)
            shown = f"`{truth.replace('()', '')}`" if options == variants[0] else ""
            row(
                shown,
                f"`{options}`" if options else "none",
                *rates(pool, truth, n, options, count),
            )


def families(pool, sets):
    header("Assignment", *(f"`{name}`" for name in STATISTICS))
    for family, w in FAMILIES.items():
        truth, cells = f"w = {w}; y = exp(x1 / 2) + x2**2 / 4 + N()", []
        for statistic in STATISTICS:
            options = f"assignment={family}(), statistic={statistic}"
            refused = family in ("Multinomial", "Ordinal") and "coef" in statistic
            cells.append(None if refused else rates(pool, truth, 300, options, sets))
        row(
            f"`{family}`",
            *(f"{c[0]} / {float(c[4]):.0f}" if c else "-" for c in cells),
        )


def main(pool, sets):
    one_liner(pool, sets)
    many_parameters(pool, sets)
    scenarios(pool, sets)
    families(pool, sets)
