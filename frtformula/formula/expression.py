"""One factor of a formula, such as ``log(x + 1)``: its variables and its value."""

import ast
import builtins
import functools
import re
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.utils.stateful_transforms import stateful_eval

from ..dtypes import as_categorical, as_days
from ..errors import FRTError
from .dates import like_columns, needs_real_dates
from .functions import FUNCTIONS
from .limits import too_deep

_PIECES = re.compile(
    r"""Q\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)
    | `(?P<ticked>[^`]*)`
    | '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*"
    | (?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<use>\s*\(|\s*=(?!=))?
    | (?<=\bknots=)\[(?P<knots>-?\d+(?:\.\d+)?(?:,\s*-?\d+(?:\.\d+)?){3,})\]
    | (?P<caret>\^)""",
    re.VERBOSE,
)
_SYNTAX = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_FILLS_GAPS = re.compile(r"\b(fillna|isna|isnan|isnull|notna|notnull|nan_to_num)\b")
_ESCAPE = re.compile(r"\\U([0-9a-f]{8})")
_FACTORS = ("C", "factor", "as_factor")
_AS_FACTOR = re.compile(
    r"(C|factor|as_factor|relevel)\(_column0[,)]|relevel\(\w+\(_column0\)|i\(_column0(\)|, ref)"
)


class Namespace(Protocol):
    """The columns that a formula may name, and behind them the caller's `scope`."""

    names: list[str]
    scope: Mapping[str, Any]

    def has(self, name: str) -> bool: ...

    def column(self, name: str) -> pd.Series: ...

    def is_numeric(self, name: str) -> bool: ...

    def unknown(self, name: str) -> str: ...


class _SumsOfComparisons(ast.NodeTransformer):
    """Make ``(a > 0) + (b > 0)`` count, as in R. NumPy would take it for `or`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and isinstance(
            node.left, ast.Compare
        ):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))
        return node


class Expression:
    """A column's name, or Python code over columns.

    Columns get aliases in the code, so that any name works: one with a dot, a
    keyword, or `C` beside the function `C`. Transforms that learn from the data
    (`center`, `bs`) keep what they learnt on the first call.
    """

    def __init__(self, text: str, is_code: bool, namespace: Namespace) -> None:
        self.text = text
        self.variables: list[str] = []
        self.code: str | None = None
        self.state: dict[str, Any] = {}
        self._objects: dict[str, Any] = {}
        self._knots: dict[str, list[float]] = {}
        if not is_code:
            self._alias(text, namespace)
            return
        try:
            self._compile(namespace)
        except (RecursionError, MemoryError):  # Python's parser gives either.
            raise too_deep(text) from None

    @property
    def fills_gaps(self) -> bool:
        """Whether it deals with missing values itself."""
        return bool(_FILLS_GAPS.search(self.code or ""))

    @property
    def meaning(self) -> tuple[Any, ...]:
        """What two spellings of one factor have in common."""
        return self.code, *self.variables, *map(tuple, self._knots.values())

    @property
    def is_factor_call(self) -> bool:
        """Whether this is ``C(column)``, which asks for a factor in so many words."""
        match = _AS_FACTOR.match(self.code or "")
        return bool(match) and match[0].partition("(")[0] not in self._objects  # type: ignore[index]

    @property
    def is_plain(self) -> bool:
        """Whether it is a column, a factor, or arithmetic that keeps to each row."""
        if self.code is None or self.is_factor_call:
            return True
        return self._is_arithmetic and not re.search(r"[@\[]|\.[^\W\d]", self.code)

    @property
    def pair_function(self) -> str | None:
        """Give "Surv" or "ratio", if this calls ours and not one of the user's."""
        name = (self.code or "").partition("(")[0]
        if name not in ("Surv", "ratio") or name in self._objects:
            return None
        return (
            name
            if isinstance(ast.parse(self.code or "", mode="eval").body, ast.Call)
            else None
        )

    @property
    def marks_events(self) -> bool:
        """Whether it compares, or makes indicators, so that an infinite date does no harm."""
        return bool(re.search(r"[<>=]=|[<>]|^(i|C|factor)\(", self.code or ""))

    def sets_against(self, name: str, other: str) -> bool:
        """Tell whether `name` is used only to be compared with `other`, or taken from it."""
        own, others = (f"_column{self.variables.index(n)}" for n in (name, other))

        def names(node: ast.AST) -> list[str]:
            return [n.id for n in ast.walk(node) if isinstance(n, ast.Name)]

        tree = ast.parse(self.code or "", mode="eval")
        for node in ast.walk(tree):
            is_difference = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
            if is_difference or isinstance(node, ast.Compare):
                sides = [
                    {own, others} & {*names(n)} for n in ast.iter_child_nodes(node)
                ]
                if {own} in sides and {others} in sides:
                    return names(tree).count(own) == 1
        return False

    def outside_levels(self, columns: Mapping[str, pd.Series]) -> np.ndarray | None:
        """Mark the rows that ``C(x, levels=...)`` has no level for, if this is such."""
        call = ast.parse(self.code or "0", mode="eval").body
        if not isinstance(call, ast.Call) or ast.unparse(call.func) not in _FACTORS:
            return None
        for keyword in call.keywords:
            if keyword.arg == "levels" and call.args:
                pair = f"({ast.unparse(call.args[0])}, {ast.unparse(keyword.value)})"
                values, levels = self._run(pair, columns, {})
                if levels is not None:
                    values = pd.Series(values)
                    return (values.notna() & ~values.isin(list(levels))).to_numpy()
        return None

    def _alias(self, name: str, namespace: Namespace) -> str:
        namespace.is_numeric(name)  # An unknown or unreadable column is refused here.
        if name not in self.variables:
            self.variables.append(name)
        return f"_column{self.variables.index(name)}"

    def _rewrite(self, namespace: Namespace, piece: re.Match[str]) -> str:
        if piece["caret"]:
            return "**"
        if piece["knots"]:  # In the code, they would cost more to parse than to use.
            alias = f"_knots{len(self._knots)}"
            self._knots[alias] = [
                float(k) if "." in k else int(k) for k in piece["knots"].split(",")
            ]
            return alias
        if (name := piece["ticked"] or piece["quoted"]) is not None:
            if "\\U" in name and not namespace.has(name):  # As `spell_name` escapes it.
                name = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), name)
            return f" {self._alias(name, namespace)} "
        name, use = piece["name"], piece["use"] or ""
        if name is None or name in _SYNTAX or use.endswith("="):
            return piece[0]
        if name == "as.factor":
            return "as_factor" + use
        parts = name.split(".")
        for length in range(len(parts) - bool(use), 0, -1):
            if namespace.has(head := ".".join(parts[:length])):
                return self._alias(head, namespace) + piece[0][len(head) :]
        return piece[0]

    def _compile(self, namespace: Namespace) -> None:
        code = _PIECES.sub(functools.partial(self._rewrite, namespace), self.text)
        try:
            tree = _SumsOfComparisons().visit(ast.parse(code.strip(), mode="eval"))
        except SyntaxError as error:
            if error.msg.startswith("too many nested"):
                raise too_deep(self.text) from None
            raise FRTError(
                f"The term {self.text!r} is not valid Python ({error.msg}). Check "
                "its spelling, and put odd column names in `backticks`."
            ) from error
        self.code = ast.unparse(tree)
        nodes = list(ast.walk(tree))
        called = {n.func for n in nodes if isinstance(n, ast.Call)}
        names = [n for n in nodes if isinstance(n, ast.Name)]
        local = {n.id for n in names if isinstance(n.ctx, ast.Store)}
        local |= {n.arg for n in nodes if isinstance(n, ast.arg)}
        for node in names:
            if node.id.startswith("_column") or node.id in {*local, *self._knots}:
                continue
            value = namespace.scope.get(node.id)
            if node.id in namespace.scope and (node not in called or callable(value)):
                is_array = isinstance(
                    value, np.ndarray | pd.Series | pd.DataFrame | list | dict
                )
                self._objects[node.id] = value.copy() if is_array else value  # type: ignore[union-attr]
            elif (
                node.id not in FUNCTIONS
                or (node.id in ("i", "c", "ratio") and node not in called)
            ) and not hasattr(builtins, node.id):
                raise FRTError(
                    f"The function {node.id!r} in {self.text!r} is not defined. Import "
                    "it, or use NumPy's as np.<name>."
                    if node in called
                    else namespace.unknown(node.id)
                )
        self._is_arithmetic = "I" not in self._objects and all(
            isinstance(n, ast.Name) and n.id == "I" for n in called
        )
        self._multiplies = any(isinstance(n, ast.Mult | ast.Pow) for n in nodes)
        self._is_logical = any(
            isinstance(n, ast.BitAnd | ast.BitOr | ast.Invert | ast.Subscript)
            for n in nodes
        )

    @functools.cached_property
    def _counts_days(self) -> bool:
        return not needs_real_dates(self.code or "", self._objects)

    def _argument(self, alias: str, column: pd.Series) -> pd.Series:
        kind = column.dtype.kind
        is_long = kind in "iu" and column.max() > 2**53
        if self.is_factor_call and len(self.variables) == 1:
            return pd.Series(as_categorical(column))
        if (self.code or "").startswith(f"i({alias},") and (kind == "M" or is_long):
            return column  # Its values are the names of the indicators.
        if kind in "mM" and self._counts_days:
            return as_days(column)
        if is_long and not self._multiplies:
            return column.copy()  # Floating point would round an identifier.
        if kind == "f" or (kind in "biu" and not self._is_logical):
            return column.astype(float)  # Integers would overflow in I(age**2).
        return column.astype(np.int64) if kind in "iu" else column.copy()

    def evaluate(self, columns: Mapping[str, pd.Series]) -> Any:
        """Compute the value on `columns`, which are left as they are."""
        if self.code is None:
            return columns[self.text]
        return self._run(self.code, columns, self.state)

    def _run(
        self, code: str, columns: Mapping[str, pd.Series], state: dict[str, Any]
    ) -> Any:
        names = FUNCTIONS | self._objects | {k: [*v] for k, v in self._knots.items()}
        if dates := [
            columns[v] for v in self.variables if columns[v].dtype.kind in "mM"
        ]:
            names |= like_columns(self._objects, dates, self._counts_days)
        for j, name in enumerate(self.variables):
            alias = f"_column{j}"
            names[alias] = self._argument(alias, columns[name]).copy()
        try:
            with np.errstate(all="ignore"):
                if self._is_arithmetic:  # Nothing has a state to keep.
                    return eval(code, {}, names)
                return stateful_eval(code, names, None, state, _spec())
        except FRTError:
            raise
        except RecursionError:
            raise too_deep(self.text) from None
        except Exception as error:
            hint = "Check the term, or compute it as a column first."
            if "@" in code and self.variables:
                rows = len(columns[self.variables[0]])
                hint = (
                    f"The matrix needs a row and a column for each of the {rows:,} rows in "
                    "use. If some lack an outcome, pass missing='per-outcome', which "
                    "still counts their treatment. Fill in any missing covariates."
                )
            elif text := [v for v in self.variables if columns[v].dtype == object]:
                hint = f"{text[0]!r} holds text; pandas.to_numeric makes numbers of it."
            raise FRTError(
                f"The term {self.text!r} could not be computed "
                f"({type(error).__name__}: {error}). {hint}"
            ) from error


@functools.cache
def _spec() -> ModelSpec:
    return ModelSpec(formula=[], output="numpy")
