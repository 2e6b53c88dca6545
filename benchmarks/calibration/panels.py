"""Panels and clusters: true nulls made by shuffling real treatments among real units."""

import functools

import numpy as np
import pandas as pd
from causaldata import castle, restaurant_inspections

from benchmarks.calibration.common import outcomes, percentages, rejects
from benchmarks.common import header, row


@functools.cache
def real(name):
    if name == "castle":
        data = castle.load_pandas().data.sort_values(["sid", "year"])
        return data[["sid", "year", "post", "l_homicide"]].set_axis(
            ["state", "year", "w", "y"], axis=1
        )
    data = restaurant_inspections.load_pandas().data
    names = {
        "business_name": "chain",
        "inspection_score": "y",
        "NumberofLocations": "w",
    }
    return data.rename(columns=names)[["chain", "Year", "y", "w"]]


def states(rng):
    data = real("castle")
    return data.assign(w=rng.permutation(data.w.to_numpy().reshape(50, 11)).ravel())


def chains(rng):
    """Take 300 chains, and shuffle their sizes."""
    data = real("restaurants")
    sizes = data.groupby("chain").w.max().sample(300, random_state=rng)
    shuffled = pd.Series(rng.permutation(sizes.to_numpy()), sizes.index)
    return data.assign(w=data.chain.map(shuffled)).dropna()


def walks(rng, policy=False):
    state, year = np.divmod(np.arange(120), 10)
    w, y = rng.normal(size=(2, 12, 10)).cumsum(axis=2).reshape(2, -1)
    if policy:
        w = (
            year >= rng.permutation([2, 3, 4, 5, 6, 7, 8, 99, 99, 99, 99, 99])[state]
        ) * 1
    return pd.DataFrame({"state": state, "year": year, "w": w, "y": y})


def unbalanced(rng):
    return states(rng).sample(frac=0.85, random_state=rng)


def independent(rng):
    data = real("castle")
    return data.assign(w=rng.permutation(data.w))


TWO_WAY = "frt('y ~ w | C(state) + C(year)', data{})"
PANEL, PERMUTED = (
    TWO_WAY.format(", assignment=Panel('state', 'year')"),
    ", assignment=Complete()",
)
WORLDS = {
    "Castle's histories, shuffled": (
        states,
        [
            PANEL,
            TWO_WAY.format(""),
            TWO_WAY.format(PERMUTED),
            "frt('y ~ w | C(year)', data)",
            "frt('y ~ w', data)",
        ],
    ),
    "The same, with 15% of rows lost": (unbalanced, [PANEL]),
    "Chains' sizes, shuffled": (
        chains,
        [
            "frt('y ~ w', data, clusters='chain')",
            "frt('y ~ w', data)",
            "frt('y ~ w | C(Year)', data)",
        ],
    ),
    "Simulated: 12 states adopt; random walks": (
        functools.partial(walks, policy=True),
        [PANEL, TWO_WAY.format(PERMUTED)],
    ),
    "Simulated: two random walks": (walks, [PANEL, TWO_WAY.format("")]),
    "Castle's rows, shuffled one by one": (
        independent,
        [TWO_WAY.format(PERMUTED), "frt('y ~ w', data)"],
    ),
}


def trial(world, call, seed):
    data = WORLDS[world][0](np.random.default_rng(seed))
    effect = 0.4 * data.y.std() * data.w / data.w.std()
    is_sound = "Panel" in call or "clusters" in call
    power = rejects(call, data.assign(y=data.y + effect), seed) if is_sound else np.nan
    return *outcomes(call, data, seed), power


def main(pool, sets):
    header(
        "True null",
        "Call",
        "Rejects",
        "Warns",
        "Rejects silently",
        "Rejects after the advice",
        "Power",
    )
    for world, (_, calls) in WORLDS.items():
        for call in calls:
            cells = [
                cell.replace("nan", "-")
                for cell in percentages(pool, trial, sets, world, call)
            ]
            row(world if call is calls[0] else "", f"`{call}`", *cells)
