"""The distinct values of a treatment, and the directions among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..formula.variable import Variable


@dataclass(frozen=True)
class Direction:
    """A way to tilt: a positive zeta favours a high `score`, given by row."""

    label: str
    score: np.ndarray


def arm_directions(variable: Variable) -> list[Direction]:
    """Tilt toward each arm in turn if arms have no order, else toward high values."""
    if variable.labels is None or variable.ordered or len(variable.labels) == 2:
        return [Direction(variable.name, variable.values)]
    return [
        Direction(f"{variable.name} = {label}", (variable.values == code) * 1.0)
        for code, label in enumerate(variable.labels)
    ]


def discretise(variables: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct combinations of the variables, and each row's code."""
    support, codes = np.unique(variables[0].values, return_inverse=True)
    if len(variables) == 1:
        return support[:, None], codes
    for variable in variables[1:]:
        levels, inner = np.unique(variable.values, return_inverse=True)
        _, first, codes = np.unique(
            codes * len(levels) + inner, return_index=True, return_inverse=True
        )
    return np.column_stack([variable.values[first] for variable in variables]), codes
