"""What a family is given to fit, and what it gives back."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ....data.frame import ModelFormula
from ....errors import FRTError
from ....formula.variable import Variable
from ....learners import Learner, cross_fit
from ....linear.covariates import Covariates
from ....linear.groups import Groups
from ....linear.span import Span, WeightedLeastSquares
from ....notes import Note
from ....sampling.predictor import LinearPredictor, NormalPosterior
from ....sampling.sampler import Sampler
from ....streams import Purpose, Stream, key_from
from .equation import Equation


class ModelOptions(Protocol):
    """What the fitting code reads of a model."""

    @property
    def _name(self) -> str: ...

    @property
    def learner(self) -> Learner | None: ...

    @property
    def posterior(self) -> bool: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelInputs:
    """One treatment to model, by unit of assignment. `stream` is its first stream."""

    model: ModelOptions
    variable: Variable
    values: np.ndarray
    formula: ModelFormula
    covariates: Covariates
    clusters: Groups | None
    stream: int
    seed: int

    def index(
        self, value: np.ndarray, uncertainty: NormalPosterior | None
    ) -> LinearPredictor:
        """Make the predictor of replicates, moving as the model's options ask."""
        index = LinearPredictor(value, uncertainty if self.model.posterior else None)
        if not self.formula.moving or uncertainty is None:
            return index
        span = uncertainty.span
        slopes = np.zeros(
            (max(len(self.covariates.names), *span.kept, 0) + 1, len(span.kept))
        )
        slopes[span.kept] = span.coefficients(np.eye(len(span.kept)))
        moving = slopes[list(self.formula.moving)]
        return replace(index, slopes=moving, coordinates=value @ span.basis)

    def posterior(
        self, span: Span, weights: np.ndarray, stream: int = Stream.MEAN_POSTERIOR
    ) -> NormalPosterior:
        """Give a predictor's posterior, from the information that its weights stand for."""
        fit = WeightedLeastSquares(span, weights)
        return NormalPosterior.of(fit, self.stream + stream)

    def pinned(
        self, index: LinearPredictor, separated: np.ndarray, sign: Any
    ) -> LinearPredictor:
        """Send the predictor to infinity where the covariates fix the treatment."""
        if self.formula.moving:  # Another draw of an earlier treatment may free it.
            return index
        return replace(
            index, value=np.where(separated, np.copysign(np.inf, sign), index.value)
        )

    def learn(
        self,
        target: np.ndarray,
        classify: bool = False,
        train: np.ndarray | None = None,
        units: tuple[float, float] = (0.0, 1.0),
    ) -> np.ndarray:
        """Predict out of sample with the model's learner."""
        features = self.covariates
        seed = key_from(self.seed, self.stream + Purpose.MODEL_LEARNER)
        return cross_fit(
            self.model.learner,
            features,
            target,
            seed,
            classify=classify,
            train=train,
            units=units,
        )

    def refuse(self, needs: str, found: str, cure: str) -> FRTError:
        """Say that the treatment is outside the model's support."""
        return FRTError(
            f"{self.model._name} needs a treatment {needs}, but {self.variable.name!r} "
            f"{found}. Use {cure}."
        )


@dataclass(eq=False)
class ModelFit:
    """A fitted model.

    `separated` marks the units whose treatment the covariates determine, and `residuals`
    holds the standardised residuals of a continuous model. `also_given` are covariates
    that move the treatment's mean from outside the model's formula. A model of logs is
    `overfitted` if the noise in its predictions widens the replicates.
    """

    inputs: ModelInputs
    sampler: Sampler
    description: str
    equations: list[Equation]
    separated: np.ndarray | None = None
    residuals: np.ndarray | None = None
    also_given: tuple[Covariates, ...] = ()
    overfitted: bool = False
    remarks: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def is_separated(self) -> bool:
        """Whether the covariates determine the treatment of every unit."""
        return self.separated is not None and bool(self.separated.all())
