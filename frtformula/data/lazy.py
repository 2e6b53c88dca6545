"""A polars LazyFrame or a DuckDB relation, of which only the columns in use are collected."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import FRTError
from .dataset import Collected, Dataset
from .frame import Needs
from .roles import Roles
from .term_table import TermTable

_LIBRARIES = ("polars", "duckdb", "_duckdb")


def is_lazy(data: Any) -> bool:
    """Tell a query from a table, without importing its library."""
    kind = type(data)
    is_query = kind.__name__ in ("LazyFrame", "DuckDBPyRelation")
    return is_query and kind.__module__.partition(".")[0] in _LIBRARIES


def collect(
    query: Any,
    formula: str,
    needs: Needs,
    more: Sequence[str],
    scope: Mapping[str, Any],
) -> Collected:
    """Run a query once, for the columns of a formula and its `needs`, and some `more`.

    Once is essential, since a join may give its rows in another order each time.
    """
    import narwhals as nw

    frame = nw.from_native(query)
    empty = Dataset(frame.head(0).collect().to_native(), scope)
    used = {*_columns_in_use(empty, formula, needs), *more}
    if unknown := sorted(name for name in used if not empty.has(name)):
        raise FRTError(empty.unknown(unknown[0]))
    names = [name for name in empty.names if name in used]
    table = frame.select(nw.col(*names)).collect().to_native()
    return Collected(table, len(empty.names) - len(names))


def _columns_in_use(empty: Dataset, formula: str, needs: Needs) -> list[str]:
    roles = Roles(formula, needs, table := TermTable(empty, []))
    return [*table.variables([tuple(table.expressions)]), *roles.design_columns]
