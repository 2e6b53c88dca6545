"""The checks of a model's mean and variance.

The outcome steers each test: a curve in the treatment is harmless unless the outcome has
the same one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..assignment.models.counts import NegativeBinomial, Poisson
from ..assignment.models.fitting.equation import Equation
from ..assignment.models.fitting.inputs import ModelFit
from ..linear.span import WeightedLeastSquares, norms
from ..sampling.replicates import expected_columns
from ..search.candidates import Covariate, covariates_of
from ..search.forward_selection import Search, Term
from ..search.score_tests import ScoreTarget
from ..statistics.base import Evaluator
from .finding import LEARNER_LEVEL, LEVEL, Check, Finding, two_sided

# A shift of 0.4 standard errors, or 20% more variance, makes a 5% test reject 7%.
_SHIFT, _INFLATION, _DEFLATION = 0.4, 1.2, 0.6
# A t statistic this large has a p-value of 0.001.
_DECISIVE = 3.3
_PILOT, _MOST_OUTCOMES = 128, 64


def _information(fit: ModelFit) -> int:
    """Count the units that a model's fit rests on, less its parameters."""
    counts = [
        int(np.count_nonzero(e.weights)) - e.covariates.span.rank for e in fit.equations
    ]
    if fit.sampler.support is not None:
        counts.append(3 * np.unique(fit.inputs.values, return_counts=True)[1].min())
    return int(max(min(counts), 0))


def _unit(values: np.ndarray) -> np.ndarray:
    """Centre, and scale to length 1; what is constant but for rounding becomes 0."""
    centred = values - values.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 1e-14 * np.linalg.norm(values) else 0 * centred


class SpecificationTests:
    """The checks of the mean and the variance, by unit of assignment."""

    def __init__(
        self,
        evaluator: Evaluator,
        fits: list[ModelFit],
        earlier: Sequence[Covariate] = (),
    ) -> None:
        self._setting = setting = evaluator.setting
        self._fits, self._clusters, fit = fits, setting.clusters, setting.unweighted
        r = (evaluator.residuals if fit is setting.fit else fit.r)[:, :_MOST_OUTCOMES]
        raw = np.column_stack([fit.w, fit.y[:, :_MOST_OUTCOMES]])[
            :: fit.nobs // 2**15 + 1
        ]
        raw = np.column_stack([_unit(column) for column in raw.T])

        def leading(covariate: Covariate) -> float:
            columns = covariate.columns(slice(None, None, fit.nobs // 2**15 + 1))
            return max(np.abs(_unit(column) @ raw).max() for column in columns)

        self.covariates = covariates_of(setting.all_covariates, leading, earlier)
        self._x, u = fit.x.by_cluster(self._clusters), fit.u
        self._back = fit.inverse
        if self._clusters is not None:
            r = self._clusters.means(r)
            u, triangle = np.linalg.qr(self._x.span.residual(self._clusters.means(u)))
            self._back = fit.inverse @ np.linalg.pinv(triangle)
        self._u, self.df = u, len(u) - self._x.span.rank - fit.terms
        residuals = self._outside(r)
        self._residuals = (
            residuals * np.sqrt(max(self.df, 1)) / np.maximum(norms(residuals), 1e-8)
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

    @cached_property
    def _search(self) -> Search:
        equations = [
            ScoreTarget(
                e.covariates.span,
                e.score[:, None],
                e.weights,
                robust=_robust_variances(fit, e),
            )
            for fit in self._fits
            for e in fit.equations
            if e.models_mean and e.weights.any()
        ]
        # A rare arm, or a few positive amounts, can bear only a few more columns.
        room = min(self.df, *map(_information, self._fits)) // 5
        variances = _sandwich(1.0, (self._residuals**2).mean(axis=1))
        outcome = ScoreTarget(self._x.span, self._residuals, variances, self._u)
        return Search(self.covariates, outcome, equations, self._clusters, room)

    @property
    def missing(self) -> list[Term]:
        """The terms that the search finds; or else those behind a flagged curvature."""
        if not self.covariates:
            return []
        if found := self._search.found:
            return found
        return self._search.own if self._shift.failed or self._shift.minor else []

    @cached_property
    def curvature(self) -> Finding | None:
        """The test of each mean equation against the outcome's own unmodelled curve."""
        if not self.covariates:
            return None
        terms = self.missing if self._shift.failed or self._shift.minor else []
        texts, uses = tuple(t.text for t in terms), tuple(t.family.uses for t in terms)
        return replace(self._shift, suspects=texts, uses=uses)

    @cached_property
    def _shift(self) -> Finding:
        """The size and test of the shift in the statistic from the outcome's missing terms."""
        if not (terms := self._search.own):
            return Finding(Check.CURVATURE, 1.0, 0.0, False)
        curves = self._explained(
            np.hstack([self._by_unit(t.columns()) for t in terms]), self._residuals
        )
        fit = self._setting.fit
        expected = expected_columns(self._setting.replicates, _PILOT)[:, fit.nuisance :]
        gaps = self._by_unit(fit.w - expected) @ self._back
        sizes = norms(gaps.T @ curves)
        z = np.abs([_score_test(equation, curves) for equation in self._equations]).max(
            axis=0
        )
        large = sizes > _SHIFT
        k = int(np.argmax(np.where(large, z, -1) if large.any() else z))
        p = two_sided(z[k], len(self._equations) * len(sizes))
        learnt = any(equation.uncertainty is None for equation in self._equations)
        failed = bool(p < (LEARNER_LEVEL if learnt else LEVEL) and large[k])
        t = np.sqrt(self._setting.unweighted.f_statistics() * fit.terms)[: len(sizes)]
        is_safe = (sizes < 1) & (t - sizes > _DECISIVE + np.sqrt(fit.terms - 1))
        minor = failed and self._clusters is None and bool(is_safe[large].all())
        return Finding(Check.CURVATURE, p, sizes[k], failed and not minor, minor=minor)

    def _variances(self) -> np.ndarray:
        """Model the outcomes' variance by the covariates, their sizes and their squares."""
        squares = self._residuals**2
        own, columns = self._x.span.residual(squares), []
        for covariate in self.covariates[: min(16, self.df // 12)]:
            if not covariate.levels and len(covariate.distinct) > 3:
                z = covariate.columns(slice(None)).T
                columns += [self._by_unit(np.abs(z)), self._by_unit(z**2)]
        fitted = squares - own
        if columns:
            fitted += self._explained(
                np.hstack(columns), own - self._u @ (self._u.T @ own)
            )
        return np.maximum(fitted, 0.05)

    @cached_property
    def _variance_tests(self) -> list[Finding]:
        """The tests, by model and outcome, for a statistic that is not studentised."""
        fits = [
            f
            for f in self._fits
            if f.residuals is not None
            or isinstance(f.inputs.model, Poisson | NegativeBinomial)
        ]
        found, variances = [], self._variances() if fits else np.empty(0)
        for fit in fits:
            seen, squares = _squared_residuals(fit)
            sizes = _unit(np.sqrt(squares))
            for variance in variances[seen].T:
                ratio = (squares @ variance) / (squares.mean() * variance.sum())
                z = sizes @ _unit(np.sqrt(variance)) * np.sqrt(len(squares))
                p = two_sided(z, len(fits) * variances.shape[1])
                failed = p < LEVEL and not _DEFLATION < ratio < _INFLATION
                found.append(
                    Finding(Check.HETEROSKEDASTICITY, p, ratio, failed, fit=fit)
                )
        return found

    def heteroskedasticity(self, studentised: bool) -> Finding | None:
        """Test whether the treatment strays most where the outcome does."""
        found = [
            replace(f, failed=False) if studentised else f for f in self._variance_tests
        ]
        worst = min(found, key=lambda f: (not f.failed, f.pvalue), default=None)
        if worst is None or worst.fit is None or not worst.failed:
            return worst
        return replace(worst, suspects=self._variance_predictors(worst.fit))

    def _variance_predictors(self, fit: ModelFit) -> tuple[str, ...]:
        seen, squares = _squared_residuals(fit)
        sizes = _unit(np.sqrt(squares))
        scores = {
            f.name: max(
                abs(sizes @ _unit(z))
                for z in self._by_unit(f.columns(slice(None)).T)[seen].T
            )
            for f in self.covariates[:16]
        }
        ranked = sorted(scores, key=lambda name: -scores[name])[:3]
        return tuple(name for name in ranked if scores[name] * np.sqrt(len(sizes)) > 3)


def _sandwich(modelled: np.ndarray | float, squares: np.ndarray) -> np.ndarray:
    """Lean toward each score's own square, or a noisy stretch would pass for a wiggle."""
    return 0.25 * modelled + 0.75 * squares


def _robust_variances(fit: ModelFit, equation: Equation) -> np.ndarray | None:
    """Give those of an amount, whose variance is not fixed by its mean, as an arm's is."""
    if fit.residuals is None or equation is not _last_mean(fit):
        return None
    return _sandwich(equation.weights, equation.score**2)


def _last_mean(fit: ModelFit) -> Equation:
    return [e for e in fit.equations if e.models_mean][-1]


def _squared_residuals(fit: ModelFit) -> tuple[np.ndarray, np.ndarray]:
    """Mark the units that a model's last mean rests on, and give their standard squares."""
    equation = _last_mean(fit)
    seen = equation.weights > 1e-12 * equation.weights.max()
    return seen, equation.score[seen] ** 2 / equation.weights[seen]


def _score_test(equation: Equation, curves: np.ndarray) -> np.ndarray:
    """Give the z of adding each curve to an equation, with the larger of two variances."""
    weights, score = equation.weights, equation.score
    if not weights.any():
        return np.zeros(curves.shape[1])
    if equation.uncertainty is not None:
        solver = WeightedLeastSquares(equation.covariates.span, weights)
        curves = curves - np.column_stack([solver.solve(weights * g) for g in curves.T])
    variance = np.maximum(score**2 @ curves**2, weights @ curves**2)
    return score @ curves / np.sqrt(variance + 1e-12 * weights.mean())
