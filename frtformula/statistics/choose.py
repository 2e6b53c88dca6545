"""From the `statistic=` argument to a statistic."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from ..arguments import listed
from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..data.outcomes import Outcome
from ..errors import FRTError
from ..estimators.ipw import InverseProbability
from ..setting import Setting
from .base import Evaluator, Statistic
from .coefficient import Coefficient
from .estimate import Estimate
from .function import Function
from .nominal import ChiSquared
from .posterior import Posterior
from .rank import Rank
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
