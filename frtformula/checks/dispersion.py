"""The check that the observed treatment could be one of its own replicates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..assignment.models.fitting.inputs import ModelFit
from ..kernels.workspace import Workspace
from ..sampling.draws import Draws
from ..statistics.base import Evaluator
from ..statistics.linear import Linear
from ..streams import Purpose, key_from
from ..sums.fits import log_determinant
from .finding import LEVEL, Check, Finding, two_sided

_PILOT = 128


@dataclass(frozen=True)
class DispersionCheck:
    """The `gap` in log residual variance from the treatment to its median replicate.

    `suspect` is the model that is most to blame.
    """

    pvalue: float
    gap: float
    suspect: ModelFit | None = None

    @classmethod
    def of(cls, evaluator: Evaluator, fits: list[ModelFit]) -> Self:
        """Measure it on a few replicates."""
        gaps = _gaps(evaluator)
        if len(gaps) < 8:
            return cls(np.nan, np.nan)
        gap, suspect = float(np.median(gaps)), fits[0]
        p = two_sided(gap / max(gaps.std(), 1e-9))
        for fit in fits:
            # A wrong tail shows far sooner in the errors than in one sum of squares.
            is_normal = getattr(fit.inputs.model, "errors", "") == "normal"
            if fit.residuals is not None and is_normal:
                from scipy.stats import jarque_bera

                own = 2 * float(jarque_bera(fit.residuals).pvalue)
                if own < max(p, LEVEL):
                    p, suspect = min(p, own), fit
        return cls(p, gap, suspect)

    def finding(self, evaluator: Evaluator) -> Finding:
        """Say whether that is too much for a statistic."""
        terms = evaluator.setting.fit.terms
        matters = abs(self.gap) > evaluator.dispersion_limit * np.sqrt(terms)
        failed, size = bool(self.pvalue < LEVEL and matters), np.exp(self.gap / terms)
        return Finding(
            Check.DISPERSION, self.pvalue, float(size), failed, fit=self.suspect
        )


def _gaps(evaluator: Evaluator) -> np.ndarray:
    setting, fit = evaluator.setting, evaluator.setting.fit
    projection = (
        evaluator.projection
        if isinstance(evaluator, Linear)
        else setting.projection(fit.r[:, :1])
    )
    draws = Draws(key_from(setting.seed, Purpose.TYPICAL_CHECK), 0, _PILOT, Workspace())
    observed = 2 * np.log(np.diag(fit.triangle @ projection.standard)).sum()
    gaps = log_determinant(projection.fits(draws).factor) - observed
    return gaps[np.isfinite(gaps)]
