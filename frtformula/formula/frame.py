"""What the formula layer hands to the rest: arrays, names and notes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..linear.covariates import Covariates
from ..linear.groups import Groups
from .derived import Derived
from .variable import Variable
from .written import Written


@dataclass(frozen=True)
class Needs:
    """What an assignment reads from the data.

    `models` has a formula, or None for the default, per modelled treatment; with
    `every_treatment`, each gets the default. `formulas` are other right-hand sides,
    `groupings` are tuples of column names, and `numbers` are numeric columns. With
    `before_dropping`, the rows that lack only an outcome or a covariate are wanted too.
    """

    models: tuple[str | None, ...] = ()
    formulas: tuple[str, ...] = ()
    groupings: tuple[tuple[str, ...], ...] = ()
    numbers: tuple[str, ...] = ()
    every_treatment: bool = False
    before_dropping: bool = False

    def __add__(self, other: Needs) -> Needs:
        return Needs(
            self.models + other.models,
            self.formulas + other.formulas,
            self.groupings + other.groupings,
            self.numbers + other.numbers,
            self.every_treatment or other.every_treatment,
            self.before_dropping or other.before_dropping,
        )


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
    derived : Derived or None
        Rebuilds W from the variables; None if the lone term is itself the treatment.
    kept : ndarray
        Marks the user's rows that are in use.
    precision : float
        The relative rounding error of the outcomes and the treatment.
    assigned : Frame or None
        The treatment and the design's columns on all rows that were assigned, if the
        design asks for them and they are more than those in use.
    """

    formula: str
    written: Written
    outcomes: tuple[str, ...]
    y: np.ndarray
    variables: tuple[Variable, ...]
    terms: tuple[str, ...]
    w: np.ndarray
    derived: Derived | None
    x: Covariates
    kept: np.ndarray
    precision: float
    models: tuple[ModelFormula, ...] = ()
    formulas: dict[str, Covariates] = field(default_factory=dict)
    groupings: dict[tuple[str, ...], Groups] = field(default_factory=dict)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    assigned: Frame | None = None

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return len(self.w)

    @property
    def treatment(self) -> str:
        """The assigned variables, for a sentence."""
        return ", ".join(variable.name for variable in self.variables)

    def with_terms(self, keep: list[int]) -> Frame:
        """Keep some of the treatment's columns."""
        return replace(
            self,
            terms=tuple(self.terms[j] for j in keep),
            w=self.w[:, keep],
            derived=self.derived and self.derived.with_columns(keep),
        )
