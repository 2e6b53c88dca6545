"""Random numbers that depend only on a key, a stream, a replicate and a position.

Each run of 128 positions is drawn by xoshiro128++ (Blackman and Vigna 2021). Its state starts
from the counter-based Philox4x32-10 (Salmon et al. 2011), whose counter is (run, stream,
replicate's low word, replicate's high word). Any run can be drawn without the others, and a
word costs a third of what Philox alone would.
"""

import numpy as np

from .elementary import box_muller
from .jit import kernel
from .lanes import lanewise
from .vector import F32, LANES, U32, Array, Vec

RUN = 128
_LOW = 0xFFFFFFFF


@lanewise
def _philox(key: Vec, stream: Vec, first: Vec, run: Vec) -> tuple[Vec, ...]:
    # Words sit in the low half of 64-bit lanes; what gathers above them is never read.
    replicate = first + first.like(list(range(LANES)))
    a, b, c, d = run, stream, replicate, replicate >> 32
    for step in range(10):
        left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a = (right >> 32) ^ b ^ (key + step * 0x9E3779B9)
        c = (left >> 32) ^ d ^ ((key >> 32) + step * 0xBB67AE85)
        b, d = right, left
    return tuple(word.to(U32) for word in (a, b, c, d))


def _rotate(word: Vec, places: int) -> Vec:
    return (word << places) | (word >> 32 - places)


@lanewise
def _advance(a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, ...]:
    c, d = c ^ a, d ^ b
    return a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)


@lanewise
def _put_word(a: Vec, d: Vec, out: Array, row: Vec) -> None:
    out[row,] = (_rotate(a + d, 7) + a).view(out.element)


@lanewise
def _make_normal(out: Array, first: Vec, second: Vec) -> None:
    if out.element == F32:
        out[first,], out[second,] = box_muller(
            out[first,].view(U32), out[second,].view(U32)
        )


@kernel
def noise(key: int, stream: int, first: int, start: int, out: np.ndarray) -> None:
    """Fill ``out[position, lane]`` with words if it is uint32, or normals if float32.

    Normals come in pairs, so for them both `start` and the length of `out` are even.
    """
    for top in range(-(start % RUN), out.shape[0], RUN):
        a, b, c, d = _philox(key, stream, first, (start + top) // RUN)
        for _ in range(top, 0):
            a, b, c, d = _advance(a, b, c, d)
        for i in range(max(top, 0), min(top + RUN, out.shape[0])):
            _put_word(a, d, out, i)
            a, b, c, d = _advance(a, b, c, d)
    # Two short loops overlap their iterations far better than one long one.
    for i in range(0, out.shape[0], 2):
        _make_normal(out, i, i + 1)
