"""What the fitted models have in common."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from ...arguments import column_names
from ...data.frame import Frame, Needs
from ...errors import Advice, FRTError
from ...learners import Learner, check_learner, name_learner
from ...linear.groups import by_unit
from ...notes import Note, Remark
from ...streams import PER_MODEL
from ...support import Feature
from ..base import Assignment, Mechanism, constant_in_clusters, name_units
from .fitting.inputs import ModelFit, ModelInputs


@dataclass(frozen=True, repr=False)
class TreatmentModel(Assignment):
    """A model of one treatment given covariates."""

    formula: str | None = None
    _: KW_ONLY
    learner: Learner | None = None
    posterior: bool = False
    clusters: str | Sequence[str] | None = None
    _supports = Feature.SENSITIVITY, Feature.PAIRS_AMONG_MANY

    _takes_log: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str | None):
            raise FRTError(
                f"formula= must be a string such as 'w ~ age + educ', not {self.formula!r}."
            )
        if not isinstance(self.posterior, bool | np.bool_):
            raise FRTError(f"posterior= must be True or False, not {self.posterior!r}.")
        if self.learner is not None:
            check_learner(self.learner)
            if self.posterior:
                raise FRTError(
                    "posterior=True draws the parameters of a parametric model, and a "
                    "learner has none. Drop posterior= or learner=."
                )
        self._needs()

    def _needs(self) -> Needs:
        return Needs(
            (self.formula,), groupings=(column_names("clusters", self.clusters),)
        )

    @abstractmethod
    def _fit(self, inputs: ModelInputs, frame: Frame) -> ModelFit:
        """Check the treatment's support, and fit."""

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        return self._apply_at(frame, seed, 0)

    def _apply_at(self, frame: Frame, seed: int, position: int) -> Mechanism:
        formula = frame.models[position]
        variable = frame.variables[formula.target]
        clusters = frame.groupings.get(column_names("clusters", self.clusters))
        constant_in_clusters(clusters, (variable,))
        covariates = formula.covariates.by_cluster(clusters)
        if (
            self.posterior and not formula.moving
        ):  # Its draws need each effect's column.
            covariates = covariates.one_absorbed()
        values = by_unit(variable.values, clusters)
        inputs = ModelInputs(
            model=self,
            variable=variable,
            values=values,
            formula=formula,
            covariates=covariates,
            clusters=clusters,
            stream=position * PER_MODEL,
            seed=seed,
        )
        if formula.logged and not self._takes_log:
            raise FRTError(
                f"{self._name} models {variable.name!r} itself, not its log. Take log() "
                "off the left of its formula, or use LogNormal."
            )
        if self.learner is not None and formula.moving:
            raise FRTError(
                "A model with a learner cannot condition on an earlier treatment. Put "
                "it first in the list, or give it a formula of covariates only."
            )
        if self.learner is None and covariates.span.rank >= len(values):
            raise FRTError(
                f"There are too few rows for the model of {variable.name!r}: it has "
                f"{covariates.span.rank} parameters for {name_units(len(values), clusters)}"
                ". Give it fewer covariates."
            )
        fit = self._fit(inputs, frame)
        fit.sampler.units = len(values)
        fit.sampler.unit_of_row = None if clusters is None else clusters.codes
        notes, warnings = _overlap(fit)
        return Mechanism(
            fit.sampler,
            frame.x,
            tuple(self._describe(fit)),
            clusters,
            fits=(fit,),
            notes=(*notes, *fit.notes),
            warnings=warnings,
            modelled=(formula.fixed, *fit.also_given),
        )

    def _describe(self, fit: ModelFit) -> Iterator[Note]:
        inputs = fit.inputs
        labels = [
            re.sub(r", knots=\[.*?\], degree=1", "", t)
            for t in inputs.formula.covariates.labels
        ]
        given = ", ".join(labels)
        if len(labels) > 9:
            given = f"{', '.join(labels[:6])} and {len(labels) - 6} more"
        kind = Remark.MODEL if inputs.clusters is None else Remark.CLUSTER_MODEL
        facts = {"treatment": inputs.variable.name, "model": fit.description}
        yield kind(**facts, covariates=given or "no covariates")
        if self.learner is not None:
            yield Remark.LEARNER(learner=name_learner(self.learner))
        if self.posterior:
            yield Remark.POSTERIOR()


def _overlap(fit: ModelFit) -> tuple[tuple[Note, ...], tuple[Advice, ...]]:
    """Give the note, or the warning, on units that cannot have another treatment."""
    if fit.separated is None or not fit.separated.any():
        return (), ()
    name = fit.inputs.variable.name
    if fit.separated.all():
        message = (
            f"The covariates determine {name} for every unit (complete separation), so "
            "there is nothing to test: each replicate repeats the observed assignment."
        )
        return (), (Advice(message),)
    units = name_units(int(fit.separated.sum()), fit.inputs.clusters)
    return (Remark.SEPARATED(treatment=name, units=units),), ()
