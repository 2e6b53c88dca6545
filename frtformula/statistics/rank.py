"""Least squares on the outcome's midranks."""

from dataclasses import replace

import numpy as np

from .base import Evaluator, Setting, Statistic, model_errors
from .linear import Fits, Linear, directed


def midranks(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Rank from 1, tying values that differ by the rounding of numbers of that `size`."""
    order = np.argsort(values)
    size = np.maximum(size[order], np.median(size))
    fresh = np.diff(values[order]) > 2.0**-50 * np.maximum(size[1:], size[:-1])
    bounds = np.concatenate([[0], np.flatnonzero(fresh) + 1, [len(values)]])
    ranks = np.empty(len(values))
    ranks[order] = np.repeat((bounds[:-1] + bounds[1:] + 1) / 2, np.diff(bounds))
    return ranks


class Rank(Statistic):
    """``statistic="rank"``: Wilcoxon, Kruskal-Wallis and their adjusted forms."""

    def _prepare(self, setting: Setting) -> Evaluator:
        fit = setting.fit
        sizes = np.abs(fit.unshifted) + np.abs(fit.y - fit.unshifted)
        ranks = np.array(list(map(midranks, fit.y.T, sizes.T))).T
        evaluator = _Ranks(replace(setting, fit=fit.on(ranks)))
        evaluator.estimates, evaluator.errors = fit.estimates, model_errors(setting)
        evaluator.name = "F on midranks" if fit.terms > 1 else "t on midranks"
        return evaluator


class _Ranks(Linear):
    own_estimates = False

    def score(self, fits: Fits) -> np.ndarray:
        return directed(fits.t(self.setting.fit.df), self.setting.sign)

    def report(self, scores: np.ndarray) -> np.ndarray:
        terms = self.setting.fit.terms
        return scores**2 / terms if terms > 1 else scores
