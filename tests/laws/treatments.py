"""How the simulated studies assign their treatments, written without the package.

Each law takes a generator, the table of units and the kind of treatment. It gives each unit
its dose or the number of its arm, or in a panel the period in which it adopts.
"""

import numpy as np

PERIODS = 5
NEVER = 99


def permuted(rng, values, groups):
    """Shuffle some values within groups."""
    out = np.empty_like(values)
    out[np.argsort(groups, kind="stable")] = values[
        np.lexsort([rng.random(len(values)), groups])
    ]
    return out


def _places(groups):
    """Spread the units of each group evenly between 0 and 1."""
    by_group = groups.groupby(groups)
    return ((by_group.cumcount() + 0.5) / by_group.transform("size")).to_numpy()


def _in_groups(rng, groups, share, kind):
    """Treat a fixed `share` of each group, or give it doses that rise with that share."""
    place, share = _places(groups), np.asarray(share)
    values = {
        "two arms": 1 * (place < share),
        "three arms": 1 * (place < share) + (place < share / 2),
        "dose": 3 * place**2 + 2 * share,
    }
    return permuted(rng, values[kind], groups.to_numpy())


def complete(rng, units, kind):
    return _in_groups(rng, 0 * units.block, 0.6 if kind == "three arms" else 0.3, kind)


def balanced(rng, units, kind):
    z = ((units.z - units.z.mean()) / units.z.std()).to_numpy()
    while True:
        w = complete(rng, units, kind)
        if (z @ w) ** 2 / (w.sum() * (1 - w.mean())) <= 0.5:
            return w


def adoption(rng, groups, share):
    place = _places(groups) / np.asarray(share)
    dates = np.where(place < 1, 2 + (3 * place).astype(int), NEVER)
    return permuted(rng, dates, groups.to_numpy())


def _latent(rng, units, noise="normal"):
    return 0.5 * units.z.to_numpy() + getattr(rng, noise)(size=len(units))


def _cut(latent, kind):
    cuts = {"two arms": [0.4], "three arms": [-0.2, 0.6]}
    return latent if kind == "dose" else np.digitize(latent, cuts[kind])


def _rate(units):
    return np.exp(0.5 + 0.3 * units.z.to_numpy())


LAWS = {
    "complete": complete,
    "blocks": lambda rng, units, kind: _in_groups(rng, units.block, units.share, kind),
    "pairs": lambda rng, units, kind: _in_groups(rng, units.pair, 0.5, kind),
    "one coin": lambda rng, units, _: rng.binomial(1, 0.3, len(units)),
    "coins": lambda rng, units, _: rng.binomial(1, units.share),
    "balanced": balanced,
    "adoption": lambda rng, units, _: adoption(rng, 0 * units.block, 0.6),
    "adoption by block": lambda rng, units, _: adoption(rng, units.block, units.share),
    "normal latent": lambda rng, units, kind: _cut(_latent(rng, units), kind),
    "ordered latent": lambda rng, units, kind: _cut(_latent(rng, units), kind),
    "logistic latent": lambda rng, units, kind: _cut(
        _latent(rng, units, "logistic"), kind
    ),
    "log-normal": lambda rng, units, _: np.exp(0.5 * _latent(rng, units)),
    "two parts": lambda rng, units, _: (
        (_latent(rng, units) > -0.3) * np.exp(0.4 * _latent(rng, units))
    ),
    "poisson": lambda rng, units, _: rng.poisson(_rate(units)),
    "negative binomial": lambda rng, units, _: rng.poisson(
        _rate(units) * rng.gamma(3, 1 / 3, len(units))
    ),
    "utilities": lambda rng, units, _: (
        np.outer(units.z, [0, 0.5, -0.5]) + rng.gumbel(size=(len(units), 3))
    ).argmax(axis=1),
}
