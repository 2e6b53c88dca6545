"""The form of least squares that a setting's outcomes call for."""

from ..setting import Setting
from .least_squares import LeastSquares
from .ratio import Ratio
from .two_stage import TwoStage


def least_squares(setting: Setting, robust: bool = False) -> LeastSquares:
    """Give the estimator for ratios, for a dose received, or for plain outcomes."""
    if setting.ratios:
        return Ratio(setting, robust)
    return (TwoStage if setting.fit.dose_residuals else LeastSquares)(setting, robust)
