"""Two arms as bits: draw 32 units from a word, and add them up 8 at a time.

`bits` is ``[group, word, lane]``, and unit i is bit ``i % 32`` of word ``i // 32``.
"""

from typing import Any

import numpy as np

from .jit import kernel
from .lanes import broadcast, lanewise, load, store
from .random import noise
from .vector import F64, LANES, U32, U64, Array, Vec

WORD = 32
# Columns that are added at once: one AVX2 register. Words that are drawn at once.
PACK, STRIP = 4, 8


@lanewise
def _settle(
    bits: Array, undecided: Array, words: Array, plane: Vec, g: Vec, row: Vec, i: Vec
) -> None:
    """Compare one more binary digit of each unit's uniform with that of its probability."""
    still, digit, own = undecided[i,], words[i,], plane.to(U32)
    bits[g, row] = bits[g, row] | (still & own & ~digit)
    undecided[i,] = still & ~(own ^ digit)


@lanewise
def _any_set(words: Vec) -> Any:
    return (words > 0).any()


@kernel
def bernoulli_bits(
    key: int, stream: int, first: int, planes: np.ndarray, certain: np.ndarray,
    words: np.ndarray, undecided: np.ndarray, bits: np.ndarray,
) -> None:  # fmt: skip
    """Set each bit with the probability whose k-th binary digits are in ``planes[k, word]``.

    A uniform's digits are drawn only until they differ from the probability's, so a fair coin
    takes one random bit, and any other about a dozen. `certain` has the probabilities of 1.
    """
    for g in range(bits.shape[0]):
        for top in range(0, bits.shape[1], STRIP):
            for i in range(STRIP):
                store(broadcast(certain[top + i]), bits, g, top + i)
                store(broadcast(np.uint32(0xFFFFFFFF)), undecided, i)
            for k in range(planes.shape[0]):
                noise(key, stream + k, first + g * LANES, top, words)
                is_open = False
                for i in range(STRIP):
                    _settle(bits, undecided, words, planes[k, top + i], g, top + i, i)
                    is_open |= _any_set(load(undecided, i))
                if not is_open:
                    break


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
            probed = 0
            is_open = True
            while is_open:
                noise(key, stream + b, first + g * LANES, probed, words)
                probed, is_open = probed + words.shape[0], False
                for lane in range(LANES):
                    total = totals[b, min(g * LANES + lane, totals.shape[1] - 1)]
                    excess = np.int64(counts[0, lane]) - total
                    left, wrong = abs(excess), np.uint64(excess > 0)
                    for t in range(words.shape[0] if left else 0):
                        unit = base + (words[t, lane] * size >> np.uint64(32))
                        word, bit = unit >> np.uint64(5), unit & np.uint64(31)
                        own = np.uint64(bits[g, word, lane])
                        flips = ~(own >> bit ^ wrong) & np.uint64(left > 0)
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
def unpack(group: int, out: np.ndarray, start: int, bits: np.ndarray) -> None:
    """Write the units from `start` on as a tile of 0 and 1, from `group` on."""
    for g in range(out.shape[0]):
        for i in range(out.shape[1]):
            unit = start + i
            store(bit_at(load(bits, group + g, unit >> 5), unit & 31), out, g, i)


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
def _extend(
    table: Array, byte: Vec, known: Vec, size: Vec, values: Array, row: Vec
) -> None:
    """Write ``table[byte, size + known] = table[byte, known] + values[row]``."""
    build, place = byte.builder, byte.builder.add(size.scalar, known.scalar)
    old = build.load(table.last_axis([byte.scalar, known.scalar], PACK), align=8)
    new = build.fadd(old, build.load(values.last_axis([row.scalar], PACK), align=8))
    build.store(new, table.last_axis([byte.scalar, place], PACK), align=8)


@lanewise
def _add_word(table: Array, word: Vec, totals: Array, replicate: Vec) -> None:
    """Add ``table[j, byte j of word]``, for its four bytes, to ``totals[replicate]``."""
    build, parts = word.builder, []
    wide = build.zext(word.scalar, U64)
    for j in range(4):
        byte = build.and_(build.lshr(wide, U64(8 * j)), U64(255))
        entry = build.add(byte, U64(256 * j))
        parts.append(build.load(table.last_axis([entry], PACK), align=8))
    own = totals.last_axis([replicate.scalar], PACK)
    total = build.fadd(build.fadd(*parts[:2]), build.fadd(*parts[2:]))
    build.store(build.fadd(build.load(own, align=8), total), own, align=8)


@kernel
def subset_sums(
    bits: np.ndarray, columns: np.ndarray, values: np.ndarray, table: np.ndarray,
    flat: np.ndarray, totals: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Write ``out[column, replicate]``: the sum of ``columns[column]`` over the set bits.

    For each byte of units, `table` gets the sums of all 256 subsets, which every
    replicate then looks up. `flat` is the same memory; `values` and `totals` are scratch.
    """
    count, units = columns.shape
    for column in range(0, count, PACK):
        width = min(PACK, count - column)
        for replicate in range(totals.shape[0]):
            for c in range(PACK):
                totals[replicate, c] = 0.0
        for word in range(-(-units // WORD)):
            for c in range(PACK):
                for i in range(WORD):
                    unit = word * WORD + i
                    values[i, c] = (
                        columns[column + c, unit] if c < width and unit < units else 0.0
                    )
            for byte in range(4):
                for c in range(PACK):
                    table[byte, 0, c] = 0.0
                for bit in range(8):
                    for known in range(1 << bit):
                        _extend(table, byte, known, 1 << bit, values, 8 * byte + bit)
            for g in range(bits.shape[0]):
                for lane in range(LANES):
                    _add_word(flat, bits[g, word, lane], totals, g * LANES + lane)
        for c in range(width):
            for replicate in range(totals.shape[0]):
                out[column + c, replicate] = totals[replicate, c]
