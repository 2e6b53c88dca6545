"""The upper tail of a sum of independent parts, each with a few possible values."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.special import logsumexp, ndtr

# A part's values, and their probabilities.
Distribution = tuple[np.ndarray, np.ndarray]


def listed_tail(laws: Sequence[Distribution], least: float) -> float:
    """Sum the tail by meeting in the middle: list each half, then match by sorting."""
    halves = [(np.zeros(1), np.ones(1))] * 2
    for values, pmf in sorted(laws, key=lambda law: -len(law[0])):
        (sums, masses), other = sorted(halves, key=lambda half: len(half[0]))
        grown = (np.add.outer(sums, values).ravel(), np.outer(masses, pmf).ravel())
        halves = [grown, other]
    (left, left_mass), (right, right_mass) = halves
    order = np.argsort(right)
    tail = np.append(np.cumsum(right_mass[order][::-1])[::-1], 0)
    return float(left_mass @ tail[np.searchsorted(right[order], least - left)])


def lattice_step(gaps: np.ndarray, most: int) -> float | None:
    """Find a step of which all `gaps` are multiples, with at most `most` to the largest."""
    largest, cells = float(gaps.max()), 1
    shares = gaps / largest
    while cells <= most:
        off = np.abs(shares * cells - np.round(shares * cells)) > 1e-7 + 1e-11 * cells
        if not off.any():
            return largest / cells
        share = Fraction(shares[off.argmax()]).limit_denominator(most)
        if cells % share.denominator == 0:
            return None
        cells = math.lcm(cells, share.denominator)
    return None


def subset_masses(scores: np.ndarray, m: int, odds: np.ndarray) -> np.ndarray:
    """Give the probabilities that `m` of the whole-number `scores` add up to 0, 1, 2, ...

    A subset's probability is proportional to the product of its units' `odds`.
    """
    # Row k holds the sums of k units, among the units taken so far.
    table = np.zeros((m + 1, np.sort(scores)[-m:].sum() + 1))
    table[0, 0] = 1.0
    for score, own in zip(scores, odds * m / (len(scores) - m), strict=True):
        table[1:, score:] += own * table[:-1, : table.shape[1] - score]
        table /= 1 + own
    return table[m] / table[m].sum()


def convolved(masses: Sequence[np.ndarray]) -> np.ndarray:
    """Give the law of a sum of parts whose probabilities of 0, 1, 2, ... are `masses`.

    Only positive numbers are added, so the far tail keeps its relative precision.
    """
    total, *others = sorted(masses, key=len, reverse=True)
    for own in others:
        grown = np.zeros(len(total) + len(own) - 1)
        for shift in np.flatnonzero(own):
            grown[shift : shift + len(total)] += own[shift] * total
        total = grown
    return total


def saddlepoint_tail(
    laws: Sequence[Distribution],
    normal: tuple[float, float],
    least: float,
    step: float = 0.0,
) -> float:
    """Approximate the tail by Lugannani and Rice's (1980) formula.

    Each law has a row for each of several parts. `normal` is the mean and variance of
    one more part. On a lattice of the given `step`, Daniels's (1987) correction applies.
    """
    from scipy.optimize import brentq

    def cumulants(theta: float) -> np.ndarray:
        mean, variance = normal
        out = np.array(
            [theta * mean + theta**2 * variance / 2, mean + theta * variance, variance]
        )
        for values, pmf in laws:
            logs = np.log(pmf) + theta * values
            totals = logsumexp(logs, axis=1, keepdims=True)
            tilted = np.exp(logs - totals)
            means = (tilted * values).sum(axis=1, keepdims=True)
            out += totals.sum(), means.sum(), (tilted * (values - means) ** 2).sum()
        return out

    least -= step / 2
    _, mean, variance = cumulants(0.0)
    z = (least - mean) / math.sqrt(variance)
    if abs(z) < 0.05 or z < -6:  # The formula is 0 / 0 at the mean.
        return float(ndtr(-z))
    theta = z / math.sqrt(variance)
    for _ in range(30):
        if (cumulants(theta)[1] - least) * z > 0:
            theta = brentq(
                lambda t: cumulants(t)[1] - least, 0, theta, xtol=1e-12 * abs(theta)
            )
            break
        theta *= 2
    value, _, variance = cumulants(theta)
    # Near the largest possible sum the formula fails, and Chernoff's bound is sharp.
    chernoff = math.exp(min(value - theta * least, 0)) if theta > 0 else 1.0
    if variance <= 0 or theta * step > 100:
        return chernoff
    root = math.copysign(math.sqrt(max(2 * (theta * least - value), 1e-300)), theta)
    slope = 2 * math.sinh(theta * step / 2) / step if step else theta
    density = math.exp(-(root**2) / 2) / math.sqrt(2 * math.pi)
    tail = ndtr(-root) + density * (1 / (slope * math.sqrt(variance)) - 1 / root)
    return min(float(tail), chernoff)
