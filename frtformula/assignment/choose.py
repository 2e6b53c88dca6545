"""From the `assignment=` argument to an assignment, by the type of the treatment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FRTError
from ..formula.frame import Frame, Needs
from .base import Assignment
from .designs.complete import Complete
from .models.binary import Probit
from .models.chain import Chain
from .models.continuous import Gaussian, LogNormal, TwoPart
from .models.fitted import Fitted
from .models.multinomial import Multinomial
from .models.ordinal import Ordinal

AssignmentLike = Assignment | str | Sequence[Fitted | str] | None


@dataclass(frozen=True)
class Request:
    """An assignment, or the models of a list, where text and None await a choice."""

    given: Assignment | tuple[Fitted | str, ...] | None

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
        if not models or not all(isinstance(model, str | Fitted) for model in models):
            raise FRTError(
                "assignment= must be a design such as Complete(), a model such as "
                "Probit(), a formula such as 'w ~ x', or a list of models and "
                f"formulas, not {assignment!r}."
            )
        return cls(models)

    def needs(self) -> Needs:
        """Say what to read from the data."""
        if self.given is None:
            return Needs(every_treatment=True)
        if isinstance(self.given, Assignment):
            return self.given._needs()
        parts = (Needs((m,)) if isinstance(m, str) else m._needs() for m in self.given)
        return sum(parts, Needs())

    def choose(self, frame: Frame) -> tuple[Assignment, bool]:
        """Give the assignment, and whether all of it was chosen for the user."""
        if isinstance(self.given, Assignment):
            return self.given, False
        given = self.given or (None,) * len(frame.models)
        named = [isinstance(model, Fitted) for model in given]
        covariates = (frame.x, *(model.fixed for model in frame.models))
        if not any(named) and not any(x.labels for x in covariates):
            return Complete(), True
        models = tuple(
            model if isinstance(model, Fitted) else _by_type(frame, position, model)
            for position, model in enumerate(given)
        )
        return (models[0] if len(models) == 1 else Chain(models)), not any(named)


def _by_type(frame: Frame, position: int, formula: str | None) -> Fitted:
    role = frame.models[position]
    variable = frame.variables[role.target]
    if role.logged or (role.is_log_term and formula is not None):
        return LogNormal(formula, errors="empirical")
    distinct = np.unique(variable.values)
    if len(distinct) == 2:
        return Probit(formula)
    if variable.labels is not None:
        return Ordinal(formula) if variable.ordered else Multinomial(formula)
    zeros = int((variable.values == 0).sum())
    if distinct[0] == 0 and zeros >= max(3, 0.05 * frame.nobs) and len(distinct) > 11:
        return TwoPart(formula, errors="empirical")
    return Gaussian(formula, errors="empirical")
