"""Cheap checks of a fitted assignment, each aimed at what would move this p-value.

A check fails when the misfit is both real (a score test) and large enough to matter
(an estimate of what it does to the statistic).
"""

from collections.abc import Iterable
from functools import cached_property

from ..assignment.models.fitting.inputs import ModelFit
from ..search.forward_selection import Term
from ..statistics.base import Evaluator
from .dispersion import dispersion_test, judged
from .finding import Finding
from .specification import SpecificationTests


class ModelChecks:
    """What is measured of a test's fitted models, each part when it is first needed.

    What an `earlier` check on the same data knows of the covariates is used again.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        fits: Iterable[ModelFit],
        earlier: "ModelChecks | None" = None,
    ) -> None:
        self._evaluator, self._fits = evaluator, [f for f in fits if not f.is_separated]
        known = earlier._specification if earlier else None
        self._known = known.covariates if known else []

    @cached_property
    def _specification(self) -> SpecificationTests | None:
        # The clusters' means say nothing of terms that vary within them.
        if not self._fits or self._evaluator.setting.varies_in_clusters:
            return None
        tests = SpecificationTests(self._evaluator, self._fits, self._known)
        return tests if tests.df >= 8 else None

    @cached_property
    def _dispersion(self) -> Finding:
        return dispersion_test(self._evaluator, self._fits)

    @property
    def missing(self) -> list[Term]:
        """The terms that the treatment's or the outcome's model lacks, harmful or not."""
        return self._specification.missing if self._specification else []

    def findings(self, evaluator: Evaluator) -> list[Finding]:
        """Judge them for a statistic that has the same residuals as the first."""
        if not self._fits:
            return []
        found = []
        if tests := self._specification:
            found = [
                tests.curvature,
                tests.heteroskedasticity(evaluator.studentised),
            ]
        return [*filter(None, found), judged(self._dispersion, evaluator)]
