"""A statistic that the user wrote."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FRTError
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.batch import Draws
from ..setting import Setting
from ..support import LINEAR, Feature, Hint, Support
from .base import Evaluator, Statistic, declared

_HINTS = {
    Feature.LESS: Hint("it sets its own direction", "return minus the statistic"),
    Feature.WEIGHTS: Hint("it must use them", "write def statistic(y, w, x, weights)"),
}


@dataclass(frozen=True)
class Function(Statistic):
    """A callable ``(y, w, x) -> float``, with larger meaning more extreme."""

    function: Callable[..., Any]

    @property
    def _support(self) -> Support:
        own = LINEAR - {Feature.LESS, Feature.ROSENBAUM}
        own = own if "weights" in _wanted(self.function) else own - {Feature.WEIGHTS}
        return declared("A callable statistic", own, _HINTS)

    def _prepare(self, setting: Setting) -> Evaluator:
        return _Calls(setting, self.function)


def _wanted(function: Callable[..., Any]) -> set[str]:
    """Name a function's parameters, after the first three, that have no default."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[3:]
    except (TypeError, ValueError):
        return set()
    return {p.name for p in parameters if p.default is p.empty}


class _Calls(Evaluator):
    slow = calls_user = True
    tests_estimate = False
    dispersion_limit = 0.2

    def __init__(self, setting: Setting, function: Callable[..., Any]) -> None:
        super().__init__(setting)
        fit, self._function = setting.fit, function
        self.name = getattr(function, "__name__", type(function).__name__)
        # A model's covariates, and expected values, come last, so others keep their places.
        own = setting.design_covariates.dense()
        every = fit.whole.x.dense()
        added = [j for j, name in enumerate(every.names) if name not in own.names]
        self._x = np.column_stack(
            [np.ones(fit.nobs), own.matrix, every.matrix[:, added]]
        )
        extras = {"rows": setting.rows, "weights": fit.weights}
        self._extras = {
            name: extras[name].copy() for name in _wanted(function) & {*extras}
        }
        observed = self._call(fit.whole.w)
        # Nothing is known of the function's units, so a few replicates set the scale.
        tolerance = 1e-13 * np.abs(observed)
        for k, pilot in enumerate(self.scores(Draws(0, 0, 32, Workspace()))):
            if len(pilot := pilot[np.isfinite(pilot)]):
                scale = np.quantile(np.abs(pilot - np.median(pilot)), 0.9)
                tolerance[k] += scale * min(
                    1e-10 + (fit.delta[k] - 1e-12) * fit.nobs, 1e-4
                )
        self.tie_within(observed, tolerance)

    @cached_property
    def is_signed(self) -> bool:
        """Whether the function turns round when high and low treatments change places."""
        fit = self.setting.fit
        if fit.whole.terms > 1:
            return False
        batch = next(self.setting.replicates.batches(Draws(0, 0, LANES, Workspace())))
        mirror = fit.w.min() + fit.w.max()
        try:
            with np.errstate(all="ignore"):
                pairs = [
                    (self._call(w)[0], self._call(mirror - w)[0]) for w in batch.dense()
                ]
        except Exception:  # It need not accept assignments that the design cannot draw.
            return False
        values = np.array([pair for pair in pairs if np.isfinite(pair).all()])
        if len(values) < 8 or not np.ptp(values, axis=0).all():
            return False
        return bool(np.corrcoef(values.T)[0, 1] < -0.8)

    def _call(self, w: np.ndarray) -> np.ndarray:
        for shared in (self._x, *self._extras.values()):
            shared.flags.writeable = False
        x, y, nuisance = self._x, self.setting.fit.y, self.setting.fit.nuisance
        if nuisance:
            x, w = np.hstack([x, w[:, :nuisance]]), w[:, nuisance:]
        w = w[:, 0] if w.shape[1] == 1 else w
        values = np.empty(y.shape[1])
        for k in range(len(values)):
            value = self._function(y[:, k].copy(), w.copy(), x, **self._extras)
            if not isinstance(value, float):
                array = np.asarray(value)
                if array.size != 1 or array.dtype.kind not in "biuf":
                    raise FRTError(
                        f"The statistic {self.name} must return one number, but returned "
                        f"a {type(value).__name__} of shape {array.shape}."
                    )
                value = array.item()
            values[k] = value
        return values

    def scores(self, draws: Draws) -> np.ndarray:
        values: list[np.ndarray] = []
        for batch in self.setting.replicates.batches(draws, held=self.setting.fit.nobs):
            for w in batch.dense()[: draws.size - len(values)]:
                draws.work.check()
                values.append(self._call(w))
        return np.array(values).T
