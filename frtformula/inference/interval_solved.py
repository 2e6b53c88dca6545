"""Confidence sets in closed form, where a replicate is extreme on the sign of a quadratic."""

from dataclasses import dataclass

import numpy as np

from ..engine.counting import pvalue
from ..engine.ranges import Engine
from ..estimators.choose import least_squares
from ..linear.span import norms
from ..sampling.batch import Draws
from ..statistics.linear import Linear, ResidualPath
from .interval_searched import Pieces


@dataclass(frozen=True)
class _Steps:
    """A step function of s: `base` at -inf, up at each `rise`, down past each `fall`.

    `rises` and `falls` have a row of places and, with unequal weights, one of sizes.
    """

    base: float
    total: float
    rises: np.ndarray
    falls: np.ndarray


def _steps(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, masses: np.ndarray | None, tiny: float
) -> _Steps:
    """Add up the indicators of ``a s^2 + b s + c >= 0``."""
    defined = ~np.isnan(c)
    # A replicate that repeats the observed assignment leaves only rounding.
    level = (np.abs(a) < tiny) & (np.abs(b) < tiny)
    a = np.where(np.abs(a) < tiny, 0.0, a)
    discriminant = b * b - 4 * a * c
    crosses = (discriminant >= 0) & ~level
    with np.errstate(divide="ignore", invalid="ignore"):
        half = -0.5 * (b + np.copysign(np.sqrt(discriminant), b))
        far, near = half / a, np.where(half == 0, 0.0, c / half)
    # The slope at `near` has the sign of b, and at `far` the other sign.
    upward = ~np.signbit(b)
    rises, falls = np.where(upward, near, far), np.where(upward, far, near)
    from_left = np.where(level, c > -tiny, (a > 0) | ((a == 0) & ~upward)) & defined

    def steps(places: np.ndarray, outward: float) -> np.ndarray:
        keep = crosses & np.isfinite(places)
        places = places[keep]
        places += outward * 1e-12 * (1 + np.abs(places))  # Ties count as extreme.
        return places[None] if masses is None else np.array([places, masses[keep]])

    base, total = (
        np.count_nonzero(mask) if masses is None else (mask * masses).sum()
        for mask in (from_left, defined)
    )
    return _Steps(float(base), float(total), steps(rises, -1), steps(falls, 1))


def solve(evaluator: Linear, alpha: float, engine: Engine) -> list[Pieces]:
    """Get every tau from one pass: the dose's residual is one more column of R."""
    setting, count = evaluator.setting, len(evaluator.observed)
    plain = least_squares(
        setting.select(range(count), 0.0) if setting.fit.null.any() else setting
    )
    fit = plain.fit
    residuals, shapes, units = [], [], []
    doses: dict[int, tuple[int, np.ndarray]] = {}
    for k in range(count):
        residual, dose = plain.residuals(k), fit.dose_residual(k)[:, 0]
        length, size = norms(np.column_stack([residual, dose]))
        is_perfect = length < 1e-13 if k in fit.dose_residuals else fit.rest[k] == 0
        residuals.append(0 * residual if is_perfect else residual / length)
        column, v = doses.setdefault(
            id(fit.doses[k]), (count + len(doses), dose / size)
        )
        rho, kappa = 1.0, 0.0
        if k in fit.dose_residuals:
            rho, kappa = fit.u[:, 0] @ v, residuals[k] @ v
        shapes.append((column, float(not is_perfect), rho, kappa))
        units.append((1.0 if is_perfect else length) * fit.y_norm[k] / size)
    # The projection's columns are each outcome's e, and then the doses' v.
    projection = setting.projection(
        np.array([*residuals, *(v for _, v in doses.values())]).T
    )

    def boundaries(draws: Draws) -> list[_Steps]:
        fits, out = projection.fits(draws), []
        masses, z = setting.replicates.masses(draws.first, draws.size), fits.z[0]
        for k, (column, *shape) in enumerate(shapes):
            line = ResidualPath(z[k], z[column], fits.factor[0, 0] ** 2, *shape)
            a, b, c = evaluator.boundary(line) or ()
            out.append(_steps(a, b, c, masses, 100 * setting.fit.w_delta))
        return out

    parts, sets = list(engine.run(boundaries, setting.key, setting.size)), []
    for k, (estimate, unit) in enumerate(zip(plain.excess[0], units, strict=True)):
        pieces = _above([part[k] for part in parts], alpha, setting.exact)[::-1]
        sets.append([(estimate - hi * unit, estimate - lo * unit) for lo, hi in pieces])
    return sets


def _sorted(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Sort the places; give them with the running total of the steps before each."""
    steps = np.concatenate(parts, axis=1)
    if len(steps) == 1:
        steps.sort()
        return steps[0], np.arange(steps.shape[1] + 1)
    places, sizes = steps[:, np.argsort(steps[0])]
    return places, np.append(0.0, np.cumsum(sizes))


def _above(parts: list[_Steps], alpha: float, exact: bool) -> Pieces:
    """Find where the p-value, a step function, is above alpha."""
    base, total = sum(part.base for part in parts), sum(part.total for part in parts)
    rises, risen = _sorted([part.rises for part in parts])
    falls, fallen = _sorted([part.falls for part in parts])

    def crossings(height: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (pvalue(height, total, exact) > alpha) & ~(
            pvalue(other, total, exact) > alpha
        )

    level = base - fallen[np.searchsorted(falls, rises, "left")]
    starts = rises[crossings(level + risen[1:], level + risen[:-1])].tolist()
    level = base + risen[np.searchsorted(rises, falls, "right")]
    ends = falls[crossings(level - fallen[:-1], level - fallen[1:])].tolist()
    if pvalue(base, total, exact) > alpha:
        starts.insert(0, -np.inf)
    return list(zip(starts, [*ends, np.inf], strict=False))
