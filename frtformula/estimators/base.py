"""What every estimator gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ..sampling.batch import Draws
from ..setting import Setting
from ..support import BASIC, Feature, Hints


class Estimator(ABC):
    """An estimator, applied to the observed data of one setting.

    Attributes
    ----------
    name, estimand : str
        What it is called, and what it estimates, as they read in a sentence.
    supports : frozenset of Feature
        A call with any other feature is refused, for the reason in `hints` if there is one.
    """

    name: ClassVar[str]
    estimand: str
    supports: ClassVar[frozenset[Feature]] = BASIC
    hints: ClassVar[Hints] = {}

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @property
    @abstractmethod
    def excess(self) -> np.ndarray:
        """The estimates less the effect under the null, by term and outcome."""

    @property
    @abstractmethod
    def std_errors(self) -> np.ndarray:
        """The square roots of their estimated variances."""

    def confounded_contrast(self) -> np.ndarray | None:
        """In a panel, weight the rows of a unit as a confounder would best move the estimate.

        None leaves that to least squares.
        """
        return None

    @property
    def estimates(self) -> np.ndarray:
        """The estimates, by term and outcome."""
        return self.excess + self.setting.fit.null


# From replicates to estimates and their variances, each ``[term, outcome, replicate]``.
Centred = Callable[[Draws], tuple[np.ndarray, np.ndarray]]


class EstimandEstimator(Estimator):
    """An estimator behind ``estimand=``, which gives each replicate its own variance."""

    @abstractmethod
    def polynomials(self, draws: Draws | None) -> np.ndarray:
        """Give a single term's five numbers, as `statistics.polynomials` describes them.

        None stands for the observed assignment.
        """

    @abstractmethod
    def centred(self) -> Centred:
        """Prepare the replicates of the outcomes less their estimated effects."""
