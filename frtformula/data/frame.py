"""What the formula layer hands to the rest: arrays, names and notes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..formula.derived import Derived
from ..formula.variable import Variable
from ..formula.written import FormulaTerms
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..notes import Note
from .outcomes import Outcomes


@dataclass(frozen=True)
class Needs:
    """What an assignment, or the call, reads from the data.

    Attributes
    ----------
    models : tuple
        A formula, or None for the default, per modelled treatment. With
        `every_treatment`, each gets the default.
    formulas, groupings, numbers : tuple
        Other right-hand sides, tuples of column names, and numeric columns.
    clusters, time : tuple of str
        The groupings that are the units of assignment, and a panel's periods.
    before_dropping : bool
        Whether the rows that lack only an outcome or a covariate are wanted too.
    counts_losses : bool
        Whether they are wanted for a check of attrition.
    two_values : bool
        Whether the treatment must be binary.
    allows_nominal : bool
        Whether the call's options can test an outcome with unordered values.
    allows_row_terms : bool
        Whether they can test a term that depends on more than a unit's own treatment.
    example_draws : callable or None
        Gives a few assignments, if the user supplies them.
    allows_constant : bool
        Whether an outcome that does not vary can be tested, as a difference can.
    weights, received : str or None
        The arguments of `frt`.
    """

    models: tuple[str | None, ...] = ()
    formulas: tuple[str, ...] = ()
    groupings: tuple[tuple[str, ...], ...] = ()
    numbers: tuple[str, ...] = ()
    every_treatment: bool = False
    before_dropping: bool = False
    counts_losses: bool = False
    two_values: bool = False
    allows_nominal: bool = False
    allows_row_terms: bool = False
    allows_constant: bool = False
    example_draws: Callable[[], np.ndarray] | None = None
    clusters: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    weights: str | None = None
    received: str | None = None

    def __add__(self, other: Needs) -> Needs:
        merged = {name: own or getattr(other, name) for name, own in vars(self).items()}
        for name in ("models", "formulas", "groupings", "numbers"):
            merged[name] = getattr(self, name) + getattr(other, name)
        return Needs(**merged)


@dataclass(frozen=True, eq=False)
class ModelFormula:
    """The formula of one treatment's model.

    `logged` means that the left side is the log of the treatment; `is_log_term`, that
    it is a log and the treatment itself. `earlier` rebuilds the columns `moving` of
    `covariates`, which depend on other treatments; `fixed` lacks those columns.
    """

    target: int
    logged: bool
    is_log_term: bool
    covariates: Covariates
    fixed: Covariates
    earlier: Derived | None = None
    moving: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Frame:
    """Outcomes Y, treatment columns W and covariates X on one common set of rows.

    Attributes
    ----------
    outcomes : Outcomes
        Their names, and the columns Y that stand for them.
    nuisance : tuple of str
        The names of the columns of W that are rebuilt but not tested. They come first,
        before those named in `terms`.
    derived : Derived or None
        Rebuilds W from the variables; None if the lone term is itself the treatment.
    nobs : int
        The number of rows in use, of which the arrays may hold only a sketch.
    kept : ndarray
        Marks the user's rows that are in use.
    rows_each : int
        How many of these rows stand for one of the user's: two for a paired difference.
    copies : ndarray or None
        In a frequency table, the number of units that each row stands for.
    origin : ndarray or None
        If the user's rows were repeated, the place among them of each row in `kept`.
    precision : float
        The relative rounding error of the outcomes and the treatment.
    assigned : Frame or None
        The treatment and the design's columns on all rows that were assigned, if the
        design asks for them and they are more than those in use.
    enrolled : Frame or None
        The same on the rows in use and those lost to missing values, if any were. Its X is
        what the assignment depends on.
    """

    formula: str
    written: FormulaTerms
    outcomes: Outcomes
    variables: tuple[Variable, ...]
    terms: tuple[str, ...]
    w: np.ndarray
    derived: Derived | None
    x: Covariates
    nobs: int
    kept: np.ndarray
    precision: float
    models: tuple[ModelFormula, ...] = ()
    formulas: dict[str, Covariates] = field(default_factory=dict)
    groupings: dict[tuple[str, ...], Groups] = field(default_factory=dict)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    assigned: Frame | None = None
    enrolled: Frame | None = None
    nuisance: tuple[str, ...] = ()
    weights: Variable | None = None
    received: Variable | None = None
    rows_each: int = 1
    copies: np.ndarray | None = None
    origin: np.ndarray | None = None

    @property
    def user_rows(self) -> int:
        """The number of the user's rows that are in use."""
        return self.nobs // self.rows_each

    @property
    def treatment(self) -> str:
        """The assigned variables, for a sentence."""
        return ", ".join(variable.name for variable in self.variables)

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of what is estimated: the dose received, or the treatment's terms."""
        return (self.received.name,) if self.received else self.terms

    def take(self, rows: np.ndarray) -> Frame:
        """Keep some rows of the outcomes and the treatment's columns.

        X and the variables stay whole, since the assignment still draws every row.
        """
        weights, received = (
            own and replace(own, values=own.values[rows])
            for own in (self.weights, self.received)
        )
        return replace(
            self,
            outcomes=self.outcomes.take(rows),
            w=self.w[rows],
            derived=self.derived and self.derived.take(rows),
            weights=weights,
            received=received,
            nobs=len(rows),
        )

    def with_columns(self, keep: list[int]) -> Frame:
        """Keep some of the treatment's columns."""
        names, first = (*self.nuisance, *self.terms), len(self.nuisance)
        return replace(
            self,
            nuisance=tuple(names[j] for j in keep if j < first),
            terms=tuple(names[j] for j in keep if j >= first),
            w=self.w[:, keep],
            derived=self.derived and self.derived.with_columns(keep),
        )
