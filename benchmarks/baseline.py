"""The lottery analysis in tuned NumPy: in-place draws, one product per batch of 250."""

import numpy as np
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import stats

from benchmarks.common import COVARIATES, OUTCOMES

BATCH = 250


class Lottery:
    def __init__(self, data):
        self.x = x = np.asarray(model_matrix(COVARIATES, data), float)
        self.y, self.w = data[OUTCOMES].to_numpy(), data["prize"].to_numpy()
        won = self.w > 0
        self.cut = -x @ sm.Probit(won, x).fit(disp=0).params
        amounts = sm.OLS(np.log(self.w[won]), x[won]).fit()
        self.mean, self.sd = x @ amounts.params, np.sqrt(amounts.scale)
        q = np.linalg.qr(x)[0]
        r = self.y - q @ (q.T @ self.y)
        self.rank, self.df = x.shape[1], len(x) - x.shape[1] - 1
        self.basis = np.hstack([q, r / np.linalg.norm(r, axis=0)])
        self.observed = self.statistic(self.w[None], self.basis)[0]

    def statistic(self, w, basis):
        products = w @ basis
        fitted, inner = products[:, : self.rank], products[:, self.rank :]
        c = (np.einsum("ij,ij->i", w, w) - np.einsum("ij,ij->i", fitted, fitted))[
            :, None
        ]
        return -np.log(c) - self.df * np.log1p(-(inner**2) / c)

    def prizes(self, latents):
        first, second = latents
        second *= self.sd
        second += self.mean
        np.exp(second, out=second)
        second *= first > self.cut
        return second

    def test(self, size):
        """With no confounder to tilt it, a uniform serves for the gate."""
        rng, (gate, prize) = np.random.default_rng(0), np.empty((2, BATCH, len(self.w)))
        extreme, p = np.zeros(len(OUTCOMES)), stats.norm.sf(self.cut)
        for _ in range(size // BATCH):
            rng.standard_normal(out=prize)
            prize *= self.sd
            prize += self.mean
            np.exp(prize, out=prize)
            prize *= rng.random(out=gate) < p
            extreme += (self.statistic(prize, self.basis) >= self.observed).sum(axis=0)
        return (extreme + 1) / (size + 1)

    def curves(self, size, reach=0.7, cells=351):
        """Take a replicate per grid point; the outcomes share each batch's noise."""
        rng, (noise, latents) = (
            np.random.default_rng(0),
            np.empty((2, 2, BATCH, len(self.w))),
        )
        grid, shift = (
            np.linspace(-reach, reach, size)[:, None],
            np.empty(noise.shape[1:]),
        )
        bases = [
            self.basis[:, [*range(self.rank), self.rank + k]].copy()
            for k in range(len(OUTCOMES))
        ]
        residuals = self.basis[:, self.rank :].T.copy() * np.sqrt(self.df + 1)
        extreme = np.empty((len(OUTCOMES), size))
        for start in range(0, size, BATCH):
            zeta = grid[start : start + BATCH]
            rng.standard_normal(out=noise)
            noise *= np.sqrt(1 - zeta**2)
            for k, basis in enumerate(bases):
                np.add(noise, np.multiply(zeta, residuals[k], out=shift), out=latents)
                values = self.statistic(self.prizes(latents), basis)[:, 0]
                extreme[k, start : start + BATCH] = values >= self.observed[k]
        cell, kernel = np.arange(size) * cells // size, 1 - np.linspace(-1, 1, 9) ** 2
        totals = np.convolve(np.bincount(cell), kernel, "same")
        return [
            np.convolve(np.bincount(cell, own), kernel, "same") / totals
            for own in extreme
        ]

    def refit(self, size):
        """Refit every outcome with statsmodels on each replicate."""
        rng = np.random.default_rng(0)
        for _ in range(size):
            design = np.column_stack(
                [self.prizes(rng.standard_normal((2, len(self.w)))), self.x]
            )
            fits = [sm.OLS(y, design).fit() for y in self.y.T]
            b, se = np.array([(fit.params[0], fit.bse[0]) for fit in fits]).T
            values = -stats.t.logpdf(0, self.df, loc=b, scale=se)
        return values
