"""P-values beyond the reach of the replicates, each by the best method that applies."""

import numpy as np
from scipy.special import bdtr, bdtrc

from ..arguments import listed
from ..engine.problem import Problem
from ..engine.pvalue import Tally
from ..errors import warn
from ..statistics.base import Evaluator
from ..streams import Purpose, key_from
from .exact_tails import lattice_pvalue, student_pvalue
from .importance import Estimate, Importance
from .proposals import law_of

# So many extreme replicates give a p-value to 5%, and so many effective draws to 14%.
_ENOUGH, _EFFECTIVE = 400, 50
_SMALLEST = 1e-300

Row = tuple[float, float, str, bool]


def far_tail(problem: Problem, tally: Tally) -> list[Row]:
    """Give each outcome's p-value, its error, the method, and whether to trust them."""
    tested, fit = problem.frame.outcomes.tested, problem.setting.fit
    counted = zip(
        tally.pvalues(problem.exact), tally.mc_errors(problem.exact), strict=True
    )
    method = "enumeration" if problem.exact else "replicates"
    rows = [
        (p, error, method, problem.exact or bool(extreme >= _EFFECTIVE))
        for (p, error), extreme in zip(counted, tally.extreme, strict=True)
    ]
    law = None if problem.exact else law_of(problem.replicates)
    for k, outcome in enumerate(tested):
        if law is None or outcome.kind == "nominal" or tally.extreme[k] >= _ENOUGH:
            continue
        setting = problem.setting.select(
            outcome.columns, fit.null[list(outcome.columns)]
        )
        if (exact := _exact(problem.prepare(setting))) is not None:
            rows[k] = exact
            continue
        rng = np.random.default_rng([key_from(problem.plan.seed, Purpose.TAIL), k])
        found = Importance(problem, setting, law, rng).estimate()
        defined = tally.total[k] / tally.count  # The test is conditional on this.
        is_trusted = _is_trusted(found, tally.extreme[k], tally.count)
        if is_trusted or (found.pvalue and not tally.extreme[k]):
            pvalue = max(found.pvalue / defined, _SMALLEST)
            rows[k] = pvalue, found.error / defined, "importance sampling", is_trusted
    if doubted := [o.name for o, row in zip(tested, rows, strict=True) if not row[3]]:
        reason = (
            "Importance sampling needs one term that does not involve covariates, and a "
            "permutation, coins or one fitted model of arms or amounts, without posterior=True"
            if law is None
            else "Importance sampling found too few extreme assignments of like weight"
        )
        warn(
            f"The far tail of {listed(doubted, 3)} cannot be trusted. {reason}. Report the "
            "test's own p-value, which is valid, or lower its floor with "
            f"n_resamples={100 * (tally.count + 1) - 1}."
        )
    return rows


def _exact(evaluator: Evaluator) -> Row | None:
    for name, method in ("convolution", lattice_pvalue), ("t law", student_pvalue):
        if (pvalue := method(evaluator)) is not None:
            return max(pvalue, _SMALLEST), 0.0, name, True
    return None


def _is_trusted(found: Estimate, extreme: int, count: int) -> bool:
    """Ask for many draws of like weight, and for agreement with the plain count."""
    low, high = np.clip(found.pvalue + np.array([-3, 3]) * found.error, 0, 1)
    at_least = bdtrc(extreme - 1, count, high) if extreme else 1.0
    agrees = min(at_least, bdtr(extreme, count, low)) > 1e-5
    return bool(found.effective >= _EFFECTIVE and agrees)
