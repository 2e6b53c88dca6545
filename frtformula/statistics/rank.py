"""Least squares on the outcome's midranks."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ..arguments import one_of
from ..data.outcomes import logrank_scores
from ..errors import FRTError
from ..estimators.base import Estimator
from ..estimators.hodges_lehmann import HodgesLehmann, Scores
from ..linear.groups import Groups
from ..linear.regression import Regression
from ..setting import Setting
from ..sums.fits import ReplicateFits
from ..support import LINEAR, Feature, Hint, Support
from .base import Evaluator, Statistic, declared
from .linear import Linear, directed

_HINTS = {Feature.NO_BLOCKS: Hint("it ranks by block", "use Rank('pooled')")}
_NAMES = {
    "pooled": "midranks",
    "within": "ranks within blocks",
    "aligned": "aligned ranks",
    "signed": "signed ranks",
}


def midranks(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Rank from 1, tying values that differ by the rounding of numbers of that `size`."""
    order = np.argsort(values)
    size = np.maximum(size[order], np.median(size))
    fresh = np.diff(values[order]) > 2.0**-50 * np.maximum(size[1:], size[:-1])
    bounds = np.concatenate([[0], np.flatnonzero(fresh) + 1, [len(values)]])
    ranks = np.empty(len(values))
    ranks[order] = np.repeat((bounds[:-1] + bounds[1:] + 1) / 2, np.diff(bounds))
    return ranks


@dataclass(frozen=True)
class Rank(Statistic):
    """Least squares on the outcome's ranks, which outliers cannot rule.

    Parameters
    ----------
    method : {"pooled", "within", "aligned", "signed"}, default "pooled"
        "pooled" ranks all rows together, as ``statistic="rank"`` does: Wilcoxon's or
        Kruskal and Wallis's test. The others need the design's blocks. "within" ranks
        in each block, over its size + 1 (van Elteren, Friedman); for a censored outcome
        it is the stratified logrank test. "aligned" ranks after taking off the block
        means (Hodges and Lehmann). "signed" is Wilcoxon's test for pairs, in which
        differences of zero keep their ranks, as in Pratt's rule.

    Examples
    --------
    >>> from frtformula import Complete, Rank, frt
    >>> pairs = {"y": [5, 3, 6, 2, 7, 4], "w": [1, 0] * 3, "pair": [1, 1, 2, 2, 3, 3]}
    >>> frt("y ~ w", pairs, assignment=Complete("pair"), statistic=Rank("signed")).pvalue
    0.25
    """

    method: Literal["pooled", "within", "aligned", "signed"] = "pooled"

    def __post_init__(self) -> None:
        one_of("method", self.method, tuple(_NAMES))

    @property
    def _support(self) -> Support:
        own = LINEAR if self.method == "pooled" else LINEAR - {Feature.NO_BLOCKS}
        return declared(f"Rank({self.method!r})", own, _HINTS)

    def _prepare(self, setting: Setting) -> Evaluator:
        fit, blocks = setting.fit, setting.blocks
        if self.method == "signed" and blocks is not None and blocks.sizes().max() > 2:
            raise FRTError(
                f"Rank('signed') needs pairs of rows, but a block of {blocks.name!r} has "
                f"{blocks.sizes().max()}. Use Rank('aligned'), which takes blocks of any size."
            )
        sizes = np.abs(fit.unshifted) + np.abs(fit.y - fit.unshifted)
        ranks = [
            _stratified_logrank(setting.survival[name], blocks)
            if self.method == "within" and blocks and name in setting.survival
            else self._scores(y, size, blocks)
            for name, y, size in zip(setting.outcomes, fit.y.T, sizes.T, strict=True)
        ]
        evaluator = _Ranks(
            setting, fit.on(np.array(ranks).T), partial(self._at, setting)
        )
        evaluator.name = f"{'F' if fit.terms > 1 else 't'} on {_NAMES[self.method]}"
        if self.method == "within" and {*setting.outcomes} <= {*setting.survival}:
            evaluator.name = "stratified logrank"
        return evaluator

    def _at(self, setting: Setting, k: int, effect: float) -> np.ndarray:
        """Score what an `effect` leaves of outcome k."""
        fit = setting.fit
        y, dose = fit.unshifted[:, k], fit.doses[k]
        moved = effect * (fit.w if dose is None else dose)[:, 0]
        return self._scores(y - moved, np.abs(y) + np.abs(moved), setting.blocks)

    def _scores(
        self, y: np.ndarray, size: np.ndarray, blocks: Groups | None
    ) -> np.ndarray:
        if self.method == "pooled" or blocks is None:
            return midranks(y, size)
        counts = blocks.sizes()
        if self.method == "within":
            # Whole blocks are set apart, so that one ranking ranks within each.
            pooled = midranks(y, size)
            apart = midranks(pooled + blocks.codes * (len(y) + 1.0), np.zeros(len(y)))
            return (apart - (np.cumsum(counts) - counts)[blocks.codes]) / (
                counts[blocks.codes] + 1
            )
        gaps = y - blocks.means(y)[blocks.codes]
        size = 2 * blocks.sums(size)[blocks.codes]
        if self.method == "aligned":
            return midranks(gaps, size)
        whole, first = counts == 2, blocks.firsts()
        ranks = np.zeros(blocks.count)
        ranks[whole] = midranks(np.abs(gaps[first][whole]), size[first][whole])
        return (
            np.sign(gaps) * (np.abs(gaps) > 2.0**-51 * size) * ranks[blocks.codes] / 2
        )


def _stratified_logrank(survival: np.ndarray, blocks: Groups) -> np.ndarray:
    """Give each block the logrank scores of its own risk sets."""
    scores, order = np.empty(len(survival)), np.argsort(blocks.codes, kind="stable")
    for rows in np.split(order, blocks.sizes().cumsum()[:-1]):
        scores[rows] = logrank_scores(*survival[rows].T)
    return scores


class _Ranks(Linear):
    tests_estimate, is_t = False, True

    def __init__(self, setting: Setting, ranks: Regression, scores: Scores) -> None:
        super().__init__(setting, ranks)
        self._scores_at = scores

    @cached_property
    def own_estimator(self) -> Estimator:
        setting = self.setting
        if setting.fit.whole.terms > 1 or setting.survival:
            return self.estimator
        return HodgesLehmann(setting, self._scores_at)

    def score(self, fits: ReplicateFits) -> np.ndarray:
        return directed(fits.t(self.setting.fit.df), self.setting.sign)

    def report(self, scores: np.ndarray) -> np.ndarray:
        terms = self.setting.fit.terms
        return scores**2 / terms if terms > 1 else scores
