"""Independent coin flips."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import logit

from ...arguments import column_names, number
from ...data.frame import Frame, Needs
from ...errors import Advice, FRTError
from ...kernels.lanes import LANES
from ...linear.covariates import Covariates
from ...linear.groups import by_unit
from ...notes import Remark
from ...sampling.batch import Batch
from ...sampling.categorical import CategoricalSampler
from ...sampling.sampler import Enumeration, Sampler, to_tile
from ...sampling.support import discretise
from ...support import Feature
from ..base import ArmSizes, Assignment, Mechanism, constant_in_clusters, name_units


@dataclass(frozen=True, repr=False)
class Bernoulli(Assignment):
    """Treat each unit independently, with a known probability.

    Parameters
    ----------
    prob : float or str
        The probability of the treatment's higher value (1, True, the last category,
        or the label that sorts last), or the name of a column of probabilities. A
        probability that varies joins the covariates. A column may hold 0 and 1.
        If ``relevel`` makes the higher value the baseline, and the data plainly fit the
        other reading, it is the probability of the other arm. The summary says which.
    clusters : str or list of str, optional
        Flip one coin for each cluster.

    Examples
    --------
    >>> from frtformula import Bernoulli, frt
    >>> data = {"y": [5, 3, 6, 2, 7, 4, 8, 1], "w": [1, 0] * 4}
    >>> result = frt("y ~ w", data, assignment=Bernoulli(0.5))
    >>> result.exact, result.n_resamples
    (True, 256)
    """

    prob: float | str
    clusters: str | Sequence[str] | None = None
    _is_for_lower: ClassVar[bool] = False
    _supports = (
        Feature.PARTITIONS,
        Feature.LARGE_TABLE,
        Feature.SENSITIVITY,
        Feature.PAIRS_AMONG_MANY,
    )

    def __post_init__(self) -> None:
        if np.ndim(self.prob):
            column_names("prob", np.asarray(self.prob))
        if not isinstance(self.prob, str):
            number("prob", self.prob, 0, 1)
        self._needs()

    def _needs(self) -> Needs:
        return Needs(
            groupings=(column_names("clusters", self.clusters),),
            two_values=True,
            numbers=(self.prob,) if isinstance(self.prob, str) else (),
        )

    def _read_for(self, frame: Frame) -> Self:
        values = frame.variables[0].values
        is_higher = values == values.max()
        first_term = frame.w[:, 0]
        if frame.variables[0].labels is None or not (first_term == ~is_higher).all():
            return self
        prob = frame.numbers[self.prob] if isinstance(self.prob, str) else self.prob
        log_odds = logit(np.clip(prob, 1e-9, 1 - 1e-9)) * np.where(is_higher, -1, 1)
        if by_unit(log_odds, frame.groupings.get(self._cluster_names())).sum() < np.log(
            20
        ):
            return self
        other = copy.copy(self)
        vars(other).update(_is_for_lower=True)
        return other

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        clusters = frame.groupings.get(self._needs().groupings[0])
        support, codes = discretise(frame.variables)
        if support.shape != (2, 1):
            raise FRTError(
                f"Bernoulli needs one treatment with two values, but {frame.treatment} "
                f"has {len(support)}. Use Complete(), or Custom() for other designs."
            )
        constant_in_clusters(clusters, frame.variables)
        arm = 0 if self._is_for_lower else 1  # The one whose probability is given.
        treated = f"{frame.treatment} = {frame.variables[0].label(support[arm, 0])}"
        x, notes = frame.x, [Remark.OTHER_ARM(arm=treated)] if arm == 0 else []
        if isinstance(self.prob, str):
            prob, how = frame.numbers[self.prob], f"the probability in {self.prob}"
            if prob.min() < 0 or prob.max() > 1:
                raise FRTError(
                    f"prob={self.prob!r} runs from {prob.min():g} to {prob.max():g}. "
                    "Give probabilities, between 0 and 1."
                )
            if clusters and clusters.varies(prob).any():
                raise FRTError(
                    f"prob={self.prob!r} varies within a cluster of {clusters.name!r}. "
                    "Give each cluster the probability with which it was treated."
                )
            if (prob == (codes != arm)).any():
                raise FRTError(
                    f"Some rows have a treatment that prob={self.prob!r} makes "
                    f"impossible. It must be the probability of {treated}."
                )
            if prob.min() < prob.max():
                x = x.join(Covariates.of_column(self.prob, prob))
                notes.append(Remark.PROBABILITY(name=self.prob))
        else:
            prob = np.full(frame.nobs, float(self.prob))
            how = f"probability {self.prob:g}"
        prob = by_unit(prob, clusters)
        if certain := int(((prob == 0) | (prob == 1)).sum()):
            notes.append(Remark.CERTAIN_UNITS(units=name_units(certain, clusters)))
        by_code = [1 - prob, prob] if arm else [prob, 1 - prob]
        sampler = _Flips.known(np.column_stack(by_code), support, codes, clusters)
        drawn = Remark.BERNOULLI(treated=treated, probability=how)
        given = by_unit(codes == arm, clusters)
        sizes = self._arm_sizes(frame, treated)
        warnings = () if sizes.pvalue < 0.001 else _reversed(given, prob, treated)
        return Mechanism(
            sampler, x, (drawn,), clusters, None, notes, warnings, arm_sizes=sizes
        )

    def _arm_sizes(self, frame: Frame, treated: str) -> ArmSizes:
        """Count the units as they were assigned, before any was lost to a missing value."""
        whole, label = frame.enrolled or frame, frame.variables[0].label
        own = whole.variables[0]
        if label(frame.variables[0].values.max()) != own.label(own.values.max()):
            whole, own = frame, frame.variables[0]
        clusters = whole.groupings.get(self._cluster_names())
        prob = whole.numbers[self.prob] if isinstance(self.prob, str) else self.prob
        p = by_unit(np.broadcast_to(prob, whole.nobs), clusters).clip(0, 1)
        value = own.values.min() if self._is_for_lower else own.values.max()
        count = by_unit(own.values == value, clusters).sum()
        return ArmSizes(treated, len(p), float(count), p.sum(), p @ (1 - p))


def _reversed(given: np.ndarray, prob: np.ndarray, treated: str) -> tuple[Advice, ...]:
    """Catch probabilities that fit the number treated, but not which units they are."""
    score = 2 * prob - 1
    excess, variance = abs(score @ (given - prob)), score**2 @ (prob * (1 - prob))
    if excess**2 <= 2 * 12 * (variance + excess / 3):  # Bernstein's inequality.
        return ()
    message = (
        "The observed assignment is very unlikely under prob=: the units with a high "
        f"probability are not those with {treated}. Check that prob= is the probability "
        "of that arm."
    )
    return (Advice(message),)


class _Flips(CategoricalSampler):
    def enumerated(self, limit: int) -> Enumeration | None:
        prob = self.probabilities()[:, 1]
        free = np.flatnonzero((prob > 0) & (prob < 1))
        return _AllFlips(self, prob, free) if len(free) < limit.bit_length() else None


class _AllFlips(Enumeration):
    """Assignment number r treats the free units at the set bits of r."""

    def __init__(self, bits: Sampler, prob: np.ndarray, free: np.ndarray) -> None:
        super().__init__(bits, 2 ** len(free))
        self._prob, self._free = prob, free

    def _bits(self, first: int, size: int) -> np.ndarray:
        return np.arange(first, first + size)[:, None] >> np.arange(len(self._free)) & 1

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        stop = start + out.shape[2]
        inside = (self._free >= start) & (self._free < stop)
        out[0] = self._prob[start:stop, None]
        if inside.any():
            bits = self._bits(batch.first, batch.groups * LANES)[:, inside]
            out[0][:, self._free[inside] - start] = to_tile(bits)

    def masses(self, first: int, size: int) -> np.ndarray:
        prob = self._prob[self._free]
        return np.where(self._bits(first, size), prob, 1 - prob).prod(axis=1)
