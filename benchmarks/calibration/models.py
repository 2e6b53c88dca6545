"""Fitted models that are right, and wrong."""

import numpy as np
import pandas as pd

from benchmarks.calibration.common import outcomes, percentages, rejects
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
SCENARIOS = [
    (LINEAR, ["", "assignment=Gaussian()"]),
    (AMOUNTS, ["", "assignment=TwoPart()"]),
    (BINARY, [""]),
    (EXPONENTIAL, ["", "assignment=TwoPart()"]),
    (
        SPREAD,
        [
            "",
            "assignment=Gaussian()",
            "statistic='robust'",
            "assignment=Gaussian(scale='~ x2')",
        ],
    ),
    (CURVE, ["", "assignment=Gaussian()", FOREST, f"{FOREST}, statistic=Residual()"]),
    ("w = 0.15 * x1**2 + N(); y = 0.15 * x1**2 + N()", [""]),
    ("w = 0.4 * x1 * x2 + N(); y = 0.4 * x1 * x2 + N()", [""]),
    ("w = 0.4 * x1**2 + N() > 0.4; y = 0.4 * x1**2 + N()", [""]),
    ("w = sin(4 * x1) + N(); y = sin(4 * x1) + N()", [""]),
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
    for truth, variants in SCENARIOS:
        for options in variants:
            n, count = (500, sets // 5) if "forest" in options else (300, sets)
            shown = f"`{truth.replace('()', '')}`" if options == variants[0] else ""
            row(
                shown,
                f"`{options}`" if options else "none",
                *rates(pool, truth, n, options, count),
            )


def families(pool, sets):
    header("Assignment", *(f"`{name}`" for name in STATISTICS), "Warns")
    for family, w in FAMILIES.items():
        truth, cells = f"w = {w}; y = exp(x1 / 2) + x2**2 / 4 + N()", []
        for statistic in STATISTICS:
            options = f"assignment={family}(), statistic={statistic}"
            refused = family in ("Multinomial", "Ordinal") and "coef" in statistic
            cells.append(None if refused else rates(pool, truth, 300, options, sets))
        row(
            f"`{family}`",
            *(f"{c[0]} / {float(c[4]):.0f}" if c else "-" for c in cells),
            cells[0][1],
        )


def main(pool, sets):
    scenarios(pool, sets)
    families(pool, sets)
