"""The covariates X: dense columns, an intercept, and absorbed factors."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from .effects import FixedEffects
from .groups import Groups
from .memory import require_room
from .span import Span
from .sparse import Sparse

# Beside the largest factor, another is absorbed if its dummies would fill more cells.
_CHEAP = 2**20


def is_worth_absorbing(factor: Groups) -> bool:
    """Tell whether a second factor is too large to write out."""
    return factor.count > 12 and factor.count * len(factor.codes) > _CHEAP


@dataclass(eq=False)
class Covariates:
    """Columns with their names and formula terms.

    `groups` stands for a dummy per level; one level is the intercept. `further`
    are other absorbed factors, and `weights` those of least squares. `sources`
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
    further: tuple[Groups, ...] = ()
    weights: np.ndarray | None = None
    order: tuple[str, ...] = ()  # The terms as they were written.
    _span: Span | None = field(default=None, init=False, repr=False)

    @classmethod
    def of_groups(cls, groups: Groups) -> Covariates:
        """Make covariates of one factor alone."""
        return cls(np.empty((len(groups.codes), 0)), (), (), groups)

    @classmethod
    def intercept(cls, rows: int) -> Covariates:
        """Make covariates of the intercept alone."""
        return cls.of_groups(Groups.single(rows))

    @classmethod
    def of_column(cls, name: str, values: np.ndarray) -> Covariates:
        """Make covariates of one number alone."""
        return cls(values[:, None], (name,), (name,), Groups.single(len(values)))

    @property
    def span(self) -> Span:
        """The factorisation, made on first use."""
        if self._span is None:
            self._span = Span(
                self.matrix,
                FixedEffects(self.groups, self.further, self.weights),
                self.precision,
            )
        return self._span

    @functools.cached_property
    def sparse(self) -> Sparse:
        """The same span, laid out for the hot loop."""
        return Sparse.of(self.matrix, self.span)

    @property
    def absorbed(self) -> list[Groups]:
        """The factors that take no columns."""
        return [*self.further, self.groups] if self.groups.count > 1 else []

    @property
    def labels(self) -> list[str]:
        """The formula's terms, the absorbed ones last."""
        return list(
            dict.fromkeys([*self.terms, *(factor.name for factor in self.absorbed)])
        )

    def _with_dummies(self, factor: Groups) -> Covariates:
        require_room(
            len(self.matrix), factor.count + len(self.names), repr(factor.name)
        )
        dummies = factor.codes[:, None] == np.arange(1, factor.count)
        return replace(
            self,
            matrix=np.hstack([self.matrix, dummies]),
            names=(*self.names, *(f"{factor.name}[T.{x}]" for x in factor.labels[1:])),
            terms=self.terms + (factor.name,) * (factor.count - 1),
        )

    def one_absorbed(self) -> Covariates:
        """Write the further factors out as dummies, each in its place in the formula."""
        if not self.further:
            return self
        out = functools.reduce(
            Covariates._with_dummies, self.further, replace(self, further=())
        )
        place = {term: j for j, term in enumerate(self.order)}
        ranks = [place.get(term, len(place)) for term in out.terms]
        return out.columns(np.argsort(ranks, kind="stable").tolist())

    def dense(self) -> Covariates:
        """Write every absorbed factor out as dummies, the largest last."""
        if self.groups.count == 1:
            return self
        out = self.one_absorbed()._with_dummies(self.groups)
        return replace(out, groups=Groups.single(len(self.matrix)))

    def without(self, factor: Groups) -> Covariates:
        """Leave out an absorbed factor."""
        *further, groups = [f for f in self.absorbed if f is not factor] or [
            Groups.single(len(self.matrix))
        ]
        return replace(self, groups=groups, further=tuple(further))

    def weighted(self, weights: np.ndarray | None) -> Covariates:
        """Give the same columns, for least squares under these weights."""
        return self if weights is self.weights else replace(self, weights=weights)

    def has_effects_of(self, factor: Groups) -> bool:
        """Tell whether the covariates span a fixed effect for each group."""
        probe = np.cos(factor.codes * 1.0 * factor.codes)  # No smooth curve fits this.
        return bool(np.abs(self.span.residual(probe)).max() < 1e-8)

    def join(self, other: Covariates) -> Covariates:
        """Add what `other` has and this lacks; return self if that is nothing."""
        if other is self:
            return self
        absorbed: list[Groups] = []
        left, right = self, other
        for factor in sorted([*self.absorbed, *other.absorbed], key=lambda f: -f.count):
            if any(not finer.varies(factor.codes).any() for finer in absorbed):
                continue
            if not absorbed or is_worth_absorbing(factor):
                absorbed.append(factor)
            elif factor in self.absorbed:
                left = left._with_dummies(factor)
            else:
                right = right._with_dummies(factor)
        # Dummies of a factor that is absorbed from now on would only be collinear.
        names = {factor.name for factor in absorbed}
        old = [j for j, term in enumerate(left.terms) if term not in names]
        known = set(left.names)
        new = [
            j
            for j, name in enumerate(right.names)
            if name not in known and right.terms[j] not in names
        ]
        if not new and left is self and {*absorbed} == {*self.absorbed}:
            return self
        matrix = left.matrix if len(old) == len(left.terms) else left.matrix[:, old]
        return replace(
            self,
            matrix=np.hstack([matrix, right.matrix[:, new]]) if new else matrix,
            names=(*(left.names[j] for j in old), *(right.names[j] for j in new)),
            terms=(*(left.terms[j] for j in old), *(right.terms[j] for j in new)),
            groups=absorbed[0] if absorbed else self.groups,
            further=tuple(absorbed[1:]),
            precision=max(left.precision, right.precision),
            sources=left.sources | right.sources,
            factors=left.factors | right.factors,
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
            further=tuple(factor.take(rows) for factor in self.further),
            weights=None if self.weights is None else self.weights[rows],
            sources={name: values[rows] for name, values in self.sources.items()},
            factors={name: f.take(rows) for name, f in self.factors.items()},
        )

    def by_cluster(self, clusters: Groups | None) -> Covariates:
        """Average over each cluster."""
        if clusters is None:
            return self
        splits = any(clusters.varies(factor.codes).any() for factor in self.absorbed)
        whole = self.dense() if splits else self
        return replace(
            whole,
            matrix=clusters.means(whole.matrix),
            groups=whole.groups.take(clusters.firsts()),
            further=tuple(factor.take(clusters.firsts()) for factor in whole.further),
            weights=None,
            sources={name: clusters.means(v) for name, v in self.sources.items()},
            factors={
                name: factor.take(clusters.firsts())
                for name, factor in self.factors.items()
                if not clusters.varies(factor.codes).any()
            },
        )
