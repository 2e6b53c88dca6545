"""The engine's view of replicates that were drawn in partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..kernels.lanes import LANES
from ..sampling.sampler import Summed
from . import sums
from .drawing import Dealer
from .passes import Passes
from .reading import Layout
from .sketch import Sketch


def _on_part(
    layout: Layout, add: Callable[..., np.ndarray], rows: pd.DataFrame, place: int
) -> Any:
    part = layout.read(rows)
    return add(part, place) if part is not None and len(part.arm) else 0.0


class Partitioned(Summed):
    """Draws every replicate in one pass. ``table[arm, term]`` has the treatment's columns."""

    def __init__(
        self,
        passes: Passes,
        layout: Layout,
        sketch: Sketch,
        dealer: Dealer,
        table: np.ndarray,
        nobs: int,
    ) -> None:
        self._passes, self._layout, self._sketch, self._dealer = (
            passes,
            layout,
            sketch,
            dealer,
        )
        self.units, self._steps = int(dealer.counts.sum()), table[1:] - table[0]
        by_arm = self._add(partial(sums.by_arm, dealer=dealer))
        steps, sizes = self._steps, by_arm[:, 0] * sketch.scale
        self.projected = sketch.project(np.tensordot(steps.T, by_arm, 1))
        self._means = steps.T @ sizes / nobs
        squares = np.einsum("aj,ak,ar->jkr", steps, steps, sizes)
        self.raw = np.einsum("jjr->jr", squares)
        self.cross = squares - nobs * self._means[:, None] * self._means

    def _add(self, add: Callable[..., np.ndarray]) -> np.ndarray:
        return self._passes.run(partial(_on_part, self._layout, add))

    def observed_meat(
        self, u: np.ndarray, errors: np.ndarray, less: Sequence[Any]
    ) -> np.ndarray:
        real, root = self._sketch.coefficients, np.sqrt(self._sketch.scale)
        less = [own and (real(own[0][:, None]), own[1] * root) for own in less]
        return self._add(
            partial(sums.observed_meat, u=real(u), errors=real(errors), less=less)
        )

    def meat(
        self, standard: np.ndarray, basis: np.ndarray, r: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        real, root, size = (
            self._sketch.coefficients,
            np.sqrt(self._sketch.scale),
            slopes.shape[2],
        )
        fitted = np.concatenate(
            [self._means[:, None], basis.T @ self.projected], axis=1
        )
        columns = real(basis)
        padding = (0, 0), (0, 0), (0, -size % LANES)
        add = partial(
            sums.meat,
            dealer=self._dealer,
            steps=self._steps @ standard * root,
            basis=np.column_stack([np.eye(len(columns), 1) * root, columns]),
            fitted=np.pad(np.tensordot(standard.T, fitted, 1), padding),
            r=real(r),
            slopes=np.pad(slopes, padding),
        )
        return self._add(add)[..., :size]
