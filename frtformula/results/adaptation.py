"""What was changed in a call that adapted itself, for the summary."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments import listed
from ..estimators.base import Estimator
from ..report.table import figure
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

    def note(self, outcomes: Sequence[str] = ()) -> str:
        """Say what was done, and how to repeat it; for which `outcomes`, if not for all."""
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
        whose = f", for {listed(outcomes)}" if outcomes else ""
        lead = f"Adapted to the data{whose}."
        return f"{lead} {' '.join(changes)} To repeat this analysis:\n{self.call}"

    def rows(
        self, estimator: Estimator, shown: Collection[str]
    ) -> list[tuple[str, ...]]:
        """Set the plain estimates beside the adapted ones, for the outcomes `shown`."""
        figures = estimator.estimates, self.estimates, self.std_errors
        return [
            (outcome, term, *(figure(own[j, k]) for own in figures))
            for k, outcome in enumerate(estimator.setting.outcomes)
            for j, term in enumerate(self.effects)
            if self.terms and outcome in shown
        ]
