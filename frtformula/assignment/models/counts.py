"""Models of a treatment that is a count."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...data.frame import Frame
from ...sampling.counts import WIDEST, CountSampler, log_mass
from .base import TreatmentModel
from .fitting.equation import Equation
from .fitting.inputs import ModelFit, ModelInputs
from .fitting.newton import CERTAIN, fit_index

# At this dispersion the negative binomial is the Poisson, for any purpose here.
_POISSON = 1e-8


def _dispersion(count: np.ndarray, log_mean: np.ndarray) -> tuple[float, float]:
    """Maximise the likelihood in alpha; give it, and the standard error of its log."""
    from scipy.optimize import minimize_scalar

    def loss(log_alpha: float) -> float:
        return float(-log_mass(count, log_mean, np.exp(log_alpha)).sum())

    mean = np.exp(log_mean)
    if ((count - mean) ** 2 - count).sum() <= 0:  # The likelihood falls from alpha = 0.
        return 0.0, 0.0
    bounds = (np.log(_POISSON), np.log(1e4))
    best = minimize_scalar(
        loss, bounds=bounds, method="bounded", options={"xatol": 1e-8}
    )
    curvature = (loss(best.x + 0.01) - 2 * best.fun + loss(best.x - 0.01)) / 0.01**2
    # Near zero the likelihood is flat in log alpha, where a normal would run wild.
    return float(np.exp(best.x)), float(max(curvature, 1.0) ** -0.5)


@dataclass(frozen=True, repr=False)
class _Count(TreatmentModel):
    _dispersed: ClassVar[bool]

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        count, span = inputs.values, inputs.covariates.span
        if inputs.variable.labels is not None:
            raise inputs.refuse(
                "that is a count", "is categorical", "Multinomial or Ordinal"
            )
        if count.min() < 0 or (count != np.round(count)).any():
            found = "has negative or fractional values"
            raise inputs.refuse(
                "of counts (0, 1, 2, ...)", found, "Gaussian or TwoPart"
            )
        alpha = log_alpha_sd = 0.0

        def objective(log_mean: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            mean = np.exp(log_mean)
            damping = 1 + alpha * mean
            # The terms of the likelihood that involve the mean.
            cost = (count + 1 / alpha) * np.log1p(alpha * mean) if alpha else mean
            weights = mean * (1 + alpha * count) / damping**2
            return (count * log_mean - cost).sum(), (count - mean) / damping, weights

        log_mean = np.full(len(count), np.log(count.mean()))
        if self.learner is not None:
            log_mean = np.log(
                np.maximum(inputs.learn(count), count.mean() / len(count))
            )
        # The mean and the dispersion are orthogonal, so taking turns converges fast.
        for _ in range(50):
            if self.learner is None:
                log_mean = fit_index(span, log_mean, objective)[0]
            previous = alpha
            if self._dispersed:
                alpha, log_alpha_sd = _dispersion(count, log_mean)
            if abs(alpha - previous) <= 1e-6 * alpha:
                break
        _, score, weights = objective(log_mean)
        mean = np.exp(log_mean)
        if (mean + alpha * mean**2).max() > WIDEST**2:
            needs = f"whose standard deviation is under {WIDEST:,}"
            raise inputs.refuse(needs, "is more dispersed", "LogNormal or TwoPart")
        separated = (count == 0) & (mean < CERTAIN)
        weights[separated] = 0
        uncertainty = None
        if self.learner is None:
            uncertainty = inputs.posterior(span, weights)
        index = inputs.pinned(inputs.index(log_mean, uncertainty), separated, -1)
        title = f"Log of the mean of {inputs.variable.name}"
        remark = f"Variance: mean + {alpha:.6g} * mean^2."
        return ModelFit(
            inputs,
            CountSampler(
                index, alpha, log_alpha_sd if self.posterior else 0.0, inputs.stream
            ),
            "negative binomial model" if self._dispersed else "Poisson model",
            [Equation(title, inputs.covariates, log_mean, score, weights, uncertainty)],
            separated,
            remarks=[remark] if self._dispersed else [],
        )


@dataclass(frozen=True, repr=False)
class Poisson(_Count):
    """Model a count by a Poisson regression.

    Parameters
    ----------
    formula, learner, posterior, clusters
        As for `Probit`.

    Examples
    --------
    >>> from frtformula import Poisson, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> frt("earn ~ tickets | age", data, assignment=Poisson(), rng=1).assignment
    Poisson()
    """

    _dispersed: ClassVar[bool] = False


@dataclass(frozen=True, repr=False)
class NegativeBinomial(_Count):
    """Model a count whose variance is ``mean + alpha * mean**2``.

    Parameters
    ----------
    formula, learner, posterior, clusters
        As for `Probit`.

    Examples
    --------
    >>> from frtformula import NegativeBinomial, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> model = NegativeBinomial("tickets ~ educ")
    >>> frt("earn ~ tickets | age", data, assignment=model, rng=1).assignment
    NegativeBinomial(formula='tickets ~ educ')
    """

    _dispersed: ClassVar[bool] = True
