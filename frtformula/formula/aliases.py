"""Neutral names for what formulaic sees, so that no label of the user's is special."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns


class Aliases:
    """Stands in for the user's names and levels while formulaic codes them.

    formulaic keeps columns in dicts by their names, and skips those that start with ``__``.
    """

    def __init__(self, factors: Sequence[str]) -> None:
        self.of = {text: f"<{j}>" for j, text in enumerate(factors)}
        self._texts = {alias: text for text, alias in self.of.items()}

    def restored(self, text: str) -> str:
        """Put the user's words back."""
        return re.sub(r"<[\d.]+>", lambda m: self._texts.get(m[0], m[0]), text)

    def hidden(self, alias: str, native: Any, is_factor: bool) -> Any:
        """Give a factor's value with an alias for each of its columns."""
        if not is_factor:
            return self._renamed(alias, native) if type(native) is dict else native
        native = native if isinstance(native, FactorValues) else TRANSFORMS["C"](native)
        if (encode := native.__formulaic_metadata__.encoder) is None:
            return native

        def encoder(values: Any, reduced_rank: bool, **options: Any) -> FactorValues:
            columns = as_columns(encode(values, reduced_rank=reduced_rank, **options))
            renamed = self._renamed(f"{alias[:-1]}.{reduced_rank:d}>", columns)
            return FactorValues(renamed, metadata=columns.__formulaic_metadata__)

        return FactorValues(native, encoder=encoder)

    def _renamed(self, alias: str, columns: Mapping[Any, Any]) -> dict[str, Any]:
        keys = [f"{alias[:-1]}.{k}>" for k in range(len(columns))]
        self._texts.update(zip(keys, map(str, columns), strict=True))
        return dict(zip(keys, columns.values(), strict=True))
