"""Callaway and Sant'Anna's estimator, for a treatment that units adopt at different dates."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..arguments import listed
from ..errors import FRTError
from ..sampling.batch import Draws
from ..setting import Setting
from ..support import BASIC, Feature, Hint
from .adoption import AdoptionPanel, Cells, adoption_by_code, adoption_by_unit
from .base import Centred, EstimandEstimator
from .cohort_regressions import CohortRegressions
from .cohort_scores import CohortScores

# Scores that are held at once for a part of an event study: 64 MiB.
_HELD = 2**23
_ONE_TERM = Hint(
    "in a panel it needs the one term that switches on at adoption",
    "write the treatment as in I(year >= g), and use effects(by='event') and check()",
)
_TWO_WAY = "drop estimand= and put the units' fixed effects after the bar"
Averages = Callable[[Draws | None], tuple[np.ndarray, np.ndarray]]


class Breakdown(NamedTuple):
    """Some rows' estimates and errors ``[row, outcome]``, and their replicates about 0.

    A row with a cohort of one unit has a variance that is the same in every replicate. `df`
    then has its degrees of freedom, and is otherwise infinite.
    """

    estimates: np.ndarray
    std_errors: np.ndarray
    centred: Centred
    df: np.ndarray


class Staggered(EstimandEstimator):
    """The average, over treated units and periods, of two-period differences in differences.

    Each sets a cohort against the units that are not yet treated, from the period before its
    adoption.
    """

    name = "Callaway and Sant'Anna's estimator"
    estimand = "the average effect on the treated"
    supports = BASIC | {Feature.COVARIATES, Feature.BLOCKS, Feature.CLUSTERS}
    supports |= {
        Feature.WEIGHTS,
        Feature.HISTORIES,
        Feature.ROW_TERMS,
        Feature.ESTIMAND,
    }
    supports -= {Feature.PAIRWISE, Feature.PAIRS_AMONG_MANY}
    hints = {  # noqa: RUF012
        Feature.SEVERAL_TERMS: _ONE_TERM,
        Feature.NUISANCE: _ONE_TERM,
    }

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        if (by_code := adoption_by_code(setting)) is None:
            assert setting.times is not None
            raise FRTError(
                "In a panel, estimand='ATT' needs a treatment that switches on once and stays "
                f"on. Here {setting.variables[0].name} does not, over the periods in the order "
                f"{listed(setting.times.labels, 5)}. If that order is wrong, give the periods "
                "as numbers, dates or an ordered Categorical. Otherwise make a column that is "
                f"1 from the first treated period on, or {_TWO_WAY}."
            )
        self._by_code = by_code
        self.panel = panel = AdoptionPanel(setting, adoption_by_unit(setting, by_code))
        if varying := panel.covariates[1]:
            raise FRTError(
                f"In a panel, estimand='ATT' takes covariates that are fixed within units, "
                f"and {listed(varying)} can change. Use each unit's value from before any "
                "adoption, or leave it out. To compare units within regions, name those in "
                "Panel's blocks=."
            )
        self.cells = panel.cells.take(panel.cells.period >= panel.cells.cohort)
        if not len(self.cells.cohort):
            raise FRTError(
                "No cohort has both a period before its adoption and units that are still "
                "untreated after it, so there is no difference in differences. Use a longer "
                "panel, or larger blocks."
            )
        self._outcomes = np.array([*map(panel.means, setting.fit.unshifted.T)])
        self._dose = panel.means(setting.fit.w[:, 0])
        own, dose = range(len(self._outcomes)), len(self._outcomes)
        pairs = [*zip(own, own, strict=True), *((k, dose) for k in own), (dose, dose)]
        values = self._outcomes - setting.fit.null[:, None, None] * self._dose
        values[setting.fit.flat] = 0
        rows = np.zeros(len(self.cells.cohort), np.intp)
        self._overall = self._averages(
            self.cells, rows, np.array([*values, self._dose]), pairs
        )
        self._observed = self.polynomials(None)[..., 0]
        if np.isnan(self._observed).any():
            raise FRTError(
                "No treated unit is seen both just before its adoption and after it, beside a "
                f"control. Use rows that include those periods, or {_TWO_WAY}."
            )

    @cached_property
    def is_balanced(self) -> bool:
        """Whether each unit is one series of the same weight in every period."""
        weights, panel = self.panel.weights, self.panel
        is_plain = len(weights) == len(panel.adoption) and not len(panel.covariates[0])
        return is_plain and np.ptp(weights) <= 1e-12 * weights.max()

    def _averages(
        self,
        cells: Cells,
        rows: np.ndarray,
        values: np.ndarray,
        pairs: list[tuple[int, int]],
    ) -> Averages:
        kind = CohortScores if self.is_balanced else CohortRegressions
        return kind(self.panel, self._by_code, cells, rows, values, np.array(pairs))

    def polynomials(self, draws: Draws | None) -> np.ndarray:
        (estimates,), (covariances,) = self._overall(draws)
        parts = (
            estimates[:-1],
            estimates[-1],
            *np.split(covariances[:-1], 2),
            covariances[-1],
        )
        return np.array(np.broadcast_arrays(*parts))

    @cached_property
    def excess(self) -> np.ndarray:
        return (self._observed[0] / self._observed[1])[None]

    @cached_property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(self._at_estimates(self._observed[..., None])[1][..., 0])

    def _at_estimates(self, polynomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (y, dose, yy, yd, dd), s = polynomials, self.excess.T
        size = self._observed[1, :, None]
        variances = (yy - 2 * s * yd + s**2 * dd).clip(0) / size**2
        return ((y - s * dose) / size)[None], variances[None]

    def centred(self) -> Centred:
        return lambda draws: self._at_estimates(self.polynomials(draws))

    def confounded_contrast(self) -> np.ndarray:
        panel, score = self.panel, self.setting.directions()[0].score
        ranks = np.zeros(len(panel.adoption))
        ranks[self.setting.replicates.unit_of_row] = np.unique(
            score, return_inverse=True
        )[1]
        counts = np.bincount(ranks.astype(np.intp))
        latent = ndtri((counts.cumsum() - counts / 2) / len(ranks))[
            ranks.astype(np.intp)
        ]
        contrast = np.zeros(panel.times.count)
        for cohort, period in zip(*self.cells, strict=True):
            own, controls = (
                latent[panel.adoption == cohort],
                latent[panel.adoption > period],
            )
            contrast[[period, cohort - 1]] += (
                np.array([1, -1]) * (own - controls.mean()).sum()
            )
        return contrast[panel.times.codes] / np.abs(contrast).max()

    def _without_effects(self) -> np.ndarray:
        """Take each cell's estimated effect from its treated outcomes.

        A cohort of one unit would be left with no noise, so it loses the average effect at
        that time since adoption.
        """
        panel, out = self.panel, self._outcomes.copy()
        totals, weights = [], []
        for base, period, treated, controls in panel.comparisons(self.cells):
            changes = self._outcomes[:, :, period] - self._outcomes[:, :, base]
            totals.append(changes @ (treated - controls))
            weights.append(treated.sum() + 1e-300)
        sums, masses = np.array(totals), np.array(weights)
        since, adoption = (
            self.cells.period - self.cells.cohort,
            panel.adoption[panel.unit],
        )
        for k, (cohort, period) in enumerate(zip(*self.cells, strict=True)):
            own = since == since[k] if panel.counts[:, cohort].sum() == 1 else [k]
            effects = sums[own].sum(axis=0) / masses[own].sum()
            out[:, adoption == cohort, period] -= effects[:, None]
        return out

    @cached_property
    def rounding(self) -> np.ndarray:
        """By outcome, the size below which an estimate is rounding error."""
        seen = np.where(self.panel.weights > 0, self._outcomes, np.nan)
        changes = np.fmax.reduce(seen, axis=2) - np.fmin.reduce(seen, axis=2)
        largest = np.abs(self._outcomes).max(axis=(1, 2))
        size = 1e-10 * np.fmax.reduce(changes, axis=1) + 1e-15 * largest
        return size / np.ptp(self.setting.fit.w)

    def breakdown(self, by: str) -> tuple[list[Any], Iterator[Breakdown]]:
        """Give the labels of the times since adoption, or of the cohorts, and their rows."""
        panel = self.panel
        cells = panel.cells if by == "event" else self.cells
        keys = panel.event_times(cells) if by == "event" else cells.cohort
        distinct, rows = np.unique(keys, return_inverse=True)
        labels = distinct if by == "event" else panel.times.labels[distinct]
        return labels.tolist(), self._parts(cells, rows)

    def _parts(self, cells: Cells, rows: np.ndarray) -> Iterator[Breakdown]:
        left, count = self._without_effects(), len(self._outcomes)
        pairs, size = [(k, k) for k in range(count)], np.ptp(self.setting.fit.w)
        held = 2 * count * len(self.panel.unit) * len(np.unique(self._by_code))
        step = max(_HELD // held, 1)
        for first in range(0, rows.max() + 1, step):
            keep = (rows >= first) & (rows < first + step)
            averages = partial(self._averages, cells.take(keep), rows[keep] - first)
            estimates = averages(self._outcomes / size, pairs)(None)[0][..., 0]
            centred = averages(left / size, pairs)
            errors = np.sqrt(centred(None)[1][..., 0].clip(0))
            df = [self._df(cells.take(rows == row)) for row in np.unique(rows[keep])]
            yield Breakdown(estimates, errors, centred, np.array(df))

    def _df(self, cells: Cells) -> float:
        """Count the units that some cells compare, less their blocks and the effect."""
        panel = self.panel
        treated = panel.counts[:, cells.cohort] * panel.is_compared(cells)
        if not (treated == 1).any():
            return np.inf
        units = (treated + panel.later[:, cells.after] * (treated > 0)).max(axis=1)
        return max((units - 1).clip(0).sum() - 1, 1)

    @cached_property
    def lost_to_gaps(self) -> int:
        """The treated series-periods that have controls, but lack their base period."""
        panel, adoption = self.panel, self.panel.adoption[self.panel.unit]
        is_seen = panel.weights > 0
        lacks_base = (adoption > 0) & ~is_seen[np.arange(len(adoption)), adoption - 1]
        is_treated = np.arange(panel.times.count) >= adoption[:, None]
        has_controls = panel.later[panel.block[panel.unit]] > 0
        return int((is_seen & is_treated & has_controls)[lacks_base].sum())
