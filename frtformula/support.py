"""What combines with what.

Each statistic, estimator, design and source of sums declares the features that it supports,
and `CONFLICTS` lists the features that exclude each other. `check_support` refuses the rest,
and the manual's table is generated from the same declarations. What depends on the values in
the data, or on one term of the formula, is refused where it is found.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from .errors import UnsupportedError

_ONE_TERM = "test a single term, or keep the rows of two arms"


class Feature(Enum):
    """Something that a call has or asks for: its name, and the way to do without it."""

    def __init__(self, label: str, way_out: str) -> None:
        self.label, self.way_out = label, way_out

    PARTITIONS = (
        "a Dask DataFrame",
        "take a sample that fits in memory, with data.sample(frac=0.01).compute()",
    )
    LARGE_TABLE = (
        "a table of over 2,000,000 units",
        "give each unit its own row, as with data.loc[data.index.repeat(counts)]",
    )
    FREQUENCIES = "freq_weights=", "give each unit its own row"
    GREATER = "alternative='greater'", "use the two-sided test"
    LESS = "alternative='less'", "use the two-sided test"
    NULL = "null=", "drop null="
    ESTIMAND = "estimand=", "drop estimand="
    OWN_ROWS = "missing='per-outcome'", "use missing='drop', on one outcome at a time"
    WEIGHTS = "weights=", "drop weights="
    RECEIVED = "received=", "drop received= to test the offer itself"
    CLUSTERS = "clusters", "give the data one row for each cluster"
    BLOCKS = "blocks", "test one block at a time"
    COVARIATES = (
        "covariates",
        "drop them, in a design with one probability for all units",
    )
    NO_BLOCKS = (
        "a design without blocks",
        "name the blocks, as in Complete(blocks='pair')",
    )
    RATIO = "a ratio of sums", "test its two sums as separate outcomes"
    SURVIVAL = (
        "a censored outcome",
        "take the hazard ratio from tidy()",
    )
    NOMINAL = "an unordered outcome", "test one value, as in I({0} == {1!r})"
    SEVERAL_OUTCOMES = "several outcomes", "test the outcomes one at a time"
    NUISANCE = "nuisance terms", "move them before the bar for a joint test"
    INTERACTION = "a test of an interaction", "test the treatment within each subgroup"
    ROW_TERMS = (
        "a treatment crossed with covariates",
        "test each subgroup on its own rows",
    )
    HISTORIES = "a panel's treatment histories", "give the data one row for each unit"
    SEVERAL_TERMS = "a treatment of several columns", _ONE_TERM
    # The same, but for received=, where several instruments estimate one effect.
    SEVERAL_EFFECTS = "several effects", _ONE_TERM
    DOSE = "a dose", "keep the rows of two of its values"
    NOT_TWO_ARMS = "a treatment that is not drawn as two arms", "keep two arms' rows"
    NO_ARMS = (
        "a treatment that is drawn as numbers, or has over 30 arms",
        "put the arms in one column of labels, cutting a dose with pandas.cut",
    )
    CONF_INT = "conf_int()", ""
    EFFECTS = "effects()", ""
    CONFOUNDED_INTERVAL = "a sensitivity analysis's conf_int()", ""
    POWER = "power()", ""
    SENSITIVITY = "sensitivity()", ""
    ROSENBAUM = "rosenbaum()", ""
    PAIRWISE = "pairwise()", ""
    PAIRS_AMONG_MANY = "pairwise() among three or more arms", "keep two arms' rows"
    CHECK = "check()", ""
    TAIL = "tail_pvalues()", ""
    SAMPLE = "assignment.sample()", ""
    EFFECT_PLOT = "plot(scale='effect')", "use scale='statistic'"


# What a call has, each with the user's names for it, if any.
Features = Mapping[Feature, tuple[str, ...]]
F = Feature

ONE_SIDED = frozenset({F.GREATER, F.LESS})
SINGLE_EFFECT = frozenset({F.NULL, F.POWER, F.CONFOUNDED_INTERVAL})
CONSTANT_EFFECT = SINGLE_EFFECT | {F.CONF_INT, F.EFFECTS}
# The methods of a result that read the rows again.
ON_ROWS = frozenset(
    {F.SENSITIVITY, F.PAIRWISE, F.PAIRS_AMONG_MANY, F.CHECK, F.TAIL, F.SAMPLE}
)
# What an estimator supports if it declares nothing: two arms, with no covariates.
BASIC = ONE_SIDED | CONSTANT_EFFECT | ON_ROWS | {F.EFFECT_PLOT, F.SEVERAL_OUTCOMES}
# These are no burden to an estimator. Only a conflict or a special statistic refuses them.
BASIC |= {F.NO_BLOCKS, F.NO_ARMS, F.NOT_TWO_ARMS, F.SEVERAL_EFFECTS, F.INTERACTION}
BASIC |= {F.OWN_ROWS, F.FREQUENCIES}
# What a statistic supports if it declares nothing. The draws alone keep its test valid here.
USUAL = BASIC | {F.COVARIATES, F.BLOCKS, F.CLUSTERS, F.DOSE, F.ROW_TERMS, F.HISTORIES}
# What the least-squares fit of each replicate can serve.
LINEAR = USUAL | {F.WEIGHTS, F.NUISANCE, F.SEVERAL_TERMS, F.ROSENBAUM}
LINEAR |= {F.RECEIVED, F.RATIO, F.SURVIVAL}
EVERYTHING = LINEAR | {F.NOMINAL, F.PARTITIONS, F.LARGE_TABLE, F.ESTIMAND}


class Hint(NamedTuple):
    """Why a part lacks a feature, and a better way out than replacing the part."""

    reason: str = ""
    way_out: str = ""


Hints = Mapping[Feature, Hint]


class Support(NamedTuple):
    """One part's declaration, and the `way_out` that replaces the part."""

    name: str
    features: frozenset[Feature]
    way_out: str = ""
    hints: Hints = {}  # noqa: RUF012


class Conflict(NamedTuple):
    """A call with every one of the features `given` can have none of those `refused`."""

    given: tuple[Feature, ...]
    refused: Collection[Feature]
    reason: str


CONFLICTS = (
    Conflict(
        (F.SURVIVAL,),
        CONSTANT_EFFECT | {F.RECEIVED},
        "it is tested by scores, which have no constant effect",
    ),
    Conflict(
        (F.NOMINAL,),
        ONE_SIDED
        | CONSTANT_EFFECT
        | {F.RECEIVED, F.NUISANCE, F.SENSITIVITY, F.ROSENBAUM, F.EFFECT_PLOT},
        "its only test is the two-sided chi-squared of all its values together",
    ),
    Conflict(
        (F.SEVERAL_TERMS,),
        ONE_SIDED | {F.ROSENBAUM},
        "it needs one direction, and a joint test has none",
    ),
    Conflict((F.SEVERAL_EFFECTS,), SINGLE_EFFECT, "it needs a single effect"),
    Conflict(
        (F.SEVERAL_TERMS, F.SEVERAL_OUTCOMES),
        {F.EFFECT_PLOT},
        "the figure has one axis for them",
    ),
    Conflict(
        (F.NUISANCE,),
        {F.POWER, F.PAIRWISE, F.ROSENBAUM},
        "they leave unknown each unit's outcomes under other assignments",
    ),
    Conflict(
        (F.INTERACTION,),
        {F.SENSITIVITY},
        "a confounder moves everyone's treatment alike, so robustness would be overstated",
    ),
    Conflict(
        (F.HISTORIES,), {F.PAIRWISE, F.ROSENBAUM}, "a unit is not in a single arm"
    ),
    Conflict(
        (F.OWN_ROWS,),
        {F.SENSITIVITY, F.ROSENBAUM, F.PAIRWISE, F.TAIL},
        "it needs the outcome of every unit that is redrawn",
    ),
    Conflict((F.NO_ARMS,), {F.PAIRWISE}, "each pair of arms is redrawn on its own"),
    *(
        Conflict(
            (given,), {F.ROSENBAUM}, "it bounds a sum over the treated of matched sets"
        )
        for given in (F.NOT_TWO_ARMS, F.NO_BLOCKS, F.ROW_TERMS)
    ),
)
# A method that answers a like question is offered, if the same call supports it.
_INSTEAD = {F.ROSENBAUM: F.SENSITIVITY, F.PAIRWISE: F.CONF_INT}
_Refusal = tuple[Feature, str, list[str]]


def _refusals(features: Features, parts: Sequence[Support]) -> Iterator[_Refusal]:
    """Yield each feature that is refused, with the cause and the ways out."""

    def name(feature: Feature) -> str:
        own = features[feature]
        return f"{feature.label} ({own[0]})" if own else feature.label

    def way_out(feature: Feature) -> str:
        return feature.way_out.format(*features[feature])

    def by_parts(some: Sequence[Support]) -> Iterator[_Refusal]:
        for part, feature in itertools.product(some, features):
            if feature not in part.features:
                reason, own = part.hints.get(feature, Hint())
                cause = f"{part.name} does not support {name(feature)}"
                cause += f": {reason}" if reason else ""
                yield feature, cause, [own or part.way_out, way_out(feature)]

    yield from by_parts(parts[:1])
    for (given, refused, reason), feature in itertools.product(CONFLICTS, features):
        if feature in refused and all(own in features for own in given):
            both = " and ".join(map(name, given))
            cause = f"{name(feature)} cannot be used with {both}: {reason}"
            yield feature, cause, [way_out(given[-1]), way_out(feature)]
    yield from by_parts(parts[1:])


def check_support(features: Features, parts: Sequence[Support]) -> None:
    """Refuse a call whose features conflict, or that one of its parts does not support.

    The source of sums comes first among the `parts`. The statistic comes last, so that the
    default one is advised only where nothing else is known to stand in its way.
    """
    for feature, cause, ways in _refusals(features, parts):
        if other := _INSTEAD.get(feature):
            rest = {own: names for own, names in features.items() if own is not feature}
            if is_supported({**rest, other: ()}, parts):
                ways.append(f"use {other.label}")
        cure = ", or ".join(filter(None, ways))
        raise UnsupportedError(f"{cause}. {cure[0].upper()}{cure[1:]}.")


def is_supported(features: Features, parts: Sequence[Support]) -> bool:
    """Tell whether `check_support` would pass."""
    return not any(_refusals(features, parts))
