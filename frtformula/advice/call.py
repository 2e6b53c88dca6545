"""The user's call, written out again with a change."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..assignment.base import Assignment
from ..assignment.choose import Request
from ..assignment.designs.panel import Panel
from ..errors import Advice, Code
from ..statistics.base import Statistic

_MODELS_AND_DESIGNS = re.compile(r"(?<![\w.'\"])([A-Z][A-Za-z]+)\(")


@dataclasses.dataclass(frozen=True)
class Call:
    """The `arguments` that decide the analysis, their `defaults`, and the caller's names."""

    arguments: Mapping[str, Any]
    defaults: Mapping[str, Any]
    scope: Mapping[str, Any]

    def text(self, changes: Mapping[str, Any]) -> str:
        """Write the call with some arguments changed."""
        arguments = {**self.arguments, "data": Code("data"), **changes}
        if isinstance(changes.get("assignment"), Panel):  # Its units are the clusters.
            arguments["clusters"] = None
        request = Request.of(arguments["assignment"])
        if "clusters" in changes and any(p._cluster_names() for p in request.named):
            # The new ones replace the assignment's own.
            arguments["assignment"] = request.with_clusters(changes["clusters"])
            arguments["clusters"] = None
        parts = [self._spell(arguments.pop(name), name) for name in ("formula", "data")]
        for name, value in arguments.items():
            if not _is_default(value, self.defaults[name]):
                parts.append(f"{name}={self._spell(value, name)}")
        return f"frt({', '.join(parts)})"

    def message(self, advice: Advice) -> str:
        """Give the advice in words, with the call to paste on a line of its own."""
        if not advice.changes:
            return advice.message
        call = self.text(advice.changes)
        ours = {kind.__name__ for kind in (*_below(Assignment), *_below(Statistic))}
        lacking = sorted(ours & {*_MODELS_AND_DESIGNS.findall(call)} - {*self.scope})
        lead = (
            f"Import {', '.join(lacking)} from frtformula, and try"
            if lacking
            else "Try"
        )
        return f"{advice.message} {lead}:\n{call}"

    def _spell(self, value: Any, role: str) -> str:
        if isinstance(value, Code):
            return value
        if isinstance(value, np.generic):
            return repr(value.item())
        if value is None or isinstance(value, str | int | float):
            return repr(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(self._spell(item, role) for item in value)}]"
        name = next(
            (k for k, v in self.scope.items() if v is value and k[0] != "_"), None
        )
        if isinstance(value, Assignment | Statistic) and dataclasses.is_dataclass(
            value
        ):
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
            if name is None or not any(
                isinstance(v, np.ndarray) for v in fields.values()
            ):
                shown = [
                    f"{f.name}={self._spell(fields[f.name], f.name)}"
                    for f in dataclasses.fields(value)
                    if not _is_default(fields[f.name], f.default)
                ]
                return f"{type(value).__name__}({', '.join(shown)})"
        if name is None and hasattr(value, "get_params"):
            return " ".join(repr(value).split())
        name = name or getattr(value, "__name__", "")
        return name if name.isidentifier() else f"your_{role}"


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (
        isinstance(value, int | float | str) and value == default
    )


def _below(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(k for child in children for k in _below(child))]
