"""Moments that are sums over units of a few possible values, one for each code.

Then no replicate's columns need be written out. A few codes are added up as bits, and more
are looked up unit by unit, which for a panel saves a pass over the periods.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.bits import PACK
from ..kernels.lanes import LANES
from ..kernels.permutations import add_by_code
from ..linear.regression import Regression
from ..linear.span import Span, norms
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates
from ..sampling.subsets import Assignments, SubsetSums, batches_of
from .fits import Moments

# Levels that are written out as columns, and numbers in a table.
_FEW_LEVELS, _LARGEST = 24, 2**24
# Without centring, W'W may be so many times W'MW before ties are lost to rounding.
_CANCELLATION = 200


@dataclass(frozen=True)
class _Columns:
    """What the terms are multiplied by. The absorbed factor may be nested in units."""

    span: Span
    basis: list[np.ndarray]
    r: np.ndarray
    centre: np.ndarray
    constant: np.ndarray
    is_nested: bool
    memory_share: float  # Of the memory that a batch of bits may usually take.

    def products(self, w: np.ndarray) -> Iterator[np.ndarray]:
        """Give each row's part in all the sums, if its terms are ``w[term, row]``."""
        span, groups = self.span, self.span.groups
        for own in w:
            yield from (
                span.scaled(column) * own for column in (*self.basis, *self.r.T)
            )
        within = w
        if self.is_nested:
            means = (groups.sums(span.weights * own) * span.effects.share for own in w)
            within = w - np.array([own[groups.codes] for own in means])
        for j, k in zip(*np.tril_indices(len(w)), strict=True):
            yield span.weights * w[j] * within[k]


class Additive(ABC):
    """The moments of untilted draws.

    Each term is multiplied by the `basis` of the covariates, and by the columns of `r` about
    the treatment's `centre`. The terms' products with each other exceed W'MW by the part that
    the basis explains, and by `constant`.
    """

    held: int  # The number of units that a replicate draws one by one.

    def __init__(self, replicates: Replicates, columns: _Columns) -> None:
        self.replicates, self._rank = replicates, len(columns.basis)
        self._memory_share = columns.memory_share
        self._constant = columns.constant[:, :, None]
        self._offset = -columns.span.scaled(columns.centre).T @ columns.r

    @abstractmethod
    def _sums(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the products with the basis, with R and with W: ``[term, :, replicate]``."""

    def moments(self, draws: Draws) -> Moments:
        """Add up some replicates."""
        fitted, inner, cross = (own[..., : draws.size] for own in self._sums(draws))
        inner += self._offset[:, :, None]
        raw = np.einsum("jjb->jb", cross).copy()
        cross -= self._constant
        if self._rank:
            cross -= np.einsum("jcb,kcb->jkb", fitted, fitted)
        return Moments(cross, raw, inner)

    def _assignments(self, draws: Draws) -> Iterator[Assignments]:
        bits = self.replicates.sampler.bits
        assert bits is not None
        held = round(self.held * (bits.arms - 1) / self._memory_share)
        for batch in batches_of(draws, held):
            yield Assignments.of(bits, batch)


class _ByArm(Additive):
    """The terms are ``table[code]`` in every row, so they follow from each arm's sums."""

    def __init__(
        self, replicates: Replicates, columns: _Columns, table: np.ndarray
    ) -> None:
        super().__init__(replicates, columns)
        span, r, bits = columns.span, columns.r, replicates.sampler.bits
        assert bits is not None
        weights = replicates.unit_totals(span.weights)
        counts = None if np.ptp(weights) else bits.fixed_counts(0, bits.units)
        # The arms' weights are added up after the basis, unless the design fixes them.
        self._sizes = None if counts is None else counts[:, None] * weights[0]
        head = [*map(replicates.unit_totals, map(span.scaled, columns.basis))]
        head += [weights] * (counts is None)
        if replicates.order is None and span.scale is None and r.shape[1] > 16:
            # The outcomes serve as they are, which saves a copy of them all.
            blocks = [np.reshape(head, (-1, bits.units)), r.T]
        else:
            blocks = [
                np.array([*head, *map(replicates.unit_totals, map(span.scaled, r.T))])
            ]
        self._adders = [SubsetSums(own, bits) for own in blocks]
        self.held = max(add.held for add in self._adders)
        totals = np.concatenate([own.sum(axis=1) for own in blocks])
        self._table, self._steps, self._weight = (
            table,
            table[1:] - table[0],
            weights.sum(),
        )
        self._fitted = np.outer(table[0], totals[: self._rank])[:, :, None]
        self._offset += np.outer(table[0], totals[len(head) :])

    def _sums(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        arms, rank, table = range(1, len(self._table)), self._rank, self._table
        parts = [
            [
                _joined([add(drawn, arm)[None] for arm in arms], 0)
                for add in self._adders
            ]
            for drawn in self._assignments(draws)
        ]
        head, *rest = (_joined(own, 2) for own in zip(*parts, strict=True))
        sizes = head[:, rank] if self._sizes is None else self._sizes
        sizes = np.vstack([self._weight - sizes.sum(axis=0), sizes])
        cross = np.tensordot(table.T[:, None] * table.T, sizes, 1)
        inner = rest[0] if rest else head[:, rank + (self._sizes is None) :]
        return (
            self._by_term(head[:, :rank]) + self._fitted,
            self._by_term(inner),
            np.broadcast_to(cross, (*cross.shape[:2], head.shape[2])).copy(),
        )

    def _by_term(self, by_arm: np.ndarray) -> np.ndarray:
        if self._steps.size > 1:
            return np.tensordot(self._steps.T, by_arm, 1)
        return np.multiply(by_arm, self._steps[0, 0], out=by_arm)


class _ByCode(Additive):
    """The terms are ``table[cell[row], code]``, so a unit has its own sums for each code."""

    def __init__(
        self,
        replicates: Replicates,
        columns: _Columns,
        table: np.ndarray,
        cell: np.ndarray,
    ) -> None:
        super().__init__(replicates, columns)
        bits, self.held = replicates.sampler.bits, replicates.sampler.units
        zero, *others = (
            np.array(
                [*map(replicates.unit_totals, columns.products(table[cell, code].T))]
            )
            for code in range(table.shape[1])
        )
        self._base, steps = zero.sum(axis=1)[:, None], [own - zero for own in others]
        self._adders = [SubsetSums(own, bits) for own in steps] if bits else []
        if bits is None:
            whole = np.pad([0 * zero, *steps], ((0, 0), (0, -len(zero) % PACK), (0, 0)))
            packs = np.split(whole.transpose(2, 0, 1), whole.shape[1] // PACK, axis=2)
            self._packs = [np.ascontiguousarray(pack) for pack in packs]
        else:
            self.held = max(add.held for add in self._adders)

    def _looked_up(self, draws: Draws) -> Iterator[np.ndarray]:
        for tiles in self.replicates.batches(draws):
            totals = np.zeros((len(self._packs), tiles.groups * LANES, PACK))
            for start, codes in tiles.draws(tiles.step):
                for table, total in zip(self._packs, totals, strict=True):
                    add_by_code(codes[0], start, table, total)
            yield totals.transpose(0, 2, 1).reshape(-1, totals.shape[1])[
                : len(self._base)
            ]

    def _added(self, draws: Draws) -> Iterator[np.ndarray]:
        for drawn in self._assignments(draws):
            yield np.sum(
                [add(drawn, arm) for arm, add in enumerate(self._adders, 1)], axis=0
            )

    def _sums(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = self._added(draws) if self._adders else self._looked_up(draws)
        sums, (terms, outcomes) = _joined([*parts], 1) + self._base, self._offset.shape
        width = self._rank + outcomes
        products = sums[: terms * width].reshape(terms, width, -1)
        cross = np.zeros((terms, terms, sums.shape[1]))
        cross[np.tril_indices(terms)] = sums[terms * width :]
        return products[:, : self._rank], products[:, self._rank :], cross


def _joined(parts: Sequence[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def additive_sums(
    fit: Regression,
    replicates: Replicates,
    r: np.ndarray,
    standard: np.ndarray,
    memory_share: float = 1.0,
) -> Additive | None:
    """Prepare the sums, where that is both possible and faster."""
    sampler, span = replicates.sampler, fit.x.span
    has_bits = sampler.bits is not None
    if span.effects.further:
        return None
    if replicates.cells is not None and (has_bits or 2 * sampler.units <= fit.nobs):
        table, cell = replicates.cells.table, replicates.cells.cell
    elif replicates.table is not None and has_bits:
        table, cell = replicates.table[None], None
    else:
        return None
    offset = table.min(axis=(0, 1))
    if cell is None:  # Taking off the largest arm's terms leaves the least to cancel.
        offset = table[
            0, np.bincount(sampler.codes[replicates.used], span.weights).argmax()
        ]
    table, observed = (table - offset) @ standard, (fit.w - offset) @ standard
    cancels = norms(span.scaled(observed)).max() ** 2 > _CANCELLATION
    if cancels or not np.isfinite(table).all():
        return None
    weights, groups, share = span.weights, span.groups, span.effects.share
    (_, codes, terms), basis = table.shape, [*span.basis.T]
    constant, is_nested = np.zeros((terms, terms)), False
    if replicates.keeps_level_sums(span):
        sums = groups.sums(table[0][sampler.codes[replicates.used]] * weights[:, None])
        constant = (sums.T * share) @ sums
    elif (
        cell is not None
        and groups.count > 1
        and not groups.varies(replicates.unit_of_row).any()
    ):
        is_nested = True
    elif groups.count > _FEW_LEVELS:
        return None
    else:
        basis += [
            (groups.codes == k) * np.sqrt(weights * share[k])
            for k in range(groups.count)
        ]
    centre = (fit.fitted_w - offset) @ standard
    columns = _Columns(span, basis, r, centre, constant, is_nested, memory_share)
    if cell is None:
        return _ByArm(replicates, columns, table[0])
    count = terms * (len(basis) + r.shape[1]) + terms * (terms + 1) // 2
    if count * sampler.units * codes > _LARGEST:
        return None
    return _ByCode(replicates, columns, table, cell)
