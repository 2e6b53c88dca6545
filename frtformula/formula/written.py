"""A formula as text, term by term, so that advice can rewrite it."""

from __future__ import annotations

import keyword
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")
_PLAIN_CALL = re.compile(r"[\w.]+\([^()]*\)")


@dataclass(frozen=True)
class FormulaTerms:
    """The three parts, and the columns that each term on the right `uses`.

    `has_bar` is true even if only ``1`` follows the bar. If the formula reads as one for
    R's ivreg, `as_ivreg` has its doses, its instruments and its controls.
    """

    outcomes: str
    treatment: tuple[str, ...]
    covariates: tuple[str, ...]
    has_bar: bool
    uses: Mapping[str, Sequence[str]]
    as_ivreg: tuple[tuple[str, ...], ...] | None = None

    def __str__(self) -> str:
        head = f"{self.outcomes} ~ {' + '.join(self.treatment)}"
        if not self.covariates and not self.has_bar:
            return head
        return f"{head} | {' + '.join(self.covariates) or '1'}"

    def given(self, more: Sequence[str], less: Sequence[str] = ()) -> FormulaTerms:
        """Add covariates, and take others out. No term is written twice."""
        terms = dict.fromkeys([*self.covariates, *more])
        return replace(self, covariates=tuple(t for t in terms if t not in less))

    def after_bar(self, terms: Sequence[str]) -> FormulaTerms:
        """Move terms of the treatment to the covariates."""
        left = tuple(term for term in self.treatment if term not in terms)
        return replace(self, treatment=left).given(terms)


def spell_name(name: str) -> str:
    """Write a column's name so that it can be pasted into a formula."""
    if _PLAIN_NAME.fullmatch(name) and not keyword.iskeyword(name):
        return name
    if name and "`" not in name and "\\" not in name:
        return f"`{name}`"
    escaped = re.sub(r"\W", lambda match: f"\\U{ord(match[0]):08x}", name)
    return f"Q('{escaped}')"


def spell_code(code: str) -> str:
    """Do the same for Python code, which needs braces unless it is a single call."""
    if _PLAIN_CALL.fullmatch(code):
        return code
    kinds = [token.kind for token in tokenize(code)]
    return code if kinds == [Token.Kind.PYTHON] else f"{{{code}}}"


def without_knots(term: str) -> str:
    """Shorten a spline's name for a reader, as in ``bs(age)``."""
    return re.sub(r"\b(bs|cr|cc)\(([^,]+), ?knots=\[[^]]*\][^)]*\)", r"\1(\2)", term)
