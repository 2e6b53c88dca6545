"""Cheap checks of a fitted assignment, each aimed at what would move this p-value.

A check fails when the misfit is both real (a score test) and large enough to matter
(an estimate of what it does to the statistic). The outcome steers each test: a curve
in the treatment is harmless unless the outcome has the same one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, ndtr

from ..assignment.models.counts import NegativeBinomial, Poisson
from ..assignment.models.fitting.equation import Equation
from ..assignment.models.fitting.task import Fit, fits_of
from ..engine.problem import Problem, varies_in_clusters
from ..kernels.workspace import Workspace
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.span import Weighted, norms
from ..statistics.base import Draws
from ..statistics.linear import Linear
from ..statistics.projection import Projection, log_determinant
from ..statistics.residual import expected_columns
from ..streams import Purpose, key_from
from .candidates import Feature, features_of
from .search import Target, Term, search

LEVEL = 0.015
# A learner is known to shrink curves, so far less evidence of it is needed.
LEARNER_LEVEL = 0.1
# A shift of 0.4 standard errors, or 20% more variance, makes a 5% test reject 7%.
_SHIFT, _INFLATION, _DEFLATION = 0.4, 1.2, 0.6
# A t statistic this large has a p-value of 0.001.
_DECISIVE = 3.3
_PILOT, _MOST_OUTCOMES = 128, 64


@dataclass(frozen=True)
class Finding:
    """One check's p-value, the size of the misfit, and the terms or covariates to blame.

    `uses` has the covariates behind each of the `culprits`. A misfit is `minor` if it is
    real, but far too small to overturn the finding; it then gets a note, not a warning.
    """

    check: str
    pvalue: float
    size: float
    failed: bool
    culprits: tuple[str, ...] = ()
    fit: Fit | None = None
    uses: tuple[tuple[str, ...], ...] = ()
    minor: bool = False


def diagnose(problem: Problem) -> list[Finding]:
    """Run the checks that apply."""
    fits = [
        f
        for f in fits_of(problem.mechanism)
        if f.certain is None or not f.certain.all()
    ]
    if not fits:
        return []
    if varies_in_clusters(problem):  # The clusters' means say nothing of such terms.
        return [_atypical(problem, fits)]
    return [*_Misfit(problem, fits).findings(), _atypical(problem, fits)]


def _information(fit: Fit) -> int:
    """Count the units that a model's fit rests on, less its parameters."""
    counts = [
        int(np.count_nonzero(e.weights)) - e.covariates.span.rank for e in fit.equations
    ]
    if fit.sampler.support is not None:
        counts.append(3 * np.unique(fit.task.values, return_counts=True)[1].min())
    return int(max(min(counts), 0))


def _two_sided(z: float, tests: int = 1) -> float:
    return min(1.0, 2 * tests * float(ndtr(-abs(z))))


def _unit(values: np.ndarray) -> np.ndarray:
    """Centre, and scale to length 1; what is constant but for rounding becomes 0."""
    centred = values - values.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 1e-14 * np.linalg.norm(values) else 0 * centred


class _Misfit:
    """The checks of the mean and the spread, by unit of assignment."""

    def __init__(self, problem: Problem, fits: list[Fit]) -> None:
        setting, fit = problem.setting, problem.unweighted
        self._problem, self._fits, self._clusters = (
            problem,
            fits,
            problem.mechanism.clusters,
        )
        r = (problem.evaluator.residuals if fit is setting.fit else fit.r)[
            :, :_MOST_OUTCOMES
        ]
        raw = np.column_stack([fit.w, fit.y[:, :_MOST_OUTCOMES]])[
            :: fit.nobs // 2**15 + 1
        ]
        raw = np.column_stack([_unit(column) for column in raw.T])

        def leading(feature: Feature) -> float:
            columns = feature.columns(slice(None, None, fit.nobs // 2**15 + 1))
            return max(np.abs(_unit(column) @ raw).max() for column in columns.T)

        self._features = features_of(setting.background, leading)
        self._x, u = fit.x.by_cluster(self._clusters), fit.u
        self._back = fit.inverse
        if self._clusters is not None:
            r = self._clusters.means(r)
            u, triangle = np.linalg.qr(self._x.span.residual(self._clusters.means(u)))
            self._back = fit.inverse @ np.linalg.pinv(triangle)
        self._u, self._df = u, len(u) - self._x.span.rank - fit.terms
        errors = self._outside(r)
        self._errors = (
            errors * np.sqrt(max(self._df, 1)) / np.maximum(norms(errors), 1e-8)
        )
        self._equations = [e for fit in fits for e in fit.equations if e.models_mean]

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        return values if self._clusters is None else self._clusters.means(values)

    def _outside(self, values: np.ndarray) -> np.ndarray:
        """Give the residual on the covariates and the treatment."""
        values = self._x.span.residual(values)
        return values - self._u @ (self._u.T @ values)

    def _explained(self, columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Fit `targets`, given the covariates and the treatment; give the columns' part."""
        columns = self._x.span.residual(columns)
        known = self._u.T @ columns
        gram = columns.T @ columns
        ridge = np.diag(1e-8 * np.diag(gram) + 1e-12 * len(columns))
        return columns @ np.linalg.solve(
            gram - known.T @ known + ridge, columns.T @ targets
        )

    def findings(self) -> list[Finding]:
        if self._df < 8:
            return []
        return [f for f in (self._curvature(), self._spread()) if f is not None]

    def _missing_terms(self) -> tuple[list[Term], list[Term]]:
        names = tuple(f"treatment {j}" for j in range(self._u.shape[1]))
        given = Covariates(self._u, names, names, Groups.single(len(self._u)))
        equations = [
            Target(e.covariates, e.score[:, None], e.weights)
            for e in self._equations
            if e.weights.any()
        ]
        # A rare arm, or a few positive amounts, can bear only a few more columns.
        room = min(self._df, *map(_information, self._fits)) // 5
        # A sandwich variance, or a noisy stretch of the outcome would pass for a wiggle.
        variances = 0.25 + 0.75 * (self._errors**2).mean(axis=1)
        outcome = Target(self._x.join(given), self._errors, variances)
        return search(self._features, outcome, equations, self._clusters, room)

    def _curvature(self) -> Finding | None:
        """Test each mean equation against the outcome's own unmodelled curve."""
        if not self._features:
            return None
        found, own = self._missing_terms()
        finding = self._shift(own) if own else Finding("curvature", 1.0, 0.0, False)
        terms = found or (own if finding.failed or finding.minor else [])
        texts, uses = tuple(t.text for t in terms), tuple(t.family.uses for t in terms)
        return replace(finding, culprits=texts, uses=uses)

    def _shift(self, terms: list[Term]) -> Finding:
        """Measure and test the shift in the statistic that leaving some terms out causes."""
        curves = self._explained(
            np.hstack([self._by_unit(t.columns()) for t in terms]), self._errors
        )
        problem = self._problem
        expected = expected_columns(problem.replicates, _PILOT)[
            :, problem.setting.fit.nuisance :
        ]
        gaps = self._by_unit(problem.setting.fit.w - expected) @ self._back
        sizes = norms(gaps.T @ curves)
        z = np.abs([_score_test(equation, curves) for equation in self._equations]).max(
            axis=0
        )
        large = sizes > _SHIFT
        k = int(np.argmax(np.where(large, z, -1) if large.any() else z))
        p = _two_sided(z[k], len(self._equations) * len(sizes))
        learnt = any(equation.uncertainty is None for equation in self._equations)
        failed = bool(p < (LEARNER_LEVEL if learnt else LEVEL) and large[k])
        fit = problem.unweighted
        t = np.sqrt(fit.f_statistics() * fit.terms)[: len(sizes)]
        is_safe = (sizes < 1) & (t - sizes > _DECISIVE + np.sqrt(fit.terms - 1))
        minor = failed and self._clusters is None and bool(is_safe[large].all())
        return Finding("curvature", p, sizes[k], failed and not minor, minor=minor)

    def _variances(self) -> np.ndarray:
        """Model the outcomes' variance by the covariates, their sizes and their squares."""
        squares = self._errors**2
        own, columns = self._x.span.residual(squares), []
        for feature in self._features[: min(16, self._df // 12)]:
            if not feature.levels and len(feature.distinct) > 3:
                z = feature.columns(slice(None))
                columns += [self._by_unit(np.abs(z)), self._by_unit(z**2)]
        fitted = squares - own
        if columns:
            fitted += self._explained(
                np.hstack(columns), own - self._u @ (self._u.T @ own)
            )
        return np.maximum(fitted, 0.05)

    def _spread(self) -> Finding | None:
        """Test whether the treatment strays most where the outcome does."""
        fits = [
            f
            for f in self._fits
            if f.errors is not None
            or isinstance(f.task.model, Poisson | NegativeBinomial)
        ]
        found, variances = [], self._variances() if fits else np.empty(0)
        for fit in fits:
            equation = [e for e in fit.equations if e.models_mean][-1]
            seen = equation.weights > 1e-12 * equation.weights.max()
            squares = equation.score[seen] ** 2 / equation.weights[seen]
            strays = _unit(np.sqrt(squares))
            for variance in variances[seen].T:
                ratio = (squares @ variance) / (squares.mean() * variance.sum())
                z = strays @ _unit(np.sqrt(variance)) * np.sqrt(len(squares))
                p = _two_sided(z, len(fits) * variances.shape[1])
                matters = not _DEFLATION < ratio < _INFLATION
                failed = (
                    matters and p < LEVEL and not self._problem.evaluator.studentised
                )
                culprits = self._spreaders(seen, strays) if failed else ()
                found.append(Finding("spread", p, ratio, failed, culprits, fit))
        return min(found, key=lambda f: (not f.failed, f.pvalue), default=None)

    def _spreaders(self, seen: np.ndarray, strays: np.ndarray) -> tuple[str, ...]:
        scores = {
            f.name: max(
                abs(strays @ _unit(z))
                for z in self._by_unit(f.columns(slice(None)))[seen].T
            )
            for f in self._features[:16]
        }
        ranked = sorted(scores, key=lambda name: -scores[name])[:3]
        return tuple(name for name in ranked if scores[name] * np.sqrt(len(strays)) > 3)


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
