"""Cheap checks of a fitted assignment, each aimed at what would move this p-value.

A check fails when the misfit is both real (a score test) and large enough to matter
(an estimate of what it does to the statistic).
"""

from collections.abc import Iterable
from functools import cached_property

from ..assignment.models.fitting.inputs import ModelFit
from ..search.forward_selection import Term
from ..statistics.base import Evaluator
from .dispersion import Typical
from .finding import Finding
from .specification import Misfit


class Checks:
    """What is measured of a test's fitted models, each part when it is first needed.

    What an `earlier` check on the same data knows of the covariates is used again.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        fits: Iterable[ModelFit],
        earlier: "Checks | None" = None,
    ) -> None:
        self._evaluator, self._fits = evaluator, [f for f in fits if not f.is_separated]
        self._known = earlier._misfit.features if earlier and earlier._misfit else []

    @cached_property
    def _misfit(self) -> Misfit | None:
        # The clusters' means say nothing of terms that vary within them.
        if not self._fits or self._evaluator.setting.varies_in_clusters:
            return None
        misfit = Misfit(self._evaluator, self._fits, self._known)
        return misfit if misfit.df >= 8 else None

    @cached_property
    def _typical(self) -> Typical:
        return Typical.of(self._evaluator, self._fits)

    @property
    def missing(self) -> list[Term]:
        """The terms that the treatment's or the outcome's model lacks, harmful or not."""
        return self._misfit.missing if self._misfit else []

    def findings(self, evaluator: Evaluator) -> list[Finding]:
        """Judge them for a statistic that has the same residuals as the first."""
        if not self._fits:
            return []
        found = []
        if misfit := self._misfit:
            found = [misfit.curvature, misfit.heteroskedasticity(evaluator.studentised)]
        return [*filter(None, found), self._typical.finding(evaluator)]
