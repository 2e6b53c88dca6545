"""Several treatments, each modelled given the earlier ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arguments import column_names
from ...data.frame import Frame, Needs
from ...errors import FRTError
from ...formula.variable import Variable
from ...linear.groups import by_unit
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ...sampling.support import Direction, joint_directions
from ...support import Feature
from ..base import Assignment, Mechanism
from .base import TreatmentModel
from .fitting.inputs import ModelFit


@dataclass(frozen=True, repr=False)
class Chain(Assignment):
    """What a list of models becomes."""

    models: tuple[TreatmentModel, ...]
    _supports = (Feature.SENSITIVITY,)

    def __post_init__(self) -> None:
        if len({column_names("clusters", model.clusters) for model in self.models}) > 1:
            raise FRTError("Give every model in the list the same clusters=.")

    @property
    def _name(self) -> str:
        return ", then ".join(model._name for model in self.models)

    def __repr__(self) -> str:
        return repr(list(self.models))

    def _cluster_names(self) -> tuple[str, ...]:
        return self.models[0]._cluster_names()

    def _with_clusters(self, clusters: str | Sequence[str]) -> Self:
        return replace(
            self, models=tuple(m._with_clusters(clusters) for m in self.models)
        )

    def _needs(self) -> Needs:
        return sum((model._needs() for model in self.models), Needs())

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        parts = [model._apply_at(frame, seed, j) for j, model in enumerate(self.models)]
        fits = tuple(part.fits[0] for part in parts)
        return replace(
            parts[0],
            sampler=_Sequence(fits, frame.variables),
            description=tuple(note for part in parts for note in part.description),
            fits=fits,
            modelled=tuple(x for part in parts for x in part.modelled),
            notes=tuple(note for part in parts for note in part.notes),
            warnings=tuple(warning for part in parts for warning in part.warnings),
        )


class _Sequence(Sampler):
    def __init__(self, fits: Sequence[ModelFit], variables: Sequence[Variable]) -> None:
        self._fits, clusters = fits, fits[0].inputs.clusters
        self.units = fits[0].sampler.units
        self.unit_of_row = fits[0].sampler.unit_of_row
        self.width = len(variables)
        self._rows = by_unit(np.arange(len(variables[0].values)), clusters)
        self._tilts = joint_directions(
            [fit.sampler.directions([fit.inputs.variable]) for fit in fits]
        )
        for fit in fits:
            earlier = fit.inputs.formula.earlier
            if clusters and earlier and earlier.uses_covariates:
                raise FRTError(
                    f"With clusters=, the model of {fit.inputs.variable.name!r} cannot "
                    "interact an earlier treatment with a covariate. Drop that term."
                )

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        units = slice(start, start + out.shape[2])
        parts = {} if batch.tilt is None else self._tilts[batch.tilt.direction][1]
        for position, fit in enumerate(self._fits):
            formula, sampler, own = fit.inputs.formula, fit.sampler, batch.untilted()
            if batch.tilt is not None and position in parts:
                direction, sign = parts[position]
                tilt = replace(batch.tilt, direction=direction, multiplier=sign)
                own = replace(batch, tilt=tilt)
            if formula.earlier is not None:
                rows = np.broadcast_to(self._rows[units, None], out.shape[1:]).ravel()
                columns = formula.earlier.evaluate(out.reshape(self.width, -1), rows)
                observed = fit.inputs.covariates.matrix[units, list(formula.moving)]
                batch.memo["change"] = (
                    columns.reshape(*out.shape[1:], -1) - observed[:, None]
                )
            tile = out[formula.target : formula.target + 1]
            sampler.fill(own, start, tile)
            if sampler.support is not None:
                tile[...] = sampler.support[tile.astype(np.intp), 0]

    def directions(self, variables: Sequence[Variable]) -> list[Direction]:
        return [direction for direction, _ in self._tilts]
