"""Plain text in the manner of statsmodels."""

import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest

from .table import Facts, Report, Table

WIDTH = 78
_HALF = WIDTH // 2 - 1


def _wrap(words: str, width: int, indent: str = "") -> list[str]:
    """Break lines at spaces only. A name that is longer than a line stays whole."""
    lines = textwrap.wrap(
        re.sub(r"\b([pn]) = ", "\\1\0=\0", words),  # These stay on one line.
        width,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )
    return [line.replace("\0", " ") for line in lines] or [""]


def _wrap_code(code: str) -> list[str]:
    """Break a call so that it still runs: a cut string goes on as a second literal."""
    lines, line, quote = [], "    ", ""
    for word in code.split(" "):
        if line.strip(" '\"") and len(line) + len(word) + 2 > WIDTH:
            lines.append(line + quote)
            line = "        " + quote
        line += word + " "
        for letter in word:
            if letter in "'\"" and quote in ("", letter):
                quote = "" if quote else letter
    return [whole.rstrip() for whole in (*lines, line)]


def _facts(facts: Facts) -> list[str]:
    """Give the formula and other long facts a line each, and pair up the rest."""
    lines, short = [], []
    margin = max(len(name) for name, _ in facts) + 2
    for name, value in facts:
        if name == "Formula" or len(name) + len(value) + 2 > _HALF:
            wrapped = _wrap(value, WIDTH - margin)
            heads = [f"{name}:", *[""] * (len(wrapped) - 1)]
            lines += [h.ljust(margin) + v for h, v in zip(heads, wrapped, strict=True)]
        else:
            short.append(f"{name}:" + value.rjust(_HALF - len(name) - 1))
    half = -(-len(short) // 2)
    pairs = zip_longest(short[:half], short[half:], fillvalue="")
    return lines + [f"{left}  {right}" for left, right in pairs]


def _panels(table: Table) -> list[Table]:
    """Cut a table that is too wide into several, each with the columns of labels."""
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    # Labels can wrap; a number must not.
    room = (
        WIDTH
        - sum(min(width, 12) for width in widths[: table.labels])
        - table.labels
        + 1
    )
    groups: list[list[int]] = [[]]
    for j in range(table.labels, len(columns)):
        if groups[-1] and sum(widths[k] + 1 for k in (*groups[-1], j)) > room:
            groups.append([])
        groups[-1].append(j)
    out = []
    for group in groups:
        header, *rows = zip(
            *columns[: table.labels], *(columns[j] for j in group), strict=True
        )
        out.append(Table(header, rows, table.labels, table.caption))
    return out


def _table(table: Table) -> list[str]:
    cells = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    gaps, labels = len(widths) - 1, table.labels
    gap = 2 if sum(widths) + 2 * gaps <= WIDTH else 1
    while sum(widths) + gap * gaps > WIDTH:
        spare = [widths[j] - len(table.header[j]) for j in range(labels)]
        if max(spare) <= 0:
            break
        widths[spare.index(max(spare))] -= 1
    free, numbers = max(WIDTH - sum(widths) - gap * gaps, 0), len(widths) - labels
    for j in range(labels, len(widths)):
        widths[j] += free // numbers
    widths[labels - 1] += free % numbers if numbers else 0
    lines = _wrap(table.caption, WIDTH) if table.caption else []
    for row in cells:
        own = list(row)
        if any(len(row[j]) > widths[j] for j in range(labels)):
            # Labels that do not fit stand above their numbers.
            lines += _wrap("  ".join(row[:labels]), WIDTH, "  ")
            own[:labels] = [""] * labels
        padded = (
            cell.ljust(widths[j]) if j < labels else cell.rjust(widths[j])
            for j, cell in enumerate(own)
        )
        lines.append((" " * gap).join(padded))
        if row is table.header:
            lines.append("-" * WIDTH)
    return lines


def _tables(tables: Sequence[Table]) -> list[str]:
    panels = (panel for table in tables for panel in _panels(table))
    return [line for panel in panels for line in (*_table(panel), "=" * WIDTH)]


def _note(note: str) -> list[str]:
    first, *code = note.split("\n")
    return _wrap(first, WIDTH, "  ") + [
        own for line in code for own in _wrap_code(line)
    ]


def render(report: Report) -> str:
    """Lay out a summary."""
    lines = [*(line.center(WIDTH) for line in _wrap(report.title, WIDTH)), "=" * WIDTH]
    if report.facts:
        lines += [*_facts(report.facts), "=" * WIDTH]
    lines += _tables(report.tables)
    if report.finding:
        lines += [*_wrap(report.finding, WIDTH), ""]
    for warning in report.warnings:
        lines += [*_note(warning), ""]
    lines += [line for note in report.notes for line in _note(note)]
    if report.details:
        lines += ["=" * WIDTH, *_tables(report.details)]
    return "\n".join(line.rstrip() for line in lines).rstrip()
