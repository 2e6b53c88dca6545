"""HTML, LaTeX and Markdown. Every piece of text is escaped on its way in."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from html import escape

from .table import Report, Table
from .tex import escape_latex


def _one_line(words: str) -> str:
    return " ".join(unicodedata.normalize("NFC", words).split())


def _html(words: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one text node.
    return escape(words).replace("$", "<span>$</span>")


def _markdown(words: str) -> str:
    plain = escape(_one_line(words), quote=False)
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", plain)


def _rows(table: Table, cell: Callable[[str], str], joint: str) -> list[str]:
    return [joint.join(map(cell, row)) for row in (table.header, *table.rows)]


def _html_table(table: Table) -> list[str]:
    def cell(tag: str, words: str, is_label: bool) -> str:
        style = "text-align:left" if is_label else "text-align:right;white-space:nowrap"
        return f'<{tag} style="{style};padding:0.15em 0.7em">{_html(words)}</{tag}>'

    out = [f"<p>{_html(table.caption)}</p>"] if table.caption else []
    out.append(
        '<table style="border-collapse:collapse;border-top:1px solid;margin:0.6em 0;'
        'table-layout:auto">'
    )
    for row in filter(None, (table.header, *table.rows)):
        # A table without a header has facts, each with its name.
        tags = ["th" if row is table.header else "td"] * len(row)
        tags[0] = tags[0] if table.header else "th"
        cells = (cell(tags[j], words, j < table.labels) for j, words in enumerate(row))
        out.append(f"<tr>{''.join(cells)}</tr>")
    return [*out, "</table>"]


def _html_note(note: str, style: str) -> str:
    words, *code = note.splitlines()
    # One click selects the whole call. The tint shows on a light or a dark page.
    box = (
        "white-space:pre-wrap;font-family:monospace;user-select:all;margin:0.3em 0;"
        "padding:0.4em 0.6em;background:rgba(128,128,128,0.15)"
    )
    calls = "".join(f'<pre style="{box}">{_html(line)}</pre>' for line in code)
    return f'<div style="{style}">{_html(words)}{calls}</div>'


def html(report: Report) -> str:
    """Write an HTML fragment."""
    out = [
        '<div class="frtformula tex2jax_ignore mathjax_ignore" style="max-width:52em">'
    ]
    out.append(f"<p><strong>{_html(report.title)}</strong></p>")
    for table in [Table((), report.facts, 2)] * bool(report.facts) + [*report.tables]:
        out += _html_table(table)
    if report.finding:
        out.append(_html_note(report.finding, "margin:0.8em 0"))
    flagged = "margin:0.8em 0;padding-left:0.7em;border-left:3px solid #E0661A"
    out += [_html_note(warning, flagged) for warning in report.warnings]
    out += [_html_note(note, "margin:0.3em 0;font-size:0.9em") for note in report.notes]
    out += [line for table in report.details for line in _html_table(table)]
    return "\n".join([*out, "</div>"])


def _paragraphs(report: Report) -> Iterator[list[str]]:
    """Give the finding, the warnings and the notes, each as its words and then any code."""
    return map(
        str.splitlines, filter(None, [report.finding, *report.warnings, *report.notes])
    )


def _latex_table(table: Table) -> list[str]:
    head, *body = _rows(table, escape_latex, " & ")
    columns = ("l" * table.labels).ljust(len(table.header), "r")
    out = [rf"{escape_latex(table.caption)}\par\smallskip"] if table.caption else []
    out += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", rf"{head} \\"]
    out += [r"\midrule", *(rf"{row} \\" for row in body)]
    return [*out, r"\bottomrule", r"\end{tabular}\par\medskip"]


def latex(report: Report) -> str:
    """Write a LaTeX fragment for booktabs."""
    out = [
        r"\begin{center}\small\setlength{\tabcolsep}{4pt}",
        rf"\textbf{{{escape_latex(report.title)}}}\par\medskip",
    ]
    if report.facts:
        out += [r"\begin{tabular}{lp{0.68\linewidth}}", r"\toprule"]
        out += [rf"{escape_latex(k)} & {escape_latex(v)} \\" for k, v in report.facts]
        out += [r"\bottomrule", r"\end{tabular}\par\medskip"]
    for table in (*report.tables, *report.details):
        out += _latex_table(table)
    out += [r"\end{center}", "{"]
    prominent = bool(report.finding) + len(report.warnings)
    for place, (words, *code) in enumerate(_paragraphs(report)):
        if place == prominent:
            out.append(r"\footnotesize")
        out.append(rf"\noindent {escape_latex(words)}\par")
        out += [rf"{{\raggedright\ttfamily {escape_latex(line)}\par}}" for line in code]
    return "\n".join([*out, "}"])


def _markdown_table(table: Table) -> list[str]:
    head, *body = _rows(table, _markdown, " | ")
    rule = [":--" if j < table.labels else "--:" for j in range(len(table.header))]
    rows = "\n".join(f"| {row} |" for row in (head, " | ".join(rule), *body))
    return [_markdown(table.caption), rows] if table.caption else [rows]


def markdown(report: Report) -> str:
    """Write GitHub-flavoured Markdown."""
    out = [f"**{_markdown(report.title)}**"]
    for table in [Table(("", ""), report.facts, 2)] * bool(report.facts) + [
        *report.tables
    ]:
        out += _markdown_table(table)
    for words, *code in _paragraphs(report):
        out += [_markdown(words), *(f"    {line}" for line in code)]
    out += [part for table in report.details for part in _markdown_table(table)]
    return "\n\n".join(out)
