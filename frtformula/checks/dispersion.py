"""The check that the observed treatment could be one of its own replicates."""

from dataclasses import replace

import numpy as np

from ..assignment.models.fitting.inputs import ModelFit
from ..kernels.workspace import Workspace
from ..sampling.batch import Draws
from ..statistics.base import Evaluator
from ..statistics.linear import Linear
from ..streams import Purpose, key_from
from ..sums.fits import log_determinant
from .finding import LEVEL, Check, Finding, two_sided

_PILOT = 128


def dispersion_test(evaluator: Evaluator, fits: list[ModelFit]) -> Finding:
    """Compare the treatment's residual variance with that of a few replicates.

    The finding has not yet been judged, since that depends on the statistic.
    """
    gaps = _gaps(evaluator)
    if len(gaps) < 8:
        return Finding(Check.DISPERSION, np.nan, np.nan, False)
    gap, suspect = float(np.median(gaps)), fits[0]
    p = two_sided(gap / max(gaps.std(), 1e-9))
    for fit in fits:
        # A wrong tail shows far sooner in the residuals than in one sum of squares.
        if getattr(fit.inputs.model, "errors", "") == "normal":
            from scipy.stats import jarque_bera

            if (own := 2 * float(jarque_bera(fit.residuals).pvalue)) < max(p, LEVEL):
                p, suspect = min(p, own), fit
    ratio = float(np.exp(gap / evaluator.setting.fit.terms))
    return Finding(Check.DISPERSION, p, ratio, False, fit=suspect)


def judged(finding: Finding, evaluator: Evaluator) -> Finding:
    """Flag that finding if the ratio of variances is too far from 1 for a statistic."""
    gap = abs(np.log(finding.size)) * np.sqrt(evaluator.setting.fit.terms)
    matters = gap > evaluator.dispersion_limit
    return replace(finding, failed=bool(finding.pvalue < LEVEL and matters))


def _gaps(evaluator: Evaluator) -> np.ndarray:
    setting, fit = evaluator.setting, evaluator.setting.fit
    projection = (
        evaluator.projection
        if isinstance(evaluator, Linear)
        else setting.projection(fit.r[:, :1])
    )
    draws = Draws(
        key_from(setting.seed, Purpose.DISPERSION_CHECK), 0, _PILOT, Workspace()
    )
    observed = 2 * np.log(np.diag(fit.triangle @ projection.standard)).sum()
    gaps = log_determinant(projection.fits(draws).factor) - observed
    return gaps[np.isfinite(gaps)]
