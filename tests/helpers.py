"""Data, and slow plain references, for the tests."""

import itertools
import json
import os
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frtformula as ff
from frtformula import AssignmentWarning, frt

# Values computed in R; each case names its package and call.
R_CASES = json.loads((Path(__file__).parent / "r_cases.json").read_text())


# `make calibration` sets this, for the checks that are too slow for CI.
IS_LONG = bool(os.environ.get("FRTFORMULA_LONG"))


def data_file(name):
    path = Path(os.environ.get("FRTFORMULA_DATA", "")) / name
    if not path.is_file():
        pytest.skip(f"{name} is not in FRTFORMULA_DATA")
    return path


def quiet(*args, **kwargs):
    """Run a test whose model may draw a warning by chance, or by design."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssignmentWarning)
        return frt(*args, **kwargs)


def words_of(report):
    """Give a summary as one line."""
    return " ".join(str(report.summary()).split())


def run_call(call, data, seed=0, n_resamples=199, **names):
    """Run a call as a user would paste it; give the result, and its warnings or error."""
    seeded = partial(frt, n_resamples=n_resamples, rng=seed, workers=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = eval(call, vars(ff) | names | {"frt": seeded, "data": data})
        except ff.FRTError as error:
            return None, [str(error)]
    return result, [str(item.message) for item in caught]


def observational(n, seed):
    """Simulate a treatment of each type, from its own family, and a null outcome."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    index = 0.6 * x1 - 0.3 * x2

    def noise():
        return rng.normal(size=n)

    utilities = np.outer(index, [0, 1, -1]) + rng.gumbel(size=(n, 3))
    return pd.DataFrame(
        {
            "x1": x1,
            "x2": x2,
            "y": x1 + noise(),
            "y2": x2 + noise(),
            "dose": index + noise(),
            "positive": np.exp(0.5 * index + 0.5 * noise()),
            "binary": (index + noise() > 0) * 1,
            "logistic": (index + rng.logistic(size=n) > 0) * 1,
            "amount": (index + noise() > 0) * np.exp(0.3 * index + 0.5 * noise()),
            "arm": np.array(["a", "b", "c"])[utilities.argmax(axis=1)],
            "grade": pd.cut(
                index + noise(), [-99, -0.5, 0.6, 99], labels=["lo", "mid", "hi"]
            ),
            "count": rng.poisson(np.exp(1 + 0.4 * index)),
            "visits": rng.poisson(np.exp(1 + 0.4 * index) * rng.gamma(2, 0.5, n)),
            "site": rng.integers(0, 20, n),
        }
    )


def ols(y, w, x):
    """Give the treatment's coefficients, their covariance and the df, by lstsq."""
    w = np.reshape(w, (len(y), -1)).astype(float)
    w, y = (
        v - x @ np.linalg.lstsq(x, v, rcond=None)[0] for v in (w, np.asarray(y, float))
    )
    df = len(y) - np.linalg.matrix_rank(x) - w.shape[1]
    inverse = np.linalg.inv(w.T @ w)
    b = inverse @ w.T @ y
    return b, inverse * ((y - w @ b) ** 2).sum() / df, df


def t_pos(y, w, x):
    b, covariance, df = ols(y, w, x)
    return -stats.multivariate_t(b, covariance, df).logpdf(np.zeros(len(b)))


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def dummies(values):
    return pd.get_dummies(np.asarray(values), drop_first=True).to_numpy(float)


def arrangements(w, blocks=None):
    """List the distinct rearrangements of w within blocks."""
    w = np.asarray(w)
    blocks = np.zeros(len(w)) if blocks is None else np.asarray(blocks)
    members = [np.flatnonzero(blocks == b) for b in np.unique(blocks)]
    options = [sorted(set(itertools.permutations(w[m]))) for m in members]
    out = np.empty((np.prod([len(o) for o in options]), len(w)), w.dtype)
    for row, choice in zip(out, itertools.product(*options), strict=True):
        row[np.concatenate(members)] = np.concatenate(choice)
    return out


def replayed(result, size=40):
    """Give a Monte Carlo test's first assignments, with its statistics on them."""
    draws = result.assignment.sample(size, rng=result.seed)
    return draws, result.null_distribution.to_numpy()[:size]


def margin(p, trials, z=3.5):
    """Give the Monte Carlo tolerance of a share."""
    return z * np.sqrt(p * (1 - p) / trials)


def confounded(n, seed, zeta_w=0.6, zeta_y=0.5):
    """Simulate the paper's model, with no effect and a hidden confounder."""
    x, u, a, b, c = np.random.default_rng(seed).normal(size=(5, n))
    first, second = (zeta_w * u + np.sqrt(1 - zeta_w**2) * e for e in (a, b))
    latent = 0.5 * x + first
    return pd.DataFrame(
        {
            "x": x,
            "u": u,
            "y": x + zeta_y * u + np.sqrt(1 - zeta_y**2) * c,
            "dose": latent,
            "binary": latent > 0,
            "grade": pd.cut(latent, [-99, -0.5, 0.5, 99]),
            "count": stats.poisson.ppf(stats.norm.cdf(first), np.exp(1 + 0.3 * x)),
            "amount": (latent > 0) * np.exp(0.2 * x + 0.5 * second),
        }
    )


def correlation(y, w, x):
    return abs(np.corrcoef(y, w)[0, 1])


def pvalue_among(draws, formula, data, **options):
    """Rank the data among some draws, without taking their mean as a covariate."""
    with mock.patch(
        "frtformula.analysis.with_expected_treatment", lambda _, given: given
    ):
        return frt(formula, data, assignment=ff.Custom(draws), **options).pvalue
