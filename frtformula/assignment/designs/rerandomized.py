"""A design that is redrawn until the covariates balance."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...arguments import column_names, number
from ...data.frame import Frame, Needs
from ...errors import FRTError
from ...kernels.bits import unpack
from ...kernels.lanes import LANES
from ...kernels.workspace import Workspace
from ...linear.groups import Groups, by_unit
from ...linear.span import independent_columns
from ...notes import Remark
from ...sampling.batch import Batch, Tilt
from ...sampling.bits import Bits
from ...sampling.paged import Paged
from ...sampling.sampler import Enumeration, KernelCall, Sampler, run
from ...sampling.subsets import subset_sums
from ...sampling.support import arm_directions
from ...support import Feature
from ..base import Assignment, Mechanism
from .bernoulli import Bernoulli
from .complete import Complete

# A rule that accepts fewer than one candidate in this many is refused.
_RAREST = 10_000


@dataclass(frozen=True, repr=False)
class Rerandomized(Assignment):
    """Draw from a design, and keep only the assignments that balance covariates.

    Parameters
    ----------
    design : Complete or Bernoulli
        Where the candidates come from.
    balance : str or list of str
        The covariates to balance: a formula such as ``"age + educ"``, or names.
    threshold : float
        The largest Mahalanobis distance that is accepted.

    Notes
    -----
    With two arms the distance is ``n1 * n0 / n * d' inv(S) d`` (Morgan and Rubin
    2012), where d is the difference in means and S the sample covariance. That is
    ``n - 1`` times Pillai's trace, which is used for any other treatment. With
    clusters, the units are the clusters and their mean covariates.

    The rule is applied to every row that has a treatment and the covariates in
    `balance`, so keep the rows whose outcome is missing in the data.

    Examples
    --------
    >>> from frtformula import Complete, Rerandomized, frt
    >>> data = {"y": [5, 3, 2, 6, 7, 4], "w": [1, 0, 0, 1, 1, 0], "x": range(6)}
    >>> design = Rerandomized(Complete(), balance="x", threshold=0.1)
    >>> frt("y ~ w", data, assignment=design).n_resamples  # Of 20.
    6
    """

    design: Complete | Bernoulli
    balance: str | Sequence[str]
    threshold: float
    _supports = (Feature.PAIRS_AMONG_MANY,)

    def __post_init__(self) -> None:
        if not isinstance(self.design, Complete | Bernoulli):
            raise FRTError(
                f"design= must be Complete(...) or Bernoulli(...), not {self.design!r}."
            )
        number("threshold", self.threshold, 0)
        if not column_names("balance", self.balance):
            raise FRTError("balance= must name at least one covariate.")

    @property
    def _formula(self) -> str:
        if isinstance(self.balance, str):
            return self.balance
        return " + ".join(f"`{name}`" for name in self.balance)

    def _needs(self) -> Needs:
        return self.design._needs() + Needs(
            formulas=(self._formula,), before_dropping=True
        )

    def _cluster_names(self) -> tuple[str, ...]:
        return self.design._cluster_names()

    def _with_clusters(self, clusters: str | Sequence[str]) -> Self:
        return replace(self, design=self.design._with_clusters(clusters))

    def _read_for(self, frame: Frame) -> Self:
        return replace(self, design=self.design._read_for(frame))

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        if frame.assigned is None:
            return self._balanced(frame, seed)
        whole = self._balanced(frame.assigned, seed)
        assert isinstance(whole.sampler, _Balanced)
        return replace(
            self.design._apply(frame, seed),
            sampler=whole.sampler.seen_on(
                np.flatnonzero(frame.kept[frame.assigned.kept])
            ),
            description=(*whole.description, Remark.DROPPED_AFTER_DRAW()),
            balanced=frame.formulas[self._formula],
            blocks=None,
        )

    def _balanced(self, frame: Frame, seed: int) -> Mechanism:
        base = self.design._apply(frame, seed)
        balance = frame.formulas[self._formula]
        basis = balance.by_cluster(base.clusters).dense().span.basis
        if not basis.shape[1]:
            raise FRTError(
                f"The covariates in balance={self.balance!r} do not vary between the "
                "units that are assigned. Name some that do."
            )
        scores = np.column_stack(
            [d.score for v in frame.variables for d in arm_directions(v)]
        )
        scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
        scores = scores[:, independent_columns(scores, np.full(scores.shape[1], 1e-8))]
        sampler = _Balanced(base.sampler, basis, scores, base.clusters, self.threshold)
        if not sampler.observed_distance <= sampler.limit:
            raise FRTError(
                "The observed assignment fails the balance rule: its Mahalanobis "
                f"distance is {sampler.observed_distance:.4g}, over threshold="
                f"{self.threshold:g}. Use the covariates and threshold of the actual "
                "randomization, and all its rows, even those without an outcome."
            )
        rule = Remark.RERANDOMIZED(
            covariates=", ".join(balance.labels),
            threshold=self.threshold,
            observed=sampler.observed_distance,
        )
        return replace(
            base,
            sampler=sampler,
            description=(*base.description, rule),
            blocks=None,
            balanced=balance,
        )


class _Balanced(Paged):
    """Each page takes the first accepted candidates of its own sequence."""

    def __init__(
        self,
        base: Sampler,
        basis: np.ndarray,
        scores: np.ndarray,
        clusters: Groups | None,
        threshold: float,
    ) -> None:
        assert base.support is not None
        self.units, self.support, self.codes = base.units, base.support, base.codes
        self._rows: np.ndarray | None = None
        self.limit = threshold * (1 + 1e-10)
        self._clusters, self._basis_in_data_order = clusters, basis
        self._table = np.empty((len(base.support), scores.shape[1]))
        self._table[base.codes] = scores
        self._use(base)
        observed = np.empty((1, self.units, 1))
        observed[0, self._place, 0] = by_unit(base.codes, clusters)
        self.observed_distance = float(self._distances(observed)[0])

    def _use(self, base: Sampler) -> None:
        self._base, self.unit_of_row, self.bounds = base, base.unit_of_row, base.bounds
        rows = np.arange(self.units) if base.unit_of_row is None else base.unit_of_row
        self._place = by_unit(rows, self._clusters)
        self._basis = self._basis_in_data_order[np.argsort(self._place)]
        self._columns = np.vstack([self._basis.T, np.ones(self.units)]).copy()
        has_two_arms = base.bits is not None and base.bits.arms == 2
        self.bits = _AcceptedBits(self) if has_two_arms else None
        if self._rows is not None:
            self.unit_of_row, self.codes = rows[self._rows], base.codes[self._rows]

    def seen_on(self, rows: np.ndarray) -> Self:
        """Draw every unit as before, for a test that sees only some rows."""
        other = copy.copy(self)
        other._rows = rows
        other._use(self._base)
        return other

    def _distances(self, tile: np.ndarray) -> np.ndarray:
        """Find (n - 1) trace(C^-1 H) for each replicate of a tile of codes."""
        # Two codes are an affine function of their score, and the trace is invariant.
        w = (
            tile[None]
            if len(self._table) == 2
            else self._table.T[:, tile.astype(np.intp)]
        )
        totals, explained = w.sum(axis=2), self._basis.T @ w
        between = np.einsum("jgpl,kgpl->gljk", explained, explained)
        total = np.einsum("jgil,kgil->gljk", w, w)
        total -= np.einsum("jgl,kgl->gljk", totals, totals) / self.units
        empty = np.linalg.det(total / self.units) < 1e-14
        total[empty] = np.eye(len(w))
        trace = np.einsum("gljj->gl", np.linalg.solve(total, between))
        return np.where(empty, np.inf, (self.units - 1) * trace).ravel()

    def _candidates(self, batch: Batch) -> np.ndarray:
        """Draw a batch of candidates; give those that pass, by unit or as words of bits."""
        base = self._base
        if base.bits is None or self.bits is None:
            tile = base.draw(batch.key, batch.first, batch.groups * LANES)[0]
            return tile.transpose(0, 2, 1)[self.accepts(tile).reshape(len(tile), -1)]
        (bits,) = base.bits.planes(batch)
        sums = subset_sums(bits, self._columns, batch.work)
        total = sums[-1] * (1 - sums[-1] / self.units)
        explained = np.einsum("cb,cb->b", sums[:-1], sums[:-1])
        passes = ((self.units - 1) * explained <= self.limit * total) & (total > 0)
        return bits.transpose(0, 2, 1)[passes.reshape(len(bits), -1)]

    def accepted(self, key: int, number: int, size: int, work: Workspace) -> np.ndarray:
        """Give the first `size` candidates that pass, from one page's own sequence."""
        most = max((2**24 if self.bits else 2**18) // self.units // LANES, 1)
        accepted: list[np.ndarray] = []
        found = tried = 0
        while found < size:
            work.check()
            if tried > _RAREST * (found + 5):
                raise FRTError(
                    f"The balance rule accepted {found} of {tried:,} candidates, too few "
                    f"to draw replicates (the limit is 1 in {_RAREST:,}). Raise "
                    "threshold=, or draw the assignments yourself and use Custom()."
                )
            needed = 1.1 * (size - found + 8) * (tried + 2) / (found + 1)
            groups = int(np.clip(needed // LANES, 1, min(most, 256)))
            accepted.append(
                self._candidates(Batch(key, (number << 32) + tried, groups, work))
            )
            found, tried = found + len(accepted[-1]), tried + groups * LANES
        return np.concatenate(accepted)[:size]

    def page(self, key: int, number: int, work: Workspace) -> np.ndarray:
        return self.accepted(key, number, self.page_size, work)[:, :, None]

    def pilot_share(self) -> float:
        """Give the share of a few candidates, always the same ones, that pass."""
        return len(self._candidates(Batch(0, 0, 16, Workspace()))) / (16 * LANES)

    def fuses(self, tilt: Tilt | None) -> bool:
        return self.bits is not None

    def call(self, batch: Batch, start: int, stop: int) -> KernelCall:
        assert self.bits is not None
        return unpack, (start, self.bits.planes(batch))

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        if self.bits is None:
            super().fill(batch, start, out)
        else:
            run(self.call(batch, start, start + out.shape[2]), out[0])

    def keeps_counts(self, level: np.ndarray) -> bool:
        return self._base.keeps_counts(level)

    def accepts(self, tile: np.ndarray) -> np.ndarray:
        """Apply the rule to each replicate of a tile of codes."""
        return self._distances(tile) <= self.limit

    def probabilities(self) -> np.ndarray | None:
        """Give the candidates' own. The rule keeps them if arms are equal, and else nearly."""
        return self._base.probabilities()

    def enumerated(self, limit: int) -> Enumeration | None:
        candidates = self._base.enumerated(limit)
        return candidates and _Accepted(self, candidates)

    def between(self, a: int, b: int) -> Sampler:
        other = copy.copy(self)
        other._use(self._base.between(a, b))
        return other


class _AcceptedBits(Bits):
    """The accepted candidates of two arms, which stay bits."""

    def __init__(self, rule: _Balanced) -> None:
        self._rule, self.units = rule, rule.units

    @cached_property
    def _page(self) -> int:
        """The replicates on a page: as many as a batch of candidates would give."""
        candidates = min(4096, 2**24 // self.units)
        return max(int(candidates * self._rule.pilot_share()) // 128, 1) * 128

    def _draw(self, batch: Batch) -> np.ndarray:
        page, size = self._page, batch.groups * LANES
        numbers = range(batch.first // page, -(-(batch.first + size) // page))
        last = batch.work.pages
        pages = [
            last[own]
            if (own := (self, batch.key, n)) in last
            else self._rule.accepted(batch.key, n, page, batch.work)
            for n in numbers
        ]
        batch.work.pages = {(self, batch.key, numbers[-1]): pages[-1]}
        words = np.concatenate(pages)[batch.first % page :][:size]
        return words.reshape(1, batch.groups, LANES, -1).swapaxes(2, 3).copy()


class _Accepted(Enumeration):
    """All candidates, of which those that fail the rule have no weight."""

    def __init__(self, rule: _Balanced, candidates: Enumeration) -> None:
        super().__init__(rule, candidates.size)
        self._rule, self._candidates = rule, candidates

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        self._candidates.fill(batch, start, out)

    def masses(self, first: int, size: int) -> np.ndarray:
        tile = self._candidates.draw(0, first, size)[0]
        prior = self._candidates.masses(first, size)
        return np.where(
            self._rule.accepts(tile)[:size], 1.0 if prior is None else prior, 0
        )
