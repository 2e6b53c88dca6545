"""The observed fit of a frame: which columns are identified, and what is estimated."""

from dataclasses import dataclass

import numpy as np

from ..arguments import counted, listed
from ..data.frame import Frame
from ..errors import Advice, FRTError
from ..estimators.ratio import linearise
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.regression import Doses, Regression
from ..linear.span import independent_columns, norms


class DeterminedError(FRTError):
    """The covariates fix the treatment. `frt` looks in the data for the kind of study."""


@dataclass
class Observed:
    """A frame, less the columns that add nothing, and its regression."""

    frame: Frame
    fit: Regression
    notes: list[str]


def fit_observed(
    frame: Frame, x: Covariates, null: float, is_part: bool = False
) -> Observed:
    """Fit the frame on `x`. `is_part`: its rows are only some of those that were tested."""
    notes: list[str] = []
    x = x.weighted(weights_of(frame))
    frame = _identified(frame, x, notes)
    y, doses = _with_doses(frame, x.weights)
    count, whole = len(frame.nuisance), None
    if count:
        whole = Regression(y[:, :0], frame.w, x, frame.precision)
        columns = Covariates(
            frame.w[:, :count],
            frame.nuisance,
            frame.nuisance,
            Groups.single(frame.nobs),
        )
        x = x.join(columns)
    fit = Regression(
        y,
        frame.w[:, count:],
        x,
        frame.precision,
        null,
        doses=doses,
        whole=whole,
        nobs=frame.nobs,
    )
    flat = [o.name for o in frame.outcomes.tested if fit.flat[o.columns].all()]
    if flat and not null and not is_part:
        if len(flat) == len(frame.outcomes):
            raise FRTError(
                f"The covariates determine the outcome {flat[0]!r} exactly, so there is "
                "nothing to test. Leave out the one that copies it."
            )
        notes.append(f"The covariates determine {listed(flat)} exactly, so p is 1.")
    if frame.received is not None and norms(fit.dose_residual(0))[
        0
    ] <= 1e-10 * np.linalg.norm(frame.received.values):
        raise FRTError(
            f"received={frame.received.name!r} is constant, or the covariates determine it, "
            "so it has no effect to estimate. Check the column."
        )
    return Observed(frame, fit, notes)


def weights_of(frame: Frame) -> np.ndarray | None:
    """Give the weights, with a mean of 1."""
    if frame.weights is None:
        return None
    return frame.weights.values / frame.weights.values.mean()


def _with_doses(frame: Frame, weights: np.ndarray | None) -> tuple[np.ndarray, Doses]:
    """Give Y, and for each of its columns the dose that the treatment is an instrument for."""
    y = frame.outcomes.y
    if frame.received is not None:
        return y, [frame.received.values[:, None]] * y.shape[1]
    return linearise(frame, weights) if frame.outcomes.first("ratio") else (y, ())


def _identified(frame: Frame, x: Covariates, notes: list[str]) -> Frame:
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
        notes.append(f"Dropped as constant or collinear: {listed(dropped, 12)}.")
    spread = np.maximum(norms(frame.w - frame.w.mean(axis=0)), 1e-300)
    floors = np.clip(
        4 * max(frame.precision, x.precision) * norms(frame.w) / spread, 1e-9, 1e-3
    )
    keep = independent_columns(span.residual(frame.w) / spread, floors)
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
    notes.append(f"Not tested, being collinear with other terms: {listed(lost, 12)}.")
    return frame.with_columns(keep)


def _too_few_rows(rows: int, rank: int, terms: int) -> FRTError:
    return FRTError(
        f"There are too few rows: {rows:,}, for {counted(rank, 'coefficient')} of the "
        f"covariates and {terms} of the treatment. Use more rows or fewer terms."
    )


def reversed_instrument(observed: Observed, sign: int) -> Advice | None:
    """Query a one-sided test whose instrument lowers the dose, which turns it round."""
    fit, frame = observed.fit, observed.frame
    if (
        not sign
        or frame.received is None
        or fit.u[:, 0] @ fit.dose_residual(0)[:, 0] >= 0
    ):
        return None
    return Advice(
        f"alternative= is the direction of the effect of {frame.treatment}, which "
        f"lowers {frame.received.name}. So this tests for a "
        f"{'smaller' if sign > 0 else 'larger'} effect of {frame.received.name}. "
        f"Recode {frame.treatment} so that it raises the dose.",
    )
