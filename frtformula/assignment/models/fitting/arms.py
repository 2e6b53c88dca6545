"""What the models of several arms share."""

from collections.abc import Sequence

import numpy as np

from ....linear.covariates import Covariates
from ....linear.groups import by_unit
from ....linear.memory import require_room
from ....sampling.categorical import CategoricalSampler, Link
from ....sampling.predictor import LinearPredictor, NormalPosterior
from ....sampling.support import discretise
from ....streams import Stream
from .equation import Equation
from .inputs import ModelInputs

_MOST_ARMS = 100


class Arms:
    """A treatment's codes, and a dense design whose columns have unit variance."""

    def __init__(self, inputs: ModelInputs) -> None:
        self.inputs = inputs
        self.support, self.codes = discretise([inputs.variable])
        self.count = len(self.support)
        self.own = by_unit(self.codes, inputs.clusters)
        units = len(self.own)
        if self.count > _MOST_ARMS or (self.count > 12 and 2 * self.count > units):
            cure = "Gaussian"
            if inputs.variable.labels is not None:
                cure = (
                    "Complete() if they were randomized, or keep the rows of fewer arms"
                )
            raise inputs.refuse("with a few arms", f"has {self.count} values", cure)
        self.chosen = np.eye(self.count)[self.own]
        self.covariates: Covariates = inputs.covariates.dense()
        self.scale = np.sqrt(units)

    def design(self) -> np.ndarray:
        """Give the intercept and the scaled basis."""
        basis = self.covariates.span.basis
        size = self.count * (basis.shape[1] + 1)
        require_room(
            size,
            size,
            f"the arms of {self.inputs.variable.name!r}",
            "Use fewer covariates, or keep the rows of fewer arms.",
        )
        return np.column_stack([np.ones(len(basis)), basis * self.scale])

    def label(self, code: int) -> str:
        """Name an arm."""
        return str(self.inputs.variable.label(self.support[code, 0]))

    def uncertainty(self, root: np.ndarray) -> NormalPosterior:
        """Convert a root of the covariance of one equation's coefficients."""
        span, stream = self.covariates.span, self.inputs.stream + Stream.MEAN_POSTERIOR
        return NormalPosterior(
            span, root[1:] * self.scale, root[:1], np.zeros(1), stream
        )

    def learnt(self) -> tuple[np.ndarray, list[Equation]]:
        """Predict the probabilities ``[unit, code]`` with the learner."""
        p = self.inputs.learn(self.own, classify=True)
        gaps, weights = (self.chosen - p).T, (p * (1 - p)).T
        return p, [
            Equation(
                f"P({self.label(k)})",
                self.covariates,
                p[:, k],
                gaps[k],
                weights[k],
                None,
            )
            for k in range(self.count)
        ]

    def sampler(
        self, indices: Sequence[LinearPredictor], link: Link
    ) -> CategoricalSampler:
        """Make the sampler of these arms."""
        place = self.inputs.clusters, self.inputs.stream
        return CategoricalSampler(indices, link, self.support, self.codes, *place)
