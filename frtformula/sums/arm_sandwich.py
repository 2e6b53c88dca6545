"""Each replicate's sandwich variance from sums by arm, when there are no covariates.

The treatment's residual then has one value in each arm of a block. A unit with the total
weight N and the total outcome R has the score ``w * (R - w'b * N)``, whose square needs only
the arm's sums of R^2, RN and N^2.
"""

from typing import Self

import numpy as np

from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates
from .arms import Arms
from .by_arm import by_block, has_large_blocks
from .fits import Moments, ReplicateFits
from .projection import Projection
from .sandwich import ScoreSums

_MOST_BLOCKS = 200


class ArmSandwich(Projection):
    """Gives the meat for some `pairs` of outcomes. The blocks start at `bounds`."""

    def __init__(
        self, fit: Regression, arms: Arms, bounds: np.ndarray, pairs: np.ndarray
    ) -> None:
        replicates, span = arms.replicates, fit.x.span
        super().__init__(fit, replicates, fit.r)
        self._arms, self._pairs = arms, pairs
        self._coding = (fit.w[arms.first_rows] - fit.w.mean(axis=0)) @ self._standard
        weight, *totals = map(
            replicates.unit_totals, (span.weights, *span.scaled(fit.r).T)
        )
        squares = [totals[i] * totals[j] for i, j in pairs]
        # If each unit weighs 1, its products with N are the totals themselves.
        self._is_plain = replicates.copies is None and bool((weight == 1).all())
        if not self._is_plain:
            squares += [weight * own for own in (weight, *totals)]
        columns = [weight, *totals, *map(replicates.per_copy, squares)]
        self._adders = by_block(arms, bounds, np.array(columns))

    @classmethod
    def of(
        cls, fit: Regression, replicates: Replicates, pairs: np.ndarray
    ) -> Self | None:
        """Prepare it, if the covariates are an intercept or a few large blocks."""
        sampler, span = replicates.sampler, fit.x.span
        if sampler.bits is None or replicates.table is None or fit.nuisance:
            return None
        seen = np.bincount(
            sampler.codes[replicates.used], minlength=len(replicates.table)
        )
        if len(span.kept) or span.effects.further or not seen.all():
            return None
        arms, bounds = Arms(replicates, fit.w), np.array([0, sampler.units])
        if span.groups.count > 1:
            if sampler.bounds is None or len(sampler.bounds) - 1 != span.groups.count:
                return None
            bounds = sampler.bounds
            block = np.searchsorted(bounds, replicates.unit_of_row, "right")
            is_same = not span.groups.varies(block).any()
            is_same &= len(np.unique(block[span.groups.firsts()])) == span.groups.count
            if (
                not is_same
                or len(bounds) > _MOST_BLOCKS
                or not has_large_blocks(arms, bounds)
            ):
                return None
        return cls(fit, arms, bounds, pairs)

    def _sums(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, Moments]:
        """Give the sums and w's residuals, by block and arm together, and the moments."""
        sums, coding = np.array(self._arms.add(draws, self._adders)), self._coding
        means = (coding.T @ sums[:, :, 0]) / sums[:, :, 0].sum(axis=1, keepdims=True)
        w = (coding[:, :, None] - means[:, None]).reshape(-1, *means.shape[1:])
        sums = sums.reshape(len(w), *sums.shape[2:])
        cross = np.einsum("ajr,akr->jkr", w * sums[:, :1], w)
        inner = np.einsum("ajr,ayr->jyr", w, sums[:, 1 : 1 + self.columns])
        raw = (
            np.einsum("jjr->jr", cross) + 1.0
        )  # The observed terms have a length of 1.
        return sums, w, Moments(cross, raw, inner)

    def moments(self, draws: Draws) -> Moments:
        return self._sums(draws)[2]

    def __call__(self, draws: Draws) -> ScoreSums:
        sums, w, moments = self._sums(draws)
        fits, (i, j) = ReplicateFits.of(*self.solve(moments)), self._pairs.T
        linear, rr, by_weight = np.split(
            sums, np.cumsum([1 + self.columns, len(i)]), axis=1
        )
        nn, nr = np.split(linear if self._is_plain else by_weight, [1], axis=1)
        fitted = np.einsum("ajr,jyr->ayr", w, fits.slopes())
        squares = rr - fitted[:, j] * nr[:, i] - fitted[:, i] * (nr - fitted * nn)[:, j]
        squares[:, i == j] = squares[:, i == j].clip(0)  # Rounding may pass 0.
        meat = np.einsum("ajkr,ayr->jkyr", w[:, :, None] * w[:, None], squares)
        return ScoreSums(moments.inner, meat, fits.rest, fits.factor)
