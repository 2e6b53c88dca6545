"""Confidence sets for a constant effect, by inverting the test on its own replicates."""

from dataclasses import dataclass

import numpy as np

from ..engine.counting import count, pvalue
from ..engine.ranges import Engine
from ..estimators.choose import least_squares
from ..linear.span import norms
from ..sampling.batch import Draws
from ..statistics.base import Evaluator, Statistic
from ..statistics.linear import Linear, ResidualPath

Pieces = list[tuple[float, float]]


def confidence_sets(
    statistic: Statistic, evaluator: Evaluator, alpha: float, engine: Engine
) -> list[Pieces]:
    """Find the effects with p > alpha, as ordered intervals, for each outcome."""
    fit, one = evaluator.setting.fit, np.ones(1)
    is_simple = fit.whole.terms == 1 and np.isfinite(evaluator.estimator.excess).all()
    if (
        is_simple
        and isinstance(evaluator, Linear)
        and evaluator.boundary(ResidualPath(one, one, one))
    ):
        return _solve(evaluator, alpha, engine)
    return [
        _search(statistic, evaluator, k, alpha, engine) for k in range(len(fit.flat))
    ]


def outer_ends(pieces: Pieces) -> tuple[float, float]:
    """Give the ends of a confidence set, or NaN if it is empty."""
    return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)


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


def _solve(evaluator: Linear, alpha: float, engine: Engine) -> list[Pieces]:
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


def _search(
    statistic: Statistic,
    evaluator: Evaluator,
    outcome: int,
    alpha: float,
    engine: Engine,
) -> Pieces:
    """Scan effects out to a million standard errors, then close in on each edge."""
    setting, fit = evaluator.setting, evaluator.setting.fit
    estimate = evaluator.estimator.estimates[0, outcome]
    unit = (
        least_squares(setting).classical_std_errors[0, outcome] or abs(estimate) or 1.0
    )
    if np.isnan(estimate):  # The instrument does not move the dose at all.
        estimate, unit = 0.0, fit.y_norm[outcome] / norms(fit.dose_residual(outcome))[0]

    def accepted(steps: np.ndarray) -> np.ndarray:
        answers = []
        for some in np.array_split(steps, -(-steps.size * len(fit.w) // 2**23)):
            shifted = setting.select([outcome] * len(some), estimate + unit * some)
            tally = count(statistic._prepare(shifted), engine).tally
            answers.append(tally.pvalues > alpha)
        return np.concatenate(answers)

    reach = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, *np.geomspace(3, 80, 13), 1e3, 1e6])
    grid = np.concatenate([-reach[::-1], [0.0], reach])
    if not (inside := accepted(grid)).any():
        # Outliers can pull the estimate, and swell its error, far from a rank's set.
        around = _around_median_slope(fit.w[:, 0], fit.unshifted[:, outcome], reach)
        grid = np.union1d(grid, (around - estimate) / unit)
        inside = accepted(grid)
    edges = np.flatnonzero(np.diff(inside))
    good = np.where(inside[edges], grid[edges], grid[edges + 1])
    bad = np.where(inside[edges], grid[edges + 1], grid[edges])
    shares = np.array([0.5]) if evaluator.slow else np.arange(1, 4) / 4
    for _ in range(60):
        scale = min(1.0, float(np.ptp(good))) if len(good) > 1 else 1.0
        if (np.abs(bad - good) <= 1e-5 * max(scale, 1e-7) + 1e-12 * np.abs(good)).all():
            break
        points = np.column_stack(
            [good, good[:, None] + np.outer(bad - good, shares), bad]
        )
        answers = accepted(points[:, 1:-1].ravel()).reshape(len(edges), -1)
        last = np.where(answers, np.arange(1, len(shares) + 1), 0).max(axis=1)
        good, bad = (points[np.arange(len(edges)), last + j] for j in (0, 1))
    ends = (estimate + unit * good).tolist()
    if inside[0]:
        ends.insert(0, -np.inf)
    if inside[-1]:
        ends.append(np.inf)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _around_median_slope(w: np.ndarray, y: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Give a second grid of effects, about a slope that resists outliers."""
    pairs = np.random.default_rng(0).integers(len(w), size=(2, 20_000))
    run = w[pairs[0]] - w[pairs[1]]
    slopes = (y[pairs[0]] - y[pairs[1]])[run != 0] / run[run != 0]
    if not len(slopes):
        return slopes
    low, middle, high = np.quantile(slopes, [0.25, 0.5, 0.75])
    steps = np.concatenate([-reach, [0.0], reach]) * (high - low) / np.sqrt(len(w))
    return middle + steps
