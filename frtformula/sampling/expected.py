"""Each row's expected value of the treatment's terms, under the assignment."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import FRTError
from ..formula.derived import Derived
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..streams import Purpose, key_from
from .batch import Draws
from .replicates import Replicates
from .sampler import Sampler, from_tile

# The error in a simulated mean biases an estimate by about one over this many draws.
_DRAWS, _BATCHES = 2048, 16
_MOST_LISTED = 20_000
# A longer list of assignments may be a sample of the design, though the observed one is in it.
_WHOLE_DESIGN = 500
_LARGEST_SUM, _MOST_ARMS = 2**25, 30


class Expected(NamedTuple):
    """The `means`, ``[row, term]``.

    If they are simulated, `batches` has those of independent parts of the draws.
    """

    means: np.ndarray
    batches: np.ndarray | None = None


def expected_terms(replicates: Replicates, is_stated: bool) -> Expected:
    """Give the means exactly where that is quick, and otherwise from the replicates.

    `is_stated` says that the sampler knows its own law, and not only a sample of it.
    """
    if is_stated and (means := by_probabilities(replicates)) is not None:
        return Expected(means)
    if (derived := replicates.derived) is None or not _is_linear(derived, replicates):
        return _by_averaging(replicates)
    # The mean of a linear term, such as A @ w, is that term of the treatment's mean.
    treatment = _expected_treatment(derived, replicates.sampler, is_stated)
    terms = partial(_terms, derived)
    if treatment.batches is None:
        return Expected(terms(treatment.means))
    batches = np.stack([*map(terms, np.moveaxis(treatment.batches, 2, 0))], axis=2)
    return Expected(terms(treatment.means), batches)


def by_probabilities(replicates: Replicates) -> np.ndarray | None:
    """Weight a row's terms under each treatment by the probability of that treatment."""
    sampler, cells = replicates.sampler, replicates.cells
    if cells is None or replicates.nobs * cells.table.shape[1] > _LARGEST_SUM:
        return None
    if (probabilities := sampler.probabilities()) is None:
        return None
    means = np.zeros((replicates.nobs, replicates.terms))
    for code, probability in enumerate(probabilities.T):
        terms = cells.table[cells.cell, code]
        means += probability[replicates.unit_of_row, None] * terms
    return means


def _terms(derived: Derived, treatment: np.ndarray) -> np.ndarray:
    return derived.evaluate(treatment.T, np.arange(len(treatment)))


def _is_linear(derived: Derived, replicates: Replicates) -> bool:
    """Tell whether the terms of a few draws' mean are the mean of their terms."""
    sampler = replicates.sampler
    if sampler.period is not None or any(v.labels for v in derived.variables):
        return False
    draws = np.stack([*map(from_tile, sampler.draw(0, 0, LANES))], axis=-1)
    if sampler.support is not None:
        draws = sampler.support[draws[..., 0].astype(np.intp)]
    draws = draws[:, replicates.unit_of_row]
    try:
        of_mean = _terms(derived, draws.mean(axis=0))
    except FRTError:  # A term may take only the treatment's own values.
        return False
    mean = sum(_terms(derived, draw) for draw in draws) / len(draws)
    return bool((np.abs(of_mean - mean) <= 1e-9 * np.abs(mean).max(axis=0)).all())


def _expected_treatment(
    derived: Derived, sampler: Sampler, is_stated: bool
) -> Expected:
    """Give the means of the assigned variables themselves."""
    values = np.column_stack([variable.values for variable in derived.variables])
    replicates = Replicates(sampler, values, None)
    if is_stated and (means := replicates.expected()) is not None:
        return Expected(means)
    has_few_arms = sampler.support is not None and len(sampler.support) <= _MOST_ARMS
    if is_stated and has_few_arms and (p := sampler.probabilities()) is not None:
        return Expected(p[replicates.unit_of_row] @ sampler.support)
    return _by_averaging(replicates)


def _by_averaging(replicates: Replicates) -> Expected:
    """Average every assignment, or some that are drawn with a seed of their own."""
    listed = replicates.sampler.enumerated(_MOST_LISTED)
    size = listed.size if listed else _DRAWS
    replicates = replicates.under(listed) if listed else replicates
    draws = Draws(key_from(0, Purpose.EXPECTED_TREATMENT), 0, size, Workspace())
    # Each assignment has its weight in one batch. The last group's spare lanes have none.
    weights = np.zeros((-(-size // LANES) * LANES, _BATCHES))
    batch_of = np.random.default_rng(0).permutation(size) % _BATCHES
    weights[np.arange(size), batch_of] = replicates.weights(draws)
    totals, masses = np.zeros((2, replicates.nobs, replicates.terms, _BATCHES))
    for tiles in replicates.batches(draws):
        in_batch = weights.reshape(-1, LANES, _BATCHES)[tiles.offset :][: tiles.groups]
        for start, tile in tiles.rows():
            rows, is_defined = slice(start, start + tile.shape[2]), np.isfinite(tile)
            for sums, values in (
                (totals, np.where(is_defined, tile, 0)),
                (masses, is_defined),
            ):
                sums[rows] += np.tensordot(values, in_batch, ([1, 3], [0, 1])).swapaxes(
                    0, 1
                )
    means = totals.sum(axis=2) / np.maximum(masses.sum(axis=2), 1e-300)
    if size < _BATCHES or (listed and listed.exact and size < _WHOLE_DESIGN):
        return Expected(replicates.unsort(means))
    batches = totals / np.maximum(masses, 1e-300)
    return Expected(replicates.unsort(means), replicates.unsort(batches))
