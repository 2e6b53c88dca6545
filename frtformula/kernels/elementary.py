"""Branch-free elementary functions on lanes, good to single precision unless they say more."""

import math

from .vector import F32, F64, U32, U64, Vec

_LN2 = math.log(2)


def log(x: Vec) -> Vec:
    """Take the logarithm of positive single-precision numbers."""
    # x = 2^k m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
    root_half = 0x3F3504F3
    bits = x.view(U32) + (0x3F800000 - root_half)
    k = (bits >> 23).to(F32) - 127
    m = ((bits & 0x007FFFFF) + root_half).view(F32)
    s = (m - 1) / (m + 1)
    return k * _LN2 + s * (s * s).polynomial([2 / j for j in (1, 3, 5, 7, 9)])


def _split_exp(x: Vec) -> tuple[Vec, Vec]:
    """Write exp(x) as 2^k (1 + f); return k, in two's complement, and f."""
    rounder = 1.5 * 2**23  # Adding it leaves the nearest integer in the low bits.
    shifted = x * (1 / _LN2) + rounder
    k = shifted - rounder
    short_ln2 = 355 / 512  # Few bits, so that its product with k is exact.
    r = (x - k * short_ln2) - k * (_LN2 - short_ln2)
    f = r * r.polynomial([1 / math.factorial(j) for j in range(1, 8)])
    return shifted.view(U32) - 0x4B400000, f


def exp(x: Vec) -> Vec:
    """Exponentiate single precision into double, which keeps exp(1e-12) off 1."""
    x = (x > 700).where(x.like(700), x)
    x = (x < -700).where(x.like(-700), x)
    k, f = _split_exp(x)
    power = ((k + 1023).to(U64) << 52).view(F64)
    return power * f.to(F64) + power


def exact_exp(x: Vec) -> Vec:
    """Exponentiate in double precision."""
    x = (x > 700).where(x.like(700), x)
    x = (x < -700).where(x.like(-700), x)
    rounder, short_ln2 = 1.5 * 2**52, 744261117 / 2**30
    shifted = x * (1 / _LN2) + rounder
    k = shifted - rounder
    r = (x - k * short_ln2) - k * 8.893134238886677e-10  # The rest of log 2.
    power = ((shifted.view(U64) + 1023) << 52).view(F64)
    return power * r.polynomial([1 / math.factorial(j) for j in range(13)])


def normal_tail(z: Vec) -> Vec:
    """Find P(Z > |z|), by Abramowitz and Stegun's 26.2.17 (error under 7.5e-8)."""
    size = (z.view(U32) & 0x7FFFFFFF).view(F32)
    size = (size > 12).where(size.like(12), size)
    k, f = _split_exp(size * size * -0.5)
    density = ((k + 127) << 23).view(F32) * (f + 1) * (1 / math.sqrt(2 * math.pi))
    series = [0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429]
    return density * (1 / (1 + size * 0.2316419)).polynomial(series)


def box_muller(first: Vec, second: Vec) -> tuple[Vec, Vec]:
    """Turn two 32-bit words into two independent standard normals."""
    radius = (log((first.to(F32) + 0.5) * 2.0**-32) * -2).sqrt()
    # The top 23 bits give an angle within a quarter turn, the lowest two the quarter.
    angle = ((second >> 9).to(F32) - (2**22 - 0.5)) * (math.pi / 2**24)
    square = angle * angle
    taylor = [(-1) ** (j // 2) / math.factorial(j) for j in range(10)]
    along = radius * square.polynomial(taylor[0::2])
    across = radius * angle * square.polynomial(taylor[1::2])
    along = (along.view(U32) ^ (second << 31)).view(F32)
    swap = (second & 2) > 0
    return swap.where(across, along), swap.where(along, across)
