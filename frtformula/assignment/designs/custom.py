"""Assignments that the user supplies."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...arguments import column_names, listed
from ...data.frame import Frame, Needs
from ...errors import FRTError
from ...formula.variable import Variable
from ...kernels.lanes import LANES
from ...kernels.workspace import Workspace
from ...linear.groups import Groups
from ...notes import Remark
from ...sampling.batch import Batch
from ...sampling.paged import Paged
from ...sampling.sampler import Enumeration, Sampler, to_tile
from ..base import Assignment, Mechanism, constant_in_clusters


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

    If the draws treat some rows more than others, each row's mean joins the covariates.

    Examples
    --------
    >>> import numpy as np
    >>> from frtformula import Custom, frt
    >>> data = {"y": [1, 2, 9, 3, 1], "w": [0, 0, 1, 0, 0]}
    >>> frt("y ~ w", data, assignment=Custom(np.eye(5))).pvalue
    0.2
    """

    draws: ArrayLike | Callable[[np.random.Generator, int], ArrayLike]

    _clusters: ClassVar[tuple[str, ...]] = ()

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

    def _cluster_names(self) -> tuple[str, ...]:
        return self._clusters

    def _with_clusters(self, clusters: str | Sequence[str]) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "_clusters", column_names("clusters", clusters))
        return other

    def _needs(self) -> Needs:
        return Needs(groupings=(self._clusters,), example_draws=self._example)

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        clusters = frame.groupings.get(self._clusters)
        constant_in_clusters(clusters, frame.variables)
        sampler = _Supplied(self.draws, frame, clusters)
        kind = Remark.CUSTOM_FUNCTION if callable(self.draws) else Remark.CUSTOM_ARRAY
        drawn = kind(treatment=frame.treatment, count=len(sampler.array))
        return Mechanism(
            sampler,
            frame.x,
            (drawn,),
            clusters,
            assumes=Remark.ASSUMES_DRAWS(),
            states_its_law=False,
        )

    def _example(self) -> np.ndarray:
        """Give the values of a few assignments."""
        if callable(self.draws):
            return _as_array(self.draws(np.random.default_rng(0), LANES))
        return np.asarray(self.draws)[:LANES]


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


class _Supplied(Paged):
    def __init__(self, draws: Any, frame: Frame, clusters: Groups | None) -> None:
        super().__init__(frame.variables, clusters)
        self._clusters = clusters
        self._variables, self._kept = frame.variables, frame.kept
        self._function: Callable[..., Any] | None = draws if callable(draws) else None
        self.calls_user = callable(draws)
        self.array = np.empty(0) if callable(draws) else self._read(draws)

    def _read(self, draws: np.ndarray) -> np.ndarray:
        shape, rows, used = draws.shape, len(self._kept), int(self._kept.sum())
        draws = draws[..., None] if draws.ndim == 2 else draws
        if draws.shape[1:] not in ((rows, self.width), (used, self.width)):
            wanted = (
                f"(size, {rows}, {self.width})" if self.width > 1 else f"(size, {rows})"
            )
            hint = " Transpose it." if shape[:1] == (rows,) else ""
            raise FRTError(
                f"draws= gave shape {shape}, not {wanted}: one assignment to a row, "
                f"one column for each row of the data.{hint}"
            )
        draws = draws[:, self._kept] if draws.shape[1] != used else draws
        draws = np.stack(
            [_encode(draws[..., j], v) for j, v in enumerate(self._variables)], -1
        )
        if self._clusters is None:
            return draws
        whole = draws[:, self._clusters.firsts()]
        if (whole[:, self._clusters.codes] != draws).any():
            raise FRTError(
                f"An assignment in draws= varies within a cluster of {self._clusters.name!r}. "
                "Give all rows of a cluster the same value in each assignment."
            )
        return whole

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

    def enumerated(self, limit: int) -> Enumeration | None:
        if self._function is not None or len(self.array) > limit:
            return None
        tolerance = 1e-6 * np.ptp(self.observed, axis=0)  # It may be single precision.
        exact = any((abs(row - self.observed) <= tolerance).all() for row in self.array)
        return _EachOnce(self, self.array, exact)

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        if self._function is not None:
            return None
        draws = (
            self.array if table is None else table[self.array[..., 0].astype(np.intp)]
        )
        return draws.mean(axis=0)


class _EachOnce(Enumeration):
    def __init__(self, source: Sampler, array: np.ndarray, exact: bool) -> None:
        super().__init__(source, len(array), exact)
        self.array = array

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        chosen = (batch.first + np.arange(batch.groups * LANES)) % self.size
        for j, tile in enumerate(out):
            tile[...] = to_tile(self.array[chosen, start : start + out.shape[2], j])
