"""Confidence sets for an effect, by inverting the test on its own replicates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..engine.counting import KEPT, POLYNOMIALS, CountedScores, count, pvalue
from ..engine.ranges import Engine, cost
from ..estimators.average import AverageEffect
from ..estimators.choose import least_squares
from ..sampling.batch import Draws
from ..setting import Setting
from ..statistics.base import Evaluator, Statistic
from ..statistics.linear import Linear, ResidualPath
from ..statistics.polynomials import Polynomial
from ..statistics.studentised import HUGE
from .effects import critical_value
from .interval_searched import Pieces, search
from .interval_solved import solve


def confidence_sets(
    statistic: Statistic,
    evaluator: Evaluator,
    pvalues: np.ndarray,
    alpha: float,
    engine: Engine,
    run: CountedScores | None = None,
    critical: float = -np.inf,
) -> list[Pieces]:
    """Find the effects with p > alpha, as ordered intervals, for each outcome.

    `pvalues` are the test's own, and its `run` may save a pass. A `Polynomial` statistic also
    accepts the effects at which it is at most `critical`.
    """
    if isinstance(evaluator, Polynomial):
        sets = _from_polynomials(statistic, evaluator, alpha, engine, run, critical)
    elif isinstance(evaluator, Linear) and _has_closed_form(evaluator):
        sets = solve(evaluator, alpha, engine)
    else:
        sets = [
            search(
                evaluator, k, partial(_retested, statistic, evaluator, k, alpha, engine)
            )
            for k in range(len(evaluator.low))
        ]
    is_accepted = pvalues > alpha * (1 + 1e-12)
    return [
        _with_null(pieces, evaluator.setting, k) if is_accepted[k] else pieces
        for k, pieces in enumerate(sets)
    ]


def _with_null(pieces: Pieces, setting: Setting, outcome: int) -> Pieces:
    """Add a null value that the test accepts, if the set has missed it.

    Ties can put an edge at the null value itself, which a search only comes near. They can
    also leave it accepted alone, between the points that were tried.
    """
    null = float(setting.fit.null[outcome])
    if any(low <= null <= high for low, high in pieces):
        return pieces
    near = 2e-5 * least_squares(setting).classical_std_errors[0, outcome]
    for k, (low, high) in enumerate(pieces):
        if low - near < null < high + near:
            return [*pieces[:k], (min(low, null), max(high, null)), *pieces[k + 1 :]]
    return sorted([*pieces, (null, null)])


def _from_polynomials(
    statistic: Statistic,
    tested: Polynomial,
    alpha: float,
    engine: Engine,
    run: CountedScores | None,
    critical: float,
) -> list[Pieces]:
    evaluator = tested.for_interval(statistic)
    outcomes = _polynomials(
        statistic, evaluator, engine, run if evaluator is tested else None
    )
    return [
        search(
            evaluator,
            k,
            partial(_margins, evaluator, k, drawn, masses, alpha, critical),
        )
        for k, (drawn, masses) in enumerate(outcomes)
    ]


def _has_closed_form(evaluator: Evaluator) -> bool:
    one = np.ones(1)
    return (
        evaluator.setting.fit.whole.terms == 1
        and isinstance(evaluator, Linear)
        and evaluator.boundary(ResidualPath(one, one, one)) is not None
        and bool(np.isfinite(evaluator.estimator.excess).all())
    )


def is_quick(evaluator: Evaluator) -> bool:
    """Tell whether its intervals take about as long as the test, or at most a few seconds."""
    setting, fit = evaluator.setting, evaluator.setting.fit
    if evaluator.calls_user or setting.replicates.sampler.calls_user:
        return False
    if _has_closed_form(evaluator):
        return True
    if setting.source.is_remote:  # Anything else is another pass over the partitions.
        return False
    estimator, replicates = evaluator.estimator, setting.replicates
    if isinstance(evaluator, Polynomial) or isinstance(estimator, AverageEffect):
        return True
    rows, outcomes, terms = len(fit.w), len(fit.flat), fit.whole.terms
    if len(estimator.excess) == 1:
        # A search costs about 30 tests, each with its preparation. Times are in nanoseconds.
        return 30 * outcomes * (setting.size * cost(evaluator) + 100 * rows) < 1e9
    has_arms = replicates.sampler.bits is not None and replicates.by_unit
    if has_arms and fit.x.span.rank == 1:
        return True  # The terms' robust variances follow from sums by arm.
    # Each row, replicate and column of the sandwich takes about 0.2 ns.
    columns = terms * (terms * outcomes + len(fit.x.names) + 10)
    return 0.2 * setting.size * rows * columns < 2e9


def _polynomials(
    statistic: Statistic,
    evaluator: Polynomial,
    engine: Engine,
    run: CountedScores | None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give each outcome's polynomials on all the replicates, and the replicates' masses."""
    if run is not None and run.polynomials is not None:
        yield from ((own, run.masses) for own in run.polynomials.swapaxes(0, 1))
        return
    setting, total = evaluator.setting, len(evaluator.low)
    step = max(POLYNOMIALS // setting.size, 1)

    def on_range(both: Any, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        return both(draws)[1], setting.replicates.weights(draws)

    for first in range(0, total, step):
        part: Any = evaluator
        if step < total:
            part = statistic._prepare(
                setting.select(range(total)[first : first + step])
            )
        both = part.with_polynomials()
        ranges = engine.run(partial(on_range, both), setting.key, setting.size)
        drawn, masses = (np.concatenate(own, -1) for own in zip(*ranges, strict=True))
        yield from ((own, masses) for own in drawn.swapaxes(0, 1))


def _margins(
    evaluator: Polynomial,
    outcome: int,
    drawn: np.ndarray,
    masses: np.ndarray,
    alpha: float,
    critical: float,
    effects: np.ndarray,
) -> np.ndarray:
    """Give 1 for each effect that is accepted and else -1, from the polynomials `drawn`."""
    setting, own = evaluator.setting, evaluator.observed_polynomials[:, outcome]
    shifts = effects - setting.fit.null[outcome]
    observed = evaluator.score(own, shifts)
    # Far from the null hypothesis, the variance is a difference of large numbers.
    rounding = 1e-9 + 1e-14 * min(evaluator.observed[outcome] ** 2, HUGE**2)
    # Near it, count as ties what the test itself does, so that the two agree.
    if np.isfinite(at_null := evaluator.observed[outcome]) and abs(at_null) < 10:
        rounding = max(
            rounding, (at_null - evaluator.low[outcome]) / (1 + abs(at_null))
        )
    lows = np.minimum(observed - rounding * (1 + np.abs(observed)), HUGE)
    lows[observed < -HUGE] = -np.inf
    total = masses[~np.isnan(drawn).any(axis=0)].sum()
    extreme = [
        masses @ (evaluator.score(drawn, shift) >= low)
        for shift, low in zip(shifts, lows, strict=True)
    ]
    is_kept = pvalue(np.array(extreme), total, setting.exact) > alpha * (1 + 1e-12)
    return np.where(is_kept | (observed <= critical), 1.0, -1.0)


def _retested(
    statistic: Statistic,
    evaluator: Evaluator,
    outcome: int,
    alpha: float,
    engine: Engine,
    effects: np.ndarray,
) -> np.ndarray:
    """Test some effects by running the replicates again.

    The margin of a t statistic is its distance from the critical value.
    """
    setting, answers = evaluator.setting, []
    for some in np.array_split(effects, -(-effects.size * len(setting.fit.w) // 2**23)):
        shifted = setting.select([outcome] * len(some), some)
        own = statistic._prepare(shifted)
        run = count(own, engine, KEPT if own.is_t else 0)
        gaps = np.ones(len(some))
        if own.is_t:
            critical = [
                critical_value(s, run.masses, alpha, setting.exact) for s in run.scores
            ]
            with np.errstate(invalid="ignore"):
                gaps = np.fmax(np.abs(critical - own.observed), 1e-300)
        answers.append(np.where(run.tally.pvalues > alpha, gaps, -gaps))
    return np.concatenate(answers)


def outer_ends(pieces: Pieces) -> tuple[float, float]:
    """Give the ends of a confidence set, or NaN if it is empty."""
    return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)
