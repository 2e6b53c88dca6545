"""Values in a survey's columns that are not answers: refusals, codes and header rows."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ..arguments import counted, listed
from ..errors import Advice, Code, DataWarning
from .codes import is_code, missing_codes

_NON_ANSWER = re.compile(
    r"(\[?-?\d+[.\]:]? *)?\(?((do ?n[o'’]?t|does ?n[o'’]?t) know.*|dk|refus(ed|al)|missing|"
    r"unknown|no (answer|response|opinion)|n/?a|niu|iap|inapplicable|skipped|unsure|"
    r"not (applicable|answered|asked|stated|ascertained|sure|in universe)|"
    r"(prefer|rather) not.*|(declined?|refused) to (answer|say|state)|"
    r"can[no'’]+t (say|choose))\)?( ?[/(].*)?",
    re.IGNORECASE,
)
_MOST_HEADERS, _FEWEST_ROWS = 3, 50


def check_non_answers(name: str, levels: pd.Index, column: str | None) -> Advice | None:
    """Query labels such as "Don't know", or codes, that are scored as steps on a scale.

    `column` names the outcome in a pandas table, if it is one of its columns.
    """
    if levels.dtype.kind in "iuf":
        codes = missing_codes(pd.Series(levels))
        found = [level for level in levels.tolist() if level in codes]
    else:
        # On a scale from -2 to 2, labels are at the ends and a negative value is within.
        found = [v for k, v in enumerate(levels.tolist()) if _is_non_answer(v, k > 0)]
    if not found or len(levels) - len(found) < 2:
        return None
    message = (
        f"The outcome {name!r} has {listed(found)}, which may mean that there is no answer, "
        "but is scored like any other value. If so, make it missing."
    )
    if column is None:
        return Advice(message, category=DataWarning)
    cleaned = f"data[{column!r}].cat.remove_categories({found!r})"
    changes = {"data": Code(f"data.assign(**{{{column!r}: {cleaned}}})")}
    return Advice(message, changes, DataWarning)


def _is_non_answer(level: object, is_within: bool) -> bool:
    if isinstance(level, int | float):  # A value that Stata's file gave no label.
        return is_code(level) or (level < 0 and not is_within)
    return bool(_NON_ANSWER.fullmatch(str(level).strip()))


def check_stray_answers(
    name: str, levels: pd.Index, codes: np.ndarray
) -> Advice | None:
    """Query an outcome that would be binary, but for labels that occur once."""
    is_single = np.bincount(codes) == 1
    if len(codes) < 2 * _FEWEST_ROWS or (~is_single).sum() != 2 or is_single[codes[0]]:
        return None
    return Advice(
        f"The outcome {name!r} has two values, but for {listed(levels[is_single], 3)} in one "
        "row each, so all its values are tested together. If those are slips, drop their rows.",
        category=DataWarning,
    )


def check_header_rows(
    names: Iterable[str], read: Callable[[str], pd.Series], is_pandas: bool
) -> Advice | None:
    """Query first rows whose text no other row has, in a column of a few labels."""
    for name in names:
        column = read(name)
        if column.dtype.kind != "O" or len(column) < _FEWEST_ROWS:
            continue
        if (column.iloc[:1000] == column.iloc[0]).sum() != 1:
            continue
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        is_single = np.bincount(codes)[codes] == 1
        rows = int(is_single.argmin())
        if 0 < rows <= _MOST_HEADERS and not is_single[rows:].any():
            return Advice(
                f"{name!r} has {listed(column.iloc[:rows])} in its first "
                f"{counted(rows, 'row')}, and nowhere else. A survey's export can have further "
                "header rows, which are then read as respondents.",
                {
                    "data": Code(
                        f"data.iloc[{rows}:]" if is_pandas else f"data[{rows}:]"
                    )
                },
                DataWarning,
            )
    return None
