"""Cheap checks of a fitted assignment, each aimed at what would move this p-value.

A check fails when the misfit is both real (a score test) and large enough to matter
(an estimate of what it does to the statistic). The outcome steers each test: a curve
in the treatment is harmless unless the outcome has the same one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from ..assignment.models.counts import NegativeBinomial, Poisson
from ..assignment.models.fitting.equation import Equation
from ..assignment.models.fitting.task import Fit, fits_of
from ..engine.problem import Problem, varies_in_clusters
from ..kernels.workspace import Workspace
from ..linear.span import Weighted, norms
from ..statistics.base import Draws
from ..statistics.linear import Linear
from ..statistics.projection import Projection, log_determinant
from ..statistics.residual import expected_columns
from ..streams import Purpose, key_from
from .curvature import Candidates, unit

LEVEL = 0.015
# A learner is known to shrink curves, so far less evidence of it is needed.
LEARNER_LEVEL = 0.1
# A shift of 0.4 standard errors, or 20% more variance, makes a 5% test reject 7%.
_SHIFT, _INFLATION, _DEFLATION = 0.4, 1.2, 0.6
_PILOT = 128


@dataclass(frozen=True)
class Finding:
    """One check's p-value, the size of the misfit, and the covariates to blame."""

    check: str
    pvalue: float
    size: float
    failed: bool
    culprits: tuple[tuple[str, ...], ...] = ()
    fit: Fit | None = None


def diagnose(problem: Problem) -> list[Finding]:
    """Run the checks that apply."""
    fits = [
        f
        for f in fits_of(problem.mechanism)
        if f.certain is None or not f.certain.all()
    ]
    if fits and problem.mechanism.clusters and varies_in_clusters(problem):
        return [
            _atypical(problem, fits)
        ]  # The clusters' means say nothing of such terms.
    return (
        [*_Misfit(problem, fits).findings(), _atypical(problem, fits)] if fits else []
    )


def _two_sided(z: float, tests: int = 1) -> float:
    return min(1.0, 2 * tests * float(ndtr(-abs(z))))


class _Misfit:
    """The checks of the mean and the spread, by unit of assignment."""

    def __init__(self, problem: Problem, fits: list[Fit]) -> None:
        setting, clusters = problem.setting, problem.mechanism.clusters
        self._fits, self._studentised = fits, problem.evaluator.studentised
        fit = problem.unweighted
        r = problem.evaluator.residuals if fit is setting.fit else fit.r
        expected = expected_columns(problem.replicates, _PILOT)[
            :, setting.fit.nuisance :
        ]
        gaps = (fit.w - expected) @ fit.inverse
        x = setting.background.by_cluster(clusters)
        self._span = span = (
            fit.x.span if clusters is None else fit.x.by_cluster(clusters).span
        )
        u, raw = fit.u, np.column_stack([fit.w, fit.y])
        if clusters is not None:
            r, u, gaps, raw = (clusters.means(v) for v in (r, u, gaps, raw))
            u, triangle = np.linalg.qr(span.residual(u))
            gaps = gaps @ np.linalg.pinv(triangle)
        self._gaps, self._df = gaps, len(u) - span.rank - fit.terms
        r = span.residual(r)
        errors = r - u @ (u.T @ r)
        self._errors = (
            errors * np.sqrt(max(self._df, 1)) / np.maximum(norms(errors), 1e-8)
        )
        raw = raw - raw.mean(axis=0)
        self._u = u
        self._candidates = Candidates(x, span, u, raw / np.maximum(norms(raw), 1e-300))

    def findings(self) -> list[Finding]:
        if self._df < 8:
            return []
        outcomes, squares = self._errors.shape[1], self._errors**2
        own = self._span.residual(squares)
        targets = np.hstack([self._errors, own - self._u @ (self._u.T @ own)])
        slopes = self._candidates.regress(targets)
        fitted = self._candidates.combine(slopes)
        variances = np.maximum(squares - own + fitted[:, outcomes:], 0.05)
        found = [self._curvature(slopes[:, :outcomes], fitted[:, :outcomes])]
        return [f for f in (*found, self._spread(variances)) if f is not None]

    def _curvature(self, slopes: np.ndarray, curves: np.ndarray) -> Finding | None:
        """Test each mean equation against the outcome's own unmodelled curve."""
        if not self._candidates.labels:
            return None
        shifts = self._gaps.T @ curves
        sizes = norms(shifts)
        equations = [e for fit in self._fits for e in fit.equations if e.models_mean]
        z = np.abs([_score_test(equation, curves) for equation in equations]).max(
            axis=0
        )
        tests = len(equations) * len(sizes)
        large = sizes > _SHIFT
        k = int(np.argmax(np.where(large, z, -1) if large.any() else z))
        p = _two_sided(z[k], tests)
        learnt = any(equation.uncertainty is None for equation in equations)
        if p >= (LEARNER_LEVEL if learnt else LEVEL) or sizes[k] <= _SHIFT:
            return Finding("curvature", p, sizes[k], False)
        # Blame the largest contributions, until what is left could not matter.
        shares = self._candidates.contributions(
            slopes[:, k], self._gaps @ shifts[:, k] / sizes[k]
        )
        culprits: list[tuple[str, ...]] = []
        left = sizes[k]
        for label in sorted(shares, key=lambda label: -shares[label])[:6]:
            if left > _SHIFT / 2 and (not culprits or shares[label] > _SHIFT / 4):
                culprits.append(label)
                left -= shares[label]
        return Finding("curvature", p, sizes[k], True, tuple(culprits))

    def _spread(self, variances: np.ndarray) -> Finding | None:
        """Test whether the treatment strays most where the outcome does."""
        found = []
        fits = [
            f
            for f in self._fits
            if f.errors is not None
            or isinstance(f.task.model, Poisson | NegativeBinomial)
        ]
        for fit in fits:
            equation = [e for e in fit.equations if e.models_mean][-1]
            seen = equation.weights > 1e-12 * equation.weights.max()
            squares = equation.score[seen] ** 2 / equation.weights[seen]
            strays = unit(np.sqrt(squares))
            for variance in variances[seen].T:
                ratio = (squares @ variance) / (squares.mean() * variance.sum())
                z = strays @ unit(np.sqrt(variance)) * np.sqrt(len(squares))
                p = _two_sided(z, len(fits) * variances.shape[1])
                matters = not self._studentised and not _DEFLATION < ratio < _INFLATION
                culprits = (
                    self._spreaders(seen, strays) if matters and p < LEVEL else ()
                )
                found.append(
                    Finding("spread", p, ratio, matters and p < LEVEL, culprits, fit)
                )
        return min(found, key=lambda f: (not f.failed, f.pvalue), default=None)

    def _spreaders(
        self, seen: np.ndarray, strays: np.ndarray
    ) -> tuple[tuple[str, ...], ...]:
        scores = {
            name: abs(strays @ unit(z[seen])) * np.sqrt(len(strays))
            for name, z in self._candidates.values.items()
        }
        return tuple(
            (name,)
            for name in sorted(scores, key=lambda n: -scores[n])[:3]
            if scores[name] > 3
        )


def _score_test(equation: Equation, curves: np.ndarray) -> np.ndarray:
    """Give the z of adding each curve to an equation, with the larger of two variances."""
    weights, score = equation.weights, equation.score
    if not weights.any():
        return np.zeros(curves.shape[1])
    if equation.uncertainty is not None:
        solver = Weighted(equation.covariates.span, weights)
        curves = curves - np.column_stack([solver.solve(weights * g) for g in curves.T])
    variance = np.maximum(score**2 @ curves**2, weights @ curves**2)
    return score @ curves / np.sqrt(variance + 1e-12 * weights.mean())


def _atypical(problem: Problem, fits: list[Fit]) -> Finding:
    """Compare the treatment's residual sum of squares with those of its replicates."""
    evaluator, fit = problem.evaluator, problem.setting.fit
    projection = (
        evaluator.projection
        if isinstance(evaluator, Linear)
        else Projection(fit, problem.replicates, fit.r[:, :1])
    )
    draws = Draws(
        key_from(problem.plan.seed, Purpose.TYPICAL_CHECK), 0, _PILOT, Workspace()
    )
    observed = 2 * np.log(np.diag(fit.triangle @ projection.standard)).sum()
    gaps = log_determinant(projection.fits(draws).factor) - observed
    gaps = gaps[np.isfinite(gaps)]
    if len(gaps) < 8:
        return Finding("typical", np.nan, np.nan, False)
    gap, culprit = float(np.median(gaps)), fits[0]
    p = _two_sided(gap / max(gaps.std(), 1e-9))
    for candidate in fits:
        # A wrong tail shows far sooner in the errors than in one sum of squares.
        errors = candidate.errors
        if (
            errors is not None
            and getattr(candidate.task.model, "errors", "") == "normal"
        ):
            squares = errors * errors
            shape = np.mean(squares * errors) ** 2 + (np.mean(squares**2) - 3) ** 2 / 4
            if (jarque_bera := 2 * float(chdtrc(2, len(errors) * shape / 6))) < max(
                p, LEVEL
            ):
                p, culprit = min(p, jarque_bera), candidate
    failed = p < LEVEL and abs(gap) > evaluator.spread_limit * np.sqrt(fit.terms)
    return Finding(
        "typical", p, float(np.exp(gap / fit.terms)), bool(failed), fit=culprit
    )
