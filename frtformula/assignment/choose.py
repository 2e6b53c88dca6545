"""From the `assignment=` argument to an assignment, by the type of the treatment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import column_names, listed
from ..data.frame import Frame, Needs
from ..errors import FRTError
from .base import Assignment
from .designs.complete import Complete
from .models.base import TreatmentModel
from .models.binary import Probit
from .models.chain import Chain
from .models.continuous import Gaussian, LogNormal, TwoPart
from .models.multinomial import Multinomial
from .models.ordinal import Ordinal

AssignmentLike = Assignment | str | Sequence[TreatmentModel | str] | None


@dataclass(frozen=True)
class Request:
    """An assignment, or the models of a list, where text and None await a choice."""

    given: Assignment | tuple[TreatmentModel | str, ...] | None
    clusters: str | Sequence[str] | None = None

    @classmethod
    def of(cls, assignment: Any) -> "Request":
        """Check the user's argument."""
        if assignment is None or isinstance(assignment, Assignment):
            return cls(assignment)
        if isinstance(assignment, type) and issubclass(assignment, Assignment):
            raise FRTError(
                f"Write assignment={assignment.__name__}(), with the brackets."
            )
        models = (
            tuple(assignment) if isinstance(assignment, list | tuple) else (assignment,)
        )
        if not models or not all(
            isinstance(model, str | TreatmentModel) for model in models
        ):
            raise FRTError(
                "assignment= must be a design such as Complete(), a model such as "
                "Probit(), a formula such as 'w ~ x', or a list of models and "
                f"formulas, not {assignment!r}."
            )
        return cls(models)

    @property
    def is_list(self) -> bool:
        """Whether it has a model, or a formula, for each treatment."""
        return isinstance(self.given, tuple)

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.given if isinstance(self.given, tuple) else (self.given,)

    @property
    def named(self) -> list[Assignment]:
        """The designs or models that are not left to be chosen."""
        return [part for part in self._parts if isinstance(part, Assignment)]

    def in_clusters(self, clusters: Any) -> "Request":
        """Have whole clusters assigned: those given, or those that a model names."""
        clustered = [part for part in self.named if part._cluster_names()]
        if not (names := column_names("clusters", clusters)):
            if not clustered or len(self.named) == len(self._parts):
                return self
            clusters = names = clustered[0]._cluster_names()
        for part in clustered:
            if set(part._cluster_names()) != set(names):
                raise FRTError(
                    f"clusters={clusters!r} conflicts with {part._name}, which assigns "
                    f"whole levels of {listed(part._cluster_names())}. Name the units "
                    "that were assigned, in one place."
                )
        return Request(self.with_clusters(clusters), clusters)

    def with_clusters(self, clusters: str | Sequence[str]) -> Any:
        """Give what was given, with these clusters in each design or model."""
        own = tuple(
            p._with_clusters(clusters) if isinstance(p, Assignment) else p
            for p in self._parts
        )
        return own if self.is_list else own[0]

    def needs(self) -> Needs:
        """Say what to read from the data."""
        clusters = column_names("clusters", self.clusters)
        for part in self.named:
            clusters = part._cluster_names() or clusters
        parts = (Needs((p,)) if isinstance(p, str) else p._needs() for p in self._parts)
        own = Needs(every_treatment=True) if self.given is None else sum(parts, Needs())
        return own + Needs(groupings=(clusters,), clusters=clusters)

    def choose(self, frame: Frame) -> Assignment:
        """Give the assignment."""
        if isinstance(self.given, Assignment):
            return self.given
        given = self.given or (None,) * len(frame.models)
        covariates = (frame.x, *(model.fixed for model in frame.models))
        if not self.named and not any(x.labels for x in covariates):
            return Complete(clusters=self.clusters)
        models = tuple(
            model
            if isinstance(model, TreatmentModel)
            else replace(_by_type(frame, position, model), clusters=self.clusters)
            for position, model in enumerate(given)
        )
        return models[0] if len(models) == 1 else Chain(models)


def _by_type(frame: Frame, position: int, formula: str | None) -> TreatmentModel:
    role = frame.models[position]
    variable = frame.variables[role.target]
    if role.logged or (role.is_log_term and formula is not None):
        return LogNormal(formula, errors="empirical")
    distinct = np.unique(variable.values)
    if len(distinct) == 2:
        return Probit(formula)
    if variable.labels is not None:
        is_nominal = not variable.ordered or variable.name.startswith(("C(", "factor("))
        return Multinomial(formula) if is_nominal else Ordinal(formula)
    zeros = int((variable.values == 0).sum())
    if distinct[0] == 0 and zeros >= max(3, 0.05 * frame.nobs) and len(distinct) > 11:
        return TwoPart(formula, errors="empirical")
    return Gaussian(formula, errors="empirical")
