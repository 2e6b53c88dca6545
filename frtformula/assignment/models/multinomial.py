"""A model of unordered arms."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, softmax

from ...data.frame import Frame
from ...notes import Remark
from ...sampling.categorical import softmax_cuts
from ...sampling.predictor import LinearPredictor
from .base import TreatmentModel
from .fitting.arms import Arms
from .fitting.equation import Equation
from .fitting.inputs import ModelFit, ModelInputs
from .fitting.newton import CERTAIN, fit_vector


@dataclass(frozen=True, repr=False)
class Multinomial(TreatmentModel):
    """Model unordered arms by a multinomial logit.

    Parameters
    ----------
    formula, learner, posterior, clusters
        As for `Probit`.

    Examples
    --------
    >>> import numpy as np
    >>> from frtformula import Multinomial, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> data["won"] = np.select([data.prize > 40, data.prize > 0], ["much", "some"], "no")
    >>> frt("earn ~ won | age", data, assignment=Multinomial(), rng=1).pvalue < 0.05
    True
    """

    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        arms, separated = Arms(inputs), None
        if self.learner is None:
            indices, equations, separated = _fit_logit(arms)
        else:
            p, equations = arms.learnt()
            indices = [*map(LinearPredictor, np.log(p.T, order="C"))]
        sampler = arms.sampler(indices, softmax_cuts)
        kind = "multinomial logit" if self.learner is None else "probability"
        fit = ModelFit(
            inputs, sampler, f"{kind} model of {arms.count} arms", equations, separated
        )
        barred = (sampler.probabilities() == 0).any(axis=1)
        if separated is not None and (partly := int((barred & ~separated).sum())):
            fit.notes.append(
                Remark.SEPARATED_ARMS(treatment=inputs.variable.name, count=partly)
            )
        return fit


def _fit_logit(arms: Arms) -> tuple[list[LinearPredictor], list[Equation], np.ndarray]:
    inputs, design, free = arms.inputs, arms.design(), arms.count - 1
    width = design.shape[1]

    def predictors(theta: np.ndarray) -> np.ndarray:
        return np.vstack([np.zeros(len(design)), theta.reshape(free, width) @ design.T])

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        log_p = log_softmax(predictors(theta), axis=0)
        p = np.exp(log_p[1:])
        information = np.empty((free, width, free, width))
        for j in range(free):
            for k in range(j + 1):
                weights = p[j] * (-np.expm1(log_p[j + 1]) if j == k else -p[k])
                information[j, :, k] = information[k, :, j] = (
                    design.T * weights
                ) @ design
        gradient = ((arms.chosen.T[1:] - p) @ design).ravel()
        value = log_p[arms.own, np.arange(len(design))].sum()
        return value, gradient, information.reshape(free * width, -1)

    theta, root = fit_vector(np.zeros(free * width), objective)
    fitted = predictors(theta)
    p = softmax(fitted, axis=0)
    barred = (p < CERTAIN) & (arms.chosen.T == 0)
    indices, equations = [inputs.pinned(LinearPredictor(fitted[0]), barred[0], -1)], []
    for k in range(1, arms.count):
        uncertainty = arms.uncertainty(root[(k - 1) * width : k * width])
        indices.append(
            inputs.pinned(inputs.index(fitted[k], uncertainty), barred[k], -1)
        )
        title = f"Log odds of {inputs.variable.name} = {arms.label(k)} against {arms.label(0)}"
        score, weights = arms.chosen[:, k] - p[k], p[k] * (1 - p[k])
        equations.append(
            Equation(title, arms.covariates, fitted[k], score, weights, uncertainty)
        )
    return indices, equations, barred.sum(axis=0) == free
