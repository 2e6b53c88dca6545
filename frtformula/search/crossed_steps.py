"""Products of steps, as when a rule needs two thresholds to be passed.

There are too many to try from the start, so they are tried for the covariates that the
search has already found to matter.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .candidates import Covariate, Form, NestedTerms, product, step

_MOST_STEPPED, _MOST_PARTNERS, _ROUNDS = 4, 12, 2

# Terms that enter together: the steps, and then their product.
Crossing = tuple[NestedTerms, ...]


def _indicator(family: NestedTerms) -> Covariate:
    """Make a covariate of a step."""
    return Covariate(family.spell(0), family.columns(slice(None))[0].astype(np.intp), 2)


def _crossing(a: NestedTerms, b: NestedTerms | Covariate, tests: float) -> Crossing:
    if isinstance(b, NestedTerms):
        steps, other, uses = [a, b], _indicator(b), b.uses
    else:
        steps, other, uses = [a], b, (b.name,)
    both = product(_indicator(a), other)
    return (
        *steps,
        replace(both, form=Form.CROSSED_STEP, uses=a.uses + uses, tests=tests),
    )


def crossings(
    chosen: Sequence[NestedTerms],
    covariates: Sequence[Covariate],
    rows: np.ndarray | slice,
    scores: np.ndarray,
) -> list[Crossing]:
    """List the products that could explain ``scores[target, row]``, beside those `chosen`."""
    partners = covariates[:_MOST_PARTNERS]
    numbers = [f for f in partners if not f.levels and len(f.distinct) > 3]
    used = [name for family in chosen for name in family.uses]
    stepped = [j for j, f in enumerate(numbers) if f.name in used][:_MOST_STEPPED]
    found = [
        _crossing(family, other, 1.0)
        for family in [own for own in chosen if own.form is Form.STEP][:_MOST_STEPPED]
        for other in partners
        if other.name not in family.uses
    ]
    if not stepped:
        return found
    scan, seen = _Scan(numbers, rows, scores), set()
    for j in stepped:
        for other in partners:  # A step may show only in another covariate's slope.
            if other is not numbers[j]:
                at = scan.best(other.columns(rows)[0], [j])[1]
                found.append(_crossing(scan.step(j, at), other, 30.0))
        if len(numbers) > 1 and (places := scan.pair(j)) not in seen:
            seen.add(places)
            a, b = (scan.step(*place) for place in places)
            found.append(_crossing(a, b, 30.0 * (len(numbers) - 1)))
    return found


class _Scan:
    """Places the step in some `numbers` whose product with a column best fits the scores."""

    def __init__(
        self, numbers: Sequence[Covariate], rows: np.ndarray | slice, scores: np.ndarray
    ) -> None:
        self._numbers, self._scores = numbers, scores
        self._values = np.array([f.values[rows] for f in numbers])
        self._order = self._values.argsort(axis=1)
        self._sorted = np.take_along_axis(self._values, self._order, axis=1)

    def best(self, column: np.ndarray, among: list[int]) -> tuple[int, int]:
        """Give the number, and the rank after which it steps."""
        column = column - column.mean()
        order, squares = self._order[among], column**2
        total = squares.sum() + 1e-300
        # Each target's sums are taken given the column's own effect.
        products = self._scores * column
        products -= products.sum(axis=1, keepdims=True) * squares / total
        sums = products[:, order].cumsum(axis=2)[..., :-1]
        below = squares[order].cumsum(axis=1)[:, :-1]
        variances = below * (1 - below / total) + 2 * squares.mean() + 1e-300
        gains = np.where(
            np.diff(self._sorted[among]) > 0, (sums**2).sum(axis=0) / variances, -1
        )
        j, at = np.unravel_index(gains.argmax(), gains.shape)
        return among[j], int(at)

    def pair(self, j: int) -> tuple[tuple[int, int], ...]:
        """Place a step in number j and one in another, by turns, starting from its ranks."""
        others = [k for k in range(len(self._numbers)) if k != j]
        column = self._order[j].argsort() * 1.0
        for _ in range(_ROUNDS):
            other = self.best(column, others)
            own = self.best(self._above(*other), [j])
            column = self._above(*own)
        return tuple(sorted([own, self.best(column, [other[0]])]))

    def _above(self, j: int, at: int) -> np.ndarray:
        return 1.0 * (self._values[j] > self._sorted[j, at])

    def step(self, j: int, at: int) -> NestedTerms:
        """Make the term."""
        low, high = self._sorted[j, at : at + 2]
        return step(self._numbers[j], low, high, 1)
