"""From a sampler's draws to tiles of the treatment's columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..formula.derived import Derived
from ..kernels.lanes import LANES
from ..kernels.least_squares import STRIP
from ..kernels.permutations import look_up, look_up_rows
from ..kernels.workspace import Workspace
from ..linear.span import Span
from ..streams import Purpose, key_from
from .batch import Batch, Draws, Tilt
from .cells import ColumnTable
from .sampler import Enumeration, KernelCall, Sampler, from_tile, to_tile
from .support import has_two_values

# Rows times groups in a tile: 1 MiB, large enough to hide Python between kernels.
_TILE = 8192
# The same for a tile that is never stored, which takes a few milliseconds; one group of
# it has at most _ROWS rows, to stay in the level 2 cache.
_FUSED_TILE, _ROWS = 2**17, 2048
# The same for whatever is held for all units or levels of a batch: 64 MiB.
_HELD = 2**19
# Large data are cut by rows, and this many groups share each pass over [Q R].
_GROUPS = 8

_Tiles = Iterator[tuple[int, np.ndarray]]


class Subset(NamedTuple):
    """The `rows` of a sampler's frame that a statistic sees.

    It `is_closed` if those rows only ever draw the codes that they were seen with.
    """

    rows: np.ndarray
    is_closed: bool = False


class Replicates:
    """The treatment's columns W under a sampler.

    Parameters
    ----------
    sampler : Sampler
    w : ndarray
        The observed columns, on the rows in `subset`.
    derived : Derived, optional
        The columns' recipe, if they are not the treatment itself.
    subset : Subset, optional
    is_brief : bool
        Whether the test takes only milliseconds, and so should compile as little as it can.

    Attributes
    ----------
    order : ndarray or None
        The rows sorted by unit, which is their order in `Tiles.rows`.
    unit_of_sorted : ndarray or None
        The unit of each of those rows; None if there is exactly one row to a unit.
    cells : ColumnTable or None
        Where the columns depend on the row too, their table.
    by_unit : bool
        Whether a unit's draw fixes the columns of its rows, so `Tiles.units` works.
    """

    def __init__(
        self,
        sampler: Sampler,
        w: np.ndarray,
        derived: Derived | None,
        subset: Subset | None = None,
        is_brief: bool = False,
    ) -> None:
        self.is_brief = is_brief
        self.sampler, self._given = sampler, (w, derived, subset)
        self.nobs, self.terms = w.shape
        units, used = (
            sampler.unit_of_row,
            slice(None) if subset is None else subset.rows,
        )
        self.used = used
        if subset is not None:
            units = subset.rows if units is None else units[subset.rows]
        self._units = units
        self.order = self.unit_of_sorted = None
        if units is not None:
            self.order = np.argsort(units, kind="stable")
            if not np.array_equal(units[self.order], np.arange(sampler.units)):
                self.unit_of_sorted = units[self.order]
        self.by_unit = sampler.period is None and (
            derived is None or not derived.depends_on_rows
        )
        self.cells = None if self.by_unit else ColumnTable.of(sampler, derived, w, used)
        self.derived, self.table = derived, None
        if sampler.support is not None and self.by_unit:
            codes, support = sampler.codes[used], sampler.support
            is_closed = subset is not None and subset.is_closed
            if is_closed or np.bincount(codes, minlength=len(support)).all():
                # Every code that the rows can get is observed, with its columns.
                self.derived, self.table = None, np.zeros((len(support), self.terms))
                self.table[codes] = w
            elif derived is None:  # Some doses went only to rows that were dropped.
                self.table = support
        self._is_identity = self.table is not None and np.array_equal(
            self.table, np.arange(len(self.table))[:, None]
        )

        # It draws the column itself, when not tilted.
        self.value_sampler: Sampler | None = None
        if self.table is not None and self.terms == 1:
            self.value_sampler = sampler.shuffling_values(self.table[:, 0])

    @property
    def drawn(self) -> Replicates:
        """Replicates that are drawn at random, even if these are listed."""
        if isinstance(self.sampler, Enumeration):
            return self.under(self.sampler.source)
        return self

    def under(self, sampler: Sampler) -> Replicates:
        """Give the same columns under another sampler."""
        return Replicates(sampler, *self._given)

    def draws_two_values(self, w: np.ndarray) -> bool:
        """Tell whether the observed column `w` has two values, and a unit draws one of them."""
        if self.terms > 1 or not self.by_unit or not has_two_values(w):
            return False
        if self.sampler.support is not None:
            return True
        return bool(np.isin(self.sampler.draw(0, 0, 1), np.unique(w)).all())

    @property
    def unit_of_row(self) -> np.ndarray:
        """The unit of assignment of each row."""
        return np.arange(self.nobs) if self._units is None else self._units

    def unit_totals(self, values: np.ndarray) -> np.ndarray:
        """Add up a column over the rows of each unit."""
        if self._units is None:
            return values
        return np.bincount(self._units, values, self.sampler.units)

    @property
    def copies(self) -> np.ndarray | None:
        """In a frequency table, how many real units each of the sampler's stands for."""
        return self.sampler.copies

    def count(self, flags: np.ndarray) -> np.ndarray:
        """Count the real units behind those that are flagged, along the last axis."""
        return flags.sum(axis=-1) if self.copies is None else flags @ self.copies

    def per_copy(self, totals: np.ndarray) -> np.ndarray:
        """Divide the units' totals by their copies.

        The product of two totals then becomes the total of the copies' own products.
        """
        return totals if self.copies is None else totals / self.copies

    def keeps_level_sums(self, span: Span) -> bool:
        """Tell whether every draw has the same sum of W in each level of `span`'s factor."""
        is_unequal = self.copies is None and np.ptp(self.unit_totals(span.weights))
        if not self.by_unit or is_unequal:
            return False
        level, codes = np.zeros(self.sampler.units, np.intp), span.groups.codes
        level[self.unit_of_row] = codes
        is_nested = np.array_equal(level[self.unit_of_row], codes)
        return is_nested and self.sampler.keeps_counts(level)

    def expected(self) -> np.ndarray | None:
        """Give each row's mean of the columns, if the sampler knows it."""
        if self.derived or not self.by_unit:
            return None
        if (means := self.sampler.expected(self.table)) is None:
            return None
        return means if self._units is None else means[self._units]

    def masses(self, first: int, size: int) -> np.ndarray | None:
        """Give the probabilities of listed replicates, or None if they are equal."""
        if isinstance(self.sampler, Enumeration):
            return self.sampler.masses(first, size)
        return None

    def weights(self, draws: Draws) -> np.ndarray:
        """Give the same for a range of replicates, as ones if they are equal."""
        masses = self.masses(draws.first, draws.size)
        return np.ones(draws.size) if masses is None else masses

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """Put rows that are sorted by unit back in the data's order."""
        if self.order is None:
            return values
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def fuses(self, tilt: Tilt | None) -> bool:
        """Tell whether one kernel's draws are the treatment's column, as they come."""
        if self.is_brief and tilt is None and self.value_sampler is None:
            return False
        if self.value_sampler is not None and tilt is None:
            return True
        direct = self.derived is None and (self.table is None or self._is_identity)
        if not direct or not self.by_unit or (tilt and not tilt.proxy.is_fixed):
            return False
        return self.sampler.fuses(tilt)

    def batches(
        self, draws: Draws, held: int = 1, fused: bool = False
    ) -> Iterator[Tiles]:
        """Cut a range of replicates into batches.

        The caller keeps `held` rows of each, and if `fused` never stores whole tiles.
        """
        sampler, size, tilt = self.sampler, draws.size, draws.tilt
        mixes_rows = self.derived is not None and not self.derived.rowwise
        if sampler.whole or (tilt and sampler.sorts_to_tilt):
            held = max(held, sampler.units)
        if mixes_rows:
            held = max(held, self.nobs)
        tile = _FUSED_TILE if fused else max(_TILE // self.terms, STRIP)
        groups = max(tile // min(sampler.units, _ROWS), _GROUPS)
        groups = max(1, min(groups, _HELD // (held * self.terms), -(-size // LANES)))
        if sampler.whole and groups > _GROUPS:
            groups -= groups % _GROUPS  # Whole pages.
        rows = -(-tile // groups // STRIP) * STRIP
        rows = min(rows, _ROWS) if fused else rows
        for offset in range(0, size, groups * LANES):
            count = min(groups * LANES, size - offset)
            own = tilt and replace(tilt, zeta=tilt.zeta[offset : offset + count])
            batch = Batch(
                draws.key, draws.first + offset, -(-count // LANES), draws.work, own
            )
            yield Tiles(self, batch, offset // LANES, rows)

    def columns(
        self, draws: np.ndarray, rows: np.ndarray, work: Workspace
    ) -> np.ndarray:
        """Turn a tile of draws for the given rows into a tile of the columns."""
        shape = (self.terms, *draws.shape[1:])
        if self.derived is None and self.by_unit:
            if self.table is None or self._is_identity:
                assert len(draws) == self.terms, "A sampler of labels needs `support`."
                return draws
            out = work.array("columns", shape)
            look_up(draws[0], self.table, out)
            return out
        if self.sampler.support is not None:
            own = rows if isinstance(self.used, slice) else self.used[rows]
            values = self.sampler.decode(draws[0].astype(np.intp), own[:, None])
            draws = np.moveaxis(values, -1, 0)
        if self.derived is None:
            return np.ascontiguousarray(draws)
        if self.derived.rowwise:
            index = np.broadcast_to(rows[:, None], shape[1:]).ravel()
            built = self.derived.evaluate(draws.reshape(len(draws), -1), index)
            return np.ascontiguousarray(built.T).reshape(shape)
        replicates = np.stack([from_tile(tile) for tile in draws], axis=1)
        back = np.argsort(rows)
        out = np.empty((self.terms, len(replicates), len(rows)))
        for j, values in enumerate(replicates):
            work.check()
            out[:, j] = self.derived.evaluate(values[:, back], rows[back])[rows].T
        return np.ascontiguousarray([to_tile(column) for column in out])


@dataclass
class Tiles:
    """One batch of replicates. Each method passes over it from the first row on.

    They yield ``(start, tile[term, group, row - start, lane])``. A tile is valid
    until the next one is asked for.
    """

    source: Replicates
    batch: Batch
    offset: int
    step: int
    _only: np.ndarray | None = None

    @property
    def groups(self) -> int:
        """The number of groups of LANES replicates."""
        return self.batch.groups

    def draws(self, step: int) -> _Tiles:
        """Pass over the sampler's own draws, `step` units at a time."""
        sampler, work = self.source.sampler, self.batch.work
        if self._only is not None:
            yield 0, self._only
            return
        for start in range(0, sampler.units, step):
            work.check()
            rows = min(step, sampler.units - start)
            out = work.array("draws", (sampler.width, self.groups, rows, LANES))
            sampler.fill(self.batch, start, out)
            self._only = out if rows == sampler.units else None
            yield start, out

    def calls(self) -> Iterator[tuple[int, int, KernelCall]]:
        """Pass over the units, giving each tile's first unit, length and kernel call."""
        sampler = self.source.value_sampler or self.source.sampler
        for start in range(0, sampler.units, self.step):
            self.batch.work.check()
            stop = min(start + self.step, sampler.units)
            yield start, stop - start, sampler.call(self.batch, start, stop)

    def units(self) -> _Tiles:
        """Pass over the units of assignment."""
        for start, draws in self.draws(self.step):
            # The columns do not depend on the row, so any row will do.
            rows = np.zeros(draws.shape[2] if self.source.derived else 0, np.intp)
            yield start, self.source.columns(draws, rows, self.batch.work)

    def rows(self) -> _Tiles:
        """Pass over the rows, sorted by unit."""
        source, work = self.source, self.batch.work
        if (
            source.derived
            and not source.derived.rowwise
            and not isinstance(source.used, slice)
        ):
            yield 0, self._from_all_rows(source.derived, source.used)
            return
        units, order = source.unit_of_sorted, source.order
        step = (
            self.step if not source.derived or source.derived.rowwise else source.nobs
        )
        for start, draws in self.draws(step):
            bounds = np.array([start, start + draws.shape[2]])
            top, bottom = bounds if units is None else np.searchsorted(units, bounds)
            for row in range(top, bottom, step):
                work.check()
                end = min(row + step, bottom)
                own = (np.arange(row, end) if units is None else units[row:end]) - start
                rows = np.arange(row, end) if order is None else order[row:end]
                if cells := source.cells:
                    out = work.array(
                        "columns", (source.terms, self.groups, len(own), LANES)
                    )
                    look_up_rows(
                        draws[0],
                        own.astype(np.intp),
                        cells.cell[rows],
                        cells.table,
                        out,
                    )
                    yield row, out
                else:
                    part = draws if units is None else draws.take(own, axis=2)
                    yield row, source.columns(part, rows, work)

    def _from_all_rows(self, derived: Derived, used: np.ndarray) -> np.ndarray:
        """Build terms that mix rows from every row that is drawn, and keep those `used`."""
        source, sampler = self.source, self.source.sampler
        units = (
            np.arange(sampler.units)
            if sampler.unit_of_row is None
            else sampler.unit_of_row
        )
        whole = Replicates(sampler, np.empty((len(units), source.terms)), derived)
        ((_, draws),) = self.draws(sampler.units)
        tile = whole.columns(
            draws.take(units, axis=2), np.arange(len(units)), self.batch.work
        )
        return tile.take(used if source.order is None else used[source.order], axis=2)

    def dense(self) -> np.ndarray:
        """Give ``[replicate, row, term]``, with rows in the data's order."""
        source = self.source
        out = np.empty((self.groups, LANES, source.nobs, source.terms))
        for start, tile in self.rows():
            rows = slice(start, start + tile.shape[2])
            where = rows if source.order is None else source.order[rows]
            out[:, :, where] = tile.transpose(1, 3, 2, 0)
        return out.reshape(-1, source.nobs, source.terms)


def expected_columns(replicates: Replicates, size: int) -> np.ndarray:
    """Give each row's mean of the treatment's columns; by simulation if need be."""
    known = replicates.expected()
    if known is not None:
        return known
    totals, count = np.zeros((2, replicates.nobs, replicates.terms))
    draws = Draws(key_from(0, Purpose.OUTCOME_LEARNER), 0, size, Workspace())
    for batch in replicates.batches(draws):
        for start, tile in batch.rows():
            rows, finite = slice(start, start + tile.shape[2]), np.isfinite(tile)
            totals[rows] += np.where(finite, tile, 0).sum(axis=(1, 3)).T
            count[rows] += finite.sum(axis=(1, 3)).T
    return replicates.unsort(totals / np.maximum(count, 1))
