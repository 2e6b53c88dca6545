"""The notes at the end of a test's summary, which say how its numbers were found."""

import numpy as np
from scipy.special import fdtrc

from ..engine.counting import undefined_note
from ..inference.proposals import has_law
from ..notes import Note
from ..report.table import Table, figure, probability
from ..statistics.linear import log_t_tail
from ..statistics.posterior import Posterior
from ..support import Feature
from .effects import MOST_ROWS
from .estimands import on_estimand
from .explanations import hypothesis, on_estimates, on_minor_misfit
from .stored import Stored

_MOST_CLASSICAL, _MOST_CALLS = 10, 2
# The classical test takes the rows to be independent, with one variance.
_NOT_CLASSICAL = {Feature.CLUSTERS, Feature.WEIGHTS, Feature.RATIO, Feature.NOMINAL}


def _on_adaptation(test: Stored, shown: set[str]) -> tuple[list[str], list[Table]]:
    """Say how each group of outcomes adapted, and set its estimates beside the plain ones."""
    notes, rows, count = [], [], len(test._groups)
    if count > 1:
        notes.append("Each outcome chose its own terms, as it would if tested alone.")
    if count > _MOST_CALLS:
        notes[0] += " Test one alone to see the call that repeats its analysis."
    for study, evaluator, _, adaptation in test._groups:
        names = study.frame.outcomes.names
        if adaptation is not None and shown & {*names}:
            note = adaptation.brief_note if count > _MOST_CALLS else adaptation.note
            notes.append(note(names if count > 1 else ()))
            rows += adaptation.rows(evaluator.estimator, shown)
    rows.sort(key=lambda row: test._outcomes.index(row[0]))
    if len(rows) == 1 == len(test._outcomes):
        *_, plain, std_error = rows[0]
        typed = f"As typed, the least-squares coefficient is {plain}"
        return [*notes, f"{typed} (standard error {std_error})."], []
    header = ("outcome", "term", "adapted coef", "plain coef", "plain std err")
    caption = "The least-squares coefficient with the added terms, and as typed"
    return notes, [Table(header, rows, 2, caption)] if rows else []


def _on_statistic(test: Stored) -> str:
    """Name the statistic. For T_pos, say what it is and what its own model would conclude."""
    study, evaluator = test._study, test._evaluator
    values, fit = evaluator.statistics(), evaluator.setting.fit
    note = f"Test statistic: {evaluator.name}"
    note += f" = {figure(values[0])}." if len(values) == 1 else "."
    if not any(isinstance(g.study.statistic, Posterior) for g in test._groups):
        return note
    if study.frame.outcomes.first("nominal") and len(values) == 1:
        return note
    what = "probability of the null's side" if study.sign else "density at the null"
    note += f" T_pos is minus the log posterior {what}, and not a t statistic."
    has_classical = (
        study.statistic == Posterior()
        and len(test._groups) == 1
        and not study.features.keys() & _NOT_CLASSICAL
    )
    if not has_classical or len(fit.flat) > _MOST_CLASSICAL:
        return note
    if study.sign:
        pvalues = np.exp(log_t_tail(evaluator.observed, fit.df))
    else:
        pvalues = fdtrc(fit.terms, fit.df, fit.f_statistics())
    return (
        f"{note} The classical test (p_Bayes), which needs the linear model to be right, "
        f"would give p = {', '.join(map(probability, pvalues))}."
    )


def _on_replicates(test: Stored) -> list[str]:
    study, tally = test._study, test._count.tally
    undefined, is_warned = undefined_note(tally)
    notes = [undefined] if undefined and not is_warned else []
    if tally.exact:
        return [
            *notes,
            "Every assignment was counted, so there is no Monte Carlo error.",
        ]
    note = f"The seed is {study.seed}."
    if not tally.at_floor.all():
        size = "the p-value is" if len(tally.pvalues) == 1 else "a p-value is at most"
        error = probability(tally.mc_errors.max())
        note += f" The Monte Carlo standard error of {size} {error}."
    if tally.at_floor.any():
        has_tail = study.supports_also(Feature.TAIL) and (
            has_law(test._evaluator.setting.replicates)
            and not study.frame.outcomes.first("nominal")
        )
        cure = (
            "tail_pvalues() estimates it"
            if has_tail
            else "A larger n_resamples lowers the floor"
        )
        note += (
            f" A p-value of {probability(tally.pvalues[tally.at_floor].max())} is at the "
            "floor: no replicate was as extreme as the data, and the true one may be far "
            f"smaller. {cure}."
        )
    return [*notes, note]


def method_notes(
    test: Stored, shown: set[str], has_intervals: bool
) -> tuple[list[str], list[Table]]:
    """Give the notes and any further table, for the outcomes that are `shown`."""
    study, notes = test._study, []
    if not has_intervals and study.supports_also(Feature.EFFECTS):
        notes.append("For confidence intervals, call conf_int() or effects().")
        if len(test._outcomes) <= MOST_ROWS:
            notes[0] += (
                " They are left out here because they take much longer than the test."
            )
    adapted, details = _on_adaptation(test, shown) if test._adaptation else ([], [])
    notes += [*adapted, hypothesis(study), *study.mechanism.describe()]
    notes += on_estimand(*test._groups[0][:2])
    notes += [*map(Note.text, study.frame.notes), *on_estimates(study, test._evaluator)]
    notes += [
        *on_minor_misfit(test._findings),
        _on_statistic(test),
        *_on_replicates(test),
    ]
    return notes, details
