"""Moments that are sums over units of a few possible values, one for each code.

Then no replicate's columns need be written out. Two codes are added up as bits, and more
are looked up unit by unit, which for a panel saves a pass over the periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels.bits import PACK
from ..kernels.lanes import LANES
from ..kernels.permutations import add_by_code
from ..linear.regression import Regression
from ..linear.span import Span, norms
from ..sampling.batch import Batch, Draws
from ..sampling.bits import BernoulliBits, subset_sums
from ..sampling.replicates import Replicates
from .fits import Moments

# Levels that are written out as columns; numbers in a table; bytes of bits in a batch.
_FEW_LEVELS, _LARGEST, _BITS = 24, 2**24, 2**27
# Without centring, W'W may be so many times W'MW before ties are lost to rounding.
_CANCELLATION = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Additive:
    """The moments of untilted draws: `base`, plus `scale` times what each unit adds.

    A unit adds the values of its code less those of code 0. With bits, these `steps` are
    blocks of ``[column, unit]``; otherwise they are blocks of ``[unit, code, PACK]``. The
    sums are each term's products with `rank` covariates and with the `columns` of R, and
    then the terms' products with each other, which exceed W'MW by `constant`.
    """

    replicates: Replicates
    base: np.ndarray
    steps: list[np.ndarray]
    scale: float
    rank: int
    columns: int
    constant: np.ndarray

    def _by_code(self, draws: Draws, out: np.ndarray) -> None:
        for tiles in self.replicates.batches(draws):
            size = tiles.groups * LANES
            totals = draws.work.zeros("by code", (len(self.steps), size, PACK))
            for start, codes in tiles.draws(tiles.step):
                for table, total in zip(self.steps, totals, strict=True):
                    add_by_code(codes[0], start, table, total)
            by_column = totals.transpose(0, 2, 1).reshape(-1, size)
            out[:, tiles.offset * LANES :][:, :size] = by_column[: len(out)]

    def _by_bits(self, sampler: BernoulliBits, draws: Draws, out: np.ndarray) -> None:
        groups, work = out.shape[1] // LANES, draws.work
        ends = np.cumsum([len(columns) for columns in self.steps])
        # The more replicates share a table of subsets the better, while they fit the cache.
        step = int(np.clip(_BITS // (2 * self.replicates.sampler.units), 1, 256))
        step = -(-groups // -(-groups // step))  # As many batches, but even.
        for first in range(0, groups, step):
            count = min(step, groups - first)
            bits = sampler.draw(
                Batch(draws.key, draws.first + first * LANES, count, work)
            )
            part = work.array("subset sums", (len(out), count * LANES))
            for columns, end in zip(self.steps, ends, strict=True):
                subset_sums(bits, columns, part[end - len(columns) : end], work)
            out[:, first * LANES :][:, : part.shape[1]] = part

    def moments(self, draws: Draws) -> Moments:
        """Add up some replicates."""
        sums = np.empty((len(self.base), draws.size + -draws.size % LANES))
        if (bits := self.replicates.sampler.bits) is None:
            self._by_code(draws, sums)
        else:
            self._by_bits(bits, draws, sums)
        sums = sums[:, : draws.size]
        if self.scale != 1:
            sums *= self.scale
        sums += self.base[:, None]
        terms, rank = self.replicates.terms, self.rank
        width, pairs = rank + self.columns, np.tril_indices(terms)
        products = sums[: terms * width].reshape(terms, width, -1)
        cross = np.zeros((terms, terms, draws.size))
        cross[pairs] = sums[terms * width :][: len(pairs[0])]
        raw = np.einsum("jjb->jb", cross).copy()
        cross -= self.constant[:, :, None]
        if rank:
            cross -= np.einsum("jcb,kcb->jkb", products[:, :rank], products[:, :rank])
        return Moments(cross, raw, products[:, rank:])


def additive_sums(
    fit: Regression, replicates: Replicates, r: np.ndarray, standard: np.ndarray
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
    table, observed = (table - offset) @ standard, (fit.w - offset) @ standard
    cancels = norms(span.scaled(observed)).max() ** 2 > _CANCELLATION
    if cancels or not np.isfinite(table).all():
        return None
    return _laid_out(
        span, replicates, r, table, cell, (fit.fitted_w - offset) @ standard
    )


def _laid_out(
    span: Span,
    replicates: Replicates,
    r: np.ndarray,
    table: np.ndarray,
    cell: np.ndarray | None,
    centre: np.ndarray,
) -> Additive | None:
    """Work out what each unit adds, from ``table[cell, code, term]``.

    The products with R are taken about `centre`.
    """
    sampler, by_unit = replicates.sampler, replicates.unit_totals
    weights, groups, share = span.weights, span.groups, span.effects.share
    (_, codes, terms), basis = table.shape, [*span.basis.T]
    constant, is_nested = np.zeros((terms, terms)), False
    if replicates.keeps_level_sums(span):
        sums = groups.sums(table[0][sampler.codes[replicates.used]] * weights[:, None])
        constant = (sums.T * share) @ sums
    elif groups.count > 1 and not groups.varies(replicates.unit_of_row).any():
        is_nested = True
    elif groups.count > _FEW_LEVELS:
        return None
    else:
        basis += [
            (groups.codes == k) * np.sqrt(weights * share[k])
            for k in range(groups.count)
        ]
    columns = [*basis, *r.T]
    pairs = [(j, k) for j in range(terms) for k in range(j + 1)]
    count = terms * len(columns) + len(pairs)
    is_plain = cell is None and terms == 1
    if not is_plain and count * sampler.units * codes > _LARGEST:
        return None

    def values(code: int) -> Iterator[np.ndarray]:
        w = (table[0, code] if cell is None else table[cell, code]).T
        for j in range(terms):
            yield from (by_unit(span.scaled(column) * w[j]) for column in columns)
        means = [groups.sums(weights * own) * share for own in w] if is_nested else []
        for j, k in pairs:
            other = w[k] - means[k][groups.codes] if is_nested else w[k]
            yield by_unit(weights * w[j] * other)

    base, scale = np.zeros(count), 1.0
    is_direct = replicates.order is None and span.scale is None and not is_nested
    if is_plain and is_direct and not table[0, 0, 0]:
        # The columns serve as they are, which for many outcomes saves a copy of them all.
        scale = table[0, 1, 0]
        packed = len(span.kept) - len(span.kept) % PACK
        steps = [
            np.reshape(basis[packed:], (-1, sampler.units)),
            np.ascontiguousarray(r.T),
            scale * weights[None],
        ]
        steps = steps if r.shape[1] > 16 else [np.vstack(steps)]
        steps.insert(0, np.ascontiguousarray(span.basis.T[:packed]))
    else:
        zero = np.array(list(values(0)))
        base = zero.sum(axis=1)
        steps = [np.array(list(values(code))) - zero for code in range(1, codes)]
        if sampler.bits is None:
            whole = np.pad([0 * zero, *steps], ((0, 0), (0, -count % PACK), (0, 0)))
            packs = np.split(whole.transpose(2, 0, 1), -(-count // PACK), axis=2)
            steps = [np.ascontiguousarray(pack) for pack in packs]
    about = base[: terms * len(columns)].reshape(terms, -1)
    about[:, len(basis) :] -= span.scaled(centre).T @ r
    return Additive(
        replicates=replicates,
        base=base,
        steps=steps,
        scale=scale,
        rank=len(basis),
        columns=r.shape[1],
        constant=constant,
    )
