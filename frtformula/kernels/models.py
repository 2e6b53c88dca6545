"""Samplers that map a standard normal latent through a family's quantile function.

All take the same leading arguments. `out` gets a batch's groups from `group` on. `key`
is the seed's key, `stream` the stream of noise, `first` the batch's first replicate,
and `start` the tile's first unit.
`zeta` and `residual` tilt the latent, or are None. `z` holds the noise, as
``[stream, group, unit, lane]``: it is drawn if `fresh`, and else was left by an earlier
call; with a single group it is scratch space. Parameters cover the tile's rows, by row
or by row and replicate.
"""

from typing import Any

import numpy as np

from .elementary import exp, normal_tail
from .jit import kernel
from .lanes import at, broadcast, lanewise, load, store
from .random import RUN, noise
from .vector import F32, F64, LANES, U32, U64, Array, Vec


@lanewise
def _latent(normal: Array, zeta: Any, residual: Any, group: Vec, row: Vec) -> Vec:
    """Read the noise, tilted to ``zeta * r + sqrt(1 - zeta**2) * noise`` if asked.

    `zeta` has shape (2, groups, LANES): zeta, then the square root.
    """
    if zeta is None:
        return normal[row,]
    strength, rest = (zeta[Vec.broadcast(row.builder, U64(j)), group] for j in (0, 1))
    return strength * at(residual, group, row).to(F32) + rest * normal[row,]


# A quantile table counts ranks from the nearer end, in cells that widen as floating
# point does: one residual each up to rank 2 * _FINE, then a 1 / _FINE share of the rank.
# The tails stay exact, and the table stays in the cache for any number of rows.
_FINE = 1024


def quantile_table(residuals: np.ndarray) -> np.ndarray:
    """Lay residuals out for `continuous`: each cell's mean, at the low and high end."""
    ordered, half = np.sort(residuals), len(residuals) // 2 + 1
    wide = _FINE + np.arange(_FINE) << np.arange(int(half).bit_length())[:, None]
    starts = np.append(np.arange(_FINE), wide)
    starts = starts[starts < half]
    ends = np.column_stack([ordered[:half], ordered[::-1][:half]])
    means = np.add.reduceat(ends, starts) / np.diff(starts, append=half)[:, None]
    # One more cell catches a median that rounding has pushed past the middle.
    return np.append(means, means[-1]).astype(np.float32)


def _place(rank: Vec, is_high: Vec) -> Vec:
    """Find the place in a `quantile_table` of a rank from the low or the high end."""
    cell = (rank < _FINE).where(rank.to(U32), (rank.view(U32) >> 13) - 136 * _FINE)
    return (cell << 1) + is_high.to(U32)


@lanewise
def _cell(z: Vec, size: Vec) -> Vec:
    """Find the place of rank floor(size * Phi(z))."""
    return _place(normal_tail(z) * size.to(F32), z > 0)


@lanewise
def _any_cell(word: Vec, size: Vec) -> Vec:
    """Find the place of a uniform rank: the lowest bit picks the end."""
    rank = ((word >> 1).to(U64) * size.to(U32).to(U64)) >> 32
    return _place(rank.to(U32).to(F32), word & 1)


@lanewise
def _amount(location: Vec, sd: Vec, error: Vec, logged: Vec | None) -> Vec:
    if logged is None:
        return location + sd * error.to(F64)
    return location * exp(sd.to(F32) * error)


@lanewise
def _above(z: Vec, cut: Vec, yes: Vec, no: Vec) -> Vec:
    return (z > cut).where(yes, no)


@kernel
def latents(
    group: int, out: np.ndarray, key: int, stream: int, first: int, start: int,
    zeta: Any, residual: Any, z: np.ndarray, fresh: bool,
) -> None:  # fmt: skip
    """Draw the latent itself."""
    for g in range(group, group + out.shape[0]):
        normal = z[0, g % z.shape[1]]
        if fresh:
            noise(key, stream, first + g * LANES, start, normal)
        for i in range(out.shape[1]):
            store(_latent(normal, zeta, residual, g, i), out, g - group, i)


@kernel
def continuous(
    group: int, out: np.ndarray, key: int, stream: int, first: int, start: int,
    zeta: Any, residual: Any, z: np.ndarray, fresh: bool,
    location: np.ndarray, sd: np.ndarray, table: Any, size: int, logged: Any,
    hurdle: Any, zero_cut: Any, cells: np.ndarray, residuals: np.ndarray,
) -> None:  # fmt: skip
    """Draw ``location + sd * e``, or ``location * exp(sd * e)`` if `logged` is given.

    The error e is the latent, or its quantile among the `size` residuals in `table`.
    With a `hurdle`, the draw is zero unless a second latent is above the hurdle. Untilted,
    a random word need only be above `zero_cut`. `cells` and `residuals` are scratch space.
    """
    for g in range(group, group + out.shape[0]):
        own = g % z.shape[1]
        for j in range(z.shape[0] if fresh else 0):
            noise(key, stream + j, first + g * LANES, start, z[j, own])
        normal, other = z[0, own], z[-1, own]
        if table is not None:
            # Scalar look-ups beat a vector gather, given a pass of their own.
            for i in range(out.shape[1]):
                value = _latent(normal, zeta, residual, g, i)
                store(_cell(value, size), cells, i)
            for i in range(out.shape[1]):
                for lane in range(LANES):
                    residuals[i, lane] = table[cells[i, lane]]
        if zero_cut is not None:
            noise(key, stream + 1, first + g * LANES, start, cells)
        for i in range(out.shape[1]):
            value = _latent(normal, zeta, residual, g, i)
            error = value if table is None else load(residuals, i)
            w = _amount(at(location, g, i), at(sd, g, i), error, logged)
            if hurdle is not None:
                w = _above(
                    _latent(other, zeta, residual, g, i), at(hurdle, g, i), w, 0.0
                )
            if zero_cut is not None:
                w = _above(load(cells, i), load(zero_cut, i), w, 0.0)
            store(w, out, g - group, i)


@kernel
def resampled(
    group: int, out: np.ndarray, key: int, stream: int, first: int, start: int,
    location: np.ndarray, sd: np.ndarray, table: np.ndarray, size: int, logged: Any,
    zero_cut: Any, cells: np.ndarray, residuals: np.ndarray,
) -> None:  # fmt: skip
    """Draw from the law of an untilted `continuous` with a `table`.

    With nothing to tilt, a random word picks the residual, and no normal is needed.
    """
    for g in range(group, group + out.shape[0]):
        noise(key, stream, first + g * LANES, start, cells)
        for i in range(out.shape[1]):
            store(_any_cell(load(cells, i), size), cells, i)
        for i in range(out.shape[1]):
            for lane in range(LANES):
                residuals[i, lane] = table[cells[i, lane]]
        if zero_cut is not None:
            noise(key, stream + 1, first + g * LANES, start, cells)
        for i in range(out.shape[1]):
            w = _amount(at(location, g, i), at(sd, g, i), load(residuals, i), logged)
            if zero_cut is not None:
                w = _above(load(cells, i), load(zero_cut, i), w, 0.0)
            store(w, out, g - group, i)


@kernel
def categories(
    group: int, out: np.ndarray, key: int, stream: int, first: int, start: int,
    zeta: Any, residual: Any, z: np.ndarray, fresh: bool,
    cuts: np.ndarray,
) -> None:  # fmt: skip
    """Count how many of the `cuts` (its first axis) lie below the latent."""
    for g in range(group, group + out.shape[0]):
        normal = z[0, g % z.shape[1]]
        if fresh:
            noise(key, stream, first + g * LANES, start, normal)
        for k in range(cuts.shape[0]):
            cut = cuts[k]
            for i in range(out.shape[1]):
                value = _latent(normal, zeta, residual, g, i)
                code = load(out, g - group, i) if k else broadcast(0.0)
                store(_above(value, at(cut, g, i), code + 1.0, code), out, g - group, i)


@lanewise
def _uniform(z: Vec) -> Vec:
    tail = normal_tail(z).to(F64)
    tail = (tail < 1e-9).where(tail.like(1e-9), tail)  # Clear of the sum's rounding.
    return (z > 0).where(1 - tail, tail)


@lanewise
def _any_above(left: Vec, right: Vec) -> Any:
    return (left > right).any()


@kernel
def counts(
    group: int, out: np.ndarray, key: int, stream: int, first: int, start: int,
    zeta: Any, residual: Any, z: np.ndarray, fresh: bool,
    lowest: np.ndarray, mass: np.ndarray, base: np.ndarray, slope: np.ndarray,
) -> None:  # fmt: skip
    """Invert a law with P(lowest) = mass and P(k+1) = P(k) (base + slope k) / (k+1).

    The Poisson and the negative binomial both have this form.
    """
    for g in range(group, group + out.shape[0]):
        normal = z[0, g % z.shape[1]]
        if fresh:
            noise(key, stream, first + g * LANES, start, normal)
        for i in range(out.shape[1]):
            left = _uniform(_latent(normal, zeta, residual, g, i))
            k, term = at(lowest, g, i), at(mass, g, i)
            a, b = at(base, g, i), at(slope, g, i)
            count = k
            while _any_above(left, term):
                k += 1.0
                count = _above(left, term, k, count)
                # A lane whose terms have vanished can go no further.
                left = _above(term, 1e-300, left - term, 0.0)
                term *= (a + b * (k - 1.0)) / k
            store(count, out, g - group, i)


@lanewise
def _moved(base: Vec, change: Vec, logged: Vec | None) -> Vec:
    return base + change if logged is None else base * exp(change.to(F32))


@kernel
def predictors(
    base: np.ndarray, basis: np.ndarray, level: np.ndarray, coordinates: np.ndarray,
    effects: np.ndarray, logged: Any, out: np.ndarray,
) -> None:  # fmt: skip
    """Add ``basis @ coordinates[group] + effects[group, level]`` to `base`, or to its log."""
    for g in range(out.shape[0]):
        for i in range(out.shape[1]):
            change = load(effects, g, level[i])
            for k in range(basis.shape[1]):
                change += load(coordinates, g, k) * load(basis, i, k)
            store(_moved(load(base, i), change, logged), out, g, i)


@lanewise
def _coin(ones: Vec, word: Vec, predictor: Vec, is_logit: Vec | None, bit: Vec) -> Vec:
    """Set a `bit` with the probability that the link gives, drawing its smaller tail."""
    size = (predictor.view(U32) & 0x7FFFFFFF).view(F32)
    tail = normal_tail(size) if is_logit is None else (1 / (1 + exp(size))).to(F32)
    is_rare = (word >> 1).to(F32) + 0.5 < tail * 2.0**31
    return ones | (is_rare ^ (predictor > 0)).where(bit.to(U32), 0)


@kernel
def posterior_bits(
    key: int, stream: int, first: int, base: np.ndarray, basis: np.ndarray,
    level: np.ndarray, coordinates: np.ndarray, effects: np.ndarray, is_logit: Any,
    words: np.ndarray, values: np.ndarray, bits: np.ndarray,
) -> None:  # fmt: skip
    """Draw a probit's or a logit's bits, about single-precision `predictors`.

    `words` and `values` are room for a run of units.
    """
    for g in range(bits.shape[0]):
        for top in range(0, len(base), RUN):
            size = min(RUN, len(base) - top)
            noise(key, stream, first + g * LANES, top, words[:size])
            for i in range(size):
                value = load(effects, g, level[top + i]) + load(base, top + i)
                for k in range(basis.shape[1]):
                    value += load(coordinates, g, k) * load(basis, top + i, k)
                store(value, values, i)
            for start in range(0, size, 32):
                ones = broadcast(np.uint32(0))
                for i in range(start, min(start + 32, size)):
                    ones = _coin(
                        ones, load(words, i), load(values, i), is_logit, 1 << i % 32
                    )
                store(ones, bits, g, (top + start) // 32)
