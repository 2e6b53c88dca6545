"""Staggered adoption: the ATT's coverage, the bands, the test of trends, and the warning."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.calibration.common import evaluate, percentages
from benchmarks.common import header, row

PERIODS, PANEL = 10, "assignment=Panel('unit', 't')"
STUDIES = [
    "Constant",
    "Growing",
    "Growing, none untreated",
    "Cohorts differ",
    "Timing follows level and variance",
    "Weights and gaps",
    "Trends follow a covariate",
    "20 units, in cohorts of one",
    "A trend of 0.2",
]


def study(name, seed):
    """Simulate 60 units with random-walk outcomes, which adopt in period 3, 5, 7 or never."""
    rng, units = np.random.default_rng(seed), 20 if "20" in name else 60
    dates = np.resize([3.0, 5, 7, np.inf][: 3 if "none" in name else 4], units)
    if "20" in name:
        dates = np.append(np.arange(3, 10), np.full(13, np.inf))
    level, x, noise = rng.normal(size=(3, units))
    order = {"Timing": level, "Trends": x}.get(name.split()[0], 0) + noise
    g, t = np.sort(dates)[order.argsort().argsort(), None], np.arange(1, PERIODS + 1)
    sd = 0.3 * np.exp(-level / 2 * ("variance" in name))[:, None]
    y = 2 * level[:, None] + sd * rng.normal(size=(units, PERIODS)).cumsum(axis=1)
    y += 0.2 * np.outer(x, t) * ("covariate" in name) + 0.2 * t * (g < 99) * (
        "0.2" in name
    )
    since = np.maximum(t - g, -1)
    tau = (since + 1) * (0.5 if "Growing" in name else 9 / g**2)
    tau = 1.0 * (since >= 0) if name == "Constant" else tau
    weight = np.exp(rng.normal(size=units) / 2 * ("Weights" in name))
    columns = {
        "unit": np.arange(units)[:, None],
        "t": t,
        "g": g,
        "y": y + tau,
        "tau": tau,
    }
    columns |= {"x": x[:, None], "weight": weight[:, None], "w": 1 * (since >= 0)}
    data = pd.DataFrame(
        {k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()}
    )
    return data[rng.random(len(data)) >= 0.1 * ("gaps" in name)]


def trial(name, seed):
    """Give whether the interval covers, the bands do, trends are flagged, and two-way warns."""
    data = study(name, seed)
    right = "I(t >= g) | C(unit)" + " + x" * ("covariate" in name)
    call = f"frt('y ~ {right}', data, {PANEL}" + ", weights='weight'" * (
        "Weights" in name
    )
    has_base = data.unit.isin(data.unit[data.t == data.g - 1])
    treated = data[(data.w == 1) & (data.t < data.g.max()) & has_base]
    totals = treated.assign(
        total=treated.tau * treated.weight, since=treated.t - treated.g
    )
    by_event = totals.groupby("since")[["total", "weight"]].sum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = evaluate(f"{call}, estimand='ATT')", data, seed)[0]
        lower, upper = result.conf_int().iloc[0]
        bands = result.effects(by="event", simultaneous=True)
    truth = (
        (by_event.total / by_event.weight).reindex(bands.term, fill_value=0).to_numpy()
    )
    messages = evaluate(f"{call})", data, seed)[1]
    return (
        lower <= by_event.total.sum() / by_event.weight.sum() <= upper,
        ((bands.lower <= truth) & (truth <= bands.upper)).all(),
        result.check().tidy().set_index("check").flagged["trends"],
        any("Adoption is staggered" in message for message in messages),
    )


def main(pool, sets):
    header(
        "Effects", "ATT covered", "All bands cover", "Trends flagged", "Two-way warns"
    )
    for name in STUDIES:
        row(name, *percentages(pool, trial, sets, name))
