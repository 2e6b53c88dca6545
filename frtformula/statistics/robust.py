"""The t or F statistic with a heteroskedasticity- or cluster-robust variance."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..estimators.choose import least_squares
from ..estimators.least_squares import small_sample
from ..linear.span import norms
from ..sampling.batch import Draws
from ..setting import Setting
from ..sums.fits import PERFECT
from ..sums.sandwich import ScoreSums
from ..support import EVERYTHING, Feature
from .base import Evaluator, Statistic
from .linear import directed
from .polynomials import Polynomial, without_rounding
from .studentised import Studentised


class Robust(Statistic):
    """``statistic="robust"``: HC1, or CR1 under a clustered assignment, as in Stata."""

    _supports = EVERYTHING - {Feature.NOMINAL}

    def _prepare(self, setting: Setting) -> Evaluator:
        return _OneTerm(setting) if setting.fit.terms == 1 else _Robust(setting)


class _Robust(Studentised):
    follows_coefficient = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, least_squares(setting, robust=True))
        fit, clusters, source = setting.fit, setting.clusters, setting.source
        kind = "HC1" if clusters is None else "clustered"
        self.name = f"robust {'F' if fit.terms > 1 else 't'} ({kind})"
        self._correction = small_sample(fit, clusters)
        meat = self._observed_meat(fit.r - fit.u @ fit.z)
        self.tie(self._finish(fit.z, meat, fit.rest + fit.flat), fit.rest)
        if not source.is_remote:
            _ = self._sandwich  # Now, so that threads do not each make their own.

    def _observed_meat(self, residuals: np.ndarray) -> np.ndarray:
        setting = self.setting
        return setting.source.meat(setting.fit.u, residuals, setting.clusters)

    @cached_property
    def _sandwich(self) -> Callable[[Draws], ScoreSums]:
        setting = self.setting
        return setting.source.sandwich(
            setting.fit, setting.replicates, setting.clusters
        )

    def _finish(
        self, total: np.ndarray, meat: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        perfect = directed(np.copysign(np.inf, total[0]), self.setting.sign)
        scores = self.studentise(total, meat * self._correction)
        return np.where(
            np.isnan(rest), np.nan, np.where(rest < PERFECT, perfect, scores)
        )

    def scores(self, draws: Draws) -> np.ndarray:
        return self._finish(*self._sandwich(draws)[:3])


class _OneTerm(_Robust, Polynomial):
    """The doses' residuals are fitted as further outcomes, which gives the polynomials."""

    def __init__(self, setting: Setting) -> None:
        fit = setting.fit
        places: dict[int, tuple[int, int]] = {}
        for k, dose in enumerate(fit.doses):
            places.setdefault(id(dose), (len(places), k))
        self._examples = [k for _, k in places.values()]
        self._dose = np.array([places[id(dose)][0] for dose in fit.doses])
        super().__init__(setting)
        self.keeps_polynomials = len(fit.flat) == 1

    def _doses(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the distinct doses' residuals, with a length of 1, and their real lengths."""
        doses = np.hstack([*map(self.setting.fit.dose_residual, self._examples)])
        lengths = np.maximum(norms(doses), 1e-300)
        return doses / lengths, lengths

    def _polynomials(
        self, numbers: Sequence[np.ndarray], lengths: np.ndarray
    ) -> np.ndarray:
        """Take the five numbers from columns of length 1 to the standard units."""
        ratio = (lengths[self._dose] / self.setting.fit.y_norm)[:, None]
        y, dose, yy, cross, dd = numbers
        out = np.array([y, dose * ratio, yy, cross * ratio, dd * ratio**2])
        out[2:] *= self._correction
        return without_rounding(out)

    def _observed_meat(self, residuals: np.ndarray) -> np.ndarray:
        fit, (doses, lengths) = self.setting.fit, self._doses()
        z = fit.u.T @ doses
        if fit.dose_residuals:
            left = (doses - fit.u @ z)[:, self._dose]
            meat = super()._observed_meat(
                np.hstack([residuals, left, residuals + left])
            )
            yy, dd, both = meat.reshape(3, -1)
        else:  # The treatment fits itself exactly.
            yy = both = super()._observed_meat(residuals)[0, 0]
            dd = np.zeros_like(yy)
        numbers = fit.z[0], z[0, self._dose], yy, (both - yy - dd) / 2, dd
        self.observed_polynomials = self._polynomials(
            [own[:, None] for own in numbers], lengths
        )
        return yy[None, None]

    def with_polynomials(self) -> Callable[[Draws], tuple[np.ndarray, np.ndarray]]:
        setting, fit, (doses, lengths) = self.setting, self.setting.fit, self._doses()
        y, dose = np.arange(len(fit.flat)), len(fit.flat) + self._dose
        wider = fit.on(fit.x.span.scaled(np.hstack([fit.r, doses]), -1))
        sandwich = setting.source.sandwich_with_pairs(
            wider, setting.replicates, setting.clusters, np.column_stack([y, dose])
        )

        def on_replicates(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
            total, meat, rest, _ = sandwich(draws)
            own = meat[0, 0]
            numbers = total[0, y], total[0, dose], own[y], own[-len(y) :], own[dose]
            scores = self._finish(total[:, y], meat[:, :, y], rest[y])
            polynomials = self._polynomials(numbers, lengths)
            return scores, np.where(np.isnan(scores), np.nan, polynomials)

        return on_replicates
