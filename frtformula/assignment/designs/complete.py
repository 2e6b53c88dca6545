"""Complete randomization."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...arguments import column_names
from ...data.frame import Frame, Needs
from ...errors import Advice, FRTError, Refusal
from ...linear.covariates import Covariates
from ...linear.groups import Groups
from ...notes import Remark
from ...sampling.permutation import Permutation
from ...sampling.support import discretise
from ...support import Feature
from ..base import (
    Assignment,
    Mechanism,
    constant_in_clusters,
    name_units,
    within_blocks,
)


@dataclass(frozen=True, repr=False)
class Complete(Assignment):
    """Permute the observed treatment, of any type.

    Several treatments are permuted together, as the cells of a factorial design.

    Parameters
    ----------
    blocks : str or list of str, optional
        Permute within the levels of this column: blocks, strata, pairs or matched
        sets. They join the covariates as fixed effects.
    clusters : str or list of str, optional
        Assign whole clusters. Each must lie within one block.

    Examples
    --------
    >>> from frtformula import Complete, frt
    >>> pairs = {"y": [5, 3, 6, 2, 7, 4], "w": [1, 0] * 3, "pair": [1, 1, 2, 2, 3, 3]}
    >>> result = frt("y ~ w", pairs, assignment=Complete(blocks="pair"))
    >>> result.exact, result.n_resamples, result.pvalue
    (True, 8, 0.25)
    """

    blocks: str | Sequence[str] | None = None
    clusters: str | Sequence[str] | None = None
    _supports = (
        Feature.PARTITIONS,
        Feature.LARGE_TABLE,
        Feature.SENSITIVITY,
        Feature.ROSENBAUM,
        Feature.PAIRS_AMONG_MANY,
    )

    def __post_init__(self) -> None:
        self._needs()

    def _needs(self) -> Needs:
        blocks = column_names("blocks", self.blocks)
        return Needs(groupings=(blocks, column_names("clusters", self.clusters)))

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        blocks, clusters = map(frame.groupings.get, self._needs().groupings)
        constant_in_clusters(clusters, frame.variables)
        if blocks and clusters:
            self._require_nesting(blocks, clusters)
        codes = (blocks or Groups.single(frame.nobs)).codes
        sampler = Permutation(
            frame.variables, *discretise(frame.variables), codes, clusters
        )
        drawn = Remark.COMPLETE(treatment=frame.treatment, within=within_blocks(blocks))
        x, notes = frame.x, []
        if blocks:
            x = x.join(Covariates.of_groups(blocks))
            notes.append(Remark.FIXED_EFFECTS(role="blocks", name=blocks.name))
        if frozen := sampler.fixed_units:
            notes.append(Remark.SINGLE_ARM_BLOCKS(units=name_units(frozen, clusters)))
        return Mechanism(sampler, x, (drawn,), clusters, blocks, notes)

    def _require_nesting(self, blocks: Groups, clusters: Groups) -> None:
        if not (split := clusters.varies(blocks.codes)).any():
            return
        message = (
            f"The cluster {clusters.describe(clusters.codes[split.argmax()])} lies in "
            f"more than one block of {blocks.name!r}, so it cannot have been assigned "
            "whole within one. Check both columns, unless cluster labels restart in "
            "each block."
        )
        if blocks.crossed(clusters).count == len(clusters.codes):
            raise FRTError(
                f"{message} If controls were matched with replacement, test the unmatched "
                "data, with the matching variables as covariates after the bar."
            )
        names = [*column_names("blocks", self.blocks), *self._cluster_names()]
        raise Refusal(Advice(message, {"clusters": names}))
