"""The p-value as a function of zeta: a replicate per grid point, then smoothing."""

from dataclasses import dataclass

import numpy as np

from ..arguments import number
from ..engine.ranges import Engine
from ..errors import FRTError
from .confounding import TiltedTest, count_cells

_WIDEST = 0.99
# Grid cells to a bandwidth. Smoothing cell totals then differs from smoothing each
# replicate by far less than the Monte Carlo error.
_CELLS = 4
_PILOT = 32


@dataclass(frozen=True)
class Curves:
    """The smoothed p-values ``[outcome, direction, zeta]``, from `size` replicates each."""

    zeta: np.ndarray
    pvalues: np.ndarray
    bandwidth: float
    size: int


def _pilot(
    tests: list[TiltedTest], engine: Engine, units: int, first: int
) -> tuple[float, float]:
    """Climb a ladder of zetas; find where curves level off, and where they pass 1/2."""
    start = min(2 / np.sqrt(units), _WIDEST / 4)
    rungs = np.geomspace(start, _WIDEST, int(3 * np.log2(_WIDEST / start)) + 2)
    reach, steepest = 2 * start, 0.0
    ladders = [np.append(-rungs[::-1], rungs)] * len(tests)
    size = 2 * len(rungs) * _PILOT
    for extreme, defined, _ in count_cells(tests, engine, ladders, 0.0, size, first):
        p = extreme / np.maximum(defined, 1)
        sides = p[: len(rungs)][::-1], p[len(rungs) :]
        tops, middles = (
            [rungs[(s >= level).argmax()] for s in sides if s.max() >= level]
            for level in (0.9, 0.5)
        )
        reach = max(reach, *(tops or [_WIDEST]), *middles)
        steepest = max(steepest, min(middles, default=0.0))
    return min(1.1 * reach, _WIDEST), steepest


def _smooth(values: np.ndarray, weights: np.ndarray, cells: float) -> np.ndarray:
    """Apply Nadaraya-Watson, with an Epanechnikov kernel of half-width `cells`."""
    half = min(int(cells), len(values))
    kernel = 1 - (np.arange(-half, half + 1) / cells) ** 2
    top, bottom = (
        np.convolve(v, kernel)[half : half + len(v)]
        for v in (values * weights, weights)
    )
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)


def _curves(
    tests: list[TiltedTest],
    engine: Engine,
    centres: np.ndarray,
    cells: float,
    size: int,
) -> np.ndarray:
    def smooth(counts: np.ndarray, cells: float) -> np.ndarray:
        # Every cell weighs the same, however fine its grid, less its undefined share.
        extreme, defined, tried = counts
        return _smooth(
            extreme / np.maximum(defined, 1), defined / np.maximum(tried, 1), cells
        )

    width, used = centres[1] - centres[0], max(size // 4, len(centres))
    counts = count_cells(tests, engine, [centres] * len(tests), width, used)
    # The other three quarters refine the grid wherever the curve is not yet 0 or 1.
    roughs = [smooth(own, 3 * cells) for own in counts]
    actives = [(rough > 0) & (rough < 1) for rough in roughs]
    actives = [active | (not active.any()) for active in actives]
    finer = count_cells(
        tests, engine, [centres[a] for a in actives], width, size - used, used
    )
    for own, active, more in zip(counts, actives, finer, strict=True):
        own[:, active] += more
    return np.array([smooth(own, cells) for own in counts])


def estimate_curves(
    tests: list[list[TiltedTest]],
    engine: Engine,
    size: int,
    bounds: tuple[float, float] | None,
    bandwidth: float | None,
) -> Curves:
    """Estimate every curve, on one grid."""
    every = [test for outcome in tests for test in outcome]
    if bounds is None or bandwidth is None:
        units = every[0].evaluator.setting.replicates.sampler.units
        reach, steepest = _pilot(every, engine, units, first=2**40)
        bounds = bounds or (-reach, reach)
        # A curve rises over about (1 - zeta^2) / sqrt(n). At 0.4 of that, smoothing
        # moves it by at most 0.004; few replicates need a wider window.
        natural = 0.4 * max(1 - steepest**2, 0.15) / np.sqrt(units)
        span = bounds[1] - bounds[0]
        bandwidth = bandwidth or float(
            max(min(natural, span / 20), min(30 / size, 0.1) * span)
        )
    low, high = bounds
    steps = 2 * int(
        np.clip(_CELLS * (high - low) / bandwidth / 2, 10, max(size // 16, 10))
    )
    width = (high - low) / steps
    # The grid runs a bandwidth past each end, so that the window is never lopsided.
    pad = min(int(bandwidth / width), steps // 2)
    places = np.arange(-pad, steps + pad + 1)
    centres = (low + high) / 2 + (places - steps // 2) * width
    shown = (places >= 0) & (places <= steps)
    possible = shown | (np.abs(centres) < 1)
    engine.progress.expect(size)
    pvalues = _curves(every, engine, centres[possible], bandwidth / width, size)
    pvalues = pvalues[:, shown[possible]].reshape(len(tests), len(tests[0]), -1)
    zeta = centres[shown]
    zeta[[0, -1]] = low, high
    return Curves(zeta, pvalues, bandwidth, size)


def crossing(zeta: np.ndarray, p: np.ndarray, alpha: float) -> float:
    """Find the zeta nearest zero at which the curve of a rejection passes alpha, or NaN."""
    at_zero, found = np.interp(0.0, zeta, p), []
    for side in (-1, 1):
        beyond = side * zeta[::side] > 0
        x = np.append(0.0, zeta[::side][beyond])
        y = np.append(at_zero, p[::side][beyond])
        if (y[1:] > alpha).any():
            j = 1 + int((y[1:] > alpha).argmax())
            # A test that only just rejects may have a smoothed curve that starts above.
            share = (y[j] - alpha) / (y[j] - y[j - 1]) if y[j - 1] < alpha else 0.0
            found.append(float(x[j] - share * (x[j] - x[j - 1])))
    return min(found, key=abs, default=np.nan)


def checked_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    """Require a range of zeta that includes 0."""
    try:
        low, high = (number("bounds", end) for end in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (-1 <= low <= 0 <= high <= 1 and low < high):
        raise FRTError(
            "bounds= must be a pair (low, high) between -1 and 1 that includes 0, such "
            f"as (-0.3, 0.3), not {bounds!r}."
        )
    return low, high
