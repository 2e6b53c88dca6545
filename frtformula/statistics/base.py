"""The protocol between a statistic and the engine."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..estimators.base import Estimator
from ..estimators.choose import least_squares
from ..sampling.batch import Draws
from ..setting import Setting
from ..support import USUAL, Feature, Hint, Hints, Support


class Evaluator(ABC):
    """A statistic, ready to score the replicates of one setting.

    A score is any increasing function of the statistic: larger is more extreme.

    Attributes
    ----------
    name : str
        For the summary.
    observed, low, high : ndarray
        By outcome: the observed score, and the ends of the range that ties with it.
    estimator : Estimator
        Gives the estimates that are reported beside the test: least squares by default.
    tests_estimate : bool
        Whether those are what the statistic measures. If not, it may have an `own_estimator`.
    studentised : bool
        Whether it allows for heteroskedasticity.
    is_t : bool
        Whether the score of one term is the classical t statistic, or its size.
    follows_coefficient : bool
        Whether in large samples it ranks replicates as the least-squares coefficient does.
    dispersion_limit : float
        How far the log variance of replicates may be off before the level suffers.
    slow, calls_user : bool
        Whether a replicate costs far more than a product; whether in the user's code.
    """

    name: str
    observed: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tests_estimate: bool = True
    studentised: bool = False
    is_t: bool = False
    follows_coefficient: bool = False
    dispersion_limit: float = np.inf
    slow: bool = False
    calls_user: bool = False

    def __init__(self, setting: Setting, estimator: Estimator | None = None) -> None:
        self.setting = setting
        self.estimator = estimator or least_squares(setting)

    @cached_property
    def residuals(self) -> np.ndarray:
        """What the statistic correlates the treatment with, for the diagnostics."""
        return self.setting.fit.r

    @cached_property
    def own_estimator(self) -> Estimator:
        """The estimator that goes with the statistic and its confidence interval."""
        return self.estimator

    @property
    def is_signed(self) -> bool:
        """Whether it looks in one direction, whatever the alternative is."""
        return False

    @property
    def low_as_replicate(self) -> np.ndarray:
        """`low`, had the data been scored just as a replicate is. For most, they are."""
        return self.low

    @property
    def has_estimate(self) -> bool:
        """Whether `own_estimator` gives what the statistic measures."""
        return self.tests_estimate or self.own_estimator is not self.estimator

    @abstractmethod
    def scores(self, draws: Draws) -> np.ndarray:
        """Give ``[outcome, replicate]``, with NaN where the statistic is undefined."""

    def report(self, scores: np.ndarray) -> np.ndarray:
        """Turn ``scores[outcome, replicate]`` into values of the statistic."""
        return scores

    def statistics(self) -> np.ndarray:
        """Give the observed statistic of each outcome."""
        return self.report(self.observed[:, None])[:, 0]

    def tie_within(self, observed: np.ndarray, tolerance: Any) -> None:
        """Set the observed score, and the range that ties with it."""
        tolerance = np.where(np.isfinite(observed), tolerance, 0.0)
        self.observed = observed
        self.low = observed - tolerance
        self.high = observed + tolerance


class Statistic(ABC):
    """A choice of statistic, before any data. It is refused what `_supports` does not list."""

    _supports: ClassVar[frozenset[Feature]] = USUAL

    @abstractmethod
    def _prepare(self, setting: Setting) -> Evaluator:
        """Do the work that all replicates share."""

    @property
    def _support(self) -> Support:
        """Its declaration. A statistic whose options change that overrides this."""
        return declared(type(self).__name__, self._supports)


def declared(
    name: str, features: frozenset[Feature], hints: Hints | None = None
) -> Support:
    """Make a statistic's declaration."""
    on_dask = {
        Feature.PARTITIONS: Hint("the partitions add up only the sums of least squares")
    }
    return Support(
        name, features, "use the default statistic", {**on_dask, **(hints or {})}
    )
