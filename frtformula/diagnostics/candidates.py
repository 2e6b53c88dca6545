"""The curves, steps and products that a linear model of the covariates could be missing.

Each is a formula term, so that what is found can be written into a call.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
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
# A number with this few values may be a factor; a factor with this few may be crossed.
_FEW_VALUES, _FEW_LEVELS = 30, 6


@dataclass(frozen=True, eq=False)
class Family:
    """Nested terms: the k-th spans the first ``widths[k]`` of some `columns`.

    `columns` builds them on the given rows. `tests` is how many independent tries the
    family counts for, and `uses` names its covariates.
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
    def _moments(self) -> tuple[float, float]:
        return float(self.values.mean()), float(self.values.std())

    @cached_property
    def distinct(self) -> np.ndarray:
        """Its values, in order, from up to 65,536 rows."""
        return np.unique(self.values[:: len(self.values) // 2**16 + 1])

    def standard(self, values: np.ndarray) -> np.ndarray:
        """Put numbers in the covariate's standard units."""
        return (values - self._moments[0]) / self._moments[1]

    def columns(self, rows: np.ndarray | slice) -> np.ndarray:
        """Give the standardised numbers, or the dummies."""
        values = self.values[rows][:, None]
        return (
            (values == np.arange(1, self.levels)) * 1.0
            if self.levels
            else self.standard(values)
        )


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
        is_repeated = (
            8 * count <= len(feature.values)
            and np.isin(feature.values, feature.distinct).all()
        )
        if count <= min(_FEW_VALUES, room) and is_repeated:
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
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    width = max(a.levels - 1, 1) * max(b.levels - 1, 1)
    return Family([f"{a.name}:{b.name}"], [width], columns, (a.name, b.name))


def _square(feature: Feature) -> Family:
    centre, spread = feature.values.mean(), feature.values.std()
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
        return (feature.values[rows][:, None] == feature.distinct[2:]) * 1.0

    return Family(
        [f"C({feature.name})"], [len(feature.distinct) - 2], columns, (feature.name,)
    )


def _splines(feature: Feature, room: int) -> Family | None:
    """Make linear splines whose knots double. They do not swing in the tails, as cubics do."""
    ordered = np.sort(feature.values[:: len(feature.values) // 2**16 + 1])
    count, distinct = len(ordered), feature.distinct
    # Knots at quantiles would leave the tails bare, and even ones the bulk. Take both.
    low, high = (
        ordered[min(_BETWEEN, count // 4)],
        ordered[-1 - min(_BETWEEN, count // 4)],
    )
    place = np.arange(count) / count + np.clip(
        (ordered - low) / (high - low or 1), 0, 1
    )
    ranks, knots, terms = [0, count], [], []
    widths: list[int] = []
    for level in range(1, _FINEST + 1):
        shares = np.arange(1, 2**level, 2) / 2**level * place[-1]
        for value in ordered[np.searchsorted(place, shares)]:
            rank, j = (
                np.searchsorted(ordered, value, "right"),
                np.searchsorted(distinct, value),
            )
            if (
                0 < j < len(distinct) - 1
                and min(abs(rank - r) for r in ranks) >= _BETWEEN
            ):
                gap = min(distinct[j + 1] - value, value - distinct[j - 1]) / 2
                ranks.append(rank)
                knots.append(_between(value - gap, value + gap, (high - low) / 200))
        knots = list(dict.fromkeys(k for k in knots if distinct[0] < k < distinct[-1]))
        if max(widths, default=0) < len(knots) <= room:
            terms.append(f"bs({feature.name}, knots={sorted(knots)}, degree=1)")
            widths.append(len(knots))
    if not terms:
        return None
    hinges = feature.standard(np.array(knots[: widths[-1]]))

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return np.maximum(feature.columns(rows) - hinges, 0)

    return Family(terms, widths, columns, (feature.name,), len(terms) / 2)


def step(
    feature: Feature, rows: np.ndarray | slice, score: np.ndarray, weights: np.ndarray
) -> Family | None:
    """Find the place at which a step would explain most of an equation's `score`."""
    values = feature.values[rows]
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    z = feature.standard(values)
    z -= np.average(z, weights=weights)
    below, slope = np.cumsum(weights)[:-1], np.cumsum(weights * z)[:-1]
    variance = below * (1 - below / weights.sum()) - slope**2 / (
        weights @ z**2 + 1e-300
    )
    allowed = (np.diff(values) > 0) & (variance > 2 * weights.mean())
    if not allowed.any():
        return None
    gains = np.cumsum(score[order])[:-1] ** 2 / np.where(allowed, variance, np.inf)
    low, high = values[gains.argmax()], values[gains.argmax() + 1]
    cut = _between(low, low + 0.99 * (high - low))

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return (feature.values[rows][:, None] > cut) * 1.0

    tests = min(
        float(allowed.sum()), 30.0
    )  # The best of many places counts for about 30.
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
