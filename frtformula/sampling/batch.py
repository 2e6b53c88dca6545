"""Consecutive replicates, their noise, and how a confounder tilts it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..kernels import models
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace


class Proxy(Protocol):
    """The outcome's standardised residual, which stands in for a confounder."""

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same in every replicate."""

    def at(self, batch: Batch, start: int, stop: int) -> np.ndarray:
        """Give it for some units, by unit or by unit and replicate."""


@dataclass(frozen=True)
class Tilt:
    """A zeta for each replicate, toward `proxy`, along one of a sampler's directions.

    `multiplier` multiplies zeta: -1 turns it round.
    """

    zeta: np.ndarray
    proxy: Proxy
    direction: int = 0
    multiplier: float = 1.0


@dataclass
class Batch:
    """`groups` times LANES consecutive replicates, from number `first` on.

    `memo` holds whatever a sampler must remember between ranges of units.
    """

    key: int
    first: int
    groups: int
    work: Workspace
    tilt: Tilt | None = None
    memo: dict[Any, Any] = field(default_factory=dict)

    def untilted(self) -> Batch:
        """Give the same replicates without a confounder."""
        return replace(self, tilt=None)

    def noise_arguments(
        self, stream: int, start: int, stop: int, streams: int = 1
    ) -> tuple[Any, ...]:
        """Give the leading arguments of every kernel in `kernels.models`."""
        place = self.key, int(stream), self.first, start
        rows = stop - start + (start - stop) % 4
        noise = self.work.noise(place, (streams, self.groups, rows, LANES))
        if self.tilt is None:
            return *place, None, None, *noise
        if (name := ("zeta", self.tilt.multiplier)) not in self.memo:
            pair = np.zeros((2, self.groups * LANES), np.float32)
            pair[0, : len(self.tilt.zeta)] = (
                self.tilt.multiplier * self.tilt.zeta
            ).clip(-1, 1)
            pair[1] = np.sqrt(1 - pair[0] ** 2)
            self.memo[name] = pair.reshape(2, self.groups, LANES)
        return *place, self.memo[name], self.tilt.proxy.at(self, start, stop), *noise

    def words(self, rows: int) -> np.ndarray:
        """Lend room for one group's random words."""
        return self.work.array("words", (rows + -rows % 4, LANES), np.uint32)

    def latents(self, stream: int, start: int, stop: int) -> np.ndarray:
        """Draw standard normals, tilted if this batch is: (groups, units, LANES)."""
        out = np.empty((self.groups, stop - start, LANES))
        models.latents(0, out, *self.noise_arguments(stream, start, stop))
        return out

    def normals(self, stream: int, count: int) -> np.ndarray:
        """Draw `count` normals for each replicate, once per batch."""
        if (stream, count) not in self.memo:
            self.memo[stream, count] = self.untilted().latents(stream, 0, count)
        return self.memo[stream, count]


@dataclass(frozen=True)
class Draws:
    """`size` consecutive replicates, from number `first` on."""

    key: int
    first: int
    size: int
    work: Workspace
    tilt: Tilt | None = None

    @property
    def range(self) -> slice:
        """Their places among all replicates."""
        return slice(self.first, self.first + self.size)
