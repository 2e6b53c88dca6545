"""Coverage and width of the intervals for average effects, when the effects vary."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.calibration.common import evaluate, percentages
from benchmarks.common import header, row

N = 1000


def within(rng, blocks, shares):
    """Treat a fixed share of each block."""
    rank = pd.Series(rng.random(len(blocks))).groupby(blocks).rank(pct=True)
    return 1 * (rank.to_numpy() <= shares + 1e-9)


def study(name, share, seed):
    """Simulate a design in which `share` are treated. `tau` has each row's effect."""
    rng, rows = np.random.default_rng(seed), np.arange(N)
    x, z, e, u = rng.normal(size=(4, N))
    data = pd.DataFrame({"x": x, "z": z, "one": 1.0, "weight": np.exp(z / 2)})
    base, tau, w = x + e, 1 + x + u, within(rng, 0 * rows, share)
    if "locks" in name or name == "Pairs":
        size = {"Pairs": 2, "Blocks of 10": 10}.get(name, 200)
        data["block"] = block = rows // size
        level = rng.normal(size=N)[block]
        shares = np.where(block % 2 & (size > 10), 0.5, share)
        base, tau, w = base + 2 * level, tau + level, within(rng, block, shares)
    if "lusters" in name:
        count = 50 if name.startswith("50") else 100
        sizes = rng.multinomial(N - count, rng.dirichlet(np.full(count, 4))) + 1
        data["c"] = c = np.repeat(np.arange(count), sizes)
        data["block"] = c // 20
        base = base + rng.normal(size=count)[c] + data.block % 2
        tau = tau + (rng.normal(size=count) + sizes / sizes.mean())[c]
        w = within(rng, np.arange(count) // 20 * ("locks" in name), share)[c]
    if name == "Unequal probabilities":
        data["p"] = share + 0.6 * min(share, 1 - share) * np.tanh(x)
        w = 1 * (rng.random(N) < data.p)
    while name == "Rerandomized" and np.corrcoef(w, x)[0, 1] ** 2 * (N - 1) > 0.1:
        w = rng.permutation(w)
    if "weights" in name:
        tau, data["one"] = tau + z, data.weight
    if "model" in name:
        index = 0.4 * x + ndtri(share) * 1.08
        index += 0.25 * (x**2 - 1) * ("propensity" in name)
        base, w = (
            base + x**2 * ("outcome" in name),
            1 * (index + rng.normal(size=N) > 0),
        )
    data = data.assign(w=w, tau=tau, y=base + tau * w)
    if name == "An instrument":
        data["one"] = 1.0 * (z + u > -0.5)  # The compliers.
        data = data.assign(took=w * data.one, y=base + tau * w * data.one)
    if name == "A ratio":
        views = rng.poisson(np.outer([3, 4], data.weight)) + 1
        rate = rng.beta(4, 16, N)
        clicks = rng.binomial(views, [rate, (rate * np.exp(0.2 + u / 2)).clip(max=1)])
        data["tau"] = np.diff(clicks.sum(axis=1) / views.sum(axis=1))[0]
        data = data.assign(clicks=clicks[w, rows], views=views[w, rows])
    return data


CALLS = {
    "Complete": "'y ~ w', data",
    "With covariates": "'y ~ w | x + z', data, assignment=Complete()",
    "Unequal blocks": "'y ~ w | x', data, assignment=Complete('block')",
    "Blocks of 10": "'y ~ w | x', data, assignment=Complete('block')",
    "Pairs": "'y ~ w | x', data, assignment=Complete('block')",
    "50 clusters": "'y ~ w | x', data, assignment=Complete(clusters='c')",
    "100 clusters in blocks": "'y ~ w | x', data, assignment=Complete('block', 'c')",
    "Unequal probabilities": "'y ~ w | x', data, assignment=Bernoulli('p')",
    "Rerandomized": "'y ~ w', data, assignment=Rerandomized(Complete(), 'x', 0.1)",
    "Sampling weights": "'y ~ w | x', data, assignment=Complete(), weights='weight'",
    "Blocks and weights": "'y ~ w', data, assignment=Complete('block'), weights='weight'",
    "A ratio": "'ratio(clicks, views) ~ w', data",
    "An instrument": "'y ~ w | x', data, assignment=Complete(), received='took'",
    "A fitted model": "'y ~ w | x + z', data",
    "A wrong propensity model": "'y ~ w | x + z', data, assignment=Probit()",
    "A wrong outcome model": "'y ~ w | x + z', data, assignment=Probit()",
}


def trial(name, share, estimand, seed):
    """Give whether the interval covers, and its width over the normal approximation's."""
    data = study(name, share, seed)
    members = data.one * (data.w if estimand == "ATT" else 1)
    truth = np.average(data.tau, weights=members)
    if "model" in name:  # The estimand is the population's.
        truth = population_effect(name, share, estimand)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        call = f"frt({CALLS[name]}, estimand={estimand!r})"
        own = evaluate(call, data, seed)[0].effects().iloc[0]
    return own.lower <= truth <= own.upper, (
        own.upper - own.lower
    ) / 3.92 / own.std_error


@cache
def population_effect(name, share, estimand):
    if estimand == "ATE":
        return 1.0
    studies = (study(name, share, 10**6 + k) for k in range(1000))
    return np.mean([own.tau[own.w == 1].mean() for own in studies])


def bands(estimand, seed):
    """Give whether the bands of 3 unequal arms and 4 outcomes all cover, and each does."""
    rng = np.random.default_rng(seed)
    arm = rng.permutation(np.repeat([0, 1, 2], [210, 60, 30]))
    x, noise = rng.normal(size=300), rng.normal(size=(3, 4, 300))
    tau = np.array([0 * noise[0], noise[1] + x, 3 + 2 * noise[2]])
    y = x + noise[0] + tau[arm, :, np.arange(300)].T
    data = pd.DataFrame(y.T).add_prefix("y").assign(x=x, arm=np.array([*"abc"])[arm])
    call = (
        f"frt('y0 + y1 + y2 + y3 ~ arm | x', data, assignment=Complete(), {estimand=})"
    )
    result, truth = evaluate(call, data, seed)[0], tau[1:].mean(axis=2).T.ravel()
    tables = (result.effects(simultaneous=own) for own in (True, False))
    joint, each = ((own.lower <= truth) & (truth <= own.upper) for own in tables)
    return joint.all(), each.mean()


def main(pool, sets):
    header("Design", "Estimand", "10% treated", "50%", "90%")
    for name in CALLS:
        has_att = name in ("With covariates", "Unequal blocks") or "model" in name
        own = ["LATE"] if name == "An instrument" else ["ATE", "ATT"][: 1 + has_att]
        for estimand in own:
            cells = []
            for share in 0.1, 0.5, 0.9:
                if name == "Pairs" and share != 0.5:
                    cells.append("-")
                    continue
                task = partial(trial, name, share, estimand)
                covers, widths = np.transpose(
                    [*pool.map(task, range(sets), chunksize=20)]
                )
                cells.append(f"{100 * covers.mean():.1f} ({np.median(widths):.2f})")
            row(name, estimand, *cells)
    header("Estimand", "All bands cover", "Each interval covers")
    for estimand in None, "ATE":
        row(str(estimand), *percentages(pool, bands, sets, estimand))
