"""The protocol between a statistic and the engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FRTError
from ..formula.variable import Variable
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.regression import Regression
from ..sampling.replicates import Draws, Replicates
from ..sampling.sampler import Summed
from .sandwich import sandwich_errors, summed_errors


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """What a statistic is prepared on.

    `fit` holds the outcomes, less the effect under the null. `background` is all
    covariates of both formulas, and `own_x` those of the test and the design.
    `sign` is 1 for "greater", -1 for "less", and 0 for
    a two-sided test.
    """

    fit: Regression
    outcomes: tuple[str, ...]
    variables: tuple[Variable, ...]
    replicates: Replicates
    clusters: Groups | None
    background: Covariates
    own_x: Covariates
    sign: int
    seed: int
    rows: np.ndarray  # The place in the user's data of each row in use.
    blocks: Groups | None
    given: Covariates  # The covariates of the test's formula alone.
    ratios: Mapping[str, np.ndarray]  # The denominator of each linearised ratio.

    @property
    def method(self) -> str:
        """The name of the least squares in use."""
        return "OLS" if self.fit.x.weights is None else "WLS"


class Evaluator(ABC):
    """A statistic, ready to score the replicates of one setting.

    A score is any increasing function of the statistic: larger is more extreme.

    Attributes
    ----------
    name : str
        For the summary.
    observed, low, high : ndarray
        By outcome: the observed score, and the ends of the range that ties with it.
    estimates, errors : ndarray
        By term and outcome, for the outcome less the null's effect.
    own_estimates : bool
        Whether those are of the analysis that the statistic belongs to.
    residuals : ndarray
        What the statistic correlates the treatment with, for the diagnostics.
    studentised : bool
        Whether it allows for a spread that varies between units.
    is_t : bool
        Whether the score of one term is the classical t statistic, or its size.
    spread_limit : float
        How far the log variance of replicates may be off before the level suffers.
    slow, calls_user : bool
        Whether a replicate costs far more than a product; whether in the user's code.
    """

    name: str
    observed: np.ndarray
    low: np.ndarray
    high: np.ndarray
    own_estimates: bool = True
    studentised: bool = False
    is_t: bool = False
    spread_limit: float = np.inf
    slow: bool = False
    calls_user: bool = False

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.estimates, self.residuals = setting.fit.estimates, setting.fit.r

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors of least squares, unless a statistic sets its own."""
        return model_errors(self.setting)

    @abstractmethod
    def scores(self, draws: Draws) -> np.ndarray:
        """Give ``[outcome, replicate]``, with NaN where the statistic is undefined."""

    def report(self, scores: np.ndarray) -> np.ndarray:
        """Turn ``scores[outcome, replicate]`` into values of the statistic."""
        return scores

    def statistics(self) -> np.ndarray:
        """Give the observed statistic of each outcome."""
        return self.report(self.observed[:, None])[:, 0]

    def tie_within(self, observed: np.ndarray, tolerance: Any) -> None:
        """Set the observed score, and the range that ties with it."""
        tolerance = np.where(np.isfinite(observed), tolerance, 0.0)
        self.observed, self.low, self.high = (
            observed,
            observed - tolerance,
            observed + tolerance,
        )


class Statistic(ABC):
    """A choice of statistic, before any data."""

    @abstractmethod
    def _prepare(self, setting: Setting) -> Evaluator:
        """Do the work that all replicates share."""

    def _require_shifts(self, purpose: str) -> None:
        """Refuse if the statistic cannot be computed on ``y - tau * w``."""
        return None


def model_errors(setting: Setting, robust: bool = False) -> np.ndarray:
    """Give the classical standard errors, or a sandwich for clusters and for ratios."""
    fit, clusters = setting.fit, setting.clusters
    if not (robust or clusters or setting.ratios):
        return fit.errors
    denominators = [setting.ratios.get(name) for name in setting.outcomes]
    is_robust = [robust or clusters is not None or d is not None for d in denominators]
    if isinstance(sampler := setting.replicates.sampler, Summed):
        errors = summed_errors(fit, sampler, clusters, denominators)
    else:
        errors = sandwich_errors(fit, clusters, denominators)
    return np.where(is_robust, errors, fit.errors)


def require_plain(setting: Setting, name: str, *, weights: bool = False) -> None:
    """Refuse what a statistic has no form for: nuisance terms, and weights unless allowed."""
    if setting.fit.nuisance:
        raise FRTError(
            f"{name} cannot hold the treatment's terms after the bar as nuisance. Use the "
            "default statistic, or move them before the bar for a joint test."
        )
    if setting.fit.x.weights is not None and not weights:
        raise FRTError(
            f"{name} has no weighted form. Use the default statistic or 'robust'."
        )


def require_one_term(setting: Setting, name: str, cure: str) -> None:
    """Refuse a statistic of one coefficient when the treatment has several."""
    if (terms := setting.fit.terms) > 1:
        raise FRTError(
            f"{name} needs a treatment of one column, but this one has {terms}. {cure}"
        )
