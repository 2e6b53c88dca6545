"""Samplers that rearrange observed codes within blocks.

Units are in block order: `bounds` holds each block's first unit, then their number.
An index below m is ``word * m >> 32``, whose probabilities are right to 2**-32.
"""

import numpy as np

from .bits import PACK
from .jit import kernel
from .lanes import broadcast, lanewise, load, store
from .random import noise
from .vector import F64, LANES, U64, Array, Vec


@lanewise
def _is_drawn(word: Vec, places: Vec, wanted: Vec) -> Vec:
    """Give 1 with probability wanted / places, else 0."""
    index = (word.to(U64) * (places & 0xFFFFFFFF)) >> 32
    return (index < wanted).to(U64)


@lanewise
def _as_float(flag: Vec) -> Vec:
    return (flag > 0).where(flag.to(F64).like(1.0), 0.0)


@kernel
def select(
    group: int, out: np.ndarray, key: int, stream: int, first: int, start: int,
    places: np.ndarray, block: np.ndarray, totals: np.ndarray,
    state: np.ndarray, words: np.ndarray,
) -> None:  # fmt: skip
    """Assign a few distinct codes in one sweep, by selection sampling.

    ``places[i]`` counts the units from i to the end of its block; ``block[i]`` is
    the block that starts at i, or -1; ``totals[b, k]`` counts block b's codes above
    k. `state` carries what is left of those counts from one tile to the next.
    """
    for g in range(group, group + out.shape[0]):
        noise(key, stream, first + g * LANES, start, words)
        for k in range(totals.shape[1]):
            wanted = load(state, g, k)
            for i in range(out.shape[1]):
                if block[i] >= 0:
                    wanted = broadcast(totals[block[i], k])
                drawn = _is_drawn(load(words, i), places[i], wanted)
                wanted -= drawn
                code = _as_float(drawn)
                code = code + load(out, g - group, i) if k else code
                store(code, out, g - group, i)
            store(wanted, state, g, k)


@kernel
def shuffle(
    key: int, stream: int, first: int, pool: np.ndarray, bounds: np.ndarray,
    words: np.ndarray, flat: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Permute any values into ``out[replicate]``, by the inside-out Fisher-Yates shuffle.

    One replicate is finished before the next, so that it stays in the cache. Its random
    `words` therefore fill all lanes; `flat` is the same memory.
    """
    step = flat.shape[0]
    for replicate in range(out.shape[0]):
        own, b = out[replicate], 0
        for start in range(0, pool.shape[0], step):
            noise(key, stream, (first + replicate) * LANES, start // LANES, words)
            top, stop = start, min(start + step, pool.shape[0])
            while top < stop:
                b += top == bounds[b + 1]
                base, end = np.uint64(bounds[b]), min(stop, bounds[b + 1])
                for i in range(np.uint64(top), np.uint64(end)):
                    places = i - base + np.uint64(1)
                    j = base + (flat[i - np.uint64(start)] * places >> np.uint64(32))
                    own[i] = own[j]
                    own[j] = pool[i]
                top = end


@kernel
def transpose(group: int, out: np.ndarray, start: int, rows: np.ndarray) -> None:
    """Write ``rows[replicate, start:]`` as a tile, from `group` on."""
    for g in range(out.shape[0]):
        for top in range(0, out.shape[1], 64):
            for lane in range(LANES):
                own = rows[(group + g) * LANES + lane]
                for i in range(np.uint64(top), np.uint64(min(top + 64, out.shape[1]))):
                    out[g, i, lane] = own[np.uint64(start) + i]


@kernel
def unrank(
    first: int, codes: np.ndarray, bounds: np.ndarray, cells: np.ndarray,
    arrangements: np.ndarray, left: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """List distinct arrangements from number `first` on, wrapping round at the end.

    `codes` is sorted within blocks, and `cells` bounds its runs of one code in one
    block. Block b has ``arrangements[b]`` arrangements. `left` is scratch, by cell.
    """
    for replicate in range(out.shape[0] * LANES):
        number, end = first + replicate, 0
        for b in range(arrangements.shape[0]):
            total, stop, begin = arrangements[b], bounds[b + 1], end
            while cells[end] < stop:
                left[end] = cells[end + 1] - cells[end]
                end += 1
            number, rank = divmod(number, total)
            for i in range(bounds[b], stop):
                # Each code that is left heads its share of the enumeration.
                for cell in range(begin, end):
                    share = total * left[cell] // (stop - i)
                    if rank < share:
                        out[replicate // LANES, i, replicate % LANES] = codes[
                            cells[cell]
                        ]
                        total = share
                        left[cell] -= 1
                        break
                    rank -= share


@kernel
def look_up(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Replace each code by its row of `table`, one column to a tile of `out`."""
    for j in range(table.shape[1]):
        for g in range(codes.shape[0]):
            for i in range(codes.shape[1]):
                for lane in range(LANES):
                    out[j, g, i, lane] = table[np.uint32(codes[g, i, lane]), j]


@kernel
def look_up_rows(
    codes: np.ndarray,
    unit: np.ndarray,
    cell: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ``table[cell[i], code, term]`` for each row i, whose code is its `unit`'s."""
    for j in range(table.shape[2]):
        for g in range(codes.shape[0]):
            for i in range(cell.shape[0]):
                own, drawn = table[cell[i]], codes[g, unit[i]]
                for lane in range(LANES):
                    out[j, g, i, lane] = own[np.uint32(drawn[lane]), j]


@lanewise
def _add_entry(table: Array, unit: Vec, code: Vec, out: Array, replicate: Vec) -> None:
    build, total = unit.builder, out.last_axis([replicate.scalar], PACK)
    entry = build.load(table.last_axis([unit.scalar, code.scalar], PACK), align=8)
    build.store(build.fadd(build.load(total, align=8), entry), total, align=8)


@kernel
def add_by_code(
    codes: np.ndarray, start: int, table: np.ndarray, out: np.ndarray
) -> None:
    """Add ``table[start + i, code]``, for each unit i of a tile, to ``out[replicate]``.

    The last axis of both has PACK columns.
    """
    for g in range(codes.shape[0]):
        for i in range(codes.shape[1]):
            for lane in range(LANES):
                code = np.int64(codes[g, i, lane])
                _add_entry(table, start + i, code, out, g * LANES + lane)
