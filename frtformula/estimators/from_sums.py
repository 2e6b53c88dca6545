"""Estimators that are functions of a few sums by arm."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ..sampling.batch import Draws
from ..setting import Setting
from ..sums.arms import Arms
from ..sums.by_arm import ArmSums
from .base import Estimator


class SumsEstimator(Estimator):
    """Declares what each row brings, and maps the arms' sums to an estimate and a variance.

    The same map serves the observed data and every replicate.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        y = setting.fit.y - setting.fit.y.mean(axis=0)  # Raw squares would cancel.
        columns = [part.reshape(len(y), -1) for part in self.columns(y)]
        self._ends = np.cumsum([part.shape[1] for part in columns])[:-1]
        self._arms = Arms(setting.replicates, setting.fit.w)
        by_unit = map(setting.replicates.unit_totals, np.hstack(columns).T)
        self._sums = ArmSums(self._arms, np.array([*by_unit]))
        self.observed = self.on_replicates(None)

    @cached_property
    def contrasts(self) -> np.ndarray:
        """The weight of each arm's mean in each term's coefficient: ``[term, arm]``."""
        coding = self.setting.fit.w[self._arms.first_rows]
        return np.linalg.pinv(coding - coding.mean(axis=0))

    @abstractmethod
    def columns(self, y: np.ndarray) -> list[np.ndarray]:
        """Give arrays ``[row, column]`` to add up.

        `y` is ``[row, outcome]``, less the effect under the null, and centred.
        """

    @abstractmethod
    def from_sums(self, *sums: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the estimates, and their variances if those follow from the sums too.

        Each of the `columns` comes as ``[arm, column, replicate]``. The estimates are
        ``[term, outcome, replicate]``, and their covariances ``[term, term, outcome,
        replicate]``. A single term needs no axis.
        """

    def _map(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        terms = self.setting.fit.terms
        shape = terms, len(self.setting.outcomes), -1
        with np.errstate(divide="ignore", invalid="ignore"):  # An empty arm gives NaN.
            estimates, variances = self.from_sums(*np.split(sums, self._ends, axis=1))
        assert variances is not None or terms == 1, (
            "A joint test needs the covariances."
        )
        if variances is not None:
            variances, own = variances.reshape(terms, *shape), np.arange(terms)
            variances[own, own] = variances[own, own].clip(0)  # Rounding may pass 0.
        return estimates.reshape(shape), variances

    def on_replicates(
        self, draws: Draws | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Give what `from_sums` does, with an axis for the terms even if there is one.

        None stands for the observed assignment.
        """
        return self._map(*self._arms.add(draws, [self._sums]))

    @property
    def excess(self) -> np.ndarray:
        return self.observed[0][..., 0]

    @property
    def std_errors(self) -> np.ndarray:
        assert self.observed[1] is not None, "Give variances, or override std_errors."
        return np.sqrt(np.einsum("jjy->jy", self.observed[1][..., 0]))
