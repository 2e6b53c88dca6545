"""What every design and model has in common."""

import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import betainc

from ..arguments import Seed, column_names, seed_from, whole_number
from ..data.frame import Frame, Needs
from ..errors import Advice, FRTError
from ..formula.variable import Variable
from ..formula.written import without_knots
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..notes import Note
from ..report.summary import Summary
from ..report.table import Report
from ..sampling.sampler import Sampler, from_tile
from ..streams import key_from
from ..support import EVERYTHING, Feature, Hint, Support
from .models.fitting.inputs import ModelFit

# The features that depend on the design.
_OF_DESIGNS = {
    Feature.PARTITIONS: Hint(
        "only Complete and Bernoulli can draw each partition on its own",
        "name an experiment's design, as in assignment=Complete(); for an observational "
        "study, fit the probabilities yourself and pass Bernoulli('probability_column')",
    ),
    Feature.LARGE_TABLE: Hint(
        "only Complete and Bernoulli can draw a row's units as counts",
        "name an experiment's design, as in assignment=Complete(); for an observational "
        "study with discrete covariates, name them in Complete(blocks=[...])",
    ),
    Feature.SENSITIVITY: Hint(
        "a confounder tilts the assignment's noise, and it has none that can be tilted",
        "use Complete, Bernoulli or a fitted model, if the treatment was not randomized",
    ),
    Feature.ROSENBAUM: Hint(
        "the bounds are for pairs or matched sets",
        "pass assignment=Complete(blocks='pair')",
    ),
    Feature.PAIRS_AMONG_MANY: Hint(
        "it cannot redraw two arms and hold the others fixed"
    ),
}


class ArmSizes(NamedTuple):
    """How many units a design of coins `treated`, with that count's mean and variance.

    `label` is the treated arm, as in 'w = 1'.
    """

    label: str
    units: int
    treated: float
    expected: float
    variance: float

    @property
    def pvalue(self) -> float:
        """Twice the smaller tail of the binomial that has this variance.

        It is exact if all units have one probability.
        """
        if self.variance <= 0:
            return 1.0
        p = self.expected / self.units
        n = self.variance / (p * (1 - p))
        k = np.clip(n * p + self.treated - self.expected, 0, n)
        above = betainc(k, n - k + 1, p) if k > 0 else 1.0
        below = betainc(n - k, k + 1, 1 - p) if k < n else 1.0
        return float(min(1.0, 2 * min(above, below)))


@dataclass(frozen=True, eq=False)
class Mechanism:
    """An assignment, applied to a frame.

    `x` is the test's covariates with whatever the design adds to them, and `modelled`
    the covariates that a model draws on. `warnings` deserve a warning.
    """

    sampler: Sampler
    x: Covariates
    description: tuple[Note, ...]
    clusters: Groups | None = None
    blocks: Groups | None = None
    notes: Sequence[Note] = ()
    warnings: tuple[Advice, ...] = ()
    modelled: tuple[Covariates, ...] = ()
    fits: tuple[ModelFit, ...] = ()  # A known design has none.
    assumes: Note | None = None  # If not that units are assigned one by one.
    arm_sizes: ArmSizes | None = None  # If the design does not fix them.
    times: Groups | None = None  # A panel's periods.
    balanced: Covariates | None = None  # Those of a rerandomization's rule.
    states_its_law: bool = True  # If not, it is known only from its draws.
    expected: Covariates | None = (
        None  # The terms' expected values, where `x` lacks them.
    )

    @property
    def all_covariates(self) -> Covariates:
        """`x`, with the covariates that a model draws on and the terms' expected values."""
        others = [*self.modelled, *filter(None, [self.expected])]
        return functools.reduce(Covariates.join, others, self.x)

    def describe(self) -> list[str]:
        """Say how replicates are drawn, and then give the notes."""
        copies = self.sampler.copies
        count = self.sampler.units if copies is None else int(copies.sum())
        units = name_units(count, self.clusters)
        drawn = " ".join(note.text(units=units) for note in self.description)
        return [without_knots(drawn), *(note.text() for note in self.notes)]

    @property
    def is_overfitted(self) -> bool:
        """Whether the noise in a model's predictions widens the replicates."""
        return any(fit.overfitted for fit in self.fits)

    @property
    def is_separated(self) -> bool:
        """Whether the one model leaves nothing to redraw."""
        return len(self.fits) == 1 and self.fits[0].is_separated


class Assignment(ABC):
    """A recipe for replicates. `frt` leaves it as it is, and returns a bound copy.

    `_supports` lists those of the features in `_OF_DESIGNS` that its sampler can serve.
    """

    _bound: Mechanism | None = None
    _variables: Sequence[Variable] = ()
    _supports: ClassVar[Collection[Feature]] = ()

    @abstractmethod
    def _needs(self) -> Needs:
        """Say what to read from the data."""

    @abstractmethod
    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        """Check the data against the design, or fit the model."""

    def _cluster_names(self) -> tuple[str, ...]:
        """Name the columns whose levels are assigned whole."""
        return column_names("clusters", getattr(self, "clusters", None))

    def _with_clusters(self, clusters: str | Sequence[str]) -> Self:
        """Give the same assignment, of whole clusters."""
        return dataclasses.replace(self, clusters=clusters)  # type: ignore[type-var]

    def _read_for(self, frame: Frame) -> Self:
        """Settle, from all the rows, what its arguments leave open."""
        return self

    def _bound_to(self, mechanism: Mechanism, variables: Sequence[Variable]) -> Self:
        bound = copy.copy(self)
        vars(bound).update(_bound=mechanism, _variables=variables)
        return bound

    @property
    def _mechanism(self) -> Mechanism:
        if self._bound is None:
            raise FRTError(
                f"This {self._name} has seen no data. Pass it to frt() as assignment=, "
                "and use the result's .assignment."
            )
        return self._bound

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _support(self) -> Support:
        features = (EVERYTHING - {*_OF_DESIGNS}).union(self._supports)
        return Support(self._name, features, hints=_OF_DESIGNS)

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                shown.append(f"{field.name}=<array of shape {value.shape}>")
            elif value != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"{self._name}({', '.join(shown)})"

    def summary(self) -> Summary:
        """Describe the mechanism, with the coefficients of a fitted model.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> "probit" in result.assignment.summary().as_text()
        True
        """
        mechanism = self._mechanism
        facts = (
            ("Treatment", ", ".join(variable.name for variable in self._variables)),
            ("Units assigned", f"{mechanism.sampler.units:,}"),
        )
        equations = [e for fit in mechanism.fits for e in fit.equations]
        tables = [e.table() for e in equations if e.uncertainty is not None]
        drawn, *others = mechanism.describe()
        remarks = [remark for fit in mechanism.fits for remark in fit.remarks]
        doubts = [warning.message for warning in mechanism.warnings]
        notes = drawn, *remarks, *others, *doubts
        return Summary(Report(f"Assignment: {self._name}", facts, tables, notes))

    def sample(self, size: int, rng: Seed = None) -> np.ndarray:
        """Draw assignments of the rows in use.

        Parameters
        ----------
        size : int
            The number of assignments.
        rng : int or numpy.random.Generator, optional
            The seed of a Monte Carlo test gives that test's own replicates.

        Returns
        -------
        numpy.ndarray
            Shape ``(size, nobs)``, or ``(size, nobs, treatments)`` with several
            treatments. A categorical treatment comes as its labels.

        Examples
        --------
        >>> from frtformula import frt
        >>> result = frt("y ~ w", {"y": [3, 1, 4, 1, 5], "w": [1, 0, 1, 0, 0]})
        >>> result.assignment.sample(3, rng=1).sum(axis=1)
        array([2., 2., 2.])
        """
        size, sampler = whole_number("size", size), self._mechanism.sampler
        tiles = sampler.draw(key_from(seed_from(rng)), 0, size)
        values = np.stack([from_tile(tile)[:size] for tile in tiles], axis=-1)
        if sampler.unit_of_row is not None:
            values = values[:, sampler.unit_of_row]
        if sampler.support is not None:
            values = sampler.decode(
                values[..., 0].astype(np.intp), np.arange(values.shape[1])
            )
        for j, variable in enumerate(self._variables):
            if variable.labels is not None:
                labels = np.fromiter(variable.labels, object)
                values = values.astype(object)
                values[..., j] = labels[values[..., j].astype(np.intp)]
        return values[..., 0] if values.shape[-1] == 1 else values


class SplitClusterError(FRTError):
    """The treatment varies within a cluster. `frt` looks in the data for the reason."""

    def __init__(self, message: str, variable: Variable, clusters: Groups) -> None:
        super().__init__(message)
        self.variable, self.clusters = variable, clusters


def constant_in_clusters(
    clusters: Groups | None, variables: Sequence[Variable]
) -> None:
    """Require one value of the treatment in each cluster."""
    if clusters is None:
        return
    for variable in variables:
        if (varies := clusters.varies(variable.values)).any():
            code = clusters.codes[varies.argmax()]
            count = len(np.unique(variable.values[clusters.codes == code]))
            message = (
                f"The treatment {variable.name!r} varies within cluster "
                f"{clusters.describe(code)} ({count} values), but clusters= says that "
                "whole clusters were assigned."
            )
            raise SplitClusterError(message, variable, clusters)


def name_units(count: int, clusters: Groups | None) -> str:
    """Write '445 rows' or '20 clusters (school)'."""
    return (
        f"{count:,} rows"
        if clusters is None
        else f"{count:,} clusters ({clusters.name})"
    )


def within_blocks(blocks: Groups | None) -> str:
    """Write ', within 4 blocks (site)', or nothing."""
    return f", within {blocks.count:,} blocks ({blocks.name})" if blocks else ""
