"""The result of one check, and the evidence that flags it."""

from dataclasses import dataclass
from enum import StrEnum

from scipy.special import ndtr

from ..assignment.models.fitting.inputs import ModelFit

LEVEL = 0.015
# A learner is known to shrink curves, so far less evidence of it is needed.
LEARNER_LEVEL = 0.1


class Check(StrEnum):
    """The checks, by their names in ``check().tidy()``."""

    CURVATURE = "curvature"
    HETEROSKEDASTICITY = "spread"
    DISPERSION = "typical"
    DEPENDENCE = "dependence"
    OVERLAP = "overlap"
    ARM_SIZES = "arm sizes"
    ATTRITION = "attrition"
    CENSORING = "censoring"
    WEIGHTS = "weights"
    JOINT_BALANCE = "joint balance"
    TRENDS = "trends"


@dataclass(frozen=True)
class Finding:
    """One check's p-value, the size of the misfit, and the terms or covariates to blame.

    `uses` has the covariates behind each of the `suspects`. A misfit is `minor` if it is
    real, but far too small to overturn the finding; it then gets a note, not a warning.
    """

    check: Check
    pvalue: float
    size: float
    failed: bool
    suspects: tuple[str, ...] = ()
    fit: ModelFit | None = None
    uses: tuple[tuple[str, ...], ...] = ()
    minor: bool = False


def two_sided(z: float, tests: int = 1) -> float:
    """Give the p-value of the largest of some z statistics."""
    return min(1.0, 2 * tests * float(ndtr(-abs(z))))
