"""Evaluated factors, and the model matrices that formulaic makes of them."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.utils.cast import as_columns

from ..dtypes import as_categorical, as_days, normalise
from ..errors import FRTError
from ..linear.memory import require_room
from .aliases import Aliases
from .functions import SplineBasis
from .limits import MOST_CODED_FACTORS, too_many_terms
from .parse import lookup

# A term, by the text of its factors.
Product = tuple[str, ...]


@dataclass(frozen=True)
class Value:
    """A factor's value: numbers (a column per last axis), or levels.

    `native` is what formulaic is given: it may carry contrasts or column names.
    """

    native: Any
    numbers: np.ndarray | None = None
    levels: pd.Categorical | None = None
    names: tuple[str, ...] = ()  # Of the columns, if they come as a plain dict.

    @property
    def width(self) -> int:
        """The most columns that it can make."""
        if self.levels is not None:
            return len(self.levels.categories)
        assert self.numbers is not None
        return 1 if self.numbers.ndim == 1 else self.numbers.shape[1]

    @property
    def vector(self) -> np.ndarray | None:
        """The numbers, if they are a single column."""
        numbers = self.numbers
        return numbers if numbers is not None and numbers.ndim == 1 else None


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def read_value(text: str, raw: Any, rows: int) -> Value:
    """Classify what an expression gave."""
    if type(raw) is pd.Series and len(raw) == rows and _is_numpy_number(raw.dtype):
        numbers = raw.to_numpy(float)  # The usual case, and there may be thousands.
        return Value(numbers, numbers)
    if isinstance(raw, SplineBasis) and len(raw) > 1 and len(raw.matrix) == rows:
        return Value(dict(raw), raw.matrix, names=tuple(map(str, raw)))
    plain = getattr(raw, "__wrapped__", raw)
    if isinstance(plain, dict | pd.DataFrame) or np.ndim(plain) == 2:
        if isinstance(raw, pd.DataFrame):
            raw = dict(raw.items())
        parts = list(as_columns(raw).values())
        if all(len(part) == rows for part in parts):
            numbers = np.array(parts, float).T
            names = tuple(map(str, raw)) if type(raw) is dict else ()
            return Value(
                raw, numbers[:, 0] if len(parts) == 1 else numbers, names=names
            )
    if np.ndim(plain) != 1 or len(plain) != rows:
        raise FRTError(
            f"The term {text!r} does not have one value for each of the {rows:,} rows "
            "in use. Compute it as a column of the data first."
        )
    array = plain.array if isinstance(plain, pd.Series) else plain
    series = normalise(pd.Series(array, copy=False), text)
    kind = raw.__formulaic_metadata__.kind if isinstance(raw, FactorValues) else None
    if kind is Factor.Kind.CATEGORICAL:
        return Value(raw, levels=as_categorical(series))
    if series.dtype.kind in "mM":
        series = as_days(series)
    if series.dtype.kind in "biuf":
        numbers = series.to_numpy(float, na_value=np.nan)
        return Value(numbers, numbers)
    levels = as_categorical(series)
    return Value(pd.Series(levels), levels=levels)


@dataclass(frozen=True)
class Matrix:
    """Columns, with the name and the term of each. `spec` makes them again."""

    values: np.ndarray
    names: tuple[str, ...]
    terms: tuple[Product, ...]
    spec: ModelSpec | None


def _is_plain(values: Mapping[str, Value], term: Product) -> bool:
    """Tell whether a term needs no coding: numbers, or one factor's named columns."""
    first = values[term[0]]
    return all(values[f].vector is not None for f in term) or (
        len(term) == 1 and first.numbers is not None and bool(first.names)
    )


def _plain_matrix(
    terms: Sequence[Product], values: Mapping[str, Value], rows: int
) -> Matrix:
    """Multiply the numbers out, with no second copy."""
    matrix = np.empty((rows, sum(values[term[0]].width for term in terms)), order="F")
    names: list[str] = []
    owners: list[Product] = []
    for term in terms:
        first = values[term[0]]
        factors = (np.reshape(np.asarray(values[f].numbers), (rows, -1)) for f in term)
        matrix[:, len(names) : len(names) + first.width] = functools.reduce(
            np.multiply, factors
        )
        label = ":".join(term)
        names += (
            [f"{label}[{name}]" for name in first.names] if first.width > 1 else [label]
        )
        owners += [term] * first.width
    return Matrix(matrix, _distinct(names), tuple(owners), None)


def require_codable(terms: Sequence[Product], values: Mapping[str, Value]) -> None:
    """Refuse a crossing of more factors than can be written as dummies."""
    counts = (sum(values[f].levels is not None for f in term) for term in terms)
    if (most := max(counts, default=0)) > MOST_CODED_FACTORS:
        raise too_many_terms(
            f"A term crosses {most} factors, over the limit of {MOST_CODED_FACTORS}"
        )


def materialise(
    terms: Sequence[Product],
    values: Mapping[str, Value],
    rows: int,
    spec: ModelSpec | None = None,
) -> Matrix:
    """Code the terms as they are coded beside an intercept, and leave that out."""
    widths = {term: math.prod(values[f].width for f in term) for term in terms}
    if spec is None and terms:
        require_codable(terms, values)
        widest = ":".join(max(terms, key=widths.__getitem__))
        require_room(rows, sum(widths.values()), f"{widest!r} and the other terms")
    if all(map(functools.partial(_is_plain, values), terms)):
        return _plain_matrix(terms, values, rows)
    aliases = Aliases(list(dict.fromkeys(f for term in terms for f in term)))
    if spec is None:
        lookups = [Term(lookup(aliases.of[f]) for f in term) for term in terms]
        intercept = Term([Factor("1", eval_method="literal")])
        formula = Formula.from_spec([intercept, *lookups], ordering="none")
        spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
    context = {
        alias: aliases.hidden(alias, values[f].native, values[f].levels is not None)
        for f, alias in aliases.of.items()
    }
    try:
        built = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
    except (FormulaicError, ValueError) as error:
        raise FRTError(
            f"The terms {' + '.join(map(':'.join, terms))} could not be coded: "
            f"{aliases.restored(str(error))} Check their levels and contrasts."
        ) from error
    structure = list(built.model_spec.structure)[1:]
    return Matrix(
        np.asarray(built, dtype=float)[:, 1:],
        _distinct(
            aliases.restored(name) for part in structure for name in part.columns
        ),
        tuple(
            t for t, part in zip(terms, structure, strict=True) for _ in part.columns
        ),
        built.model_spec,
    )


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    """Pad names that repeat, as those of the levels 1 and "1" would."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name += " "
        seen[name] = None
    return tuple(seen)
