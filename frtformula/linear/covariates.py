"""The covariates X: dense columns, an intercept, and at most one absorbed factor."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .groups import Groups
from .memory import require_room
from .span import Span


@dataclass(eq=False)
class Covariates:
    """Columns with their names and formula terms.

    `groups` stands for a dummy per level; one level is the intercept. `sources`
    holds the numeric variables behind the terms, by their spelling in a formula, and
    `factors` the categorical ones, by their column's name.
    `precision` is the relative rounding error of the data.
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    terms: tuple[str, ...]
    groups: Groups
    precision: float = 2.0**-52
    sources: dict[str, np.ndarray] = field(default_factory=dict)
    factors: dict[str, Groups] = field(default_factory=dict)
    _span: Span | None = field(default=None, init=False, repr=False)

    @classmethod
    def of_groups(cls, groups: Groups) -> Covariates:
        """Make covariates of one factor alone."""
        return cls(np.empty((len(groups.codes), 0)), (), (), groups)

    @classmethod
    def of_column(cls, name: str, values: np.ndarray) -> Covariates:
        """Make covariates of one number alone."""
        return cls(values[:, None], (name,), (name,), Groups.single(len(values)))

    @property
    def span(self) -> Span:
        """The factorisation, made on first use."""
        if self._span is None:
            self._span = Span(self.matrix, self.groups, self.precision)
        return self._span

    @property
    def labels(self) -> list[str]:
        """The formula's terms, the absorbed one last."""
        absorbed = [self.groups.name] if self.groups.count > 1 else []
        return list(dict.fromkeys([*self.terms, *absorbed]))

    def dense(self) -> Covariates:
        """Write the absorbed factor out as dummies."""
        groups, rows = self.groups, len(self.matrix)
        if groups.count == 1:
            return self
        require_room(rows, groups.count + len(self.names), repr(groups.name))
        dummies = groups.codes[:, None] == np.arange(1, groups.count)
        return replace(
            self,
            matrix=np.hstack([self.matrix, dummies]),
            names=(*self.names, *(f"{groups.name}[T.{x}]" for x in groups.labels[1:])),
            terms=self.terms + (groups.name,) * (groups.count - 1),
            groups=Groups.single(rows),
        )

    def join(self, other: Covariates) -> Covariates:
        """Add what `other` has and this lacks; return self if that is nothing."""
        left, right = self, other
        if right is left:
            return self
        groups = max(left.groups, right.groups, key=lambda g: g.count)
        coarser = right.groups if groups is left.groups else left.groups
        if coarser.count > 1 and groups.varies(coarser.codes).any():
            if coarser is left.groups:
                left = left.dense()
            else:
                right = right.dense()
        new = [j for j, name in enumerate(right.names) if name not in left.names]
        if not new and left is self and groups is self.groups:
            return self
        # Dummies of a factor that is absorbed from now on would only be collinear.
        old = [j for j, term in enumerate(left.terms) if term != groups.name]
        old = list(range(len(left.terms))) if groups is left.groups else old
        matrix = left.matrix if len(old) == len(left.terms) else left.matrix[:, old]
        return Covariates(
            np.hstack([matrix, right.matrix[:, new]]) if new else matrix,
            (*(left.names[j] for j in old), *(right.names[j] for j in new)),
            (*(left.terms[j] for j in old), *(right.terms[j] for j in new)),
            groups,
            max(left.precision, right.precision),
            left.sources | right.sources,
            left.factors | right.factors,
        )

    def columns(self, keep: list[int]) -> Covariates:
        """Keep some of the dense columns."""
        return replace(
            self,
            matrix=self.matrix[:, keep],
            names=tuple(self.names[j] for j in keep),
            terms=tuple(self.terms[j] for j in keep),
        )

    def take(self, rows: np.ndarray) -> Covariates:
        """Keep some rows."""
        return replace(
            self,
            matrix=self.matrix[rows],
            groups=self.groups.take(rows),
            sources={name: values[rows] for name, values in self.sources.items()},
            factors={name: f.take(rows) for name, f in self.factors.items()},
        )

    def by_cluster(self, clusters: Groups | None) -> Covariates:
        """Average over each cluster."""
        if clusters is None:
            return self
        whole = self.dense() if clusters.varies(self.groups.codes).any() else self
        return replace(
            whole,
            matrix=clusters.means(whole.matrix),
            groups=whole.groups.take(clusters.firsts()),
            sources={name: clusters.means(v) for name, v in self.sources.items()},
            factors={
                name: factor.take(clusters.firsts())
                for name, factor in self.factors.items()
                if not clusters.varies(factor.codes).any()
            },
        )
