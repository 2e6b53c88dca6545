"""The distinct values of a treatment, and the directions among them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..formula.variable import Variable


@dataclass(frozen=True)
class Direction:
    """A way to tilt: a positive zeta favours a high `score`, given by row.

    A confounder's correlation with a sum of treatments is `multiplier` times that with each.
    """

    label: str
    score: np.ndarray
    multiplier: float = 1.0


def arm_directions(variable: Variable) -> list[Direction]:
    """Tilt toward each arm in turn if arms have no order, else toward high values."""
    if variable.labels is None or variable.ordered or len(variable.labels) == 2:
        return [Direction(variable.name, variable.values)]
    return [
        Direction(f"{variable.name} = {label}", (variable.values == code) * 1.0)
        for code, label in enumerate(variable.labels)
    ]


# Which treatments are tilted: by position, the direction among its own, and the sign.
Parts = dict[int, tuple[int, int]]
_MOST_JOINT = 16


def joint_directions(
    own: Sequence[Sequence[Direction]],
) -> list[tuple[Direction, Parts]]:
    """List each treatment's `own` directions, then those that tilt all at once.

    A confounder may push two treatments the same way, or opposite ways.
    """
    found: list[tuple[Direction, Parts]] = [
        (direction, {position: (j, 1)})
        for position, directions in enumerate(own)
        for j, direction in enumerate(directions)
    ]
    if len(own) == 1:
        return found
    choices = itertools.product(
        itertools.product([1], *[(1, -1)] * (len(own) - 1)),
        itertools.product(*(range(len(directions)) for directions in own)),
    )
    for signs, numbers in itertools.islice(choices, _MOST_JOINT):
        chosen = [directions[j] for directions, j in zip(own, numbers, strict=True)]
        pairs = list(zip(signs, chosen, strict=True))
        label = " ".join(f"{'+' if s > 0 else '-'} {d.label}" for s, d in pairs)[2:]
        score = np.sum([s * d.score / d.score.std() for s, d in pairs], axis=0)
        parts = dict(enumerate(zip(numbers, signs, strict=True)))
        # Rounding must not break the ties between cells.
        found.append((Direction(label, score.round(9), np.sqrt(len(own))), parts))
    return found


def discretise(variables: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct combinations of the variables, and each row's code."""
    values = variables[0].values
    if has_two_values(values) and np.ptp(
        support := np.array([values.min(), values.max()])
    ):
        codes = (values == support[1]).astype(np.intp)
    else:
        support, codes = np.unique(values, return_inverse=True)
    if len(variables) == 1:
        return support[:, None], codes
    for variable in variables[1:]:
        levels, inner = np.unique(variable.values, return_inverse=True)
        _, first, codes = np.unique(
            codes * len(levels) + inner, return_index=True, return_inverse=True
        )
    return np.column_stack([variable.values[first] for variable in variables]), codes


def has_two_values(values: np.ndarray) -> bool:
    """Tell whether every number is the lowest or the highest."""
    return bool(((values == values.min()) | (values == values.max())).all())
