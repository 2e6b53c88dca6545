"""What a call means."""

from dataclasses import dataclass

from ..assignment.base import Assignment, Mechanism
from ..data.frame import Frame
from ..estimators.population import Estimand
from ..statistics.base import Statistic
from ..support import Feature, Features, Support, check_support, is_supported

SIGNS = {"two-sided": 0, "greater": 1, "less": -1}


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The hypothesis, and the replicates with which to test it."""

    alternative: str
    null: float
    n_resamples: int
    seed: int

    @property
    def sign(self) -> int:
        """1 for "greater", -1 for "less", and 0 for a two-sided test."""
        return SIGNS[self.alternative]


@dataclass(frozen=True, eq=False, kw_only=True)
class Study(Plan):
    """A plan, with the data, the assignment and the statistic that it is carried out with.

    `auto_assignment` and `auto_statistic` say that the user left those to be chosen.
    `supports` has the declarations of the source of sums, the design and the estimator.
    """

    frame: Frame
    assignment: Assignment
    statistic: Statistic
    auto_assignment: bool
    auto_statistic: bool
    features: Features
    supports: tuple[Support, ...]

    @property
    def mechanism(self) -> Mechanism:
        """The assignment, as it applies to these rows."""
        return self.assignment._mechanism

    @property
    def estimand(self) -> Estimand | None:
        """The average effect that was asked for."""
        return getattr(self.statistic, "estimand", None)

    def supports_also(self, asked: Feature) -> bool:
        """Tell whether a method of the result would run."""
        return is_supported(
            {**self.features, asked: ()}, [*self.supports, self.statistic._support]
        )

    def require(self, *asked: Feature) -> None:
        """Refuse the call, or a method of its result, if that is not supported."""
        features = {**self.features, **dict.fromkeys(asked, ())}
        if Feature.PAIRWISE in asked and Feature.NOT_TWO_ARMS in features:
            features[Feature.PAIRS_AMONG_MANY] = ()
        check_support(features, [*self.supports, self.statistic._support])
