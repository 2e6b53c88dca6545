"""The sampler of continuous treatments: a location, a scale and an error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..kernels import models
from ..kernels.lanes import LANES
from ..streams import Stream
from .batch import Batch, Tilt
from .predictor import LinearPredictor, sigma_ratio
from .sampler import KernelCall, Sampler, run


@dataclass(eq=False)
class ContinuousSampler(Sampler):
    """Draws ``mean + sd * e``, or its exponential, or zero behind a probit `hurdle`.

    e is normal, or one of the standardised residuals `residuals`. With `df`, the standard
    deviation is drawn from its posterior too.
    """

    mean: LinearPredictor
    log_sd: LinearPredictor
    residuals: np.ndarray | None
    logged: bool
    df: float | None
    stream: int
    hurdle: LinearPredictor | None = None

    def __post_init__(self) -> None:
        indices = [self.mean, self.log_sd, *filter(None, [self.hurdle])]
        self._is_fixed = all(index.is_fixed for index in indices)
        self._table = (
            None if self.residuals is None else models.quantile_table(self.residuals)
        )
        self._fitted = self._law([index.value for index in indices])
        self._changes = self._relative_changes()
        if self.hurdle is not None:
            zero_cut = np.round(ndtr(-self.hurdle.value) * 2**32) - 1
            self._zero_cut = zero_cut.clip(0, 2**32 - 1).astype(np.uint32)

    def _relative_changes(self) -> np.ndarray | None:
        """Tabulate ``exp(sd * e) - 1``, if all draws share it and single precision will do."""
        sd = self._fitted[1]
        if not (self.logged and self._is_fixed) or self._table is None or np.ptp(sd):
            return None
        logs = sd[0] * self._table.astype(float)
        return np.expm1(logs).astype(np.float32) if np.abs(logs).max() < 6 else None

    def _law(self, predictors: list[np.ndarray]) -> list[np.ndarray]:
        mean, log_sd, *hurdle = predictors
        with np.errstate(over="ignore"):
            location = np.exp(mean) if self.logged else mean
            cuts = [(-predictor).astype(np.float32) for predictor in hurdle]
            return [location, np.exp(log_sd), *cuts]

    def _drawn_law(self, batch: Batch, start: int, stop: int) -> list[np.ndarray]:
        """Give the same, where each replicate has its own parameters."""
        stream = self.stream + Stream.DISPERSION_POSTERIOR
        ratio = sigma_ratio(batch, stream, self.df) if self.df else None
        mean = self.mean.exp_at if self.logged else self.mean.at
        location, sd = (
            mean(batch, start, stop, ratio),
            self.log_sd.exp_at(batch, start, stop),
        )
        if ratio is not None and sd.ndim == 1 and not np.ptp(sd):
            sd = sd[0] * ratio[:, 0]
        elif ratio is not None:
            out = batch.work.array("sd", (batch.groups, stop - start, LANES))
            sd = np.multiply(sd[:, None] if sd.ndim == 1 else sd, ratio, out=out)
        if self.hurdle is None:
            return [location, sd]
        return [
            location,
            sd,
            np.negative(self.hurdle.at(batch, start, stop), dtype=np.float32),
        ]

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        run(self.call(batch, start, start + out.shape[2]), out[0])

    def fuses(self, tilt: Tilt | None) -> bool:
        return self._is_fixed

    def call(self, batch: Batch, start: int, stop: int) -> KernelCall:
        if self._is_fixed:
            law = [parameter[start:stop] for parameter in self._fitted]
        else:
            law = self._drawn_law(batch, start, stop)
        # Only a tilted or a redrawn hurdle needs a normal of its own.
        is_plain = self.hurdle is not None and self._is_fixed and batch.tilt is None
        is_latent = self.hurdle is not None and not is_plain
        size = 0 if self.residuals is None else len(self.residuals)
        amount = law[0], law[1], self._table, size, self.logged or None
        if self._changes is not None:  # This saves each draw its exponential.
            amount = law[0], law[0], self._changes, size, None
        rest = (
            self._zero_cut[start:stop] if is_plain else None,
            batch.words(stop - start),
            batch.work.array("errors", (stop - start, LANES), np.float32),
        )
        if size and batch.tilt is None and not is_latent:
            place = batch.key, int(self.stream), batch.first, start
            return models.resampled, (*place, *amount, *rest)
        noise = batch.noise_arguments(self.stream, start, stop, 2 if is_latent else 1)
        return models.continuous, (
            *noise,
            *amount,
            law[2] if is_latent else None,
            *rest,
        )

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        mean, sd = self._fitted[:2]
        if self.logged and sd.max() > 5:  # The mean is then in tails never drawn.
            return None
        if self.logged and self.residuals is None:
            mean = mean * np.exp(sd**2 / 2)
        elif self.logged and self.residuals is not None:
            if sd.min() < sd.max():
                return None
            mean = mean * np.exp(sd[0] * self.residuals).mean()
        return (mean * ndtr(self.hurdle.value) if self.hurdle else mean)[:, None]

    def probability_of_zero(self) -> np.ndarray | None:
        return None if self.hurdle is None else ndtr(-self.hurdle.value)
