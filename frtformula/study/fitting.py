"""The observed fit of a frame: which columns are identified, and what is estimated."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arguments import counted, listed
from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..errors import Advice, FRTError
from ..estimators.ratio import linearise
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.regression import Regression
from ..linear.span import independent_columns, norms
from ..notes import Note, Remark
from ..sampling.replicates import Replicates, Subset
from ..setting import Setting
from ..sums.source import SumSource
from .study import Plan

# Multiplications that take about as long as preparing a test does.
_BRIEF = 6 * 10**7


class DeterminedError(FRTError):
    """The covariates fix the treatment. `frt` looks in the data for the kind of study."""


def observe(
    frame: Frame,
    mechanism: Mechanism,
    plan: Plan,
    source_for: Callable[[Frame], SumSource] | None = None,
    subset: Subset | None = None,
) -> tuple[Frame, Setting, list[Advice]]:
    """Fit the data. Give the frame less its redundant columns, the setting, and any doubts.

    `subset` gives the mechanism's rows that the frame has, if it lacks some.
    """
    own, typed, rows = mechanism.x, frame.x, np.flatnonzero(frame.kept)
    every = mechanism.all_covariates
    modelled = [t for x in mechanism.modelled for t in x.labels]
    clusters, blocks, sampler = mechanism.clusters, mechanism.blocks, mechanism.sampler
    times = mechanism.times
    if subset is not None:
        own, typed, every = (x.take(subset.rows) for x in (own, typed, every))
        clusters, blocks, times = (
            groups and groups.take(subset.rows) for groups in (clusters, blocks, times)
        )
        rows = rows[subset.rows]
    fit_on = functools.partial(_fit, null=plan.null, may_be_flat=subset is not None)
    added = ", ".join(t for t in every.labels if t in modelled and t not in own.labels)
    doubts = []
    if not added:
        frame, fit = fit_on(frame, every if mechanism.expected else own)
    else:
        try:  # Without the model's covariates, the statistic would not be centred.
            note = Remark.MODEL_COVARIATES(names=added)
            frame, fit = fit_on(replace(frame, notes=(*frame.notes, note)), every)
        except FRTError:
            frame, fit = fit_on(frame, own)
            message = (
                f"The model's covariates ({added}) cannot join the test's: they would "
                "leave nothing to test. So the estimate is not adjusted for them, and "
                "the test may have little power. Name the few that matter after the bar."
            )
            doubts.append(Advice(message))
    enumeration, tested = sampler.enumerated(plan.n_resamples), frame.outcomes.tested
    size = enumeration.size if enumeration else plan.n_resamples
    is_brief = size * len(fit.w) * (fit.x.span.rank + len(fit.flat) + 4) < _BRIEF
    setting = Setting(
        fit=fit,
        outcomes=tuple(outcome.name for outcome in tested for _ in outcome.columns),
        variables=frame.variables,
        replicates=Replicates(
            enumeration or sampler, frame.w, frame.derived, subset, is_brief
        ),
        size=size,
        source=source_for(frame) if source_for else SumSource(),
        clusters=clusters,
        blocks=blocks,
        times=times,
        formula_covariates=typed,
        design_covariates=own,
        all_covariates=every,
        is_modelled=bool(mechanism.fits),
        rows=rows if frame.origin is None else frame.origin[rows],
        ratios={o.name: o.denominator for o in tested if o.denominator is not None},
        survival={o.name: o.survival for o in tested if o.survival is not None},
        sign=plan.sign,
        seed=plan.seed,
    )
    return frame, setting, doubts + _reversed_instrument(frame, fit, plan.sign)


def _fit(
    frame: Frame, x: Covariates, null: float, may_be_flat: bool
) -> tuple[Frame, Regression]:
    """Fit on `x`. An outcome `may_be_flat` if these are only some of the rows tested."""
    weights = frame.weights.values if frame.weights else frame.copies
    weights = None if weights is None else weights / weights.mean()
    x, notes = x.weighted(weights), [*frame.notes]
    frame, received = _identified(frame, x, notes), frame.received
    y, doses = linearise(frame, weights)
    if received is not None:
        doses = [received.values[:, None]] * y.shape[1]
    nuisance, tested = np.split(frame.w, [len(frame.nuisance)], axis=1)
    whole = None
    if names := frame.nuisance:
        whole = Regression(y[:, :0], frame.w, x, frame.precision)
        x = x.join(Covariates(nuisance, names, names, Groups.single(frame.nobs)))
    fit = Regression(
        y, tested, x, frame.precision, null, doses=doses, whole=whole, nobs=frame.nobs
    )
    flat = [o.name for o in frame.outcomes.tested if fit.flat[o.columns].all()]
    if flat and not null and not may_be_flat:
        if len(flat) == len(frame.outcomes):
            raise FRTError(
                f"The covariates determine the outcome {flat[0]!r} exactly, so there is "
                "nothing to test. Leave out the one that copies it."
            )
        notes.append(Remark.DETERMINED_OUTCOMES(names=listed(flat)))
    if received and norms(fit.dose_residual(0))[0] <= 1e-10 * np.linalg.norm(
        received.values
    ):
        raise FRTError(
            f"received={received.name!r} is constant, or the covariates determine it, "
            "so it has no effect to estimate. Check the column."
        )
    return replace(frame, notes=tuple(notes)), fit


def _identified(frame: Frame, x: Covariates, notes: list[Note]) -> Frame:
    """Drop the treatment's columns that add nothing; refuse if none is left to test."""
    span, terms = x.span, frame.w.shape[1]
    if frame.nobs <= span.rank + 1:
        raise _too_few_rows(frame.nobs, span.rank, terms)
    kept = set(span.kept)
    # A spline beside its own covariate always repeats one column, which is no news.
    dropped = [
        n for j, n in enumerate(x.names) if j not in kept and not n.startswith("bs(")
    ]
    if dropped:
        notes.append(Remark.COLLINEAR_COVARIATES(names=listed(dropped, 12)))
    lengths = np.maximum(norms(frame.w - frame.w.mean(axis=0)), 1e-300)
    floors = np.clip(
        4 * max(frame.precision, x.precision) * norms(frame.w) / lengths, 1e-9, 1e-3
    )
    keep = independent_columns(span.residual(frame.w) / lengths, floors)
    if not keep or keep[-1] < len(frame.nuisance):
        raise DeterminedError(
            f"The covariates determine the treatment {frame.treatment!r} for every unit (it "
            "is collinear with them, or constant within blocks), so there is nothing to test."
        )
    if frame.nobs <= span.rank + len(keep):
        raise _too_few_rows(frame.nobs, span.rank, terms)
    if len(keep) == terms:
        return frame
    lost = [
        name for j, name in enumerate((*frame.nuisance, *frame.terms)) if j not in keep
    ]
    notes.append(Remark.COLLINEAR_TERMS(names=listed(lost, 12)))
    return frame.with_columns(keep)


def _too_few_rows(rows: int, rank: int, terms: int) -> FRTError:
    return FRTError(
        f"There are too few rows: {rows:,}, for {counted(rank, 'coefficient')} of the "
        f"covariates and {terms} of the treatment. Use more rows or fewer terms."
    )


def _reversed_instrument(frame: Frame, fit: Regression, sign: int) -> list[Advice]:
    """Query a one-sided test whose instrument lowers the dose, which turns it round."""
    if not sign or not frame.received or fit.u[:, 0] @ fit.dose_residual(0)[:, 0] >= 0:
        return []
    message = (
        f"alternative= is the direction of the effect of {frame.treatment}, which "
        f"lowers {frame.received.name}. So this tests for a "
        f"{'smaller' if sign > 0 else 'larger'} effect of {frame.received.name}. "
        f"Recode {frame.treatment} so that it raises the dose."
    )
    return [Advice(message)]
