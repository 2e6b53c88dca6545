"""Arms as bits: draw 32 units from a word, and add them up 6 or 7 at a time.

`bits` is ``[group, word, lane]``, and unit i is bit ``i % 32`` of word ``i // 32``.
"""

import functools
import itertools
from typing import Any

import numpy as np
from llvmlite import ir

from .jit import kernel
from .lanes import broadcast, lanewise, load, store
from .random import RUN, noise
from .vector import F64, LANES, U32, U64, Array, Vec

WORD = 32
# Columns that are added at once: one AVX2 register. Narrower tables are barely faster.
PACK = 4
# A word is cut at these bits. The tables of its pieces then fill half the level 1 cache.
_CUTS = 0, 6, 12, 18, 25, 32
_TABLES = 0, 64, 128, 192, 320, 448
TABLE_ROWS = _TABLES[-1]
# The binary digits of a uniform that are always drawn. They settle all but 1 unit in 4,096.
QUICK_DIGITS = 12


@lanewise
def _settle(ones: Vec, undecided: Vec, digit: Vec, plane: Vec) -> tuple[Vec, Vec]:
    """Compare one more binary digit of each unit's uniform with that of its probability."""
    own = plane.to(U32)
    return ones | (undecided & own & ~digit), undecided & ~(own ^ digit)


@lanewise
def _any_set(words: Vec) -> Any:
    return (words > 0).any()


@kernel
def bernoulli_bits(
    key: int, stream: int, first: int, planes: np.ndarray, certain: np.ndarray,
    words: np.ndarray, more: np.ndarray, bits: np.ndarray,
) -> None:  # fmt: skip
    """Set each bit with the probability whose k-th binary digits are in ``planes[word, k]``.

    A uniform's digits are drawn only as far as they are needed, so a fair coin takes one
    random bit, and any other about a dozen. `certain` has the probabilities of 1. `words` is
    room for a run of the first digits, and `more` for one word's further digits.
    """
    quick = planes.shape[1] - more.shape[0]
    step = RUN // quick
    for g in range(bits.shape[0]):
        replicate = first + g * LANES
        for top in range(0, bits.shape[1], step):
            size = min(step, bits.shape[1] - top)
            noise(key, stream, replicate, top // step * RUN, words[: size * quick])
            for i in range(size):
                word = top + i
                ones, left = broadcast(certain[word]), broadcast(np.uint32(0xFFFFFFFF))
                for k in range(quick):
                    digit = load(words, i * quick + k)
                    ones, left = _settle(ones, left, digit, load(planes, word, k))
                if more.shape[0] and _any_set(left):
                    noise(key, stream + 1, replicate, word * RUN, more)
                    for k in range(more.shape[0]):
                        own = load(planes, word, quick + k)
                        ones, left = _settle(ones, left, load(more, k), own)
                store(ones, bits, g, word)


@lanewise
def _ones(words: Vec, mask: Vec) -> Vec:
    return (words & mask.to(U32)).count_ones()


@kernel
def fix_counts(
    key: int, stream: int, first: int, bounds: np.ndarray, totals: np.ndarray,
    taken: Any, words: np.ndarray, counts: np.ndarray, bits: np.ndarray,
) -> None:  # fmt: skip
    """Flip units at random until block b has ``totals[b, replicate]`` ones.

    One column of totals serves all replicates. Units whose bit in `taken` is set, if
    that is given, are zero and stay so.
    Neither the coins nor the flips favour any unit of a block, so the result is uniform.
    """
    for g in range(bits.shape[0]):
        for b in range(totals.shape[0]):
            begin, end, ones = bounds[b], bounds[b + 1], broadcast(np.uint32(0))
            for word in range(begin // WORD, (end - 1) // WORD + 1):
                low, high = max(begin - word * WORD, 0), min(end - word * WORD, WORD)
                ones += _ones(load(bits, g, word), (1 << high) - (1 << low))
            store(ones, counts, 0)
            size = np.uint64(end - begin)
            base = np.uint64(begin)
            probed = np.int64(0)  # A plain 0 would have `noise` compiled once more.
            is_open = True
            while is_open:
                noise(key, stream + b, first + g * LANES, probed, words)
                probed, is_open = probed + RUN, False
                for lane in range(LANES):
                    total = totals[b, min(g * LANES + lane, totals.shape[1] - 1)]
                    excess = np.int64(counts[0, lane]) - total
                    left, wrong = abs(excess), np.uint64(excess > 0)
                    for t in range(words.shape[0]):
                        if not left:
                            break
                        unit = base + (words[t, lane] * size >> np.uint64(32))
                        word, bit = unit >> np.uint64(5), unit & np.uint64(31)
                        own = np.uint64(bits[g, word, lane])
                        flips = ~(own >> bit ^ wrong) & np.uint64(1)
                        if taken is not None:
                            flips &= ~(np.uint64(taken[g, word, lane]) >> bit)
                        bits[g, word, lane] = own ^ flips << bit
                        left -= np.int64(flips)
                    counts[0, lane] = total + (left if wrong else -left)
                    is_open |= left > 0


@lanewise
def bit_at(words: Vec, place: Vec) -> Vec:
    """Give one bit of each word, as 0.0 or 1.0."""
    mask = Vec.broadcast(place.builder, place.builder.shl(U64(1), place.scalar)).to(U32)
    return ((words & mask) > 0).where(words.to(F64).like(1.0), 0.0)


@kernel
def unpack(group: int, out: np.ndarray, start: int, planes: np.ndarray) -> None:
    """Write the arms of the units from `start` on as a tile, from `group` on."""
    for g in range(out.shape[0]):
        for i in range(out.shape[1]):
            unit = start + i
            store(bit_at(load(planes, 0, group + g, unit >> 5), unit & 31), out, g, i)
        for arm in range(1, planes.shape[0]):
            for i in range(out.shape[1]):
                unit = start + i
                flag = bit_at(load(planes, arm, group + g, unit >> 5), unit & 31)
                store(load(out, g, i) + flag * (arm + 1.0), out, g, i)


@lanewise
def _move_bit(words: Vec, source: Vec, place: Vec, bit: Vec) -> Vec:
    return words | (source >> place.to(U32) & 1) << bit.to(U32)


@kernel
def rearrange(source: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    """Give unit i of `out` the bit of unit ``place[i]`` of `source`."""
    for g in range(out.shape[0]):
        for word in range(out.shape[1]):
            words = broadcast(np.uint32(0))
            for i in range(min(WORD, len(place) - word * WORD)):
                own = place[word * WORD + i]
                words = _move_bit(words, load(source, g, own >> 5), own & 31, i)
            store(words, out, g, word)


@lanewise
def _mark(words: Vec, codes: Vec, arm: Vec, bit: Vec) -> Vec:
    return words | codes.equals(arm).where(bit.to(U32), 0)


@kernel
def pack(codes: np.ndarray, start: int, group: int, planes: np.ndarray) -> None:
    """Set the bits of ``planes[code - 1]`` from a tile of codes, which starts a word."""
    for arm in range(planes.shape[0]):
        for g in range(codes.shape[0]):
            for top in range(0, codes.shape[1], WORD):
                words = broadcast(np.uint32(0))
                for i in range(min(WORD, codes.shape[1] - top)):
                    words = _mark(words, load(codes, g, top + i), arm + 1.0, 1 << i)
                store(words, planes, arm, group + g, (start + top) // WORD)


@lanewise
def _fill_tables(table: Array, values: Array) -> None:
    """Write, for each piece of a word, the sums of all subsets of its units' `values`."""
    build = table.builder

    def subsets(units: range) -> list[Any]:
        sums = [ir.Constant(ir.VectorType(F64, PACK), None)]
        for unit in units:
            own = build.load(values.last_axis([U64(unit)], PACK), align=8)
            sums += [own, *(build.fadd(known, own) for known in sums[1:])]
        return sums

    for (begin, end), top in zip(itertools.pairwise(_CUTS), _TABLES, strict=False):
        low, high = subsets(range(begin, begin + 3)), subsets(range(begin + 3, end))
        for row, pair in enumerate(itertools.product(high, low), top):
            build.store(build.fadd(*pair), table.last_axis([U64(row)], PACK), align=8)


@lanewise
def _add_word(
    table: Array, word: Vec, totals: Array, pack: Vec, replicate: Vec
) -> None:
    """Look up each piece of a word, and add it to ``totals[pack, replicate]``."""
    build, parts = word.builder, []
    wide = build.zext(word.scalar, U64)
    for (begin, end), top in zip(itertools.pairwise(_CUTS), _TABLES, strict=False):
        piece = build.and_(build.lshr(wide, U64(begin)), U64(2 ** (end - begin) - 1))
        entry = table.last_axis([build.add(piece, U64(top))], PACK)
        parts.append(build.load(entry, align=8))
    own = totals.last_axis([pack.scalar, replicate.scalar], PACK)
    build.store(
        functools.reduce(build.fadd, parts, build.load(own, align=8)), own, align=8
    )


@kernel
def subset_sums(
    bits: np.ndarray, skipped: int, begin: int, end: int, columns: np.ndarray,
    words: np.ndarray, values: np.ndarray, table: np.ndarray, totals: np.ndarray,
) -> None:  # fmt: skip
    """Add the set bits' ``columns[column]`` to ``totals[pack, replicate, column in pack]``.

    The columns start after `skipped` words, and only their words from `begin` to `end` are
    added. For each, `table` gets the sums of all subsets of a few units, which every replicate
    then looks up. `words` is room for some words of all replicates, and `values` is scratch.
    """
    count, units = columns.shape
    for top in range(begin, end, words.shape[0]):
        size = min(words.shape[0], end - top)
        for g in range(bits.shape[0]):
            for k in range(size):
                store(load(bits, g, skipped + top + k), words, k, g)
        for own in range(totals.shape[0]):
            for k in range(size):
                for c in range(PACK):
                    column, start = own * PACK + c, (top + k) * WORD
                    known = min(WORD, units - start) if column < count else 0
                    for i in range(np.uint64(known)):
                        values[i, c] = columns[np.uint64(column), np.uint64(start) + i]
                    for j in range(known, WORD):
                        values[j, c] = 0.0
                _fill_tables(table, values)
                for g in range(bits.shape[0]):
                    for lane in range(LANES):
                        _add_word(
                            table, words[k, g, lane], totals, own, g * LANES + lane
                        )
