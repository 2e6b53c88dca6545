"""From the `statistic=` argument to a statistic."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from ..arguments import listed
from ..assignment.base import Assignment, Mechanism
from ..assignment.models.base import TreatmentModel
from ..data.frame import Frame
from ..data.outcomes import Outcome
from ..errors import FRTError
from ..estimators.ipw import InverseProbability
from ..estimators.population import Estimand
from ..learners import predicts_numbers
from ..setting import Setting
from .average import Average
from .base import Evaluator, Statistic
from .coefficient import Coefficient
from .estimate import Estimate
from .function import Function
from .nominal import ChiSquared
from .posterior import Posterior
from .rank import Rank
from .residual import Residual
from .robust import Robust
from .stacked import Stacked

StatisticLike = (
    Literal["auto", "posterior", "robust", "coefficient", "rank", "ipw"]
    | Statistic
    | Callable[..., float]
)

NAMED: dict[str, Statistic] = {
    "posterior": Posterior(),
    "robust": Robust(),
    "coefficient": Coefficient(),
    "rank": Rank(),
    "ipw": Estimate(InverseProbability, "IPW coefficient"),
}


def choose_statistic(statistic: StatisticLike) -> Statistic | None:
    """Check the user's argument. "auto" gives None, until the default can be chosen."""
    if isinstance(statistic, str) and statistic == "auto":
        return None
    if isinstance(statistic, Statistic):
        return statistic
    if isinstance(statistic, str) and statistic in NAMED:
        return NAMED[statistic]
    if isinstance(statistic, type) and issubclass(statistic, Statistic):
        raise FRTError(f"Write statistic={statistic.__name__}(), with the brackets.")
    if callable(statistic):
        return Function(statistic)
    raise FRTError(
        f"statistic= must be one of {listed(['auto', *NAMED], 12)}, an object such as "
        f"BayesFactor(), or a function (y, w, x) -> float, not {statistic!r}."
    )


def choose_estimand(estimand: Any, received: str | None) -> Estimand | None:
    """Check the user's argument, in any letter case."""
    if estimand is None:
        return None
    if not isinstance(estimand, str) or estimand.upper() not in Estimand.__members__:
        raise FRTError(
            "estimand= must be 'ATE' (everyone), 'ATT' (the treated), 'LATE' (the compliers, "
            f"with received=) or None, not {estimand!r}."
        )
    chosen = Estimand(estimand.upper())
    if chosen is Estimand.LATE and received is None:
        raise FRTError(
            "estimand='LATE' is the effect on those who comply with an offer. Write the offer "
            "as the treatment, and name the column of what was taken in received=."
        )
    if chosen is not Estimand.LATE and received is not None:
        raise FRTError(
            f"With received=, the data show the effect on the compliers, and not the {chosen}. "
            f"Use estimand='LATE', or drop received= for the {chosen} of the offer itself."
        )
    return chosen


def average_statistic(
    estimand: Estimand, named: Statistic | None, design: Assignment
) -> Statistic:
    """Give an estimand's statistic. A model's learner predicts the outcome too, if it can."""
    learner = getattr(design, "learner", None)
    if isinstance(named, Residual):
        if not isinstance(design, TreatmentModel):
            raise FRTError(
                "Under a known design, estimand= refits the outcome's model in every "
                "replicate, which is too slow for a learner. Use the default statistic."
            )
        learner = named.learner
    return Average(estimand, learner if predicts_numbers(learner) else None)


def default_statistic(typed: Frame, mechanism: Mechanism, sign: int) -> Statistic:
    """Give T_pos, or the robust statistic where T_pos would not hold its level."""
    # A nuisance effect is taken off only on average, which makes the variance unequal.
    # An overfitted model of logs widens the replicates, and T_pos grows with log(se).
    widens = (
        mechanism.is_overfitted and not sign and not typed.outcomes.first("nominal")
    )
    return Robust() if widens or typed.nuisance else Posterior()


def evaluate(
    statistic: Statistic, setting: Setting, tested: Sequence[Outcome]
) -> Evaluator:
    """Prepare the statistic for some outcomes. Each nominal one gets its own joint test."""
    nominal = [k for k, outcome in enumerate(tested) if outcome.kind == "nominal"]
    if not nominal:
        evaluator = statistic._prepare(setting)
    else:
        places = [[k] for k in nominal]
        parts: list[Evaluator] = [
            ChiSquared(setting.select(tested[k].columns)) for k in nominal
        ]
        if others := [k for k in range(len(tested)) if k not in nominal]:
            columns = [tested[k].columns[0] for k in others]
            parts.append(statistic._prepare(setting.select(columns)))
            places.append(others)
        evaluator = Stacked(setting, parts, places)
    if (undefined := np.isnan(evaluator.observed)).any():
        raise FRTError(
            f"The statistic ({evaluator.name}) is undefined on the observed data, for "
            f"{tested[undefined.argmax()].name!r}. A callable must not return NaN there, and "
            "a robust one needs more clusters than terms, and two units or more in each arm."
        )
    return evaluator
