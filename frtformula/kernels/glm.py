"""Posterior modes of logistic and Poisson regressions, one for each replicate."""

import math
from typing import Any

import numpy as np

from .elementary import exact_exp
from .jit import kernel
from .lanes import broadcast, lanewise, load, store
from .vector import Vec

FACTORS = 512


@kernel
def _log_posterior(
    y: np.ndarray, design: np.ndarray, binomial: bool, theta: np.ndarray,
    prior: np.ndarray, gradient: np.ndarray, hessian: np.ndarray,
) -> float:  # fmt: skip
    """Give the log posterior; write its gradient and minus its Hessian (lower half)."""
    size, value = theta.shape[0], 0.0
    for j in range(size):
        gap = theta[j] - prior[0, j]
        value -= 0.5 * prior[1, j] * gap * gap
        gradient[j] = -prior[1, j] * gap
        for k in range(j + 1):
            hessian[j, k] = prior[1, j] if k == j else 0.0
    for i in range(y.shape[0]):
        eta = 0.0
        for j in range(size):
            eta += design[i, j] * theta[j]
        if binomial:
            small = math.exp(-abs(eta))
            mean = (1.0 if eta > 0 else small) / (1 + small)
            weight = small / (1 + small) ** 2
            value += y[i] * eta - max(eta, 0.0) - math.log1p(small)
        else:
            mean = weight = math.exp(eta)
            value += y[i] * eta - mean
        for j in range(size):
            gradient[j] += design[i, j] * (y[i] - mean)
            weighted = design[i, j] * weight
            for k in range(j + 1):
                hessian[j, k] += weighted * design[i, k]
    return value


@kernel
def _newton_step(hessian: np.ndarray, step: np.ndarray) -> float:
    """Factor `hessian` and solve for `step`, both in place; give the decrement."""
    size, decrement = step.shape[0], 0.0
    for j in range(size):
        for k in range(j + 1):
            total = hessian[j, k]
            for m in range(k):
                total -= hessian[j, m] * hessian[k, m]
            hessian[j, k] = math.sqrt(total) if k == j else total / hessian[k, k]
        for k in range(j):
            step[j] -= hessian[j, k] * step[k]
        step[j] /= hessian[j, j]
        decrement += step[j] * step[j]
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            step[j] -= hessian[k, j] * step[k]
        step[j] /= hessian[j, j]
    return decrement


@kernel
def posterior_modes(
    y: np.ndarray, w: np.ndarray, design: np.ndarray, binomial: bool,
    start: np.ndarray, prior: np.ndarray, work: np.ndarray, hessian: np.ndarray,
    modes: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Maximise with each ``w[replicate]`` as the last columns of `design`.

    `prior` has a row of means and a row of precisions. ``out[replicate]`` gets the
    log posterior and half the log determinant of its curvature, or NaN. `hessian`
    is left with the last replicate's Cholesky factor.
    """
    size, terms = start.shape[0], w.shape[2]
    step, gradient = work[0], work[1]
    for replicate in range(w.shape[0]):
        theta = modes[replicate]
        for i in range(w.shape[1]):
            for j in range(terms):
                design[i, size - terms + j] = w[replicate, i, j]
        for j in range(size):
            theta[j] = start[j]
        best = -math.inf
        out[replicate, 0] = out[replicate, 1] = math.nan
        for _ in range(400):
            value = _log_posterior(y, design, binomial, theta, prior, gradient, hessian)
            if not value >= best - 1e-12 * abs(best):  # Overshot: go half way back.
                for j in range(size):
                    step[j] /= 2
                    theta[j] -= step[j]
                continue
            best = value
            for j in range(size):
                step[j] = gradient[j]
            if _newton_step(hessian, step) < 1e-16 + 1e-24 * abs(value):
                out[replicate, 0], out[replicate, 1] = value, 0.0
                for j in range(size):
                    out[replicate, 1] += math.log(hessian[j, j])
                break
            for j in range(size):
                theta[j] += step[j]


# The two kernels below take arrays ``[replicate, chunk, lane]``, whose lanes are rows. `eta`
# comes as the covariates' part of the predictor, which also has ``slope[replicate] * u``.


@lanewise
def _logistic(eta: Vec) -> tuple[Vec, Vec, Vec]:
    """Give the mean, and log(1 + exp(eta)) as a term and a factor between 1 and 2."""
    positive = (eta > 0).where(eta, 0.0)
    small = exact_exp(eta - 2 * positive)
    return (eta > 0).where(eta.like(1.0), small) / (1 + small), positive, 1 + small


@lanewise
def _mean(eta: Vec, binomial: Vec | None) -> Vec:
    return exact_exp(eta) if binomial is None else 1 / (1 + exact_exp(0.0 - eta))


@kernel
def residuals(
    eta: np.ndarray, slope: np.ndarray, u: np.ndarray, y: np.ndarray, binomial: Any,
    totals: np.ndarray,
) -> None:  # fmt: skip
    """Replace `eta` by y less its mean, and add up the product of that with u."""
    for b in range(eta.shape[0]):
        total = broadcast(0.0)
        for i in range(eta.shape[1]):
            own = load(u, b, i)
            gap = load(y, i) - _mean(load(eta, b, i) + own * slope[b], binomial)
            store(gap, eta, b, i)
            total += gap * own
        store(total, totals, b)


@kernel
def curvatures(
    eta: np.ndarray, slope: np.ndarray, u: np.ndarray, y: np.ndarray, binomial: Any,
    terms: np.ndarray, factors: np.ndarray,
) -> None:  # fmt: skip
    """Replace `eta` by the variance of y, and give the log likelihood.

    That is the sum of `terms`, less that of the logs of `factors`, which come as ones. Each
    takes up to FACTORS rows, which saves as many logarithms.
    """
    for b in range(eta.shape[0]):
        total = broadcast(0.0)
        for i in range(eta.shape[1]):
            own = load(eta, b, i) + load(u, b, i) * slope[b]
            if binomial is None:
                term = variance = _mean(own, binomial)
            else:
                mean, term, factor = _logistic(own)
                variance = mean - mean * mean
                store(load(factors, b, i // FACTORS) * factor, factors, b, i // FACTORS)
            total += load(y, i) * own - term
            store(variance, eta, b, i)
        store(total, terms, b)
