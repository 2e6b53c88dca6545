"""A model of ordered arms."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ...data.frame import Frame
from ...sampling.categorical import cuts_of, probit_cuts
from ...sampling.predictor import LinearPredictor
from .base import TreatmentModel
from .fitting.arms import Arms
from .fitting.equation import Equation
from .fitting.inputs import ModelFit, ModelInputs
from .fitting.newton import CERTAIN, fit_vector


@dataclass(frozen=True, repr=False)
class Ordinal(TreatmentModel):
    """Model ordered arms by an ordered probit.

    The treatment is an ordered categorical, or numbers with a few values.

    Parameters
    ----------
    formula, learner, posterior, clusters
        As for `Probit`.

    Examples
    --------
    >>> import pandas as pd
    >>> from frtformula import Ordinal, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> data["won"] = pd.cut(data.prize, [-1, 0, 40, 1e9], labels=["no", "some", "much"])
    >>> frt("earn ~ won | age", data, assignment=Ordinal(), rng=1).pvalue < 0.05
    True
    """

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        arms, labels = Arms(inputs), inputs.variable.labels or ()
        text = any(isinstance(label, str) for label in labels)
        if text and arms.count > 2 and not inputs.variable.ordered:
            raise inputs.refuse(
                "whose arms have an order",
                "is unordered",
                "pandas.Categorical(..., categories=[...], ordered=True), or Multinomial",
            )
        separated, remarks = None, []
        if self.learner is None:
            indices, equation, separated = _fit_probit(arms)
            equations, first = [equation], indices[0].value
            finite = np.isfinite([index.value for index in indices]).all(axis=0)
            if finite.any():
                row = finite.argmax()
                cuts = ", ".join(f"{first[row] - i.value[row]:.4g}" for i in indices)
                remarks.append(f"Cuts between the arms, on the latent scale: {cuts}.")
        else:
            p, equations = arms.learnt()
            indices = [LinearPredictor(-cut) for cut in cuts_of(p.T)]
        sampler = arms.sampler(indices, probit_cuts)
        kind = "ordered probit" if self.learner is None else "probability"
        description = f"{kind} model of {arms.count} arms"
        return ModelFit(
            inputs, sampler, description, equations, separated, remarks=remarks
        )


def _interval(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give log P(low < Z < high), and each end's density over that probability."""
    flip = low + high > 0  # The lower tail is the accurate one.
    near = log_ndtr(np.where(flip, -low, high))
    far = log_ndtr(np.where(flip, -high, low))
    log_p = near + np.log1p(-np.exp(far - near))
    constant = 0.5 * math.log(2 * math.pi)
    return log_p, *(np.exp(-0.5 * end**2 - constant - log_p) for end in (low, high))


def _fit_probit(arms: Arms) -> tuple[list[LinearPredictor], Equation, np.ndarray]:
    """Fit P(code > k) = Phi(x'b - cut k). The parameters are the cuts, then b."""
    inputs, slopes, cuts = arms.inputs, arms.design()[:, 1:], arms.count - 1
    lower = np.column_stack([arms.chosen[:, 1:], -slopes])
    upper = np.column_stack([arms.chosen[:, :-1], -slopes])
    open_below, open_above = -1e4 * arms.chosen[:, 0], 1e4 * arms.chosen[:, -1]

    def pieces(theta: np.ndarray) -> tuple[np.ndarray, ...]:
        low, high = lower @ theta + open_below, upper @ theta + open_above
        log_p, a, b = _interval(low, high)
        return log_p, a, b, a * (a - low), b * (b + high)

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        log_p, a, b, low_low, high_high = pieces(theta)
        mixed = (lower.T * (a * b)) @ upper
        information = (lower.T * low_low) @ lower + (upper.T * high_high) @ upper
        return log_p.sum(), b @ upper - a @ lower, information - mixed - mixed.T

    start = ndtri(np.cumsum(arms.chosen.mean(axis=0))[:-1])
    theta, root = fit_vector(np.append(start, np.zeros(slopes.shape[1])), objective)
    log_p, a, b, low_low, high_high = pieces(theta)
    predictors = slopes @ theta[cuts:] - theta[:cuts, None]
    posteriors = [
        arms.uncertainty(np.vstack([-root[k], root[cuts:]])) for k in range(cuts)
    ]
    indices = []
    for k, predictor in enumerate(predictors):
        side = np.where(arms.own > k, 1.0, -1.0)
        index = inputs.index(predictor, posteriors[k])
        indices.append(inputs.pinned(index, ndtr(-side * predictor) < CERTAIN, side))
    weights = np.maximum(low_low + high_high - 2 * a * b, 0)
    title = f"Latent scale of {inputs.variable.name} (ordered probit, first cut at 0)"
    equation = Equation(
        title, arms.covariates, predictors[0], a - b, weights, posteriors[0]
    )
    return indices, equation, log_p > -CERTAIN
