"""Size and power with weights, nuisance terms, instruments, and outcomes of each kind."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.calibration.common import evaluate, percentages, rejects
from benchmarks.common import header, row

N = 300


def draw(seed, effect):
    """Simulate every study's columns. Each outcome has `effect` 0 or 1 of its alternative."""
    rng = np.random.default_rng(seed)
    x, hidden, a, b = rng.normal(size=(4, N))
    w, f = (rng.permutation(N) < 100) * 1, (np.arange(N) % 3 == 0) * 1
    block, coin = (
        np.arange(N) // 2,
        rng.permuted(np.tile([0, 1], (N // 2, 1)), axis=1).ravel(),
    )
    p = np.where(f, 0.5, 0.15)
    unequal = (rng.random(N) < p) * 1
    views = np.ceil(rng.lognormal(1, 1.5, N)).astype(int)
    time, censor = (
        rng.exponential(np.exp(x / 2 + 0.45 * effect * w)),
        rng.exponential(2, N),
    )
    weak, strong = (strength * w + hidden + a / 2 for strength in (0.1, 1.0))
    return pd.DataFrame(
        {
            "x": x,
            "w": w,
            "f": f,
            "block": block,
            "coin": coin,
            "p": p,
            "unequal": unequal,
            "pop": np.exp(hidden / 2),
            "views": views,
            "weak": weak,
            "strong": strong,
            "y": x + b + 0.4 * effect * w,
            "y_unequal": 2 * f + b + 0.45 * effect * unequal,
            "y_f": 5 * w + b * (1 + 2 * w * f) + 1.6 * effect * w * f,
            "y_x": w * (3 + 0.7 * effect * x) + b * (1 + w),
            "y_lin": 2 * w * (x - x.mean()) + b * (1 + w) + 0.6 * effect * w,
            "y_ab": 3 * w + 3 * coin + b * (1 + w) + 1.2 * effect * w * coin,
            "y_weak": (1 + effect) * weak + 2 * hidden + b,
            "y_strong": (1 + effect) * strong + 2 * hidden + b,
            "y_pairs": block % 7 + rng.standard_t(2, N) + 0.55 * effect * coin,
            "clicks": rng.binomial(views, rng.beta(4, 16, N) + 0.06 * effect * w),
            "time": np.minimum(time, censor),
            "event": time <= censor,
            "grade": pd.cut(
                b + 0.4 * effect * w, [-9, -1, 0, 1, 9], labels=list("abcd")
            ),
            "choice": np.array(list("abc"))[
                (rng.gumbel(size=(N, 3)) + np.outer(effect * w, [0, 0.8, 0])).argmax(
                    axis=1
                )
            ],
        }
    )


COMPLETE, PAIRS = "assignment=Complete()", "assignment=Complete('block')"
CALLS = {
    "Weights": f"'y ~ w | x', data, {COMPLETE}, weights='pop'",
    "Probabilities of 0.15 and 0.5": "'y_unequal ~ unequal', data, "
    "assignment=Bernoulli('p'), statistic='ipw'",
    "An effect of 5; a noisy cell": f"'y_f ~ w:f | w + f', data, {COMPLETE}",
    "The same, by T_pos": f"'y_f ~ w:f | w + f', data, {COMPLETE}, statistic='posterior'",
    "An effect of 3; heteroskedasticity": f"'y_x ~ w:x | w + x', data, {COMPLETE}",
    "Main effects of 3": f"'y_ab ~ w:coin | w + coin', data, {COMPLETE}",
    "An effect of 0 on average": f"'y_lin ~ w | x + w:center(x)', data, {COMPLETE}",
    "A strong instrument": f"'y_strong ~ w | x', data, {COMPLETE}, received='strong', null=1",
    "Log-normal denominators": "'ratio(clicks, views) ~ w', data",
    "A third are censored": f"'Surv(time, event) ~ w | x', data, {COMPLETE}",
    "Four ordered values": "'grade ~ w', data",
    "Three unordered values": "'choice ~ w', data",
    "Pairs with heavy tails": f"'y_pairs ~ coin', data, {PAIRS}, statistic=Rank('signed')",
    "The same, aligned": f"'y_pairs ~ coin', data, {PAIRS}, statistic=Rank('aligned')",
    "The same, within": f"'y_pairs ~ coin', data, {PAIRS}, statistic=Rank('within')",
}


def trial(call, seed):
    return [rejects(f"frt({call})", draw(seed, effect), seed) for effect in (0, 1)]


def weak_instrument(seed):
    """Give whether the set misses the true effect, and whether it misses one 1 away."""
    call = f"frt('y_weak ~ w | x', data, {COMPLETE}, received='weak')"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pieces = (
            evaluate(call, draw(seed, 0), seed)[0].conf_int().attrs["pieces"]["y_weak"]
        )
    return [not any(low <= effect <= high for low, high in pieces) for effect in (1, 2)]


def main(pool, sets):
    header("Study", "Arguments", "Rejects", "Power")
    for name, call in CALLS.items():
        row(
            name,
            f"`{call.replace(', data', '')}`",
            *percentages(pool, trial, sets, call),
        )
    row(
        "A weak instrument (F near 1.5)",
        "`conf_int()` misses the effect",
        *percentages(pool, weak_instrument, sets),
    )
