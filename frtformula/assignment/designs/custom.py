"""Assignments that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...arguments import listed
from ...errors import FRTError
from ...formula.frame import Frame, Needs
from ...formula.variable import Variable
from ...kernels.lanes import LANES
from ...kernels.workspace import Workspace
from ...sampling.batch import Batch
from ...sampling.paged import Paged
from ...sampling.sampler import Listable, Listing, Sampler, WithMean, to_tile
from ..base import Assignment, Mechanism


@dataclass(frozen=True, repr=False, eq=False)
class Custom(Assignment):
    """Any design, as an array of assignments or a function that draws them.

    Parameters
    ----------
    draws : array_like or callable
        Assignments of shape ``(size, rows)``, or ``(size, rows, treatments)`` in the
        order of the formula; or a function ``(rng, size)`` that returns them and
        takes all its randomness from the `numpy.random.Generator` `rng`. Values are
        those of the treatment, or its labels. The rows are those of the data, with
        or without the rows that missing values remove.

    Notes
    -----
    The rows of an array are equally likely. If there are at most `n_resamples`, each
    is used once: as the whole design (an exact test) when the observed assignment is
    among them, and as Monte Carlo draws when it is not. A longer array is sampled.

    Examples
    --------
    >>> import numpy as np
    >>> from frtformula import Custom, frt
    >>> data = {"y": [1, 2, 9, 3, 1], "w": [0, 0, 1, 0, 0]}
    >>> frt("y ~ w", data, assignment=Custom(np.eye(5))).pvalue
    0.2
    """

    draws: ArrayLike | Callable[[np.random.Generator, int], ArrayLike]

    def __post_init__(self) -> None:
        if callable(self.draws):
            return
        draws = _as_array(self.draws)
        if draws.ndim not in (2, 3) or not draws.size:
            raise FRTError(
                "draws= must be a function (rng, size), or an array with one assignment "
                f"to a row, not an array of shape {draws.shape}."
            )
        object.__setattr__(self, "draws", draws)

    def _needs(self) -> Needs:
        return Needs()

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        sampler = _Supplied(self.draws, frame)
        source = (
            "comes from your function"
            if callable(self.draws)
            else f"is one of your {len(sampler.array):,} assignments"
        )
        words = f"Custom design: each replicate of {frame.treatment} {source}."
        return Mechanism(sampler, frame.variables, frame.x, words)


def _as_array(draws: Any) -> np.ndarray:
    try:
        return np.array(draws)
    except ValueError as error:
        raise FRTError(
            "The assignments in draws= must all have the same length."
        ) from error


def _encode(values: np.ndarray, variable: Variable) -> np.ndarray:
    if variable.labels is not None:
        labels = pd.Index(variable.labels, dtype=object)
        codes = labels.get_indexer(values.ravel().astype(object))
        if (codes < 0).any():
            raise FRTError(
                f"draws= has {listed(values.ravel()[codes < 0][:1])}, which is not an "
                f"arm of {variable.name!r}. Use its labels: {listed(variable.labels)}."
            )
        return codes.reshape(values.shape).astype(float)
    if values.dtype.kind in "biufO":
        numbers = pd.to_numeric(values.ravel(), errors="coerce").astype(float)
        if np.isfinite(numbers).all():
            return numbers.reshape(values.shape)
    raise FRTError(f"draws= must hold finite numbers, as {variable.name!r} does.")


class _Supplied(Paged, Listable, WithMean):
    def __init__(self, draws: Any, frame: Frame) -> None:
        self.units, self.width = frame.nobs, len(frame.variables)
        self._variables, self._kept = frame.variables, frame.kept
        self._function: Callable[..., Any] | None = draws if callable(draws) else None
        self.calls_user = callable(draws)
        self.array = np.empty(0) if callable(draws) else self._read(draws)
        if self.width == 1 and (labels := frame.variables[0].labels) is not None:
            self.support = np.arange(len(labels), dtype=float)[:, None]
            self.codes = frame.variables[0].values.astype(np.intp)

    def _read(self, draws: np.ndarray) -> np.ndarray:
        shape, rows = draws.shape, len(self._kept)
        draws = draws[..., None] if draws.ndim == 2 else draws
        if draws.shape[1:] not in ((rows, self.width), (self.units, self.width)):
            wanted = (
                f"(size, {rows}, {self.width})" if self.width > 1 else f"(size, {rows})"
            )
            hint = " Transpose it." if shape[:1] == (rows,) else ""
            raise FRTError(
                f"draws= gave shape {shape}, not {wanted}: one assignment to a row, "
                f"one column for each row of the data.{hint}"
            )
        draws = draws[:, self._kept] if draws.shape[1] != self.units else draws
        return np.stack(
            [_encode(draws[..., j], v) for j, v in enumerate(self._variables)], -1
        )

    def page(self, key: int, number: int, work: Workspace) -> np.ndarray:
        size, count = self.page_size, len(self.array)
        rng = np.random.default_rng([key, number])
        if self._function is None:
            return self.array[rng.integers(count, size=size)]
        draws = self._read(_as_array(self._function(rng, size)))
        if len(draws) != size:
            raise FRTError(
                f"The function in draws= was asked for {size} assignments, and returned "
                f"{len(draws)}. Return an array of shape (size, rows)."
            )
        return draws

    def enumerated(self, limit: int) -> Listing | None:
        if self._function is not None or len(self.array) > limit:
            return None
        observed = np.column_stack([variable.values for variable in self._variables])
        tolerance = 1e-6 * np.ptp(observed, axis=0)  # The data may be single precision.
        exact = any((np.abs(row - observed) <= tolerance).all() for row in self.array)
        return _EachOnce(self, self.array, exact)

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        if self._function is not None:
            return None
        draws = (
            self.array if table is None else table[self.array[..., 0].astype(np.intp)]
        )
        return draws.mean(axis=0)


class _EachOnce(Listing):
    def __init__(self, source: Sampler, array: np.ndarray, exact: bool) -> None:
        super().__init__(source, len(array), exact)
        self.array = array

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        chosen = (batch.first + np.arange(batch.groups * LANES)) % self.size
        for j, tile in enumerate(out):
            tile[...] = to_tile(self.array[chosen, start : start + out.shape[2], j])
