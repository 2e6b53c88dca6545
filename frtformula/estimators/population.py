"""Whom an average effect is about, and the weights that make each arm stand for them."""

import copy
from enum import StrEnum
from functools import cached_property

import numpy as np

from ..errors import FRTError
from ..kernels.workspace import Workspace
from ..sampling.batch import Draws
from ..sampling.sampler import Enumeration
from ..setting import Setting
from ..streams import Purpose, key_from
from ..sums.arms import Arms

# Probabilities that a design does not state are found from so many of its draws.
_DRAWS = 20_000
# A smaller arm says too little of its own variance.
FEWEST_UNITS = 5


class Estimand(StrEnum):
    """The values of ``estimand=``."""

    ATE = "ATE"
    ATT = "ATT"
    LATE = "LATE"


class Population:
    """The units of assignment, with their weight in an estimand.

    A unit that cannot get every arm is left out, since one of its outcomes is never seen.

    Attributes
    ----------
    probabilities : ndarray
        ``[arm, unit]``.
    sizes : ndarray
        The total of the sampling weights of each unit's rows.
    target : ndarray
        The weight of each unit's rows: 1, or for the ATT the probability of being treated.
    weights : ndarray
        ``[arm, unit]``: the target over the probability.
    treated : ndarray
        Marks the arms other than the reference.
    """

    def __init__(self, setting: Setting, estimand: Estimand) -> None:
        self.setting, self.estimand, fit = setting, estimand, setting.fit
        self.arms = arms = Arms(setting.replicates, fit.w)
        self.sizes = setting.replicates.unit_totals(fit.weights)
        self.probabilities = p = _probabilities(arms)
        self._coding = fit.w[arms.first_rows]
        reference = 0 if arms.count == 2 else np.argmin(self._coding.any(axis=1))
        self.treated = np.arange(arms.count) != reference
        self.overlaps: np.ndarray = np.asarray((p > 1e-12).all(axis=0))
        if not (self.overlaps & (self.sizes > 0)).any():
            raise FRTError(
                "No unit could have had every arm, so there is no average effect to "
                "estimate. Keep the rows of two arms that share some blocks, or drop estimand=."
            )
        self.target: np.ndarray = 1.0 * self.overlaps
        if estimand is Estimand.ATT:
            self.target *= p[self.treated].sum(axis=0)
        self.weights = self.target / np.where(self.overlaps, p, 1)

    @cached_property
    def contrasts(self) -> np.ndarray:
        """The weight of each arm's mean in each term's coefficient: ``[term, arm]``.

        If there are fewer terms than contrasts, as with a factorial's main effects, the
        arms count as often as the design gives them.
        """
        shares = self.probabilities @ (self.sizes * self.overlaps)
        centred = self._coding - np.average(self._coding, axis=0, weights=shares)
        return np.linalg.pinv(centred * np.sqrt(shares)[:, None]) * np.sqrt(shares)

    def by_row(self, by_unit: np.ndarray) -> np.ndarray:
        """Give each row its unit's value, along the last axis."""
        return by_unit[..., self.setting.replicates.unit_of_row]

    def block_sizes(self, bounds: np.ndarray) -> np.ndarray:
        """Count the real units in the blocks that start at `bounds`."""
        copies = self.setting.replicates.copies
        return (
            np.diff(bounds) if copies is None else np.add.reduceat(copies, bounds[:-1])
        )

    @cached_property
    def members(self) -> np.ndarray:
        """The weight of each row in the observed population: all rows, or the treated."""
        rows = self.setting.fit.weights * self.by_row(self.overlaps)
        is_att = self.estimand is Estimand.ATT
        return rows * self.treated[self.arms.of_row] if is_att else rows

    @cached_property
    def left_out(self) -> int:
        """The number of rows that belong to the estimand, but cannot get every arm."""
        lost = ~self.by_row(self.overlaps)
        if self.estimand is Estimand.ATT:
            lost &= self.treated[self.arms.of_row]
        copies = self.setting.replicates.copies
        return int(lost.sum() if copies is None else lost @ self.by_row(copies))

    @cached_property
    def observed_weights(self) -> np.ndarray:
        """Each unit's weight in the arm that it is in, and 0 in the others."""
        is_own = self.arms.of_unit == np.arange(self.arms.count)[:, None]
        return self.weights * self.sizes * is_own

    @property
    def counts(self) -> np.ndarray:
        """The number of units in each arm."""
        return self.setting.replicates.count(self.observed_weights > 0)

    @property
    def effective_sizes(self) -> np.ndarray:
        """Kish's effective number of units in each arm."""
        weights = self.observed_weights
        squares = self.setting.replicates.per_copy(weights**2)
        return weights.sum(axis=1) ** 2 / squares.sum(axis=1)


def _probabilities(arms: Arms) -> np.ndarray:
    """Give ``[arm, unit]``, by simulation if the assignment does not state them."""
    sampler = arms.replicates.sampler
    if (stated := sampler.probabilities()) is not None:
        return arms.by_arm(stated)
    listed = sampler if isinstance(sampler, Enumeration) else sampler.enumerated(2**31)
    size = listed.size if listed else _DRAWS
    if listed:  # A list of assignments is read once.
        arms = copy.copy(arms)
        arms.replicates = arms.replicates.under(listed)
    counts = np.zeros((arms.count, sampler.units))
    draws = Draws(key_from(0, Purpose.OUTCOME_LEARNER), 0, size, Workspace())
    for group, start, tile in arms.tiles(draws):
        drawn = tile.transpose(1, 0, 2).reshape(tile.shape[1], -1)
        drawn = drawn[:, : size - group * tile.shape[2]]
        for arm, own in enumerate(counts):
            own[start : start + len(drawn)] += (drawn == arm).sum(axis=1)
    p = counts / size
    # Differences that are only the noise of the draws should not become weights.
    mean = p.mean(axis=1, keepdims=True)
    excess = ((p - mean) ** 2).mean(axis=1) * size / (mean * (1 - mean) + 1e-300)[:, 0]
    is_noise = (excess < 1 + 5 * np.sqrt(2 / sampler.units)).all()
    return np.broadcast_to(mean, p.shape) if is_noise else p
