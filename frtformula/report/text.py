"""Plain text in the manner of statsmodels."""

import textwrap
from itertools import zip_longest

from .table import Facts, Report, Table

WIDTH = 78
_HALF = WIDTH // 2 - 1


def _wrap(words: str, width: int, indent: str = "") -> list[str]:
    lines = textwrap.wrap(
        words, width, subsequent_indent=indent, break_on_hyphens=False
    )
    return lines or [""]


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
    return [part for whole in (*lines, line) for part in _cut(whole.rstrip())]


def _cut(line: str) -> list[str]:
    return [line[at : at + WIDTH] for at in range(0, len(line), WIDTH)]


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
    gaps = len(widths) - 1
    gap = 2 if sum(widths) + 2 * gaps <= WIDTH else 1
    while sum(widths) + gap * gaps > WIDTH and max(widths[: table.labels]) > 1:
        widths[widths.index(max(widths[: table.labels]))] -= 1
    spare, numbers = WIDTH - sum(widths) - gap * gaps, len(widths) - table.labels
    for j in range(table.labels, len(widths)):
        widths[j] += spare // numbers
    widths[table.labels - 1] += spare % numbers if numbers else 0
    lines = _wrap(table.caption, WIDTH) if table.caption else []
    for row in cells:
        wrapped = [_wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        for line in zip_longest(*wrapped, fillvalue=""):
            padded = (
                cell.ljust(widths[j]) if j < table.labels else cell.rjust(widths[j])
                for j, cell in enumerate(line)
            )
            lines.append((" " * gap).join(padded))
        if row is table.header:
            lines.append("-" * WIDTH)
    return lines


def render(report: Report) -> str:
    """Lay out a summary."""
    title, facts, tables, notes = report
    lines = [*(line.center(WIDTH) for line in _wrap(title, WIDTH)), "=" * WIDTH]
    blocks = [_facts(facts)] if facts else []
    for block in [
        *blocks,
        *(_table(panel) for table in tables for panel in _panels(table)),
    ]:
        lines += [*block, "=" * WIDTH]
    for note in notes:
        first, *code = note.split("\n")
        lines += _wrap(first, WIDTH, "  ")
        for line in code:
            lines += _wrap_code(line)
    return "\n".join(line.rstrip() for line in lines)
