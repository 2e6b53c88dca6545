"""The rows that a test uses, and the terms computed on them."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import counted
from ..dtypes import as_categorical, in_zone, normalise
from ..errors import Advice, FRTError
from ..formula.derived import Derived
from ..formula.expression import Expression
from ..formula.limits import MOST_CODED_FACTORS
from ..formula.links import Links, find_links
from ..formula.matrix import (
    Matrix,
    Product,
    Value,
    materialise,
    read_value,
    require_codable,
)
from ..formula.parse import Factor, FormulaPart, lookup
from ..formula.variable import Variable
from ..formula.written import spell_code, spell_name
from ..linear.covariates import Covariates, is_worth_absorbing
from ..linear.groups import Groups
from ..notes import Note
from .block import OutcomeBlock
from .codes import check_identifier
from .dataset import Dataset
from .labels import check_factor, check_labelled_numbers

# A factor with more levels than this is absorbed rather than written as dummies.
_ABSORB = 12


class TermTable:
    """Collects every formula's expressions, then evaluates them on common rows."""

    def __init__(
        self, dataset: Dataset, warnings: list[Advice], absorbs: bool = True
    ) -> None:
        self.dataset, self._absorbs = dataset, absorbs
        self.expressions: dict[str, Expression] = {}
        self.columns: dict[str, pd.Series] = {}
        self.rows, self.block = 0, OutcomeBlock(dataset)
        self.never: dict[str, pd.Series] = {}  # Dates that are infinite where missing.
        self._zoned: dict[str, pd.Series] = {}
        self.dates: set[str] = set()  # Those that may hold a code for never.
        self._groups: dict[tuple[str, ...], Groups] = {}
        self.notes: list[Note] = []
        self.warnings = warnings
        self._values: dict[str, Value] = {}
        self._spellings: dict[tuple[object, ...], str] = {}
        self._checked: set[str] = set()
        self._links: dict[str, Links | None] = {}

    def add(self, factor: Factor | str) -> str:
        """Register a factor, or a column by its name; return its first spelling."""
        factor = lookup(factor) if isinstance(factor, str) else factor
        is_code = factor.eval_method is Factor.EvalMethod.PYTHON
        expression = Expression(factor.expr, is_code, self.dataset)
        meaning = expression.meaning
        if meaning not in self._spellings:
            # A column may be named like code: `log(x)` is not log(x).
            text = f"{factor.expr} " if factor.expr in self.expressions else factor.expr
            self._spellings[meaning], self.expressions[text] = text, expression
        return self._spellings[meaning]

    def add_terms(
        self, part: FormulaPart, dot: Sequence[str] | None = None
    ) -> list[Product]:
        """Register the terms of one part of a formula."""
        terms = (tuple(map(self.add, term)) for term in part.terms(dot))
        return list(dict.fromkeys(terms))

    def variables(self, terms: Sequence[Product]) -> list[str]:
        """List the columns that some terms read."""
        names = (v for t in terms for f in t for v in self.expressions[f].variables)
        return list(dict.fromkeys(names))

    def again(self) -> TermTable:
        """Give a table of the same expressions, to be cut to other rows."""
        other = TermTable(self.dataset, [])
        other.expressions, other._spellings = self.expressions, self._spellings
        other.never, other._zoned = self.never, self._zoned
        return other

    def read_together(self, outcomes: Sequence[str], others: Collection[str]) -> None:
        """Make a block of the outcomes that are columns, if no term nor `others` has them."""
        own = {text for text in outcomes if self.expressions[text].code is None}
        rest = tuple(text for text in self.expressions if text not in own)
        taken = {*self.variables([rest]), *others}
        names = [t for t in outcomes if t in own and t == self.expressions[t].text]
        self.block = OutcomeBlock(self.dataset, [n for n in names if n not in taken])

    def where_observed(self, text: str) -> tuple[TermTable, np.ndarray | None]:
        """Give a table of one expression on the rows in use that have it, and mark those."""
        expression = self.expressions[text]
        columns = {name: self.columns[name] for name in expression.variables}
        gaps = [own.isna().to_numpy() for own in columns.values() if own.hasnans]
        if not gaps or expression.fills_gaps:
            return self, None
        observed = ~np.any(gaps, axis=0)
        if observed.sum() < 3:
            raise FRTError(
                f"The outcome {text!r} is missing in all but {counted(observed.sum(), 'row')}. "
                "Leave it out of the formula."
            )
        other = TermTable(self.dataset, self.warnings)
        other.expressions, other.notes = {text: expression}, self.notes
        other.rows = int(observed.sum())
        for name, column in columns.items():
            other.columns[name] = normalise(pd.Series(column.array[observed]), name)
        return other, observed

    def whole(self, name: str) -> pd.Series:
        """Read a column on all of the user's rows."""
        if name in self.never:
            return self.never[name]
        return self._zoned[name] if name in self._zoned else self.dataset.column(name)

    def share_time_zones(self) -> None:
        """Give dates without a time zone that of the dates which a term sets them against."""
        for expression in self.expressions.values():
            if len(expression.variables) < 2:
                continue
            columns = {name: self.whole(name) for name in expression.variables}
            zones = {n: c.dt.tz for n, c in columns.items() if c.dtype.kind == "M"}
            if zone := next(filter(None, zones.values()), None):
                for name in (name for name in zones if zones[name] is None):
                    self._zoned[name] = in_zone(columns[name], zone)

    def codes(self, name: str) -> np.ndarray:
        """Code the distinct values of a column, on the rows in use."""
        return pd.factorize(self.columns[name])[0]

    def use_rows(self, kept: np.ndarray, others: Sequence[str]) -> None:
        """Cut every expression's columns, and some `others`, to the rows in use."""
        self.rows = int(kept.sum())
        self.block.use_rows(kept)
        for name in dict.fromkeys(
            [*self.variables([tuple(self.expressions)]), *others]
        ):
            if name in self.block.places:
                continue
            column = self.whole(name)
            if self.rows < len(kept):
                column = normalise(pd.Series(column.array[kept]), name)
            self.columns[name] = column

    def query(self, advice: Advice | None) -> None:
        """Keep a doubt about the data, if there is one."""
        if advice is not None and advice not in self.warnings:
            self.warnings.append(advice)

    def precision(self, terms: Sequence[Product]) -> float:
        """Find the relative rounding error of the columns behind some terms."""
        names = (
            name for name in self.variables(terms) if name not in self.block.places
        )
        columns = [self.columns[name] for name in names]
        short = [c for c in columns if c.dtype.kind == "f" and c.dtype.itemsize < 8]
        return 2.0**-23 if any((c != c.round()).any() for c in short) else 2.0**-52

    def value(self, text: str) -> Value:
        """Evaluate a factor, refusing what is not finite."""
        if text not in self._values:
            raw = self.expressions[text].evaluate(self.columns)
            value = self._values[text] = read_value(text, raw, self.rows)
            if value.numbers is not None and text not in self.never:
                _require_finite(text, value.numbers)
            elif value.levels is not None and (value.levels.codes < 0).any():
                _require_finite(text, np.where(value.levels.codes < 0, np.nan, 0))
        return self._values[text]

    def factor(self, text: str) -> Value:
        """Evaluate a factor of the right-hand side, where text makes dummies."""
        value, expression = self.value(text), self.expressions[text]
        if value.levels is not None and text not in self._checked:
            self._checked.add(text)
            declared = expression.code is not None or isinstance(
                self.columns[expression.text].dtype, pd.CategoricalDtype
            )
            self.query(check_factor(text, value.levels.categories, self.rows, declared))
            if declared and expression.code is None:
                self.query(check_labelled_numbers(text, value.levels.categories))
            elif expression.is_factor_call:
                name = expression.variables[0]
                self.query(check_identifier(name, self.columns[name]))
        return value

    def links(self, text: str) -> Links | None:
        """Find how a factor links each row to others, if it does."""
        if text not in self._links:
            # What it learns from the data, it must learn from all of them.
            self.value(text)
            self._links[text] = find_links(self.expressions[text], self.columns)
        return self._links[text]

    def matrix(self, terms: Sequence[Product]) -> Matrix:
        """Build the columns of some terms."""
        values = {text: self.factor(text) for term in terms for text in term}
        with np.errstate(over="ignore"):
            matrix = materialise(terms, values, self.rows)
        for j, term in enumerate(matrix.terms):
            if len(term) > 1:
                _require_finite(matrix.names[j], matrix.values[:, j])
        return matrix

    def covariates(
        self, terms: Sequence[Product], assigned: Collection[str] = ()
    ) -> tuple[Covariates, Matrix]:
        """Build covariates, absorbing the large factors that stand alone."""
        if len(terms) > 2**MOST_CODED_FACTORS:  # Too many to try absorbing each first.
            require_codable(terms, {f: self.factor(f) for term in terms for f in term})
        absorbed = self._absorbed(terms, assigned) if self._absorbs else {}
        spanned = {text for term in absorbed if len(term) > 1 for text in term}
        left = [
            t
            for t in terms
            if t not in absorbed and not (len(t) == 1 and t[0] in spanned)
        ]
        matrix = self.matrix(left)
        groups, *further = absorbed.values() or [Groups.single(self.rows)]
        covariates = Covariates(
            matrix.values,
            matrix.names,
            tuple(map(self.spell_term, matrix.terms)),
            groups,
            self.precision(terms),
            sources=self._sources(matrix, assigned),
            factors=self._factors(terms),
            further=tuple(further),
            order=tuple(map(self.spell_term, terms)),
        )
        return covariates, matrix

    def _absorbed(
        self, terms: Sequence[Product], assigned: Collection[str]
    ) -> dict[Product, Groups]:
        """Choose the factors, and the crossings of factors, to absorb: largest first."""
        pure = [
            t for t in terms if all(self.factor(text).levels is not None for text in t)
        ]
        # The coding of a factor's product with a number depends on the other terms.
        tied = {text for term in terms if term not in pure for text in term}
        found = {}
        for term in pure:
            if not tied & {*term} and not {*self.variables([term])} & {*assigned}:
                levels = [self.factor(text).levels for text in term]
                parts = [
                    Groups("", f.codes.astype(np.intp), f.categories)
                    for f in levels
                    if f is not None
                ]
                found[term] = replace(
                    functools.reduce(Groups.crossed, parts), name=self.spell_term(term)
                )
        crossed = {text for term in pure if len(term) > 1 for text in term}
        # A crossing is absorbed only with all that it shares factors with.
        large = any(len(t) > 1 and is_worth_absorbing(g) for t, g in found.items())
        if not large or any(len(term) > 1 and term not in found for term in pure):
            found = {t: g for t, g in found.items() if not crossed & {*t}}
        chosen: dict[Product, Groups] = {}
        for term, groups in sorted(found.items(), key=lambda item: -item[1].count):
            if len(term) == 1 and term[0] in crossed:
                continue
            if len(term) > 1 or (
                groups.count > _ABSORB and (not chosen or is_worth_absorbing(groups))
            ):
                chosen[term] = groups
        return chosen

    def _factors(self, terms: Sequence[Product]) -> dict[str, Groups]:
        """List the columns that some terms take as factors."""
        factors = {}
        for text in dict.fromkeys(text for term in terms for text in term):
            expression, levels = self.expressions[text], self.value(text).levels
            if levels is not None and (
                expression.code is None or expression.is_factor_call
            ):
                name = expression.variables[0]
                factors[name] = Groups(name, levels.codes, levels.categories)
        return factors

    def _sources(
        self, matrix: Matrix, assigned: Collection[str]
    ) -> dict[str, np.ndarray]:
        """List the numbers in which a model might be curved, one for each variable."""
        sources, covered = {}, set(assigned)
        mains = [(j, term[0]) for j, term in enumerate(matrix.terms) if len(term) == 1]
        for j, text in sorted(
            mains, key=lambda m: self.expressions[m[1]].code is not None
        ):
            value, names = self.value(text), set(self.expressions[text].variables)
            if value.numbers is None or names <= covered or names & set(assigned):
                continue
            covered |= names
            if value.vector is not None:
                sources[self.spell(text)] = matrix.values[:, j]
                continue
            for name in self.expressions[text].variables:
                if self.columns[name].dtype.kind in "iuf":
                    sources[spell_name(name)] = self.columns[name].to_numpy(
                        float, copy=True
                    )
        return sources

    def spell(self, text: str) -> str:
        """Write a factor so that it can be pasted into a formula."""
        if (expression := self.expressions.get(text)) is None:
            return spell_name(text)
        return (spell_name if expression.code is None else spell_code)(expression.text)

    def spell_term(self, term: Product) -> str:
        """Do the same for a product of factors."""
        return ":".join(map(self.spell, term))

    def derived(
        self,
        matrix: Matrix,
        terms: Sequence[Product],
        keep: Sequence[int],
        variables: Sequence[Variable],
    ) -> Derived:
        """Record how the columns `keep` of `matrix` follow from the treatments."""
        expressions = {text: self.expressions[text] for term in terms for text in term}
        columns = {name: self.columns[name].copy() for name in self.variables(terms)}
        recipe = Derived(terms, expressions, variables, columns, matrix.spec, keep)
        recipe = recipe.probed(matrix.values[:, keep])
        is_linked = not recipe.rowwise and any(map(self.links, expressions))
        return replace(recipe, links_rows=is_linked)

    def groups(self, names: tuple[str, ...]) -> Groups:
        """Partition the rows by the combinations of some columns."""
        if names not in self._groups:
            parts = []
            for name in names:
                self.query(check_identifier(name, self.columns[name]))
                factor = as_categorical(self.columns[name])
                parts.append(
                    Groups(name, factor.codes.astype(np.intp), factor.categories)
                )
            self._groups[names] = functools.reduce(Groups.crossed, parts)
        return self._groups[names]


def _require_finite(text: str, numbers: np.ndarray) -> None:
    largest = np.maximum(numbers.max(axis=0), -numbers.min(axis=0))
    if np.isfinite(largest).all():
        if np.any((largest > 1e100) | ((largest < 1e-100) & (largest > 0))):
            raise FRTError(
                f"{text!r} has values of size {np.max(largest):.1e}, whose squares are "
                "beyond floating point. Rescale it, or set codes for missing to NaN."
            )
        return
    infinite = bool(np.isinf(numbers).any())
    bad = (np.isinf if infinite else np.isnan)(numbers.reshape(len(numbers), -1))
    cure = (
        "The log needs positive values: use log1p(), or leave those rows out."
        if "log" in text and "(" in text
        else "Compute it as a column, and set those values to NaN to drop their rows."
    )
    if "@" in text:  # As a column, an exposure would no longer be rebuilt.
        cure = "Give rows without ties a value, as in I((A @ w / degree).fillna(0))."
    raise FRTError(
        f"{text!r} is {'infinite' if infinite else 'undefined (NaN)'} in "
        f"{counted(int(bad.any(axis=1).sum()), 'row')}. {cure}"
    )
