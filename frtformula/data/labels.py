"""Factors and arms whose labels were probably not meant as they read."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import counted, listed
from ..errors import Advice, DataWarning, FRTError
from ..formula.written import spell_name

_NUMERAL = re.compile(
    r"[-+−(]?[$€£¥]?-?[\d.,' \u00a0\u202f]*\d\.?([eE][-+]?\d+)? ?[%€)]?"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?|\d\d?[/.]\d\d?[/.]\d{4}")
_IDENTIFIER = re.compile(
    r"(.*[_.])?((site|village|vill|state|county|district|region|firm|store|clinic|hospital|"
    r"cent(er|re)|household|block|pair|strat(um|a)|cluster|country|city|unit|person|user|"
    r"market|branch|team|classroom|facility|patient|subject|participant|customer|province|"
    r"municipality|community)"
    # Bare, "school" may be years of schooling, and "class" a rank.
    r"[_.]?(id|code|num|no|fips?)?|(school|class)[_.]?(id[\dk]?|code|num|no)|[spu]?id|fips?|"
    r"zip(code)?)",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"(.*[_.])?(year|yr|quarter|qtr|month|week|day|date|hour|minute|slot|time|timestamp|"
    r"period|wave|round|t)([_.]?(num|no|id))?",
    re.IGNORECASE,
)

_AFTER = re.compile(r"(.*[_.])?(post|after)([_.\d].*)?", re.IGNORECASE)

# Up to this many levels, numerals may well be the names of categories.
_FEW = 12


def _is_number(text: str) -> bool:
    try:
        return float(text) == float(text)
    except ValueError:
        return False


def numbers_as_text(name: str, levels: Sequence[Any]) -> str | None:
    """Explain that the levels are mostly numbers or dates, if they are."""
    texts = [str(level).strip() for level in levels]
    if len(texts) > _FEW and 2 * sum(bool(_DATE.fullmatch(t)) for t in texts) > len(
        texts
    ):
        return (
            f"{name!r} holds dates as text, such as {texts[0]!r}. Convert it with "
            "pandas.to_datetime."
        )
    if 2 * sum(bool(_NUMERAL.fullmatch(text)) for text in texts) <= len(texts):
        return None
    odd = [str(level) for level in levels if not _is_number(str(level))]
    cause = f", among them {listed(odd, 3)}" if odd else ""
    return (
        f"{name!r} holds numbers as text{cause}. Convert it: pandas.to_numeric(..., "
        "errors='coerce') makes missing values of codes; read_csv takes na_values=, "
        "decimal= and thousands=."
    )


def check_factor(
    name: str, levels: Sequence[Any], rows: int, declared: bool
) -> Advice | None:
    """Refuse or query a factor. `declared` means a category dtype, or ``C()``."""
    count = len(levels)
    if not declared and count > 2 and (message := numbers_as_text(name, levels)):
        message += f" If it is a factor of {count} levels, write C({name})."
        if count > _FEW:
            raise FRTError(message)
        return Advice(message, category=DataWarning)
    if count > _FEW and count > 0.9 * rows:
        raise FRTError(
            f"{name!r} has {count:,} levels in {rows:,} rows, so it looks like an ID: "
            "as a factor it would leave nothing to compare. Leave it out."
        )
    return None


def check_labelled_numbers(name: str, levels: Sequence[Any]) -> Advice | None:
    """Query a category whose levels are numbers, but for a few labels."""
    words = [level for level in levels if not _is_number(str(level))]
    if len(levels) <= _FEW or not 0 < 4 * len(words) <= len(levels):
        return None
    return Advice(
        f"{name!r} is a category of {len(levels)} levels, which are numbers but for "
        f"{listed(words, 3)}, and it is used as a factor. pandas.read_stata makes one of "
        "a number with value labels: pass convert_categoricals=False, and set any codes "
        f"for missing to NaN. If a factor is meant, write C({spell_name(name)}).",
        category=DataWarning,
    )


def check_arms(name: str, levels: Sequence[Any], counts: np.ndarray) -> Advice | None:
    """Query arms whose labels differ only by case or spaces, or by a slip."""
    plain = (unicodedata.normalize("NFKC", str(level)) for level in levels)
    texts = ["".join(text.split()).casefold() for text in plain]
    for j, text in enumerate(texts):
        if (first := texts.index(text)) < j:
            return Advice(
                f"The treatment {name!r} has arms {levels[first]!r} and {levels[j]!r}, "
                "which differ only by case, spaces or the letters' width, and they are tested "
                "as different arms. If one is misspelt, merge them with "
                ".str.normalize('NFKC').str.strip().str.lower().",
                category=DataWarning,
            )
    for j in np.flatnonzero(counts <= np.maximum(counts.max() // 100, 1))[:50]:
        # Labels that differ in their digits, such as doses, are meant to differ.
        digits = re.sub(r"\D", "", texts[j])
        common = [
            text
            for text, count in zip(texts, counts, strict=True)
            if count >= 4 * counts[j] and re.sub(r"\D", "", text) == digits
        ]
        if close := difflib.get_close_matches(texts[j], common, 1, 0.74):
            meant = levels[texts.index(close[0])]
            return Advice(
                f"The treatment {name!r} has an arm {levels[j]!r} of "
                f"{counted(int(counts[j]), 'row')}, which nearly matches {meant!r}, and "
                "it is tested as an arm of its own. If it is a slip, correct it.",
                category=DataWarning,
            )
    return None


def check_lost_arm(name: str, column: pd.Series, seen: np.ndarray) -> Advice | None:
    """Query a text treatment that is missing in as many of the rows `seen` as an arm."""
    is_text = column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype)
    lost = int((column.isna().to_numpy() & seen).sum()) if is_text else 0
    if lost < 3 or not len(counts := column[seen].value_counts().loc[lambda c: c > 0]):
        return None
    if lost < counts.min() / 2 or lost < 0.05 * counts.sum():
        return None
    if not all(isinstance(label, str) for label in counts.index):
        return None
    return Advice(
        f"The treatment {name!r} is missing in {counted(lost, 'row')} that are otherwise "
        f"complete, enough for a whole arm beside {listed(counts.index, 3)}, and they are "
        "dropped. pandas.read_csv reads labels such as 'None' and 'NA' as missing: pass "
        "keep_default_na=False and na_values=[''].",
        category=DataWarning,
    )


def is_named_as_id(name: str) -> bool:
    """Tell whether a column's name is that of an identifier."""
    return bool(_IDENTIFIER.fullmatch(name.strip("`")))


def is_named_as_time(name: str) -> bool:
    """Tell whether a column's name is that of a period."""
    return bool(_TIME.fullmatch(name))


def is_named_as_after(name: str) -> bool:
    """Tell whether a column's name is that of the second of two periods."""
    return bool(_AFTER.fullmatch(name))
