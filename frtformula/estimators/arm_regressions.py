"""Each arm's regression on the covariates, and its prediction for a population.

This is the estimator of Lin (2013), with the inverse of each unit's probability of the arm as
its weight. docs/estimators.md has the formulas.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..linear.memory import require_room
from ..sampling.batch import Draws
from ..sums.arms import Adder
from ..sums.by_arm import ArmSums, BlockProducts, WeightedArmSums
from .pooled_slopes import fit_arm
from .population import Estimand, Population


class ArmMeans(NamedTuple):
    """Estimates of the mean of each column, were everyone given one arm.

    `means` is ``[arm, column, replicate]``. ``covariances[a, b, k]`` is between the first
    column of the k-th pair in arm a and its second column in arm b. `slopes` is
    ``[arm, covariate, column, replicate]``.
    """

    means: np.ndarray
    covariances: np.ndarray
    slopes: np.ndarray


class ArmRegressions:
    """Regresses ``values[column, row]`` on ``x[covariate, row]``, in each arm of any draw.

    Both are centred. The covariances of the `pairs` of columns are Neyman's, from the
    residuals' totals by unit. The covariates use up `spent` degrees of freedom.
    """

    def __init__(
        self,
        population: Population,
        x: np.ndarray,
        values: np.ndarray,
        pairs: np.ndarray,
        spent: float = 0.0,
    ) -> None:
        self._population, self._pairs, self._spent = population, pairs, spent
        setting, arms = population.setting, population.arms
        self._rank = rank = len(x) + 1
        z = [np.ones(values.shape[1]), *x, *values]
        # The sums are of the products of 1 and x with every column, and then of the pairs.
        left, right = np.triu_indices(rank, m=len(z))
        self._place = np.zeros((rank, len(z)), np.intp)
        self._place[left, right] = np.arange(len(left))
        is_x = right < rank
        self._place[right[is_x], left[is_x]] = np.flatnonzero(is_x)
        self._count = len(left)
        products = np.vstack([np.column_stack([left, right]), rank + pairs])
        cure = "Use fewer covariates or outcomes, or keep the rows of fewer arms."
        require_room(
            len(population.sizes), len(products) * arms.count, "estimand=", cure
        )

        by_unit, weights = setting.replicates.unit_totals, setting.fit.weights
        weighted = [weights * own for own in z] if setting.fit.is_weighted else z
        totals = [by_unit(own) for own in weighted]
        squares = np.empty((len(products), len(population.sizes)))
        for (i, j), out in zip(products, squares, strict=True):
            np.multiply(totals[i], totals[j], out=out)
        squares = setting.replicates.per_copy(squares)
        self._arm_pairs = [(a, a) for a in range(arms.count)]
        self._adders: dict[str, Adder] = {}
        self._df: np.ndarray | None = None
        if (bounds := blocks_of(population)) is None:
            self._adders["squares"] = WeightedArmSums(
                population.arms, squares, population.weights**2
            )
        else:
            self._within_blocks(bounds, np.array(totals), squares, products)
        is_plain = bounds is None and setting.clusters is None
        if (
            not is_plain
            or setting.fit.is_weighted
            or np.ptp(population.weights, 1).any()
        ):
            fitted = [by_unit(weighted[i] * z[j]) for i, j in products[: self._count]]
            self._adders["products"] = WeightedArmSums(
                population.arms, np.array(fitted), population.weights
            )
            if bounds is None:
                is_in = population.overlaps & (population.sizes > 0)
                units = is_in / setting.replicates.per_copy(np.ones(len(is_in)))
                self._adders["units"] = ArmSums(population.arms, units[None])
        members = np.array(totals[:rank]) * population.overlaps
        self._target = members.sum(axis=1)[:, None]
        if population.estimand is Estimand.ATT and rank > 1:
            self._adders["members"] = ArmSums(population.arms, members)

    def _within_blocks(
        self,
        bounds: np.ndarray,
        totals: np.ndarray,
        squares: np.ndarray,
        products: np.ndarray,
    ) -> None:
        """Prepare the hybrid variance of Pashley and Miratrix (2021).

        A block with two units or more in each arm brings the arms' own variances. A smaller
        one, such as a pair, brings the square of its estimate's gap from the whole.
        """
        population, starts = self._population, bounds[:-1]
        counts = np.round(
            population.probabilities[:, starts] * population.block_sizes(bounds)
        )
        weights = population.weights[:, starts]
        shares = np.add.reduceat(population.target * population.sizes, starts)
        shares /= shares.sum()
        is_large = (shares > 0) & (counts.min(axis=0) >= 2)
        is_small = (shares > 0) & ~is_large
        self._df = (counts - 1) @ is_large + is_small.sum() - (not is_large.any())
        within = weights**2 * is_large / np.maximum(counts - 1, 1)
        if is_large.any():
            scale = np.repeat(within * counts, np.diff(bounds), axis=1)
            self._adders["squares"] = WeightedArmSums(population.arms, squares, scale)
        if is_small.any():
            self._arm_pairs += itertools.permutations(range(len(counts)), 2)
        a, b = np.transpose(self._arm_pairs)
        factors = weights[a] * weights[b] * is_small / (1 - shares)
        factors[: len(within)] -= within
        self._adders["blocks"] = BlockProducts(
            population.arms,
            bounds,
            totals,
            products,
            np.array(self._arm_pairs),
            factors.T,
        )

    def __call__(self, draws: Draws | None) -> ArmMeans:
        """Fit some replicates, or for None the observed data."""
        population = self._population
        added = population.arms.add(draws, [*self._adders.values()])
        sums = dict(zip(self._adders, added, strict=True))
        if "products" not in sums:  # Each row is a unit, and all weigh the same.
            scale = population.weights[:, :1, None]
            sums["products"] = sums["squares"][:, : self._count] / scale
            sums["units"] = sums["products"][:, :1] / scale
        target = self._target
        if "members" in sums:
            target = sums["members"][population.treated].sum(axis=0)
        df = sums["units"][:, 0].round() - 1 if self._df is None else self._df[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):  # An empty arm gives NaN.
            moments = sums["products"][:, self._place]
            target = np.broadcast_to(target / target[0], moments[0, :, 0].shape)
            fits = [self._fit(moments, arm, target) for arm in range(len(moments))]
            means, coefficients, inflation = map(np.array, zip(*fits, strict=True))
            # Without blocks, the residuals have lost one more degree of freedom to the mean.
            left = np.where(df - self._spent > 0.5, df - self._spent, np.nan)
            scales = np.sqrt(inflation * (df + (self._df is None)) / left)
            scales /= sums["products"][:, 0]
            covariances = self._residual_products(sums, coefficients)
            covariances *= (scales[:, None] * scales)[:, :, None]
        return ArmMeans(means, covariances, coefficients[:, 1:])

    @staticmethod
    def _fit(
        moments: np.ndarray, arm: int, target: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Give one arm's predictions at the `target`, and its coefficients.

        The last is their variance, relative to that of a prediction at the arm's own mean.
        """
        coefficients, at_target = fit_arm(moments, arm, target)
        predictions = (coefficients * target[:, None]).sum(axis=0)
        inflation = (at_target * target).sum(axis=0) * moments[arm, 0, 0]
        return predictions, coefficients, inflation

    def _residual_products(
        self, sums: dict[str, np.ndarray], coefficients: np.ndarray
    ) -> np.ndarray:
        """Turn products of the columns' totals into those of the residuals' totals."""
        arms, rank, (first, second) = len(coefficients), self._rank, self._pairs.T
        squares = sums["blocks"] if "blocks" in sums else sums["squares"]
        if "blocks" in sums and "squares" in sums:
            squares[:arms] += sums["squares"]
        of = dict(zip(self._arm_pairs, squares, strict=True))
        out = np.zeros((arms, arms, len(first), squares.shape[-1]))
        is_upper = np.triu(np.ones((rank, rank), bool))[..., None]
        for (a, b), own in of.items():
            ab, ba = own[self._place], of[b, a][self._place]
            xx = np.where(is_upper, ab[:, :rank], ba[:, :rank].swapaxes(0, 1))
            # X'e for arm b's residuals, and then e'e = v'v - v'X beta - beta'X'e.
            xe = ab[:, rank:] - np.einsum("ijr,jcr->icr", xx, coefficients[b])
            fitted = coefficients[a][:, first] * xe[:, second]
            fitted += ba[:, rank + first] * coefficients[b][:, second]
            out[a, b] = own[self._count :] - fitted.sum(axis=0)
        return out


def blocks_of(population: Population) -> np.ndarray | None:
    """Give the bounds of the design's blocks, if the population lies in several."""
    if (bounds := population.setting.replicates.sampler.bounds) is None:
        return None
    weights = np.add.reduceat(population.target * population.sizes, bounds[:-1])
    return bounds if np.count_nonzero(weights) > 1 else None
