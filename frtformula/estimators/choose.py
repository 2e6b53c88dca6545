"""The form of least squares that a setting's outcomes call for."""

from ..setting import Setting
from ..support import Feature, Features, Support
from .least_squares import LeastSquares
from .ratio import Ratio
from .two_stage import TwoStage


def least_squares(setting: Setting, robust: bool = False) -> LeastSquares:
    """Give the estimator for ratios, for a dose received, or for plain outcomes."""
    if setting.ratios:
        return Ratio(setting, robust)
    return (TwoStage if setting.fit.dose_residuals else LeastSquares)(setting, robust)


def estimator_support(features: Features) -> Support:
    """Give the declaration of the form that a call with these features will get."""
    for cause, kind in (Feature.RATIO, Ratio), (Feature.RECEIVED, TwoStage):
        if cause in features:
            return Support(
                kind.name.capitalize(), kind.supports, cause.way_out, kind.hints
            )
    return Support(LeastSquares.name.capitalize(), LeastSquares.supports)
