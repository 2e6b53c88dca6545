"""Cheap checks of a fitted assignment, each aimed at what would move this p-value.

A check fails when the misfit is both real (a score test) and large enough to matter
(an estimate of what it does to the statistic).
"""

from collections.abc import Sequence
from functools import cached_property

from ..engine.problem import Problem
from ..search.candidates import Covariate
from ..search.forward_selection import Term
from ..statistics.base import Evaluator
from .dispersion import Typical
from .finding import Finding
from .specification import Misfit


class Checks:
    """What is measured of a problem's models, each part when it is first needed."""

    def __init__(self, problem: Problem, earlier: Sequence[Covariate] = ()) -> None:
        self._problem, self._earlier = problem, earlier
        self._fits = [f for f in problem.mechanism.fits if not f.is_separated]

    @cached_property
    def _misfit(self) -> Misfit | None:
        # The clusters' means say nothing of terms that vary within them.
        if not self._fits or self._problem.setting.varies_in_clusters:
            return None
        misfit = Misfit(self._problem, self._fits, self._earlier)
        return misfit if misfit.df >= 8 else None

    @cached_property
    def _typical(self) -> Typical:
        return Typical.of(self._problem, self._fits)

    def again(self, problem: Problem) -> "Checks":
        """Check another problem on the same data, and reuse what is known of the covariates."""
        return Checks(problem, self._misfit.features if self._misfit else ())

    @property
    def missing(self) -> list[Term]:
        """The terms that the treatment's or the outcome's model lacks, harmful or not."""
        return self._misfit.missing if self._misfit else []

    def findings(self, evaluator: Evaluator) -> list[Finding]:
        """Judge them for a statistic that has the same residuals as the problem's."""
        if not self._fits:
            return []
        found = []
        if misfit := self._misfit:
            found = [misfit.curvature, misfit.spread(evaluator.studentised)]
        return [*filter(None, found), self._typical.finding(evaluator)]
