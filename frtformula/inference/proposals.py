"""Assignments' laws, cut into cells that can be given other probabilities.

Each unit draws a cell, and then a treatment within the cell as the assignment would. So
the likelihood ratio depends on the cells alone, and is exact however coarse they are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from ..kernels.proposals import independent_cells, permuted_cells
from ..sampling.categorical import CategoricalSampler
from ..sampling.continuous import ContinuousSampler
from ..sampling.permutation import Permutation
from ..sampling.replicates import Replicates

# Gives cells ``[unit, replicate]``, and the log likelihood ratio of design to proposal.
Proposal = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# No cell is disfavoured by more than exp(-_DEEPEST), so that all stay possible.
_DEEPEST = 40.0
_DOSE_CELLS = 16
_ERROR_CUTS = ndtr(np.r_[-np.inf, -5, -4, np.linspace(-3.3, 3.3, 23), 4, 5, np.inf])


class CellDistribution(ABC):
    """By unit and cell: the `pmf` under the assignment, and the term's `values`."""

    pmf: np.ndarray
    values: np.ndarray

    def tilted(self, exponents: np.ndarray) -> np.ndarray:
        """Give the probabilities, times exp(`exponents`)."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.pmf)
        exponents = (
            exponents - np.where(self.pmf > 0, exponents, -np.inf).max(axis=1)[:, None]
        )
        return softmax(logs + exponents.clip(-_DEEPEST, 0), axis=1)

    def proposal(self, tilted: np.ndarray) -> Proposal:
        """Draw the units independently."""
        cumulative = np.cumsum(tilted, axis=1)
        cumulative /= cumulative[:, -1:]
        log_ratios = np.log(np.maximum(self.pmf, 1e-300) / np.maximum(tilted, 1e-300))

        def draw(uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cells, out = np.empty(uniforms.shape, np.intp), np.zeros(uniforms.shape[1])
            independent_cells(uniforms, cumulative, log_ratios, cells, out)
            return cells, out

        return draw

    @abstractmethod
    def treatments(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Give what the sampler would have drawn, within ``cells[unit, replicate]``."""


class _Arms(CellDistribution):
    def __init__(self, sampler: CategoricalSampler, values: np.ndarray) -> None:
        self.pmf = np.ascontiguousarray(sampler.probabilities())
        self.values = np.broadcast_to(values, self.pmf.shape)

    def treatments(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return cells


class _Continuous(CellDistribution):
    """Cell 0 is a closed hurdle, and the others are ranges of the error's quantile."""

    def __init__(self, sampler: ContinuousSampler, replicates: Replicates) -> None:
        self._sampler = sampler
        self._sorted = None if sampler.residuals is None else np.sort(sampler.residuals)
        zero_cut = sampler.probability_of_zero()
        zero_cut = np.zeros(sampler.units) if zero_cut is None else zero_cut
        self.pmf = np.column_stack(
            [zero_cut, np.outer(1 - zero_cut, np.diff(_ERROR_CUTS))]
        )
        cells = np.broadcast_to(np.arange(len(_ERROR_CUTS)), self.pmf.shape)
        self.values = self._amounts(cells, 0.5)
        if replicates.derived is not None:
            flat = self.values.reshape(1, -1)
            built = replicates.derived.evaluate(flat, np.zeros(flat.size, np.intp))
            self.values = np.nan_to_num(built.reshape(cells.shape), posinf=0, neginf=0)

    def _amounts(self, cells: np.ndarray, within: np.ndarray | float) -> np.ndarray:
        starts, widths = np.r_[0, _ERROR_CUTS[:-1]], np.r_[1, np.diff(_ERROR_CUTS)]
        quantile = (starts[cells] + within * widths[cells]).clip(1e-16, 1 - 1e-15)
        if self._sorted is None:
            residuals = ndtri(quantile)
        else:
            residuals = self._sorted[(quantile * len(self._sorted)).astype(np.intp)]
        sampler = self._sampler
        drawn = (
            sampler.mean.value[:, None]
            + np.exp(sampler.log_sd.value)[:, None] * residuals
        )
        return (np.exp(drawn) if sampler.logged else drawn) * (cells > 0)

    def treatments(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._amounts(cells, rng.random(cells.shape))


class _Permuted(CellDistribution):
    """Permutations within blocks. Many doses are grouped into a few cells."""

    def __init__(self, sampler: Permutation, values: np.ndarray) -> None:
        self._bounds, sizes = sampler.bounds, np.diff(sampler.bounds)
        self._block = np.repeat(np.arange(len(sizes)), sizes)
        doses, cell = values[sampler.pool], sampler.pool.astype(np.intp)
        self._is_grouped = len(values) > _DOSE_CELLS
        if (
            self._is_grouped
        ):  # Even quantiles suit the bulk, and even steps a long tail.
            shares = np.linspace(0, 1, _DOSE_CELLS // 2 + 1)[1:-1]
            cuts = np.append(
                np.quantile(doses, shares), doses.min() + shares * np.ptp(doses)
            )
            cell = np.searchsorted(np.sort(cuts), doses)
        size = cell.max() + 1
        self._counts = np.zeros((len(sizes), size))
        np.add.at(self._counts, (self._block, cell), 1)
        self._pool = sampler.pool[np.lexsort((cell, self._block))]
        self.pmf = (self._counts / sizes[:, None])[self._block]
        means = np.bincount(cell, doses) / np.maximum(np.bincount(cell), 1)
        self.values = np.broadcast_to(means, self.pmf.shape)

    def tilted(self, exponents: np.ndarray) -> np.ndarray:
        """Scale the cells in turn with the units, to keep the blocks' counts (Sinkhorn)."""
        pmf = super().tilted(exponents)
        for _ in range(200):
            totals = np.add.reduceat(pmf, self._bounds[:-1])
            if (np.abs(totals - self._counts) <= 0.02 * np.sqrt(self._counts)).all():
                break
            pmf *= (self._counts / np.maximum(totals, 1e-300))[self._block]
            pmf /= pmf.sum(axis=1, keepdims=True)
        return pmf

    def proposal(self, tilted: np.ndarray) -> Proposal:
        """Assign in turn, favouring a cell of which more are left than expected.

        Units whose cell is all but certain go first, so the others can make up the counts.
        """
        order = np.lexsort((-(tilted**2).sum(axis=1), self._block))
        tilted = np.maximum(tilted[order], 1e-12)
        to_come = np.vstack([np.cumsum(tilted[::-1], axis=0)[::-1], 0 * tilted[:1]])
        to_come = to_come[:-1] - to_come[self._bounds[1:]][self._block]
        appeal, back = tilted / np.maximum(to_come, tilted), np.argsort(order)

        def draw(uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cells, out = np.empty(uniforms.shape, np.intp), np.zeros(uniforms.shape[1])
            left = np.empty(appeal.shape[1])
            permuted_cells(
                uniforms, appeal, self._bounds, self._counts, left, cells, out
            )
            return cells[back], out

        return draw

    def treatments(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self._is_grouped:
            return cells
        keys = (
            self._block[:, None] * (_DOSE_CELLS + 1) + cells + rng.random(cells.shape)
        )
        codes = np.empty_like(cells)
        np.put_along_axis(codes, np.argsort(keys, axis=0), self._pool[:, None], axis=0)
        return codes


def has_law(replicates: Replicates) -> bool:
    """Tell whether the treatment is a single term whose likelihood is known."""
    sampler = replicates.sampler
    if replicates.terms > 1 or not replicates.by_unit:
        return False
    if isinstance(sampler, ContinuousSampler):
        return sampler.fuses(None)
    is_fixed = isinstance(sampler, CategoricalSampler) and sampler.is_fixed
    return replicates.table is not None and (
        is_fixed or isinstance(sampler, Permutation)
    )


def law_of(replicates: Replicates) -> CellDistribution | None:
    """Cut up the law of the treatment, if it has one."""
    sampler, table = replicates.sampler, replicates.table
    if not has_law(replicates):
        return None
    if isinstance(sampler, ContinuousSampler):
        return _Continuous(sampler, replicates)
    assert table is not None
    if isinstance(sampler, CategoricalSampler):
        return _Arms(sampler, table[:, 0])
    assert isinstance(sampler, Permutation)
    return _Permuted(sampler, table[:, 0])
