"""What a summary says of how the data were read and the replicates drawn.

The code that finds something out records a `Remark` with its facts. The sentence is made
when a summary is shown, so no decision can depend on its wording.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple


class Note(NamedTuple):
    """A kind of remark, with the facts that fill in its sentence."""

    kind: Remark
    facts: Mapping[str, Any]

    def text(self, **more: Any) -> str:
        """Write the sentence. `more` are facts that were not known when it was recorded."""
        return self.kind.value.format(**{**more, **self.facts})


class Remark(Enum):
    """The sentence of each kind of note. Calling one with its facts records it."""

    def __call__(self, **facts: Any) -> Note:
        return Note(self, facts)

    # The rows and columns in use.
    MISSING_ROWS = "Dropped {rows} with missing values in {columns}."
    LOST_BY_ARM = "Rows lost by arm: {losses}."
    WEIGHTLESS_ROWS = "Dropped {rows} of weight zero."
    UNLISTED_ROWS = (
        "Dropped {rows} whose value ({values}) is not among the levels of {term}."
    )
    PARTITIONS_DROPPED = "Dropped {rows} with missing values or no weight."
    NOT_COLLECTED = (
        "Only the columns in use were collected. The query's {columns} went unchecked, as "
        "for clusters or a panel."
    )
    PARTITIONS = "The rows stayed in their {partitions}."
    NEVER_TREATED = "{name} is {code} for {units}, taken as never treated."
    ZERO_IS_A_PERIOD = (
        "{name} has another code for never, so 0 is taken as a real date of adoption."
    )
    TWO_LABELS = "{name} is 1 for {label!r}, and else 0."
    HELD_FIXED = (
        "The treatment's terms are rebuilt from each replicate of {redrawn}, with {held} "
        "held fixed."
    )
    COLLINEAR_COVARIATES = "Dropped as constant or collinear: {names}."
    COLLINEAR_TERMS = "Not tested, being collinear with other terms: {names}."

    # Outcomes.
    CONSTANT_OUTCOMES = "Not tested, being constant: {names}."
    DETERMINED_OUTCOMES = "The covariates determine {names} exactly, so p is 1."
    BINARY_OUTCOME = (
        "The outcome {name} is 1 for {levels[1]!r} and 0 for {levels[0]!r}."
    )
    ORDERED_OUTCOME = (
        "The outcome {name} is scored 0, 1, 2, ... for {levels}, so this is a test of trend. "
        "If its values have no order, write C() around it."
    )
    NOMINAL_OUTCOME = (
        "The outcome {name} has {count} unordered values, which are tested together. The "
        "estimates are changes in their shares."
    )
    EVENT_CODES = "In {name}, 2 is an event and 1 is censored, as in R."
    SURVIVAL = (
        "{name} has {events}, and is tested by its logrank scores. The hazard ratio is "
        "Cox's estimate, given the covariates and within any blocks. Censoring is taken to "
        "be unaffected by the treatment."
    )
    RATIO = "{name} is a ratio of sums, linearised for the test."

    # How replicates are drawn. The mechanism fills in its `units`.
    COMPLETE = (
        "Complete randomization: each replicate permutes {treatment} over "
        "{units}{within}."
    )
    BERNOULLI = (
        "Bernoulli trial: each replicate gives {treated} to each of {units} independently, "
        "with {probability}."
    )
    CUSTOM_FUNCTION = (
        "Custom design: each replicate of {treatment} comes from your function."
    )
    CUSTOM_ARRAY = (
        "Custom design: each replicate of {treatment} is one of your {count:,} "
        "assignments."
    )
    PANEL = "Panel: each replicate {permutes} among {units}{within}, over {periods}."
    RERANDOMIZED = (
        "Rerandomized: a draw counts only if its Mahalanobis distance on {covariates} is at "
        "most {threshold:g} (observed: {observed:.3g})."
    )
    DROPPED_AFTER_DRAW = "Rows with missing values are dropped after the draw."
    MODEL = "Each replicate draws {treatment} given {covariates}, by a fitted {model}."
    CLUSTER_MODEL = (
        "Each replicate draws {treatment} for {units}, from their means, given {covariates}, "
        "by a fitted {model}."
    )
    LEARNER = "Predictions come from {learner}."
    POSTERIOR = "It has fresh parameters from their posterior."

    SIGN_FLIPS = "Each replicate flips the sign of each of {pairs} at random."

    # What the assignment assumes, and what it adds to the covariates.
    ASSUMES_DRAWS = "your draws are the design's"
    ASSUMES_SYMMETRY = (
        "the pairs are independent, and that with no effect each difference was as likely to "
        "have the other sign"
    )
    ASSUMES_HISTORIES = "which unit got which history is as good as random{within}"
    FIXED_EFFECTS = "The {role} ({name}) join the covariates as fixed effects."
    PROBABILITY = "The probability ({name}) joins the covariates."
    EXPECTED_TREATMENT = (
        "The assignment gives some rows more of {terms} than others on average, so each "
        "row's expected value joins the covariates."
    )
    OTHER_ARM = (
        "The probability is taken to be that of {arm}, since the other arm is the baseline "
        "and the arms' sizes fit that reading."
    )
    MODEL_COVARIATES = "The model's covariates ({names}) join the test's."

    # Units that cannot have another treatment.
    SINGLE_ARM_BLOCKS = (
        "No overlap: {units} are in blocks with a single treatment, and keep it in every "
        "replicate."
    )
    CERTAIN_UNITS = (
        "No overlap: {units} have probability 0 or 1, and keep their treatment in every "
        "replicate."
    )
    SINGLE_HISTORY = (
        "No overlap: {units} have no other history to take, and keep their own in every "
        "replicate."
    )
    SEPARATED = (
        "No overlap (separation): the covariates determine {treatment} for {units}, which "
        "keep it in every replicate. Nothing is trimmed."
    )
    SEPARATED_POSITIVE = (
        "No overlap (separation): the covariates determine that {treatment} is positive for "
        "{count:,} units, and only their amounts are redrawn."
    )
    SEPARATED_ARMS = (
        "No overlap (separation): the covariates rule out some arms of {treatment} for "
        "{count:,} units. Nothing is trimmed."
    )
