"""Outcomes of any kind, as columns of scores for the one linear statistic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arguments import counted, listed
from ..errors import Advice, DataWarning, FRTError
from ..notes import Remark
from .answers import check_non_answers, check_stray_answers
from .labels import numbers_as_text
from .term_table import TermTable

_MOST_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's `columns` in Y. A nominal one has an indicator for each of its `levels`.

    The column of a ratio is its numerator. `survival` has the times and the events.
    `observed` marks the rows that have the outcome, if some do not.
    """

    name: str
    kind: Literal["number", "survival", "nominal", "ratio"]
    columns: range
    levels: tuple[str, ...] = ()
    spelt: str = ""  # As a formula would have it.
    denominator: np.ndarray | None = None
    survival: np.ndarray | None = None
    observed: np.ndarray | None = None
    # In a sketch, each term's product with the denominator.
    products: dict[str, np.ndarray] | None = None

    def take(self, rows: np.ndarray) -> Outcome:
        """Keep some rows."""
        own = {
            name: getattr(self, name)
            for name in ("denominator", "survival", "observed")
        }
        return replace(self, **{k: v[rows] for k, v in own.items() if v is not None})


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The outcomes that are `tested`, and all that were `named`, constant ones too."""

    y: np.ndarray
    tested: tuple[Outcome, ...] = ()
    named: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.tested)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of those that are tested."""
        return tuple(outcome.name for outcome in self.tested)

    @property
    def has_gaps(self) -> bool:
        """Whether some are missing in rows that are in use."""
        return any(outcome.observed is not None for outcome in self.tested)

    def first(self, *kinds: str) -> Outcome | None:
        """Find an outcome of one of some kinds."""
        return next((outcome for outcome in self.tested if outcome.kind in kinds), None)

    def select(self, places: Sequence[int]) -> Outcomes:
        """Keep some of those that are tested."""
        tested: list[Outcome] = []
        columns = self.columns(places)
        for outcome in (self.tested[k] for k in places):
            first = tested[-1].columns.stop if tested else 0
            tested.append(
                replace(outcome, columns=range(first, first + len(outcome.columns)))
            )
        return Outcomes(
            self.y[:, columns], tuple(tested), tuple(o.name for o in tested)
        )

    def columns(self, places: Sequence[int]) -> list[int]:
        """List the columns of Y that belong to some of those that are tested."""
        return [column for k in places for column in self.tested[k].columns]

    def take(self, rows: np.ndarray) -> Outcomes:
        """Keep some rows."""
        tested = tuple(outcome.take(rows) for outcome in self.tested)
        return replace(self, y=self.y[rows], tested=tested)


def logrank_scores(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Give the cumulative hazard less the event: high for those who outlast the others."""
    place = np.unique(time, return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(place)[::-1])[::-1]
    return np.cumsum(np.bincount(place, event) / at_risk)[place] - event


def read_outcomes(
    table: TermTable,
    texts: list[str],
    allows_nominal: bool,
    allows_constant: bool = False,
) -> Outcomes:
    """Score each outcome. One that is constant is set aside, unless all are.

    Unordered categories of numbers are used as numbers, unless the call `allows_nominal`.
    """
    columns: list[np.ndarray] = []
    tested, constant = [], []
    block = table.block
    for text in texts:
        if (place := block.places.get(text)) is not None:
            own_columns = range(len(columns), len(columns) + 1)
            tested.append(Outcome(text, "number", own_columns, spelt=table.spell(text)))
            columns.append(block.values[place])
            continue
        own_table, observed = table.where_observed(text)
        outcome, own = _read(own_table, text, allows_nominal)
        if _is_constant(own[0], outcome.denominator) and not (
            allows_constant and own[0][0]
        ):
            constant.append(text)
            continue
        if (
            observed is not None
        ):  # A gap repeats the row before it, and no test reads it.
            rows = (observed.cumsum() - 1).clip(0)
            outcome = replace(outcome.take(rows), observed=observed)
            own = [values[rows] for values in own]
        tested.append(
            replace(
                outcome,
                columns=range(len(columns), len(columns) + len(own)),
                spelt=table.spell(text),
            )
        )
        columns += own
    if not tested:
        raise FRTError(
            f"The outcome {constant[0]!r} is constant in the rows in use, so there is "
            "nothing to test. Check the column, and the filter that made the data."
        )
    if constant:
        table.notes.append(Remark.CONSTANT_OUTCOMES(names=listed(constant)))
    is_block = len(columns) == len(block.places) == len(block.values)
    return Outcomes(
        (block.values if is_block else np.array(columns)).T, tuple(tested), tuple(texts)
    )


def _is_constant(values: np.ndarray, denominator: np.ndarray | None) -> bool:
    if denominator is None:
        return bool(values.min() == values.max())
    return np.allclose(values * denominator.sum(), denominator * values.sum(), 1e-12, 0)


def _read(
    table: TermTable, text: str, allows_nominal: bool
) -> tuple[Outcome, list[np.ndarray]]:
    plain, value = Outcome(text, "number", range(1)), table.value(text)
    if function := table.expressions[text].pair_function:
        assert value.numbers is not None
        read = _survival if function == "Surv" else _ratio
        return read(table, plain, *value.numbers.T)
    if value.levels is None:
        if value.vector is None:
            raise FRTError(
                f"The outcome {text!r} has several columns. List them with +."
            )
        return plain, [value.vector]
    levels, codes = value.levels.categories, value.levels.codes
    is_too_many = len(levels) > min(_MOST_LEVELS, table.rows / 2)
    # Stata's files make every labelled column ordered, so C() must be able to undo that.
    is_factor = (
        table.expressions[text].is_factor_call and allows_nominal and not is_too_many
    )
    is_ordered = value.levels.ordered and not is_factor
    if is_ordered:
        column = table.expressions[text].variables[0] if text in table.columns else None
        table.query(
            check_non_answers(text, levels, column if table.dataset.is_pandas else None)
        )
    elif len(levels) > 2 and not is_too_many:
        table.query(check_stray_answers(text, levels, codes))
    if is_numeric := levels.dtype.kind in "biuf":
        has_order = len(levels) <= 2 or is_ordered
        if not has_order and (is_too_many or not allows_nominal):
            table.query(_scored_as_numbers(text, len(levels), is_too_many))
        if has_order or is_too_many or not allows_nominal:
            return plain, [np.asarray(value.levels, dtype=float)]
    if len(levels) <= 2:
        if len(levels) == 2:
            table.notes.append(Remark.BINARY_OUTCOME(name=text, levels=levels))
        return plain, [codes.astype(float)]
    if is_ordered:
        # A category that no row has keeps its place on the scale.
        column = table.columns.get(text)
        scale = levels if column is None else column.cat.categories
        table.notes.append(Remark.ORDERED_OUTCOME(name=text, levels=listed(scale)))
        if table.expressions[text].is_factor_call:
            table.query(_scored_as_numbers(text, len(levels), is_too_many))
        return plain, [scale.get_indexer(levels)[codes].astype(float)]
    if not is_numeric and (hint := numbers_as_text(text, levels)):
        raise FRTError(f"The outcome {hint}")
    if is_too_many:
        raise FRTError(
            f"The outcome {text!r} is text with {len(levels)} values ({listed(levels, 3)}), "
            f"too many to compare. Merge some, or test one, as in I({text} == {levels[0]!r})."
        )
    table.notes.append(Remark.NOMINAL_OUTCOME(name=text, count=len(levels)))
    nominal = replace(plain, kind="nominal", levels=tuple(map(str, levels)))
    return nominal, [(codes == k) * 1.0 for k in range(len(levels))]


def _scored_as_numbers(text: str, count: int, is_too_many: bool) -> Advice:
    cause = (
        "they are too many to compare"
        if is_too_many
        else "this call's options do not allow an unordered outcome"
    )
    return Advice(
        f"The outcome {text!r} has {count} unordered categories, but {cause}, so their "
        "codes are used as numbers. If they are labels, test one at a time, as in "
        "I(x == 2). If they are amounts, give the column a numeric dtype, without C().",
        category=DataWarning,
    )


def _survival(
    table: TermTable, outcome: Outcome, time: np.ndarray, event: np.ndarray
) -> tuple[Outcome, list[np.ndarray]]:
    if np.array_equal(np.unique(event), [1, 2]):
        event = event - 1
        table.notes.append(Remark.EVENT_CODES(name=outcome.name))
    if not np.isin(event, (0, 1)).all() or time.min() < 0:
        raise FRTError(
            f"{outcome.name} needs a time that is not negative, then 1 for an event and 0 "
            "for a censored time. For other codes, write as in Surv(time, status == 2)."
        )
    table.notes.append(
        Remark.SURVIVAL(name=outcome.name, events=counted(int(event.sum()), "event"))
    )
    time = _with_near_ties_equal(time)
    outcome = replace(outcome, kind="survival", survival=np.column_stack([time, event]))
    return outcome, [logrank_scores(time, event)]


def _with_near_ties_equal(time: np.ndarray) -> np.ndarray:
    """Tie the times that differ only by rounding, as 65.3 - 65.2 and 0.1 do."""
    distinct, place = np.unique(time, return_inverse=True)
    # Times that count from a distant origin are judged by their range.
    size = np.minimum(distinct, np.ptp(distinct))
    tolerance = 1e-9 * size + 1e-13 * size[len(size) // 2] + 1e-15 * distinct
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[is_new][is_new.cumsum() - 1][place]


def _ratio(
    table: TermTable, outcome: Outcome, top: np.ndarray, bottom: np.ndarray
) -> tuple[Outcome, list[np.ndarray]]:
    if bottom.min() < 0 or not bottom.any():
        raise FRTError(
            f"The denominator of {outcome.name} is negative in some row, or zero in all. "
            "Give it amounts such as views or sessions, or divide inside I()."
        )
    table.notes.append(Remark.RATIO(name=outcome.name))
    return replace(outcome, kind="ratio", denominator=bottom), [top]
