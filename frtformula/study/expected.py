"""What the assignment makes likely is a covariate (Borusyak and Hull 2023).

A person with many friends expects many treated friends, and an applicant to an easy lottery
expects to win. Neither is evidence of an effect. So a term whose expected value differs between
rows brings that value to the covariates, unless they already account for it.
"""

from dataclasses import replace

import numpy as np

from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.span import Span, independent_columns, norms
from ..notes import Remark
from ..sampling.expected import Expected, expected_terms
from ..sampling.replicates import Replicates

# Batches of draws agree by so many standard errors less than once in a hundred times.
_BEYOND_CHANCE = 4


def with_expected_treatment(frame: Frame, mechanism: Mechanism) -> Mechanism:
    """Add the terms' expected values to the covariates, where they say something new."""
    if _is_accounted_for(frame, mechanism):
        return mechanism
    replicates = Replicates(mechanism.sampler, frame.w, frame.derived)
    expected = expected_terms(replicates, mechanism.states_its_law)
    x = mechanism.all_covariates
    if not (new := _new_columns(expected, frame.w, x.span)):
        return mechanism
    terms = [(*frame.nuisance, *frame.terms)[j] for j in new]
    names = tuple(f"E[{term}]" for term in terms)
    added = Covariates(expected.means[:, new], names, names, Groups.single(frame.nobs))
    if not _leaves_room(frame.w, x.span, x.join(added).span):
        return mechanism
    note = Remark.EXPECTED_TREATMENT(terms=", ".join(terms))
    return replace(mechanism, expected=added, notes=(*mechanism.notes, note))


def _is_accounted_for(frame: Frame, mechanism: Mechanism) -> bool:
    """Tell whether the design's blocks, probabilities or periods, or a model, are enough."""
    derived, sampler = frame.derived, mechanism.sampler
    if derived is not None and derived.links_rows:
        return False
    if mechanism.fits:  # The model's covariates join the test's.
        return derived is None or not derived.uses_covariates
    if not mechanism.states_its_law:
        return False
    if mechanism.times is None:
        return derived is None or not derived.uses_covariates
    assert sampler.bounds is not None
    fixed = derived.fixed_columns() if derived else []
    times, has_one_block = mechanism.times, len(sampler.bounds) == 2
    return has_one_block and not any(times.varies(c.to_numpy()).any() for c in fixed)


def _new_columns(expected: Expected, w: np.ndarray, span: Span) -> list[int]:
    """List the terms whose expected values the covariates, and earlier terms', do not span."""
    lengths = norms(w - w.mean(axis=0))
    lengths[lengths == 0] = np.inf  # A constant term is not tested.
    residuals = span.residual(expected.means) / lengths
    for j in range(w.shape[1]):
        batches = None if expected.batches is None else expected.batches[:, j]
        if batches is not None and _is_noise(span.residual(batches) / lengths[j]):
            residuals[:, j] = 0
    return independent_columns(residuals, np.full(w.shape[1], 1e-7))


def _is_noise(batches: np.ndarray) -> bool:
    """Tell whether independent estimates of one column, ``[row, batch]``, are uncorrelated."""
    products = (batches.T @ batches)[np.triu_indices(batches.shape[1], 1)]
    return bool(products.sum() <= _BEYOND_CHANCE * np.linalg.norm(products))


def _leaves_room(w: np.ndarray, before: Span, after: Span) -> bool:
    """Tell whether every term can still be tested, which a tiny design may not allow."""
    centred = w - w.mean(axis=0)
    centred /= np.maximum(norms(centred), 1e-300)
    floors = np.full(w.shape[1], 1e-6)
    tested, still_tested = (
        independent_columns(span.residual(centred), floors) for span in (before, after)
    )
    return tested == still_tested and len(w) > after.rank + len(tested)
