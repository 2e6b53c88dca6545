"""The features of a call, as its arguments, its formula and its design reveal them."""

from collections.abc import Mapping
from typing import Any

from ..arguments import listed
from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..sampling.support import has_two_values
from ..setting import Setting
from ..support import Feature, Features

_MOST_ARMS = 30

OF_OUTCOMES = {
    Feature.RATIO,
    Feature.SURVIVAL,
    Feature.NOMINAL,
    Feature.SEVERAL_OUTCOMES,
}


def _present(found: Mapping[Feature, Any]) -> Features:
    """Keep what is true. A tuple holds the user's names for it."""
    return {f: own if isinstance(own, tuple) else () for f, own in found.items() if own}


def of_arguments(arguments: Mapping[str, Any]) -> Features:
    """List what is known before any data are read."""
    return _present(
        {
            Feature.GREATER: arguments["alternative"] == "greater",
            Feature.LESS: arguments["alternative"] == "less",
            Feature.NULL: arguments["null"],
            Feature.ESTIMAND: arguments["estimand"] is not None,
            Feature.OWN_ROWS: arguments["missing"] == "per-outcome",
            Feature.WEIGHTS: arguments["weights"] is not None,
            Feature.FREQUENCIES: arguments["freq_weights"] is not None,
            Feature.RECEIVED: arguments["received"] is not None,
        }
    )


def of_formula(frame: Frame) -> Features:
    """List what is known before any model is fitted."""
    ratio, survival, nominal = map(
        frame.outcomes.first, ("ratio", "survival", "nominal")
    )
    return _present(
        {
            Feature.RATIO: ratio and (ratio.name,),
            Feature.SURVIVAL: survival and (survival.name,),
            Feature.NOMINAL: nominal and (nominal.name, nominal.levels[0]),
            Feature.SEVERAL_OUTCOMES: len(frame.outcomes) > 1,
            Feature.ROW_TERMS: frame.derived and frame.derived.depends_on_rows,
        }
    )


def of_design(frame: Frame, mechanism: Mechanism, setting: Setting) -> Features:
    """List the rest, once collinear terms have been dropped."""
    written, support = frame.written, mechanism.sampler.support
    arms = 0 if support is None else len(support)
    terms = (listed(frame.terms, 3),) if len(frame.terms) > 1 else ()
    assigned = {variable.name for variable in frame.variables}
    is_interaction = frame.nuisance and all(
        {*written.uses[term]} - assigned for term in written.treatment
    )
    return _present(
        {
            Feature.CLUSTERS: mechanism.clusters,
            Feature.COVARIATES: setting.all_covariates.labels,
            Feature.BLOCKS: mechanism.blocks,
            Feature.NO_BLOCKS: not mechanism.blocks,
            Feature.NUISANCE: frame.nuisance[:1],
            Feature.INTERACTION: is_interaction and not setting.varies_in_clusters,
            Feature.HISTORIES: mechanism.sampler.period is not None,
            Feature.SEVERAL_TERMS: terms,
            Feature.SEVERAL_EFFECTS: () if frame.received else terms,
            Feature.DOSE: not terms
            and not has_two_values(setting.fit.w)
            and frame.terms,
            Feature.NOT_TWO_ARMS: arms != 2,
            Feature.NO_ARMS: not 0 < arms <= _MOST_ARMS,
        }
    )
