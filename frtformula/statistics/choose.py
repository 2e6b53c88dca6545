"""From the `statistic=` argument to a statistic."""

from collections.abc import Callable
from typing import Any, Literal

from ..arguments import listed
from ..errors import FRTError
from ..estimators.ipw import InverseProbability
from .base import Statistic
from .coefficient import Coefficient
from .estimate import Estimate
from .function import Function
from .posterior import Posterior
from .rank import Rank
from .robust import Robust

StatisticLike = (
    Literal["posterior", "robust", "coefficient", "rank", "ipw"]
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


class _Unnamed(str):
    """The default, which can be told from the same word when the user types it."""

    __slots__ = ()


UNNAMED: Any = _Unnamed("posterior")


def choose_statistic(statistic: StatisticLike) -> Statistic:
    """Check the user's argument."""
    if isinstance(statistic, Statistic):
        return statistic
    if isinstance(statistic, str) and statistic in NAMED:
        return NAMED[statistic]
    if isinstance(statistic, type) and issubclass(statistic, Statistic):
        raise FRTError(f"Write statistic={statistic.__name__}(), with the brackets.")
    if callable(statistic):
        return Function(statistic)
    raise FRTError(
        f"statistic= must be one of {listed(NAMED)}, an object such as BayesFactor(), "
        f"or a function (y, w, x) -> float, not {statistic!r}."
    )
