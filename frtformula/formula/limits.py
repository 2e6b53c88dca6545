"""Limits on the size of a formula. They lie far above real use, and are checked first."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.parser.types import ASTNode, Token

from ..errors import FRTError
from ..linear.memory import require_room

MOST_TERMS, MOST_FACTORS, MOST_BASIS_COLUMNS = 10_000, 20, 500

# formulaic's time to code a crossing grows about sevenfold with each factor.
MOST_CODED_FACTORS = 10

# It expands (a + b + ...)**k by listing every sequence of k terms.
_MOST_SEQUENCES = 10**6


def too_many_terms(what: str) -> FRTError:
    """Refuse an interaction that is too large."""
    return FRTError(
        f"{what}. Keep the interactions of low order, as in (a + b + c)**2. To compare "
        "rows within the cells of many factors, number the cells in one column."
    )


def too_deep(text: str) -> FRTError:
    """Refuse code that Python cannot compile without running out of stack."""
    return FRTError(
        f"The term '{text[:60]}...' is nested too deeply. A term may chain about 200 "
        "operations, each + counting as one. Compute it as a column first, as in "
        "data[columns].sum(axis=1)."
    )


def require_few_terms(tree: ASTNode | Token) -> None:
    """Count the terms that each operator would give, before any is written out."""
    nodes = [tree]
    counts: dict[int, float] = {}
    for node in nodes:  # A loop, since a long sum is deeper than Python's stack.
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        own = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if len(own) == 2 else "+"
        if symbol in ("+", "-", "/", "in"):
            counts[id(node)] = sum(own) or 1
            continue
        if symbol in ("**", "^"):
            count = _power(int(own[0]), getattr(node.args[1], "token", ""))
        else:
            count = math.prod(own) + (sum(own) if symbol == "*" else 0)
        if count > MOST_TERMS:
            raise too_many_terms(
                f"The formula's {symbol} would make over {MOST_TERMS:,} terms, the limit"
            )
        counts[id(node)] = count


def _power(terms: int, exponent: str) -> float:
    order = int(exponent) if exponent.isdecimal() else 1
    if order > MOST_FACTORS or terms**order > _MOST_SEQUENCES:
        return math.inf
    return sum(math.comb(terms, k) for k in range(1, order + 1))


def with_few_columns(name: str, basis: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function such as ``bs`` check its number of columns before it builds them."""

    @functools.wraps(basis)
    def checked(values: Any, *arguments: Any, **options: Any) -> Any:
        sizes = [*arguments[:1], *map(options.get, ("df", "degree", "levels"))]
        sizes.append(np.size(options.get("knots", ())))
        width = max(size for size in sizes if isinstance(size, int | float | np.number))
        if width > MOST_BASIS_COLUMNS:
            raise FRTError(
                f"{name}() is asked for {width:,} columns, over the limit of "
                f"{MOST_BASIS_COLUMNS}. A spline such as bs(x, df=10) follows most curves."
            )
        require_room(len(values), int(width), f"{name}()")
        return basis(values, *arguments, **options)

    return checked
