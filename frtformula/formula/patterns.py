"""Many outcomes, named by a pattern."""

import ast
import re
from collections.abc import Collection

from formulaic.parser.types import Factor

from ..arguments import listed
from ..errors import FRTError
from .expression import Namespace
from .parse import lookup

_SELECTOR = re.compile(r"(starts_with|ends_with|contains|matches)\((.*)\)", re.DOTALL)
_PATTERNS = {"starts_with": "^{}", "ends_with": "{}$", "contains": "{}"}


def is_pattern(factor: Factor) -> bool:
    """Tell whether a factor could stand for many columns."""
    return factor.expr == "." or bool(_SELECTOR.fullmatch(factor.expr))


def select(
    factor: Factor, namespace: Namespace, taken: Collection[str]
) -> list[Factor]:
    """Expand ``.`` or ``starts_with("m_")`` to the columns that have no other role."""
    free = (name for name in namespace.names if name not in taken)
    match = _SELECTOR.fullmatch(factor.expr)
    if factor.expr == "." and "." not in namespace.names:
        names = [name for name in free if namespace.is_numeric(name)]
    elif (
        match
        and factor.expr not in namespace.names
        and not callable(namespace.scope.get(match[1]))
    ):
        try:
            text = ast.literal_eval(match[2])
            pattern = re.compile(
                _PATTERNS[match[1]].format(re.escape(text))
                if match[1] in _PATTERNS
                else text
            )
        except (ValueError, SyntaxError, TypeError, re.error) as error:
            raise FRTError(
                f"{factor.expr} needs one quoted pattern, as in starts_with('m_') or "
                f"matches('^m[0-9]+$') ({error})."
            ) from error
        names = [name for name in free if pattern.search(name)]
    else:
        return [factor]
    if not names:
        raise FRTError(
            f"{factor.expr} finds no column that is free to be an outcome. The columns "
            f"are {listed(namespace.names, 12)}."
        )
    return [lookup(name) for name in names]
