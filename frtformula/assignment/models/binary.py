"""Models of a treatment with two values."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtri

from ...data.frame import Frame
from ...linear.groups import by_unit
from ...sampling.categorical import CategoricalSampler, logit_cuts, probit_cuts
from ...sampling.predictor import LinearPredictor
from ...sampling.support import discretise
from ...streams import Stream
from .base import TreatmentModel
from .fitting.equation import Equation
from .fitting.inputs import ModelFit, ModelInputs
from .fitting.newton import CERTAIN, Objective, fit_index


def _probit(margin: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    log_p = log_ndtr(margin)
    mills = np.exp(-0.5 * margin**2 - 0.5 * math.log(2 * math.pi) - log_p)
    return log_p, mills, mills * np.maximum(mills + margin, 0)


def _logit(margin: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    miss = expit(-margin)
    return log_expit(margin), miss, miss * expit(margin)


def fit_binary(
    inputs: ModelInputs,
    event: np.ndarray,
    link: str,
    title: str,
    stream: int = Stream.MEAN_POSTERIOR,
) -> tuple[LinearPredictor, Equation, np.ndarray]:
    """Model P(event); give the predictor, the equation, and the certain units."""
    likelihood, quantile = (_probit, ndtri) if link == "probit" else (_logit, logit)
    title, covariates = f"{title} ({link})", inputs.covariates
    if inputs.model.learner is not None:
        p = inputs.learn(event.astype(int), classify=True)[:, 1]
        equation = Equation(
            title, covariates, quantile(p), event - p, p * (1 - p), None
        )
        return LinearPredictor(quantile(p)), equation, np.zeros(len(p), bool)
    sign = np.where(event, 1.0, -1.0)

    def on_rows(rows: np.ndarray | slice) -> Objective:
        own = sign[rows]

        def objective(predictor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            log_p, slope, weights = likelihood(own * predictor)
            return log_p.sum(), own * slope, weights

        return objective

    start, whole = np.full(len(sign), quantile(event.mean())), on_rows(slice(None))
    predictor, score, weights = fit_index(covariates.span, start, whole, on_rows)
    separated = sign * predictor > -quantile(CERTAIN)
    weights[separated] = 0
    uncertainty = inputs.posterior(covariates.span, weights, stream)
    index = inputs.pinned(inputs.index(predictor, uncertainty), separated, sign)
    equation = Equation(title, covariates, predictor, score, weights, uncertainty)
    return index, equation, separated


@dataclass(frozen=True, repr=False)
class _Binary(TreatmentModel):
    _link: ClassVar[str]

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        support, codes = discretise([inputs.variable])
        if len(support) != 2:
            raise inputs.refuse(
                "with two values",
                f"has {len(support)}",
                "Multinomial, Ordinal or Gaussian",
            )
        title = f"P({inputs.variable.name} = {inputs.variable.label(support[1, 0])})"
        event = by_unit(codes, inputs.clusters) == 1
        index, equation, separated = fit_binary(inputs, event, self._link, title)
        cuts = probit_cuts if self._link == "probit" else logit_cuts
        sampler = CategoricalSampler(
            [index], cuts, support, codes, inputs.clusters, inputs.stream
        )
        kind = self._link if self.learner is None else "probability"
        return ModelFit(inputs, sampler, f"{kind} model", [equation], separated)


@dataclass(frozen=True, repr=False)
class Probit(_Binary):
    """Model a treatment with two values by a probit.

    Parameters
    ----------
    formula : str, optional
        ``"w ~ covariates"``. The default is the test's covariates.
    learner : "forest" or scikit-learn estimator, optional
        Predict with it, out of sample, in place of the linear model.
    posterior : bool, default False
        Draw fresh parameters for each replicate, from their posterior.
    clusters : str or list of str, optional
        Model one treatment for each cluster, from its mean covariates.

    Examples
    --------
    >>> from frtformula import Probit, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> model = Probit("winner ~ age + tickets")
    >>> frt("earn ~ winner | age", data, assignment=model, rng=1).pvalue < 0.05
    True
    """

    _link: ClassVar[str] = "probit"


@dataclass(frozen=True, repr=False)
class Logit(_Binary):
    """Model a treatment with two values by a logistic regression.

    Parameters
    ----------
    formula, learner, posterior, clusters
        As for `Probit`.

    Examples
    --------
    >>> from frtformula import Logit, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> frt("earn ~ winner | age", data, assignment=Logit(), rng=1).pvalue < 0.05
    True
    """

    _link: ClassVar[str] = "logit"
