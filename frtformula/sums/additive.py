"""Moments that are sums over units of a few possible values, one for each code.

Then no replicate's columns need be written out. Two codes are added up as bits, and more
are looked up unit by unit, which for a panel saves a pass over the periods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels.bits import PACK
from ..kernels.lanes import LANES
from ..kernels.permutations import add_by_code
from ..linear.regression import Regression
from ..linear.span import norms
from ..sampling.batch import Batch
from ..sampling.coins import Coins, subset_sums
from ..sampling.replicates import Draws, Replicates
from ..sampling.sampler import Bitwise

# Levels that are written out as columns; numbers in a table; bytes of bits in a batch.
_FEW_LEVELS, _LARGEST, _BITS = 24, 2**24, 2**27
# Without centring, W'W may be so many times W'MW before ties are lost to rounding.
_CANCELLATION = 200


@dataclass(frozen=True)
class _Sums:
    """Adds ``base`` and, for each unit, the values of its code less those of code 0.

    With bits, `steps` are blocks of ``[column, unit]``; else of ``[unit, code, PACK]``.
    """

    replicates: Replicates
    base: np.ndarray
    steps: list[np.ndarray]
    coins: Coins | None

    def __call__(self, draws: Draws) -> np.ndarray:
        groups = -(-draws.size // LANES)
        out = np.empty((len(self.base), groups * LANES))
        if self.coins is None:
            for tiles in draws.batches(self.replicates):
                size = tiles.groups * LANES
                totals = draws.work.zeros("by code", (len(self.steps), size, PACK))
                for start, codes in tiles.draws(tiles.step):
                    for table, total in zip(self.steps, totals, strict=True):
                        add_by_code(codes[0], start, table, total)
                by_column = totals.transpose(0, 2, 1).reshape(-1, size)
                out[:, tiles.offset * LANES :][:, :size] = by_column[: len(out)]
        else:
            # The more replicates share a table of subsets the better, while they fit the cache.
            step = int(np.clip(_BITS // (2 * self.replicates.sampler.units), 1, 256))
            step = -(-groups // -(-groups // step))  # As many batches, but even.
            for first in range(0, groups, step):
                batch = Batch(
                    draws.key,
                    draws.first + first * LANES,
                    min(step, groups - first),
                    draws.work,
                )
                bits = self.coins.draw(batch)
                part = draws.work.array("subset sums", (len(out), batch.groups * LANES))
                ends = np.cumsum([len(columns) for columns in self.steps])
                for columns, end in zip(self.steps, ends, strict=True):
                    subset_sums(
                        bits, columns, part[end - len(columns) : end], draws.work
                    )
                out[:, first * LANES :][:, : part.shape[1]] = part
        return out[:, : draws.size]


class Additive:
    """The moments of `Projection`, for untilted draws."""

    def __init__(
        self,
        sums: _Sums,
        terms: int,
        rank: int,
        columns: int,
        constant: np.ndarray,
        scale: float = 1.0,
    ) -> None:
        self._sums, self._terms, self._rank, self._columns = sums, terms, rank, columns
        self._constant, self._scale = constant, scale
        self.uses_bits = sums.coins is not None

    @classmethod
    def of(
        cls,
        fit: Regression,
        replicates: Replicates,
        r: np.ndarray,
        standard: np.ndarray,
    ) -> Additive | None:
        """Prepare the sums, where that is both possible and faster."""
        sampler, span = replicates.sampler, fit.x.span
        coins = sampler.coins if isinstance(sampler, Bitwise) else None
        if span.effects.further or (coins is None and replicates.cells is None):
            return None
        if replicates.cells is not None:
            if coins is None and 2 * sampler.units > fit.nobs:
                return None
            table, cell = replicates.cells.table, replicates.cells.cell
        elif replicates.table is not None:
            table, cell = replicates.table[None], None
        else:
            return None
        offset = table.min(axis=(0, 1))
        table, observed = (table - offset) @ standard, (fit.w - offset) @ standard
        if (
            not np.isfinite(table).all()
            or norms(span.scaled(observed)).max() ** 2 > _CANCELLATION
        ):
            return None
        return _Layout(fit, replicates, r, coins).additive(
            table,
            cell,
            (fit.w - span.scaled(fit.u @ fit.triangle, -1) - offset) @ standard,
        )

    def moments(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give C, the diagonal of W'W, and A."""
        terms, rank, sums = self._terms, self._rank, self._sums(draws)
        if self._scale != 1:
            sums *= self._scale
        sums += self._sums.base[:, None]
        width = rank + self._columns
        products = sums[: terms * width].reshape(terms, width, -1)
        cross = np.zeros((terms, terms, draws.size))
        pairs = np.tril_indices(terms)
        cross[pairs] = sums[terms * width :][: len(pairs[0])]
        raw = np.einsum("jjb->jb", cross).copy()
        cross -= self._constant[:, :, None]
        if rank:
            cross -= np.einsum("jcb,kcb->jkb", products[:, :rank], products[:, :rank])
        return cross, raw, products[:, rank:]


class _Layout:
    """Works out what each unit adds to each sum."""

    def __init__(
        self,
        fit: Regression,
        replicates: Replicates,
        r: np.ndarray,
        coins: Coins | None,
    ) -> None:
        self._fit, self._replicates, self._r, self._coins = fit, replicates, r, coins
        self._weights = np.ones(fit.nobs) if fit.x.weights is None else fit.x.weights
        self._is_direct = replicates.order is None  # Row i is unit i.
        units = replicates.unit_of_sorted
        self._unit = replicates.unsort(np.arange(fit.nobs) if units is None else units)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        if self._is_direct:
            return values
        return np.bincount(self._unit, values, self._replicates.sampler.units)

    def _keeps_level_sums(self, cell: np.ndarray | None) -> bool:
        """Tell whether each level's sum of W is the same in every replicate."""
        sampler, groups = self._replicates.sampler, self._fit.x.span.groups
        if (
            cell is not None
            or not isinstance(sampler, Bitwise)
            or np.ptp(self._by_unit(self._weights))
        ):
            return False
        level = np.zeros(sampler.units, groups.codes.dtype)
        level[self._unit] = groups.codes
        return np.array_equal(level[self._unit], groups.codes) and sampler.keeps_counts(
            level
        )

    def additive(
        self, table: np.ndarray, cell: np.ndarray | None, centre: np.ndarray
    ) -> Additive | None:
        """Lay out ``table[cell, code, term]``. A is taken about `centre`."""
        weights, span = self._weights, self._fit.x.span
        groups, share = span.groups, span.effects.share
        (_, codes, terms), basis = table.shape, [*span.basis.T]
        constant, is_nested = np.zeros((terms, terms)), False
        if self._keeps_level_sums(cell):
            observed = table[0][self._replicates.sampler.codes[self._replicates.used]]
            sums = groups.sums(observed * weights[:, None])
            constant = (sums.T * share) @ sums
        elif not (
            is_nested := groups.count > 1 and not groups.varies(self._unit).any()
        ):
            if groups.count > _FEW_LEVELS:
                return None
            basis += [
                (groups.codes == k) * np.sqrt(weights * share[k])
                for k in range(groups.count)
            ]
        columns, pairs = (
            [*basis, *self._r.T],
            [(j, k) for j in range(terms) for k in range(j + 1)],
        )
        count, units = terms * len(columns) + len(pairs), self._replicates.sampler.units
        is_plain = cell is None and terms == 1 and self._coins is not None
        if not is_plain and count * units * codes > _LARGEST:
            return None

        def values(code: int) -> Iterator[np.ndarray]:
            w = (table[0, code] if cell is None else table[cell, code]).T
            for j in range(terms):
                yield from (
                    self._by_unit(span.scaled(column) * w[j]) for column in columns
                )
            means = (
                [groups.sums(weights * own) * share for own in w] if is_nested else []
            )
            for j, k in pairs:
                other = w[k] - means[k][groups.codes] if is_nested else w[k]
                yield self._by_unit(weights * w[j] * other)

        base, scale = np.zeros(count), 1.0
        if (
            is_plain
            and self._is_direct
            and span.scale is None
            and not is_nested
            and not table[0, 0, 0]
        ):
            # The columns serve as they are, which for many outcomes saves a copy of them all.
            scale = table[0, 1, 0]
            packed = len(span.kept) - len(span.kept) % PACK
            steps = [
                np.reshape(basis[packed:], (-1, units)),
                np.ascontiguousarray(self._r.T),
                scale * weights[None],
            ]
            steps = steps if self._r.shape[1] > 16 else [np.vstack(steps)]
            steps.insert(0, np.ascontiguousarray(span.basis.T[:packed]))
        else:
            zero = np.array(list(values(0)))
            base = zero.sum(axis=1)
            steps = [np.array(list(values(code))) - zero for code in range(1, codes)]
            if self._coins is None:
                whole = np.pad([0 * zero, *steps], ((0, 0), (0, -count % PACK), (0, 0)))
                packs = np.split(whole.transpose(2, 0, 1), -(-count // PACK), axis=2)
                steps = [np.ascontiguousarray(pack) for pack in packs]
        about = base[: terms * len(columns)].reshape(terms, -1)
        about[:, len(basis) :] -= span.scaled(centre).T @ self._r
        sums_of = _Sums(self._replicates, base, steps, self._coins)
        return Additive(sums_of, terms, len(basis), self._r.shape[1], constant, scale)
