"""The observed least-squares fit, in units that no offset or scale can upset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .covariates import Covariates
from .span import norms

_EPS = 2.0**-52
# The most residuals that are stored unasked: 256 MiB.
_STORED = 2**25
Doses = Sequence[np.ndarray | None]


class Regression:
    """The regression of each column of ``y - dose * null`` on `w` and `x`.

    Parameters
    ----------
    doses : sequence, optional
        By outcome, the columns whose effect is estimated with `w` as their instrument,
        or None where that is `w` itself.
    whole : Regression, optional
        With nuisance terms: the fit whose `w` starts with them, and whose `x` lacks them.
        Here they are part of `x`.
    nobs : int, optional
        The number of rows, if these are a sketch of more.
    like : Regression, optional
        A fit of the same `w` and `x`, whose factors are used again.

    Attributes
    ----------
    y : ndarray
        The outcomes, less the null's effect and the estimated effect of nuisance terms.
    y_norm : ndarray
        The lengths of their residuals on X. An outcome that X fits exactly is `flat`, and
        its `r` is zero.
    offsets : ndarray
        By outcome, its largest value over the standard deviation of its residual.
    u, triangle : ndarray
        The QR factors of the treatment's residuals on X.
    z, rest : ndarray
        ``u'r`` by term and outcome, and the share of each outcome left unexplained.
    delta : ndarray
        By outcome, how far rounding in the data can move z.
    """

    def __init__(
        self,
        y: np.ndarray,
        w: np.ndarray,
        x: Covariates,
        precision: float,
        null: np.ndarray | float = 0.0,
        *,
        doses: Doses = (),
        whole: Regression | None = None,
        nobs: int | None = None,
        like: Regression | None = None,
    ) -> None:
        self.w, self.x, self.precision, self._whole = w, x, precision, whole
        self.nobs, self.terms = nobs or len(w), w.shape[1]
        self.df = self.nobs - x.span.rank - self.terms
        # Beyond a thousandth of a standard error, a difference is never a tie.
        self._cap = 1e-3 / np.sqrt(self.nobs)
        self._factors: tuple[Any, ...] = like._factors if like else self._factor()
        self.u, self.triangle, self.inverse, self.w_delta = self._factors
        self._fit(y, null, doses)

    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        residuals = self.x.span.residual(self.w)
        u, triangle = scipy.linalg.qr(
            residuals, mode="economic", overwrite_a=True, check_finite=False
        )
        signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
        u *= signs
        triangle *= signs[:, None]
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(self.terms))
        rounding = (np.abs(self.w).max(axis=0) @ np.abs(inverse)).max()
        w_delta = 1e-12 + min(4 * self.precision * rounding, self._cap)
        return u, triangle, inverse, w_delta

    @property
    def whole(self) -> Regression:
        """The fit of all the columns that a replicate rebuilds."""
        return self._whole or self

    @property
    def nuisance(self) -> int:
        """The number of those columns that are not tested."""
        return self.whole.terms - self.terms

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights of their own."""
        return self.x.weights is not None

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row, which is 1 in ordinary least squares."""
        return self.x.span.weights

    @property
    def fitted_w(self) -> np.ndarray:
        """The treatment's fitted values on the covariates."""
        return self.w - self.x.span.scaled(self.u @ self.triangle, -1)

    def _fit(self, y: np.ndarray, null: np.ndarray | float, doses: Doses) -> None:
        span = self.x.span
        self.unshifted, self.null = y, np.broadcast_to(null, y.shape[1])
        self.doses = list(doses) or [None] * y.shape[1]
        # Outcomes often share one dose, whose residual is then found once.
        shared = {id(dose): dose for dose in self.doses if dose is not None}
        residuals = {key: span.residual(dose) for key, dose in shared.items()}
        self.dose_residuals = {
            k: residuals[id(d)] for k, d in enumerate(self.doses) if d is not None
        }
        self.y = y.copy(order="K") if self.null.any() else y
        reach = np.maximum(y.max(axis=0), -y.min(axis=0))
        for k in np.flatnonzero(self.null).tolist():
            dose = self.w if (given := self.doses[k]) is None else given
            self.y[:, k] -= dose[:, 0] * self.null[k]
            reach[k] += np.abs(dose).max() * abs(self.null[k])
        if self.nuisance:
            whole, count = self.whole, self.nuisance
            effects = whole.u[:, :count].T @ whole.x.span.residual(self.y)
            self.y = self.y - whole.w[:, :count] @ (
                whole.inverse[:count, :count] @ effects
            )
        noise = 4 * _EPS * np.sqrt(len(y)) * reach
        self.y_norm, self.flat = np.empty(len(noise)), np.empty(len(noise), bool)
        self.z, left = np.empty((self.terms, len(noise))), np.empty(len(noise))
        self._r = np.empty(y.shape, order="F") if y.size <= _STORED else None
        for own in self._chunks():
            r = self._unscaled(own)
            self.flat[own] = flat = (lengths := norms(r)) <= noise[own]
            self.y_norm[own] = np.where(flat, 1.0, lengths)
            r /= np.where(flat, np.inf, lengths)
            self.z[:, own] = z = self.u.T @ r
            left[own] = np.sqrt(np.maximum(1 - (z**2).sum(axis=0), 0))
            # There the difference of squares would cancel.
            close = (left[own] < 0.1) | flat
            left[own][close] = norms(r[:, close] - self.u @ z[:, close])
            if self._r is not None:
                self._r[:, own] = r
        self.offsets = reach * np.sqrt(len(y)) / self.y_norm
        self.rest = np.where(left * self.y_norm <= noise, 0.0, left**2)
        self.delta = self.w_delta + np.minimum(
            4 * self.precision * reach / self.y_norm, self._cap
        )

    def _chunks(self) -> list[slice]:
        """Cut the outcomes into a few columns at a time, which need no large copies."""
        rows, count = self.y.shape
        step = max(1, 2**21 // rows)
        return [slice(first, first + step) for first in range(0, count, step)]

    def _unscaled(self, columns: slice) -> np.ndarray:
        r = self.x.span.residual(self.unshifted[:, columns])
        for j, k in enumerate(range(len(self.null))[columns]):
            if self.null[k]:
                r[:, j] -= self.dose_residual(k)[:, 0] * self.null[k]
        return r

    @property
    def stores_r(self) -> bool:
        """Whether `r` is at hand. For a very large Y it is made only when it is read."""
        return self._r is not None

    @property
    def r(self) -> np.ndarray:
        """The outcomes' residuals on X, scaled to length 1."""
        if self._r is None:
            r = np.empty(self.y.shape, order="F")
            for own in self._chunks():
                r[:, own] = self.some_r(own)
            self._r = r
        return self._r

    def some_r(self, columns: slice) -> np.ndarray:
        """Give some columns of `r`, without making the others."""
        if self._r is not None:
            return self._r[:, columns]
        return (
            self._unscaled(columns) / np.where(self.flat, np.inf, self.y_norm)[columns]
        )

    def dose_residual(self, k: int) -> np.ndarray:
        """Give the residual on X of the columns whose effect on outcome k is estimated."""
        return (
            self.dose_residuals[k]
            if k in self.dose_residuals
            else self.u @ self.triangle
        )

    def on(
        self, y: np.ndarray, null: np.ndarray | float = 0.0, doses: Doses = ()
    ) -> Regression:
        """Fit other outcomes."""
        same = self.w, self.x, self.precision
        return Regression(
            y, *same, null, doses=doses, whole=self._whole, nobs=self.nobs, like=self
        )

    def select(self, columns: Sequence[int], null: np.ndarray | float) -> Regression:
        """Fit some of the outcomes again, under other constant effects."""
        return self.on(
            self.unshifted[:, columns], null, [self.doses[k] for k in columns]
        )

    def f_statistics(self) -> np.ndarray:
        """Give the classical F statistic of each outcome."""
        explained = (self.z**2).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.flat, 0.0, explained / self.terms / (self.rest / self.df)
            )
