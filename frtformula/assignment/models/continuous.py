"""Models of a continuous treatment."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from ...arguments import one_of
from ...data.frame import Frame, Needs
from ...errors import FRTError
from ...notes import Remark
from ...sampling.continuous import ContinuousSampler
from ...streams import Stream
from .base import TreatmentModel
from .binary import fit_binary
from .fitting.inputs import ModelFit, ModelInputs
from .fitting.location_scale import fit_location_scale


@dataclass(frozen=True, repr=False)
class Continuous(TreatmentModel):
    """A mean, a scale, and a law of errors."""

    _: KW_ONLY
    errors: Literal["normal", "empirical"] = "normal"
    scale: str | None = None

    _takes_log: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("errors", self.errors, ("normal", "empirical"))
        if not isinstance(self.scale, str | None):
            raise FRTError(
                "scale= must be a formula for the log standard deviation, such as "
                f"'~ age', not {self.scale!r}."
            )
        super().__post_init__()

    def _needs(self) -> Needs:
        return super()._needs() + Needs(formulas=(self.scale,) if self.scale else ())

    def _fit_location_scale(
        self, inputs: ModelInputs, frame: Frame, logged: bool, seen: np.ndarray
    ) -> ModelFit:
        if inputs.variable.labels is not None:
            raise inputs.refuse(
                "of numbers", "is categorical", "Probit, Multinomial or Ordinal"
            )
        if logged and (least := inputs.values[seen].min()) <= 0:
            cure = (
                "TwoPart, which allows zeros"
                if least == 0
                else "Gaussian, without log()"
            )
            raise inputs.refuse("with a log", f"goes down to {least:g}", cure)
        scale = frame.formulas.get(self.scale or "")
        scale = scale and scale.by_cluster(inputs.clusters)
        fit = fit_location_scale(
            inputs, logged, self.errors == "empirical", scale, seen
        )
        if logged and self.scale:  # The variance of a log moves the mean of the amount.
            fit.also_given = (frame.formulas[self.scale],)
        return fit


@dataclass(frozen=True, repr=False)
class Gaussian(Continuous):
    """Model a continuous treatment by a linear regression.

    Parameters
    ----------
    formula : str, optional
        ``"w ~ covariates"``. The default is the test's covariates.
    errors : {"normal", "empirical"}, default "normal"
        Draw normal errors, or resample the standardised residuals.
    scale : str, optional
        A formula for the log standard deviation, such as ``"~ age"``.
    learner : "forest" or scikit-learn estimator, optional
        Predict the mean with it, out of sample, in place of the linear model.
    posterior : bool, default False
        Draw fresh parameters for each replicate, from their posterior.
    clusters : str or list of str, optional
        Model one treatment for each cluster, from its mean covariates.

    Examples
    --------
    >>> from frtformula import Gaussian, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> model = Gaussian(errors="empirical", scale="~ age")
    >>> frt("earn ~ educ | age", data, assignment=model, rng=1).pvalue < 0.05
    True
    """

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        everyone = np.ones(len(inputs.values), bool)
        return self._fit_location_scale(inputs, frame, inputs.formula.logged, everyone)


@dataclass(frozen=True, repr=False)
class LogNormal(Continuous):
    """Model a positive treatment by a linear regression of its log.

    Parameters
    ----------
    formula, errors, scale, learner, posterior, clusters
        As for `Gaussian`. The formula may have ``w`` or ``log(w)`` on its left.

    Examples
    --------
    >>> from frtformula import LogNormal, datasets, frt
    >>> winners = datasets.simulate_lottery(rng=1).query("prize > 0")
    >>> frt("earn ~ prize | age", winners, assignment=LogNormal(), rng=1).pvalue < 0.05
    True
    """

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        # With log(w) as the test's only term, the treatment is the log already.
        logged = not inputs.formula.is_log_term
        return self._fit_location_scale(
            inputs, frame, logged, np.ones(len(inputs.values), bool)
        )


@dataclass(frozen=True, repr=False)
class TwoPart(Continuous):
    """Model a treatment that is zero or positive: a probit, then a log-normal amount.

    Parameters
    ----------
    formula, errors, scale, learner, posterior, clusters
        As for `Gaussian`. The formula and the learner serve both parts; `errors`
        and `scale` apply to the log of the amount.

    Examples
    --------
    >>> from frtformula import TwoPart, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> frt("earn ~ prize | age + educ", data, assignment=TwoPart(), rng=1).pvalue < 0.05
    True
    """

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        name, positive = inputs.variable.name, inputs.values != 0
        fit = self._fit_location_scale(inputs, frame, True, positive)
        if positive.all():
            raise inputs.refuse("with some zeros", "has none", "LogNormal")
        title, stream = f"P({name} > 0)", Stream.HURDLE_POSTERIOR
        hurdle, equation, separated = fit_binary(
            inputs, positive, "probit", title, stream
        )
        assert isinstance(fit.sampler, ContinuousSampler)
        fit.sampler = replace(fit.sampler, hurdle=hurdle)
        fit.equations.insert(0, equation)
        first = "a probit" if self.learner is None else "a probability"
        fit.description = (
            f"two-part model: {first} for {name} > 0, then a {fit.description}"
        )
        fit.separated = separated & ~positive
        if always := int((separated & positive).sum()):
            fit.notes.append(Remark.SEPARATED_POSITIVE(treatment=name, count=always))
        return fit
