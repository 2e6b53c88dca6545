"""The summary object."""

from dataclasses import dataclass

from ..notebook import was_just_shown
from . import markup, text
from .table import Report


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> from frtformula import frt
    >>> cups = {"said": [1, 1, 1, 0, 1, 0, 0, 0], "milk": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> frt("said ~ milk", cups).summary().as_markdown().splitlines()[0]
    "**Fisher's randomization test**"
    """

    _report: Report

    def as_text(self) -> str:
        """Lay the report out in 78 columns."""
        return text.render(self._report)

    def as_html(self) -> str:
        """Write an HTML fragment."""
        return markup.html(self._report)

    def as_latex(self) -> str:
        """Write a LaTeX fragment, which needs the booktabs package."""
        return markup.latex(self._report)

    def as_markdown(self) -> str:
        """Write GitHub-flavoured Markdown."""
        return markup.markdown(self._report)

    def _for_display(self) -> Report:
        """Leave out the warnings that stand just above, in a notebook's cell."""
        others = [own for own in self._report.warnings if not was_just_shown(own)]
        if len(others) < len(self._report.warnings):
            others.append("See the warning above before you use this result.")
        return self._report._replace(warnings=others)

    def __repr__(self) -> str:
        return text.render(self._for_display())

    def _repr_html_(self) -> str:
        return markup.html(self._for_display())
