"""A variable that is assigned."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable that is assigned. If it has `labels`, its values are their codes."""

    name: str
    values: np.ndarray
    labels: tuple[Any, ...] | None = None
    ordered: bool = False

    def label(self, value: float) -> Any:
        """Give a value as the user would write it."""
        if self.labels is not None:
            return self.labels[int(value)]
        return int(value) if float(value).is_integer() else float(value)
