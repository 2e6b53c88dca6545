"""The sampler of every treatment with a few values: cuts on a normal latent."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import log_expit, ndtr, ndtri, ndtri_exp, softmax

from ..formula.variable import Variable
from ..kernels import models
from ..kernels.bits import unpack
from ..linear.groups import Groups, by_unit
from ..streams import PER_MODEL, Stream
from .batch import Batch, Tilt
from .bits import BernoulliBits
from .equal_units import BernoulliCells, Cells
from .predictor import LinearPredictor, PosteriorBits, by_replicate
from .sampler import KernelCall, Sampler, run
from .support import Direction

# A large batch of bits can hold the posterior draws of so many groups' effects.
_FEW_GROUPS = 256
# Predictors, along the first axis, to the cuts between consecutive codes.
Link = Callable[[np.ndarray], np.ndarray]


def probit_cuts(predictors: np.ndarray) -> np.ndarray:
    """Cut so that P(code > k) is Phi(predictor k)."""
    return -predictors


def logit_cuts(predictors: np.ndarray) -> np.ndarray:
    """Cut so that P(code > k) is expit(predictor k)."""
    return -ndtri_exp(log_expit(predictors))


def softmax_cuts(predictors: np.ndarray) -> np.ndarray:
    """Cut so that P(code = k) is proportional to exp(predictor k)."""
    return cuts_of(softmax(predictors, axis=0))


def cuts_of(masses: np.ndarray) -> np.ndarray:
    """Cut so that P(code = k) is proportional to ``masses[k]``; zero stays zero."""
    below = np.cumsum(masses, axis=0)[:-1]
    above = np.cumsum(masses[::-1], axis=0)[::-1][1:]
    total = np.maximum(below + above, 1e-300)
    return np.where(below < above, ndtri(below / total), -ndtri(above / total))


def _masses(cuts: np.ndarray) -> np.ndarray:
    return np.diff(ndtr(cuts), axis=0, prepend=0.0, append=1.0)


class CategoricalSampler(Sampler):
    """Draws a code for each unit independently."""

    def __init__(
        self,
        indices: Sequence[LinearPredictor],
        link: Link,
        support: np.ndarray,
        codes: np.ndarray,
        clusters: Groups | None,
        stream: int = 0,
    ) -> None:
        self.support, self.codes = support, codes
        self.units = len(indices[0].value)
        self.unit_of_row = None if clusters is None else clusters.codes
        self._indices, self._link, self._stream = indices, link, stream
        self._clusters = clusters
        self._fitted = link(np.array([index.value for index in indices]))
        self.is_fixed = all(index.is_fixed for index in indices)
        self._known: np.ndarray | None = None
        if self.is_fixed and len(support) == 2:
            self.bits = BernoulliBits(ndtr(-self._fitted[0]), stream // PER_MODEL)
        elif (
            len(support) == 2
            and link in (probit_cuts, logit_cuts)
            and indices[0].slopes is None
        ):
            value, posterior = indices[0].value, indices[0].uncertainty
            if posterior is not None and len(posterior.group_sd) <= _FEW_GROUPS:
                self.bits = PosteriorBits(value, posterior, link is logit_cuts, stream)

    @classmethod
    def known(
        cls,
        probabilities: np.ndarray,
        support: np.ndarray,
        codes: np.ndarray,
        clusters: Groups | None,
        stream: int = 0,
    ) -> Self:
        """Draw with the probabilities ``[unit, code]``."""
        indices = [LinearPredictor(-cut) for cut in cuts_of(probabilities.T)]
        sampler = cls(indices, probit_cuts, support, codes, clusters, stream)
        sampler._known = probabilities
        return sampler

    def probabilities(self) -> np.ndarray:
        """Give the fitted probabilities ``[unit, code]``."""
        return _masses(self._fitted).T if self._known is None else self._known

    def in_cells(self, key: np.ndarray) -> Sampler:
        if self.bits is None or self._stream or not self.is_fixed:
            return self
        digits = np.round(self.probabilities()[:, 1] * 2**32)
        if (cells := Cells.find(key, pd.factorize(digits)[0])) is None:
            return self
        other = copy.copy(self)
        other.bits = BernoulliCells(cells, digits / 2**32)
        return other

    def _call(self, batch: Batch, start: int, cuts: np.ndarray) -> KernelCall:
        stop = start + cuts.shape[1 if cuts.ndim == 2 else 2]
        arguments = batch.noise_arguments(self._stream, start, stop)
        return models.categories, (*arguments, np.ascontiguousarray(cuts, np.float32))

    def fuses(self, tilt: Tilt | None) -> bool:
        if self.bits is not None and tilt is None:
            return True
        return self.is_fixed and not (tilt and self._is_unordered)

    def call(self, batch: Batch, start: int, stop: int) -> KernelCall:
        if self.bits is not None and batch.tilt is None:
            return unpack, (start, self.bits.planes(batch))
        return self._call(batch, start, self._fitted[:, start:stop])

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        stop = start + out.shape[2]
        if self.fuses(batch.tilt):
            run(self.call(batch, start, stop), out[0])
            return
        cuts = self._fitted[:, start:stop]
        if not self.is_fixed:
            predictors = by_replicate(
                *(i.at(batch, start, stop) for i in self._indices)
            )
            cuts = self._link(np.array(predictors))
        if batch.tilt is None or not self._is_unordered:
            run(self._call(batch, start, cuts), out[0])
            return
        # The tilted latent decides on one arm; plain noise chooses among the others.
        arm, masses = batch.tilt.direction, _masses(cuts)
        cut = -ndtri(np.clip(masses[arm], 0, 1))
        masses[arm] = 0
        run(self._call(batch.untilted(), start, cuts_of(masses)), out[0])
        latent = batch.latents(self._stream + Stream.SECOND_NOISE, start, stop)
        out[0][latent > (cut[:, None] if cut.ndim == 1 else cut)] = arm

    @property
    def _is_unordered(self) -> bool:
        return self._link is softmax_cuts and len(self._fitted) > 1

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        return self.probabilities() @ table

    def directions(self, variables: Sequence[Variable]) -> list[Direction]:
        assert self.support is not None
        (variable,) = variables
        if not self._is_unordered:
            return [Direction(variable.name, variable.values)]
        return [
            Direction(
                f"{variable.name} = {variable.label(value)}", (self.codes == k) * 1.0
            )
            for k, value in enumerate(self.support[:, 0])
        ]

    def between(self, a: int, b: int) -> Sampler:
        assert self.support is not None
        codes = by_unit(self.codes, self._clusters)
        masses = np.eye(len(self.support))[codes]
        inside = np.ix_(np.flatnonzero(np.isin(codes, (a, b))), np.array([a, b]))
        masses[inside] = self.probabilities()[inside] + 1e-200 * masses[inside]
        masses /= masses.sum(axis=1, keepdims=True)
        return CategoricalSampler.known(
            masses, self.support, self.codes, self._clusters
        )
