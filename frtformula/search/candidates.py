"""The curves, steps and products that a linear model of the covariates could be missing.

Each is a formula term, so that what is found can be written into a call.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from ..formula.written import spell_name
from ..linear.covariates import Covariates

# So many covariates may be curved, and so many multiplied with each other.
_MOST_CURVED, _MOST_CROSSED = 16, 12
# A spline has up to 2**_FINEST - 1 knots, with this many rows or more between two.
_FINEST, _BETWEEN = 5, 4
# Where they go: at 1/2, then at 1/4 and 3/4, and so on.
_SHARES = np.hstack([np.arange(1, 2**k, 2) / 2**k for k in range(1, _FINEST + 1)])
# A number with this few values may be a factor; a factor with this few may be crossed.
_FEW_VALUES, _FEW_LEVELS = 30, 6


class Form(Enum):
    """The form of a term, with the words that name it before its covariates."""

    SQUARE = "the square of "
    SPLINE = "a spline in "
    STEP = "a step in "
    FACTOR = "the levels of "
    PRODUCT = ""
    CROSSED_STEP = "a product of steps in "


@dataclass(frozen=True, eq=False)
class NestedTerms:
    """Nested terms: the k-th spans the first ``widths[k]`` of some `columns`.

    `spell` writes the k-th for a formula, and `columns` builds them on the given rows, as
    ``[column, row]``. `tests` is how many independent tries the family counts for, and
    `uses` names its covariates.
    """

    form: Form
    spell: Callable[[int], str]
    widths: Sequence[int]
    columns: Callable[[np.ndarray | slice], np.ndarray]
    uses: tuple[str, ...]
    tests: float = 1.0


@dataclass(frozen=True, eq=False)
class Covariate:
    """A covariate as it is spelt in a formula: numbers, or the codes of `levels` levels."""

    name: str
    values: np.ndarray
    levels: int = 0

    @property
    def code(self) -> str:
        """Its name inside another function, where a formula's braces would mean a set."""
        is_braced = self.name.startswith("{") and self.name.endswith("}")
        return f"I({self.name[1:-1]})" if is_braced else self.name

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

    @cached_property
    def knots(self) -> tuple[list[float], list[int]]:
        """The knots of its splines, and how many of them each resolution has."""
        return _knots(self)

    @cached_property
    def _whole(self) -> np.ndarray:
        return self._columns(self.values)

    def standard(self, values: np.ndarray) -> np.ndarray:
        """Put numbers in the covariate's standard units."""
        return (values - self.moments[0]) / self.moments[1]

    def columns(self, rows: np.ndarray | slice) -> np.ndarray:
        """Give the standardised numbers, or the dummies, as ``[column, row]``."""
        return (
            self._whole[:, rows]
            if isinstance(rows, slice)
            else self._columns(self.values[rows])
        )

    def _columns(self, values: np.ndarray) -> np.ndarray:
        if self.levels:
            return (values == np.arange(1, self.levels)[:, None]) * 1.0
        return self.standard(values)[None]


def covariates_of(
    x: Covariates,
    leading: Callable[[Covariate], float],
    earlier: Sequence[Covariate] = (),
) -> list[Covariate]:
    """List the covariates that vary, those that are most `leading` first if there are many.

    Those of an `earlier` search are used again, with all that is known of them.
    """
    found, known = [], {f.name: f for f in earlier if not f.levels}
    for name, values in x.sources.items():
        if name in known and np.array_equal(known[name].values, values):
            found.append(known[name])
        elif np.isfinite(values).all() and values.min() < values.max():
            found.append(Covariate(name, values))
    for name, factor in x.factors.items():
        spelt = spell_name(name)
        if 1 < factor.count <= _FEW_LEVELS and spelt not in x.sources:
            found.append(
                Covariate(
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


def curves(covariates: Sequence[Covariate], room: int) -> list[NestedTerms]:
    """Give each number's square, its splines at every resolution, and its factor."""
    families = []
    for covariate in [f for f in covariates if not f.levels and len(f.distinct) > 2][
        :_MOST_CURVED
    ]:
        count = len(covariate.distinct)
        if count > 3:
            families += [_square(covariate), *filter(None, [_splines(covariate, room)])]
        is_few = count <= min(_FEW_VALUES, room, len(covariate.values) // 8)
        if is_few and np.isin(covariate.values, covariate.distinct).all():
            families.append(_factor(covariate))
    return families


def products(covariates: Sequence[Covariate]) -> list[NestedTerms]:
    """Give the product of each pair of covariates."""
    return [
        product(a, b) for a, b in itertools.combinations(covariates[:_MOST_CROSSED], 2)
    ]


def product(a: Covariate, b: Covariate) -> NestedTerms:
    """Make the product of two covariates."""

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        left, right = a.columns(rows), b.columns(rows)
        if len(left) == 1:
            return left * right
        return (left[:, None] * right).reshape(-1, left.shape[1])

    width = max(a.levels - 1, 1) * max(b.levels - 1, 1)
    return NestedTerms(
        Form.PRODUCT, lambda _: f"{a.name}:{b.name}", [width], columns, (a.name, b.name)
    )


def _square(covariate: Covariate) -> NestedTerms:
    centre, sd = covariate.moments
    base = covariate.code
    if abs(centre) > 100 * sd:  # The square of a year is all but linear.
        base = f"({base} - {_between(centre - sd, centre + sd)!r})"
    return NestedTerms(
        Form.SQUARE,
        lambda _: f"I({base}**2)",
        [1],
        lambda rows: covariate.columns(rows) ** 2,
        (covariate.name,),
        0.5,
    )


def _factor(covariate: Covariate) -> NestedTerms:
    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return (covariate.values[rows] == covariate.distinct[2:, None]) * 1.0

    return NestedTerms(
        Form.FACTOR,
        lambda _: f"C({covariate.code})",
        [len(covariate.distinct) - 2],
        columns,
        (covariate.name,),
    )


def _places(covariate: Covariate) -> Iterator[tuple[int, float]]:
    """List the values at which knots could go, coarse to fine, each with its rank."""
    ordered, count = covariate.ordered, len(covariate.ordered)
    # Knots at quantiles would leave the tails bare, and even ones the bulk. Take both.
    edge = min(_BETWEEN, count // 4)
    low, high = ordered[edge], ordered[-1 - edge]
    share = (ordered - low) / (high - low) if high > low else np.sign(ordered - low)
    place = np.arange(count) / count + share.clip(0, 1)
    values = ordered[place.searchsorted(_SHARES * place[-1] - 1e-9)]
    return zip(
        ordered.searchsorted(values, "right").tolist(), values.tolist(), strict=True
    )


def _knots(covariate: Covariate) -> tuple[list[float], list[int]]:
    """Choose knots, coarse to fine; also give how many there are at each resolution.

    They are values of the covariate. Round numbers would depend on its units.
    """
    places, (least, most) = _places(covariate), covariate.distinct[[0, -1]].tolist()
    ranks, counts = [0, len(covariate.ordered)], set()
    knots: list[float] = []
    for level in range(_FINEST):
        for rank, value in itertools.islice(places, 2**level):
            j = bisect.bisect_left(ranks, rank)
            if (
                least < value < most
                and ranks[j - 1] + _BETWEEN <= rank <= ranks[j] - _BETWEEN
            ):
                ranks.insert(j, rank)
                if (
                    least < (knot := _near(covariate, value)) < most
                    and knot not in knots
                ):
                    knots.append(knot)
        counts.add(len(knots))
    return knots, sorted(counts - {0})


def _near(covariate: Covariate, value: float) -> float:
    """Drop those digits of a value that are too small to matter."""
    j = int(covariate.distinct.searchsorted(value))
    slack = 1e-4 * np.ptp(covariate.distinct[max(j - 1, 0) : j + 2])
    return _between(value - slack, value + slack)


def _splines(covariate: Covariate, room: int) -> NestedTerms | None:
    """Make linear splines whose knots double. They do not swing in the tails, as cubics do."""
    knots, counts = covariate.knots
    if not (widths := [count for count in counts if count <= room]):
        return None
    hinges = covariate.standard(np.array(knots[: widths[-1]]))[:, None]

    def spell(level: int) -> str:
        return f"bs({covariate.code}, knots={sorted(knots[: widths[level]])}, degree=1)"

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        shifted = covariate.columns(rows) - hinges
        return np.maximum(shifted, 0, out=shifted)

    return NestedTerms(
        Form.SPLINE, spell, widths, columns, (covariate.name,), len(widths) / 2
    )


def steps(
    covariates: Sequence[Covariate],
    rows: np.ndarray | slice,
    scores: np.ndarray,
    weights: np.ndarray,
) -> tuple[list[NestedTerms], list[NestedTerms]]:
    """Place in each number the step that would explain most of each row of `scores`.

    Give those of the first row, and then any others.
    """
    values = np.array([covariate.values[rows] for covariate in covariates])
    order = values.argsort(axis=1)
    values = np.take_along_axis(values, order, axis=1)
    standard = np.array(
        [f.standard(v) for f, v in zip(covariates, values, strict=True)]
    )
    found: list[dict[tuple[int, int], NestedTerms]] = [{}, {}]
    for k, (score, weight) in enumerate(zip(scores, weights, strict=True)):
        variance = _step_variances(standard, weight[order])
        allowed = (values[:, 1:] > values[:, :-1]) & (variance > 2 * weight.mean())
        sums = score[order].cumsum(axis=1)[:, :-1]
        best = (sums**2 / np.where(allowed, variance, np.inf)).argmax(axis=1).tolist()
        for j, (at, places) in enumerate(zip(best, allowed.sum(axis=1), strict=True)):
            if places and (j, at) not in found[0]:
                low, high = values[j, at : at + 2]
                found[k > 0][j, at] = step(covariates[j], low, high, places)
    return [*found[0].values()], [*found[1].values()]


def _step_variances(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the sum of squares of a step after each sorted value, given a line in `z`."""
    below = weights.cumsum(axis=1)
    total = below[:, -1:] + 1e-300
    z = z - (weights * z).sum(axis=1, keepdims=True) / total
    pull = weights * z
    squares = (pull * z).sum(axis=1, keepdims=True) + 1e-300
    return (below * (1 - below / total) - pull.cumsum(axis=1) ** 2 / squares)[:, :-1]


def step(covariate: Covariate, low: float, high: float, places: int) -> NestedTerms:
    """Make a step between two neighbouring values, which was the best of so many `places`."""

    def spell(_: int) -> str:
        # Long data were searched on a sample, and have other values before `high`.
        after = covariate.values[covariate.values > low].min(initial=high)
        return f"I({covariate.code} > {_between(low, low + 0.99 * (after - low))!r})"

    return NestedTerms(
        Form.STEP,
        spell,
        [1],
        lambda rows: (covariate.values[rows] > low)[None] * 1.0,
        (covariate.name,),
        min(places, 30),  # The best of many places counts for about 30.
    )


def _between(low: float, high: float) -> float:
    """Choose a number with few digits in an interval."""
    middle = float(low + high) / 2
    for digits in range(1, 18):
        if low <= (short := float(f"{middle:.{digits}g}")) <= high:
            break
    return int(short) if short.is_integer() and abs(short) < 1e15 else short
