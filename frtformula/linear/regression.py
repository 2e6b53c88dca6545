"""The observed least-squares fit, in units that no offset or scale can upset."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .covariates import Covariates
from .span import norms

_EPS = 2.0**-52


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

    Attributes
    ----------
    y : ndarray
        The outcomes, less the null's effect and the estimated effect of nuisance terms.
    r, y_norm : ndarray
        Their residuals on X, scaled to length 1, and their lengths. An outcome that X
        fits exactly is `flat`, and its `r` is zero.
    u, triangle : ndarray
        The QR factors of the treatment's residuals on X.
    z, rest : ndarray
        ``u'r`` by term and outcome, and the share of each outcome left unexplained.
    maps : ndarray
        By outcome, the matrix that takes ``z * y_norm`` to the estimates.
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
        doses: Sequence[np.ndarray | None] = (),
        whole: Regression | None = None,
        nobs: int | None = None,
    ) -> None:
        self.w, self.x, self.precision, self._whole = w, x, precision, whole
        self.nobs, self.terms = nobs or len(w), w.shape[1]
        self.df = self.nobs - x.span.rank - self.terms
        self.u, self.triangle = scipy.linalg.qr(
            x.span.residual(w), mode="economic", overwrite_a=True, check_finite=False
        )
        signs = np.where(np.diag(self.triangle) < 0, -1.0, 1.0)
        self.u *= signs
        self.triangle *= signs[:, None]
        self.inverse = scipy.linalg.solve_triangular(self.triangle, np.eye(self.terms))
        # Beyond a thousandth of a standard error, a difference is never a tie.
        self._cap = 1e-3 / np.sqrt(self.nobs)
        w_rounding = (np.abs(w).max(axis=0) @ np.abs(self.inverse)).max()
        self.w_delta = 1e-12 + min(4 * precision * w_rounding, self._cap)
        self._fit(y, null, doses)

    @property
    def whole(self) -> Regression:
        """The fit of all the columns that a replicate rebuilds."""
        return self._whole or self

    @property
    def nuisance(self) -> int:
        """The number of those columns that are not tested."""
        return self.whole.terms - self.terms

    @property
    def fitted_w(self) -> np.ndarray:
        """The treatment's fitted values on the covariates."""
        return self.w - self.x.span.scaled(self.u @ self.triangle, -1)

    def _fit(
        self,
        y: np.ndarray,
        null: np.ndarray | float,
        doses: Sequence[np.ndarray | None],
    ) -> None:
        span = self.x.span
        self.unshifted, self.null = y, np.broadcast_to(null, y.shape[1])
        self.doses = list(doses) or [None] * y.shape[1]
        # Outcomes often share one dose, whose residual is then found once.
        shared = {id(dose): dose for dose in self.doses if dose is not None}
        residuals = {key: span.residual(dose) for key, dose in shared.items()}
        self.dose_residuals = {
            k: residuals[id(d)] for k, d in enumerate(self.doses) if d is not None
        }
        self.r, self.y = (
            np.empty(y.shape, order="F"),
            y.copy(order="K") if self.null.any() else y,
        )
        step = max(1, 2**21 // len(y))  # A few columns at a time need no large copies.
        for first in range(0, y.shape[1], step):
            self.r[:, first : first + step] = span.residual(y[:, first : first + step])
        reach = np.maximum(y.max(axis=0), -y.min(axis=0))
        for k in np.flatnonzero(self.null).tolist():
            dose = self.w if (own := self.doses[k]) is None else own
            self.y[:, k] -= dose[:, 0] * self.null[k]
            self.r[:, k] -= self.dose_residual(k)[:, 0] * self.null[k]
            reach[k] += np.abs(dose).max() * abs(self.null[k])
        if self.nuisance:
            whole, count = self.whole, self.nuisance
            effects = whole.u[:, :count].T @ whole.x.span.residual(self.y)
            self.y = self.y - whole.w[:, :count] @ (
                whole.inverse[:count, :count] @ effects
            )
        noise = 4 * _EPS * np.sqrt(len(y)) * reach
        self.y_norm = norms(self.r)
        self.flat = self.y_norm <= noise
        self.y_norm[self.flat] = 1.0
        self.r /= np.where(self.flat, np.inf, self.y_norm)
        self.z = self.u.T @ self.r
        left = np.sqrt(np.maximum(1 - (self.z**2).sum(axis=0), 0))
        close = (
            left < 0.1
        ) | self.flat  # There the difference of squares would cancel.
        left[close] = norms(self.r[:, close] - self.u @ self.z[:, close])
        self.rest = np.where(left * self.y_norm <= noise, 0.0, left**2)
        self.delta = self.w_delta + np.minimum(
            4 * self.precision * reach / self.y_norm, self._cap
        )
        self._estimate()

    def _estimate(self) -> None:
        """Find least squares, or two-stage least squares where there is a dose."""
        maps, variances = [self.inverse] * len(self.flat), self.rest.copy()
        for k, dose in self.dose_residuals.items():
            first_stage = self.u.T @ dose
            moves = norms(first_stage) > 1e-10 * norms(dose)
            maps[k] = np.linalg.pinv(first_stage) * np.where(moves, 1, np.nan)[:, None]
        self.maps = np.reshape(maps, (len(maps), *(maps or [self.inverse])[0].shape))
        self.estimates = np.einsum("yjk,ky->jy", self.maps, self.z) * self.y_norm
        for k in self.dose_residuals:
            variances[k] = np.sum(self.errors_of(k) ** 2)
        df = self.nobs - self.x.span.rank - len(self.estimates)
        lengths = np.hypot.reduce(np.abs(self.maps), axis=2).T
        self.errors = lengths * np.sqrt(variances / df) * self.y_norm

    def dose_residual(self, k: int) -> np.ndarray:
        """Give the residual on X of the columns whose effect on outcome k is estimated."""
        return (
            self.dose_residuals[k]
            if k in self.dose_residuals
            else self.u @ self.triangle
        )

    def errors_of(self, k: int) -> np.ndarray:
        """Give what is left of ``r[:, k]`` after its estimated effect."""
        if k not in self.dose_residuals:
            return self.r[:, k] - self.u @ self.z[:, k]
        return (
            self.r[:, k]
            - self.dose_residuals[k] @ self.estimates[:, k] / self.y_norm[k]
        )

    def on(self, y: np.ndarray) -> Regression:
        """Fit other outcomes."""
        other = copy.copy(self)
        other._fit(y, 0.0, ())
        return other

    def select(self, columns: Sequence[int], null: np.ndarray | float) -> Regression:
        """Fit some of the outcomes again, under other constant effects."""
        other = copy.copy(self)
        other._fit(self.unshifted[:, columns], null, [self.doses[k] for k in columns])
        return other

    def f_statistics(self) -> np.ndarray:
        """Give the classical F statistic of each outcome."""
        explained = (self.z**2).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.flat, 0.0, explained / self.terms / (self.rest / self.df)
            )
