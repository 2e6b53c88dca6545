"""HTML, LaTeX and Markdown. Every piece of text is escaped on its way in."""

import re
import unicodedata
from collections.abc import Callable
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


def html(report: Report) -> str:
    """Write an HTML fragment."""
    title, facts, tables, notes = report

    def cell(tag: str, words: str, left: bool) -> str:
        style = f"text-align:{'left' if left else 'right'};padding:0.15em 0.7em"
        return f'<{tag} style="{style}">{_html(words)}</{tag}>'

    ruled = (
        '<table style="border-collapse:collapse;border-top:1px solid;margin:0.6em 0">'
    )
    out = [
        '<div class="frtformula tex2jax_ignore mathjax_ignore" style="max-width:52em">'
    ]
    out += [f"<p><strong>{_html(title)}</strong></p>", ruled]
    out += [f"<tr>{cell('th', k, True)}{cell('td', v, True)}</tr>" for k, v in facts]
    out.append("</table>")
    for table in tables:
        if table.caption:
            out.append(f"<p>{_html(table.caption)}</p>")
        out.append(ruled)
        for row in (table.header, *table.rows):
            tag = "th" if row is table.header else "td"
            cells = (cell(tag, words, j < table.labels) for j, words in enumerate(row))
            out.append(f"<tr>{''.join(cells)}</tr>")
        out.append("</table>")
    for words, *code in map(str.splitlines, notes):
        out.append(f'<p style="margin:0.3em 0">{_html(words)}</p>')
        out += [
            f'<pre style="white-space:pre-wrap">{_html(line)}</pre>' for line in code
        ]
    return "\n".join([*out, "</div>"])


def latex(report: Report) -> str:
    """Write a LaTeX fragment for booktabs."""
    title, facts, tables, notes = report
    out = [
        r"\begin{center}\small\setlength{\tabcolsep}{4pt}",
        rf"\textbf{{{escape_latex(title)}}}\par\medskip",
    ]
    out += [r"\begin{tabular}{lp{0.68\linewidth}}", r"\toprule"]
    out += [
        rf"{escape_latex(name)} & {escape_latex(value)} \\" for name, value in facts
    ]
    out += [r"\bottomrule", r"\end{tabular}\par\medskip"]
    for table in tables:
        head, *body = _rows(table, escape_latex, " & ")
        columns = ("l" * table.labels).ljust(len(table.header), "r")
        if table.caption:
            out.append(rf"{escape_latex(table.caption)}\par\smallskip")
        out += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", rf"{head} \\"]
        out += [r"\midrule", *(rf"{row} \\" for row in body)]
        out += [r"\bottomrule", r"\end{tabular}\par\medskip"]
    out += [r"\end{center}", r"{\footnotesize"]
    for words, *code in map(str.splitlines, notes):
        out.append(rf"\noindent {escape_latex(words)}\par")
        out += [rf"{{\raggedright\ttfamily {escape_latex(line)}\par}}" for line in code]
    return "\n".join([*out, "}"])


def markdown(report: Report) -> str:
    """Write GitHub-flavoured Markdown."""
    title, facts, tables, notes = report
    out = [f"**{_markdown(title)}**"]
    for table in (Table(("", ""), facts, 2), *tables):
        head, *body = _rows(table, _markdown, " | ")
        rule = [":--" if j < table.labels else "--:" for j in range(len(table.header))]
        if table.caption:
            out.append(_markdown(table.caption))
        out.append("\n".join(f"| {row} |" for row in (head, " | ".join(rule), *body)))
    for words, *code in map(str.splitlines, notes):
        out += [_markdown(words), *(f"    {line}" for line in code)]
    return "\n\n".join(out)
