"""The curves, steps and products that a linear model of the covariates could be missing.

Each is a formula term, so that what is found can be written into a call.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formula.written import spell_name
from ..linear.covariates import Covariates
from .spare import is_named_as_id

# So many covariates may be curved, and so many multiplied with each other.
_MOST_CURVED, _MOST_CROSSED = 16, 12
# A spline has up to 2**_FINEST - 1 knots, with this many rows or more between two.
_FINEST, _BETWEEN = 5, 4
# Where they go: at 1/2, then at 1/4 and 3/4, and so on.
_SHARES = np.hstack([np.arange(1, 2**k, 2) / 2**k for k in range(1, _FINEST + 1)])
# A number with this few values may be a factor; a factor with this few may be crossed.
_FEW_VALUES, _FEW_LEVELS = 30, 6


@dataclass(frozen=True, eq=False)
class Family:
    """Nested terms: the k-th spans the first ``widths[k]`` of some `columns`.

    `columns` builds them on the given rows, as ``[column, row]``. `tests` is how many
    independent tries the family counts for, and `uses` names its covariates.
    """

    terms: Sequence[str]
    widths: Sequence[int]
    columns: Callable[[np.ndarray | slice], np.ndarray]
    uses: tuple[str, ...]
    tests: float = 1.0


@dataclass(frozen=True, eq=False)
class Feature:
    """A covariate as it is spelt in a formula: numbers, or the codes of `levels` levels."""

    name: str
    values: np.ndarray
    levels: int = 0

    @cached_property
    def moments(self) -> tuple[float, float]:
        """Its mean and standard deviation."""
        return float(self.values.mean()), float(self.values.std())

    @cached_property
    def ordered(self) -> np.ndarray:
        """Its values, in order, from up to 65,536 rows."""
        return np.sort(self.values[:: len(self.values) // 2**16 + 1])

    @cached_property
    def distinct(self) -> np.ndarray:
        """The same, each once."""
        return self.ordered[np.append(True, self.ordered[1:] > self.ordered[:-1])]

    def standard(self, values: np.ndarray) -> np.ndarray:
        """Put numbers in the covariate's standard units."""
        return (values - self.moments[0]) / self.moments[1]

    def columns(self, rows: np.ndarray | slice) -> np.ndarray:
        """Give the standardised numbers, or the dummies, as ``[column, row]``."""
        if self.levels:
            return (self.values[rows] == np.arange(1, self.levels)[:, None]) * 1.0
        return self.standard(self.values[rows])[None]


def features_of(x: Covariates, leading: Callable[[Feature], float]) -> list[Feature]:
    """List the covariates that vary, those that are most `leading` first if there are many."""
    found = [
        Feature(name, values)
        for name, values in x.sources.items()
        if np.isfinite(values).all()
        and values.min() < values.max()
        # An ID that is used as a number draws a warning of its own.
        and not (is_named_as_id(name) and not (values % 1).any() and np.ptp(values) > 1)
    ]
    for name, factor in x.factors.items():
        spelt = spell_name(name)
        if 1 < factor.count <= _FEW_LEVELS and spelt not in x.sources:
            found.append(
                Feature(
                    spelt if spelt in x.terms else f"C({spelt})",
                    factor.codes,
                    factor.count,
                )
            )
    return (
        sorted(found, key=leading, reverse=True)
        if len(found) > _MOST_CROSSED
        else found
    )


def curves(features: Sequence[Feature], room: int) -> list[Family]:
    """Give each number's square, its splines at every resolution, and its factor."""
    families = []
    for feature in [f for f in features if not f.levels and len(f.distinct) > 2][
        :_MOST_CURVED
    ]:
        count = len(feature.distinct)
        if count > 3:
            families += [_square(feature), *filter(None, [_splines(feature, room)])]
        is_few = count <= min(_FEW_VALUES, room, len(feature.values) // 8)
        if is_few and np.isin(feature.values, feature.distinct).all():
            families.append(_factor(feature))
    return families


def products(features: Sequence[Feature]) -> list[Family]:
    """Give the product of each pair of covariates."""
    return [
        _product(a, b) for a, b in itertools.combinations(features[:_MOST_CROSSED], 2)
    ]


def _product(a: Feature, b: Feature) -> Family:
    def columns(rows: np.ndarray | slice) -> np.ndarray:
        left, right = a.columns(rows), b.columns(rows)
        return (left[:, None] * right).reshape(-1, left.shape[1])

    width = max(a.levels - 1, 1) * max(b.levels - 1, 1)
    return Family([f"{a.name}:{b.name}"], [width], columns, (a.name, b.name))


def _square(feature: Feature) -> Family:
    centre, spread = feature.moments
    base = feature.name
    if abs(centre) > 100 * spread:  # The square of a year is all but linear.
        base = f"({base} - {_between(centre - spread, centre + spread)!r})"
    return Family(
        [f"I({base}**2)"],
        [1],
        lambda rows: feature.columns(rows) ** 2,
        (feature.name,),
        0.5,
    )


def _factor(feature: Feature) -> Family:
    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return (feature.values[rows] == feature.distinct[2:, None]) * 1.0

    return Family(
        [f"C({feature.name})"], [len(feature.distinct) - 2], columns, (feature.name,)
    )


def _places(feature: Feature) -> tuple[Iterator[tuple[int, float, float]], float]:
    """List the places for knots, coarse to fine, and give the slack in rounding them.

    Each has its rank and its interval, which is empty at either end of the values.
    """
    ordered, distinct, count = feature.ordered, feature.distinct, len(feature.ordered)
    # Knots at quantiles would leave the tails bare, and even ones the bulk. Take both.
    edge = min(_BETWEEN, count // 4)
    low, high = ordered[edge], ordered[-1 - edge]
    place = np.arange(count) / count + ((ordered - low) / (high - low or 1)).clip(0, 1)
    values = ordered[place.searchsorted(_SHARES * place[-1])]
    j = distinct.searchsorted(values)
    after, before = distinct.take(j + 1, mode="clip"), distinct.take(j - 1, mode="clip")
    gaps = np.minimum(after - values, values - before) / 2
    ranks = ordered.searchsorted(values, "right")
    ends = (values - gaps).tolist(), (values + gaps).tolist()
    return zip(ranks.tolist(), *ends, strict=True), float(high - low) / 200


def _splines(feature: Feature, room: int) -> Family | None:
    """Make linear splines whose knots double. They do not swing in the tails, as cubics do."""
    places, slack = _places(feature)
    least, most = feature.distinct[[0, -1]].tolist()
    ranks, terms = [0, len(feature.ordered)], []
    knots: list[float] = []
    widths: list[int] = []
    for level in range(_FINEST):
        for rank, low, high in itertools.islice(places, 2**level):
            j = bisect.bisect_left(ranks, rank)
            if low < high and min(rank - ranks[j - 1], ranks[j] - rank) >= _BETWEEN:
                ranks.insert(j, rank)
                knot = _between(low, high, slack)
                if least < knot < most and knot not in knots:
                    knots.append(knot)
        if max(widths, default=0) < len(knots) <= room:
            terms.append(f"bs({feature.name}, knots={sorted(knots)}, degree=1)")
            widths.append(len(knots))
    if not terms:
        return None
    hinges = feature.standard(np.array(knots[: widths[-1]]))[:, None]

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        shifted = feature.columns(rows) - hinges
        return np.maximum(shifted, 0, out=shifted)

    return Family(terms, widths, columns, (feature.name,), len(terms) / 2)


def steps(
    feature: Feature, rows: np.ndarray | slice, scores: np.ndarray, weights: np.ndarray
) -> list[Family | None]:
    """Find the place at which a step would explain most of each row of `scores`."""
    values = feature.values[rows]
    order = values.argsort()
    values, weights = values[order], weights.take(order, axis=1)
    total = weights.sum(axis=1, keepdims=True) + 1e-300
    z = feature.standard(values)
    z = z - (weights @ z)[:, None] / total
    below, slope = weights.cumsum(axis=1), (weights * z).cumsum(axis=1)
    squares = (weights * z**2).sum(axis=1, keepdims=True) + 1e-300
    variance = (below * (1 - below / total) - slope**2 / squares)[:, :-1]
    allowed = (values[1:] > values[:-1]) & (variance > 2 * total / len(values))
    sums = scores.take(order[:-1], axis=1).cumsum(axis=1)
    best = (sums**2 / np.where(allowed, variance, np.inf)).argmax(axis=1)
    return [
        _step(feature, values[j], values[j + 1], places) if places else None
        for j, places in zip(best, allowed.sum(axis=1), strict=True)
    ]


def _step(feature: Feature, low: float, high: float, places: int) -> Family:
    cut = _between(low, low + 0.99 * (high - low))

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return (feature.values[rows] > cut)[None] * 1.0

    tests = min(places, 30)  # The best of many places counts for about 30.
    return Family(
        [f"I({feature.name} > {cut!r})"], [1], columns, (feature.name,), tests
    )


def _between(low: float, high: float, slack: float = 0.0) -> float:
    """Choose a number with few digits in an interval, widened by `slack` on each side."""
    middle = float(low + high) / 2
    for digits in range(1, 18):
        if low - slack <= (short := float(f"{middle:.{digits}g}")) <= high + slack:
            break
    return int(short) if short.is_integer() and abs(short) < 1e15 else short
