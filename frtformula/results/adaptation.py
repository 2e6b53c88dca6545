"""What was changed in a call that adapted itself, for the summary."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..estimators.base import Estimator
from ..report.table import Table, figure
from ..search.forward_selection import AddedTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class Adaptation:
    """The typed `formula` with its estimates, the `terms` added, and the `call` that ran."""

    formula: str
    terms: Mapping[str, AddedTerm]
    studentised: bool
    call: str
    effects: tuple[str, ...]
    estimates: np.ndarray
    std_errors: np.ndarray

    def note(self) -> str:
        """Say what was done, and how to repeat it."""
        changes = []
        if self.terms:
            added = (
                form.value + " by ".join(uses) for form, uses in self.terms.values()
            )
            changes.append(
                f"The linear model missed {', '.join(dict.fromkeys(added))}. These "
                "were added to both the treatment's model and the covariates."
            )
        if self.studentised:
            changes.append(
                "The statistic is studentised, since the variance or the tails differ "
                "from the model's."
            )
        return f"Adapted to the data. {' '.join(changes)} To repeat this analysis:\n{self.call}"

    def table(
        self, estimator: Estimator, effects: Sequence[str], shown: Collection[str]
    ) -> Table:
        """Set the plain estimates beside the adapted ones, for the outcomes `shown`."""
        estimates, rows = estimator.estimates, []
        for k, outcome in enumerate(estimator.setting.outcomes):
            for j, term in enumerate(effects if outcome in shown else ()):
                i = self.effects.index(term)
                plain = self.estimates[i, k], self.std_errors[i, k]
                rows.append(
                    (outcome, term, figure(estimates[j, k]), *map(figure, plain))
                )
        header = ("outcome", "term", "adapted coef", "plain coef", "plain std err")
        return Table(header, rows, 2, "The estimate with the added terms, and as typed")
