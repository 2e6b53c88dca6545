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

    @property
    def _added(self) -> list[str]:
        added = (form.value + " by ".join(uses) for form, uses in self.terms.values())
        return [*dict.fromkeys(added)]

    def note(self, outcomes: Sequence[str] = ()) -> str:
        """Say what was done, and how to repeat it; for which `outcomes`, if not for all."""
        changes = []
        if self.terms:
            changes.append(
                f"The linear model missed {', '.join(self._added)}. Both the treatment's "
                "model and the covariates now have what was missing."
            )
        if self.studentised:
            changes.append(
                "The statistic is studentised, since the variance or the tails differ "
                "from the model's."
            )
        whose = f", for {listed(outcomes)}" if outcomes else ""
        lead = f"Adapted to the data{whose}."
        return f"{lead} {' '.join(changes)} To repeat this analysis:\n{self.call}"

    def brief_note(self, outcomes: Sequence[str]) -> str:
        """Say only what was added for some `outcomes`."""
        added = self._added + ["a studentised statistic"] * self.studentised
        return f"Added for {listed(outcomes)}: {', '.join(added)}."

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
