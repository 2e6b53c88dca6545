"""What a trialist checks: the arms' sizes, and whether losses or weights differ by arm."""

import numpy as np

from ..assignment.base import Mechanism
from ..data.enrolled import assigned_columns
from ..data.frame import Frame
from ..data.outcomes import logrank_scores
from ..linear.covariates import Covariates
from ..sampling.support import has_two_values
from ..setting import Setting
from .association import Association, association
from .correlation import within_groups
from .finding import Check, Finding

# The level of a sample ratio mismatch is the one that A/B platforms use.
LEVELS = {
    Check.ARM_SIZES: 0.001,
    Check.ATTRITION: 0.01,
    Check.CENSORING: 0.01,
    Check.WEIGHTS: 0.001,
    Check.TRENDS: 0.05,
}

_IMBALANCE, _MOST_COVARIATES = 1e-4, 200
_ENOUGH_ROWS = 100_000  # So many show any imbalance that is gross.
# Sampling weights are often a little related to an observed treatment, and do no harm.
_WEIGHTS_CORRELATION, _WEIGHTS_VARIATION = 0.25, 0.1


def trial_findings(
    frame: Frame, mechanism: Mechanism, setting: Setting, clusters: tuple[str, ...]
) -> list[Finding]:
    """Run those of the checks that apply. `clusters` names the units of assignment."""
    found = []
    if sizes := mechanism.arm_sizes:
        found.append(
            _judged(Check.ARM_SIZES, sizes.pvalue, sizes.treated / sizes.expected)
        )
    if not setting.source.has_rows:
        return found
    if whole := frame.enrolled:
        lost = 1.0 * ~frame.kept[whole.kept, None]
        test = association(
            assigned_columns(whole), lost, whole.x, whole.groupings.get(clusters)
        )
        found.append(_judged(Check.ATTRITION, test.pvalue, test.correlation))
    if gapped := [o for o in frame.outcomes.tested if o.observed is not None]:
        seen, fit = (
            1.0 * np.array([o.observed for o in gapped]).T,
            setting.unweighted.whole,
        )
        test = association(fit.w, -seen, fit.x, setting.clusters, most=len(gapped))
        name = gapped[test.column].name
        both = [f for f in found if f.check is Check.ATTRITION]
        both.append(_judged(Check.ATTRITION, test.pvalue, test.correlation, name))
        found = [f for f in found if f.check is not Check.ATTRITION]
        found.append(min(both[::-1], key=lambda f: f.pvalue))
    if timed := [*setting.survival.items()]:
        # A low score is an early censoring.
        scores = -np.transpose([logrank_scores(t[:, 0], 1 - t[:, 1]) for _, t in timed])
        fit = setting.unweighted.whole
        test = association(fit.w, scores, fit.x, setting.clusters)
        name = timed[test.column][0]
        found.append(_judged(Check.CENSORING, test.pvalue, test.correlation, name))
    if frame.weights and not setting.varies_in_clusters:
        found.append(_weights(frame.weights.values, setting))
    return found


def imbalance(
    frame: Frame, mechanism: Mechanism, setting: Setting
) -> tuple[str, Association] | None:
    """Find a covariate whose relation to the treatment a known design rules out."""
    x = setting.formula_covariates
    if mechanism.fits or mechanism.assumes or not x.labels:
        return None
    # The design's own covariates are its blocks, or its probabilities.
    given = Covariates.intercept(frame.nobs)
    for groups in frame.groupings.values():
        if groups is not mechanism.clusters:
            given = given.join(Covariates.of_groups(groups))
    for name, probabilities in frame.numbers.items():
        given = given.join(Covariates.of_column(name, probabilities))
    w, columns = assigned_columns(frame), x.matrix[:, :_MOST_COVARIATES]
    if x.names:
        is_long = frame.nobs > 2 * _ENOUGH_ROWS and not (
            setting.clusters or given.absorbed
        )
        rows = (
            np.arange(0, frame.nobs, frame.nobs // _ENOUGH_ROWS | 1)
            if is_long
            else None
        )
        sample = (
            (w, columns, given)
            if rows is None
            else (w[rows], columns[rows], given.take(rows))
        )
        test = association(*sample, setting.clusters, _MOST_COVARIATES)
        if test.pvalue < _IMBALANCE:
            return x.terms[test.column], test
    for factor in () if setting.clusters else x.absorbed:
        residuals = given.span.residual(w[:, :1])
        residuals = (residuals / max(residuals.std(), 1e-300)).clip(-3, 3)
        (pvalue,), (share,) = within_groups(residuals, factor, 1.0)
        if pvalue < _IMBALANCE and share > 0.05:
            return factor.name, Association(pvalue, np.sqrt(share), 0)
    return None


def _judged(check: Check, pvalue: float, size: float, *suspects: str) -> Finding:
    return Finding(check, pvalue, size, pvalue < LEVELS[check], suspects)


def _weights(weights: np.ndarray, setting: Setting) -> Finding:
    """Test whether the arm predicts the weights' level or their spread."""
    fit, logs = setting.unweighted, np.log(weights)
    logs -= logs.mean()
    # Inverse-probability weights favour the treated in some places and the controls in others.
    propensity = fit.fitted_w[:, :1] - fit.w[:, :1].mean()
    w = np.hstack([fit.u[:, :4], fit.u[:, :1] * propensity])
    w = w if np.ptp(propensity) > 1e-9 * np.ptp(fit.w[:, 0]) else w[:, :-1]
    test = association(w, np.column_stack([logs, logs**2]), fit.x, setting.clusters)
    matters = (
        abs(test.correlation) > _WEIGHTS_CORRELATION
        and weights.std() > _WEIGHTS_VARIATION * weights.mean()
    )
    failed = bool(matters and test.pvalue < LEVELS[Check.WEIGHTS])
    if has_two_values(fit.w) and fit.terms == 1 and 1 <= weights.min() < 1.3:
        # Inverse probabilities add up to the number of rows in each arm.
        totals = np.bincount(fit.w[:, 0] > fit.w.min(), weights) / len(weights)
        failed |= bool(np.abs(totals - 1).max() < 0.15 and (weights % 1).any())
    return Finding(Check.WEIGHTS, test.pvalue, abs(test.correlation), failed)
