"""What the estimators of an average effect share: from the arms' means to their contrasts."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..sampling.batch import Draws
from ..setting import Setting
from ..support import BASIC, Feature, Hint
from .arm_regressions import ArmMeans
from .base import Centred, EstimandEstimator
from .population import Estimand, Population

# From some replicates, or None for the observed data, to the arms' means.
MeansOf = Callable[[Draws | None], ArmMeans]
_VARIES = Hint(
    "the effect may already vary with the covariates",
    "name the treatment alone before the bar, and test each subgroup on its own rows",
)


class AverageEffect(EstimandEstimator):
    """Contrasts of the arms' means, of the outcomes and of their doses.

    A dose is what a unit of effect adds to the outcome: the treatment's column, the dose
    received, or for a ratio the column times the denominator. The estimate is the effect at
    which the contrast of ``y - effect * dose`` is zero.

    Attributes
    ----------
    columns : ndarray
        ``[column, row]``: the outcomes, then the doses, then any denominators.
    pairs : ndarray
        The pairs of those whose covariance is needed.
    is_for_sample : bool
        Whether the variance takes the sample's covariates as given.
    """

    estimand = "an average effect"
    supports = BASIC | {Feature.COVARIATES, Feature.BLOCKS, Feature.CLUSTERS}
    supports |= {Feature.WEIGHTS, Feature.RECEIVED, Feature.RATIO}
    supports |= {Feature.SEVERAL_TERMS, Feature.ESTIMAND, Feature.LARGE_TABLE}
    hints = {  # noqa: RUF012
        Feature.DOSE: Hint(
            "it compares arms",
            "write C() around a treatment of a few values to compare each with the lowest, "
            "or drop estimand= to estimate a slope",
        ),
        Feature.NUISANCE: _VARIES,
        Feature.ROW_TERMS: Hint(
            "", "use Panel(unit, time) for a difference in differences"
        ),
        Feature.SURVIVAL: Hint("logrank scores have no average effect"),
    }
    is_for_sample: bool

    def __init__(self, setting: Setting, estimand: Estimand) -> None:
        super().__init__(setting)
        self.population, fit = Population(setting, estimand), setting.fit
        columns, places = [*fit.unshifted.T], {}

        def place(values: np.ndarray) -> int:
            if id(values) not in places:
                places[id(values)] = len(columns)
                own = values.reshape(len(values), -1).T
                columns.extend(own / own.mean() if values.ndim == 1 else own)
            return places[id(values)]

        doses = [place(fit.w if dose is None else dose) for dose in fit.doses]
        self._own = np.arange(len(doses))
        self._doses = np.arange(fit.terms)[:, None] + doses
        parts = [self._own, *self._doses] if fit.terms == 1 else [self._own]
        self._bottoms = None
        if setting.ratios:
            ones = np.ones(len(fit.w))
            bottoms = (setting.ratios.get(name, ones) for name in setting.outcomes)
            self._bottoms = np.array([*map(place, bottoms)])
            parts.append(self._bottoms)
        self.columns = np.array(columns)
        keys = [self._key(a, b) for j, a in enumerate(parts) for b in parts[j:]]
        self._keys = np.unique(keys)
        self.pairs = np.column_stack(np.divmod(self._keys, len(columns)))

    def _key(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first * len(self.columns) + second

    @abstractmethod
    def _means(self, effects: np.ndarray) -> MeansOf:
        """Prepare the arms' means, with the outcomes less ``effects[term, outcome]``."""

    def _less(self, effects: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Take the effects from the outcomes, in anything that is linear in the columns."""
        out = columns.copy()
        for own, doses in zip(effects, self._doses, strict=True):
            if own.any():
                out[self._own] -= (own * columns[doses].T).T
        return out

    @cached_property
    def under_null(self) -> MeansOf:
        """The arms' means, with the outcomes less the effect under the null hypothesis."""
        return self._means(np.broadcast_to(self.setting.fit.null, self._doses.shape))

    @cached_property
    def at_estimates(self) -> MeansOf:
        """The same, with the outcomes less the estimated effects."""
        return self._means(np.nan_to_num(self.estimates))

    @cached_property
    def observed(self) -> ArmMeans:
        """What `under_null` gives on the data."""
        return self.under_null(None)

    def as_replicate(self) -> ArmMeans | None:
        """Give the data's means as a replicate's are found, if that is another way."""
        return None

    def contrast(self, arms: ArmMeans, columns: np.ndarray | None = None) -> np.ndarray:
        """Give ``[term, outcome, replicate]``, for the outcomes or for other `columns`."""
        means = arms.means[:, self._own if columns is None else columns]
        if self._bottoms is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                means = means / arms.means[:, self._bottoms]
        return np.tensordot(self.population.contrasts, means, 1)

    def covariance(
        self,
        arms: ArmMeans,
        first: np.ndarray | None = None,
        second: np.ndarray | None = None,
    ) -> np.ndarray:
        """Give ``[term, term, outcome, replicate]``, between two such contrasts."""

        def between(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return arms.covariances[:, :, np.searchsorted(self._keys, self._key(i, j))]

        i, j = (self._own if own is None else own for own in (first, second))
        total, c = between(i, j), self.population.contrasts
        if (b := self._bottoms) is not None:  # The delta method for a ratio of means.
            with np.errstate(divide="ignore", invalid="ignore"):
                size = arms.means[:, b]
                left, right = (
                    (arms.means[:, i] / size)[:, None],
                    arms.means[:, j] / size,
                )
                total = total - between(i, b) * right + left * right * between(b, b)
                total -= left * between(j, b).swapaxes(0, 1)
                total /= size[:, None] * size
        return np.tensordot(c, np.tensordot(c, total, (1, 1)), (1, 1))

    def polynomials(self, draws: Draws | None) -> np.ndarray:
        return self.polynomials_of(
            self.observed if draws is None else self.under_null(draws)
        )

    def polynomials_of(self, arms: ArmMeans) -> np.ndarray:
        """Give the five numbers of a single term, from the arms' means."""
        y, (dose,) = self._own, self._doses
        pairs = (y, y), (y, dose), (dose, dose)
        return np.array(
            [self.contrast(arms, own)[0] for own in (y, dose)]
            + [self.covariance(arms, *pair)[0, 0] for pair in pairs]
        )

    @cached_property
    def maps(self) -> np.ndarray:
        """By outcome, the inverse of the doses' contrasts: ``[outcome, term, term]``."""
        doses = np.array([self.contrast(self.observed, own) for own in self._doses])
        doses = doses[..., 0].T
        if len(self._doses) > 1:
            return np.linalg.pinv(doses)
        size = (
            self.columns[self._doses[0]].std(axis=1) * self.population.contrasts.max()
        )
        return 1 / np.where(np.abs(doses) > 1e-10 * size[:, None, None], doses, np.nan)

    @cached_property
    def excess(self) -> np.ndarray:
        return np.einsum("yjk,ky->jy", self.maps, self.contrast(self.observed)[..., 0])

    def std_errors_of(self, arms: ArmMeans) -> np.ndarray:
        """Give the estimates' errors, from the data's own means as `at_estimates` has them."""
        covariance = self.covariance(arms)[..., 0]
        return np.sqrt(
            np.einsum("yja,aby,yjb->jy", self.maps, covariance, self.maps).clip(0)
        )

    @cached_property
    def std_errors(self) -> np.ndarray:
        if len(self._doses) > 1:
            return self.std_errors_of(self.at_estimates(None))
        (s,), (*_, yy, yd, dd) = self.excess, self.polynomials(None)[..., 0]
        return np.sqrt((yy - 2 * s * yd + s**2 * dd).clip(0))[None] * abs(
            self.maps[:, 0, 0]
        )

    def centred(self) -> Centred:
        means_of = self.at_estimates

        def on_replicates(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
            arms = means_of(draws)
            return self.contrast(arms), np.einsum("jjyr->jyr", self.covariance(arms))

        return on_replicates
