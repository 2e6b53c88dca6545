"""P-values beyond the reach of the replicates, each by the best method that applies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtr, bdtrc

from ..arguments import listed
from ..data.outcomes import Outcome
from ..engine.counting import Tally
from ..errors import warn
from ..sampling.replicates import Replicates
from ..setting import Setting
from ..statistics.base import Evaluator, Statistic
from ..streams import Purpose, key_from
from .exact_tails import lattice_pvalue, student_pvalue
from .importance import CellImportance, Replay, TailEstimate
from .importance_bits import BitImportance, BitReplay, suits_bits
from .proposals import law_of

# So many extreme replicates give a p-value to 5%, and so many effective draws to 14%.
_ENOUGH, _EFFECTIVE = 400, 50
_SMALLEST = 1e-300

Row = tuple[float, float, str, bool]


def far_tail(
    statistic: Statistic, setting: Setting, tested: Sequence[Outcome], tally: Tally
) -> list[Row]:
    """Give each outcome's p-value, its error, the method, and whether to trust them."""
    method = "enumeration" if tally.exact else "replicates"
    trusted = (tally.extreme >= _EFFECTIVE) | tally.exact
    counted = zip(tally.pvalues, tally.mc_errors, trusted.tolist(), strict=True)
    rows = [(p, std_error, method, ok) for p, std_error, ok in counted]
    real = setting.replicates
    law = None if tally.exact else law_of(real)
    for k, outcome in enumerate(tested):
        if law is None or outcome.kind == "nominal" or tally.extreme[k] >= _ENOUGH:
            continue
        replay = (BitReplay if suits_bits(real.sampler) else Replay)(real.sampler)
        alone = replace(setting.select(outcome.columns), replicates=real.under(replay))
        evaluator = statistic._prepare(alone)
        if (exact := _exact(evaluator, real)) is not None:
            rows[k] = exact
            continue
        rng = np.random.default_rng(key_from(setting.seed, Purpose.TAIL))
        if isinstance(replay, BitReplay):
            found = BitImportance(evaluator, replay, law, rng).estimate()
        else:
            found = CellImportance(evaluator, replay, law, rng).estimate()
        defined = tally.total[k] / tally.count  # The test is conditional on this.
        is_trusted = _is_trusted(found, tally.extreme[k], tally.count)
        if is_trusted or (found.pvalue and not tally.extreme[k]):
            pvalue = max(found.pvalue / defined, _SMALLEST)
            std_error = found.std_error / defined
            rows[k] = pvalue, std_error, "importance sampling", is_trusted
    if doubted := [o.name for o, row in zip(tested, rows, strict=True) if not row[3]]:
        reason = (
            "Importance sampling needs one term that does not involve covariates, and a "
            "permutation, coins or one fitted model of arms or a dose, without posterior=True"
            if law is None
            else "Importance sampling found too few extreme assignments of like weight"
        )
        warn(
            f"The far tail of {listed(doubted, 3)} cannot be trusted. {reason}. Report the "
            "test's own p-value, which is valid, or lower its floor with "
            f"n_resamples={100 * (tally.count + 1) - 1}."
        )
    return rows


def _exact(evaluator: Evaluator, replicates: Replicates) -> Row | None:
    for name, method in ("convolution", lattice_pvalue), ("t law", student_pvalue):
        if (pvalue := method(evaluator, replicates)) is not None:
            return max(pvalue, _SMALLEST), 0.0, name, True
    return None


def _is_trusted(found: TailEstimate, extreme: int, count: int) -> bool:
    """Ask for many draws of like weight, and for agreement with the plain count."""
    low, high = np.clip(found.pvalue + np.array([-3, 3]) * found.std_error, 0, 1)
    at_least = bdtrc(extreme - 1, count, high) if extreme else 1.0
    agrees = min(at_least, bdtr(extreme, count, low)) > 1e-5
    return bool(found.effective >= _EFFECTIVE and agrees)
