"""A formula as text, term by term, so that advice can rewrite it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class FormulaTerms:
    """The three parts, and the columns that each term on the right `uses`.

    `has_bar` is true even if only ``1`` follows the bar.
    """

    outcomes: str
    treatment: tuple[str, ...]
    covariates: tuple[str, ...]
    has_bar: bool
    uses: Mapping[str, Sequence[str]]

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
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"
