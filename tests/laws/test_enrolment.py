"""Whatever the package declares is tried by the laws."""

import itertools

import pytest

from frtformula.assignment.base import Assignment
from frtformula.support import CONSTANT_EFFECT, ON_ROWS, Feature
from tests.laws.analyses import (
    DESIGNS,
    OPTIONS,
    STATISTICS,
    Analysis,
    covering,
    every_analysis,
    public,
)
from tests.laws.studies import simulate

# These are asked of a result, or are other forms of the same data.
METHODS = (CONSTANT_EFFECT | ON_ROWS | {Feature.ROSENBAUM, Feature.EFFECT_PLOT}) - {
    Feature.NULL
}
SOURCES = {Feature.PARTITIONS, Feature.LARGE_TABLE, Feature.FREQUENCIES}


def parts(analysis):
    return analysis.design, analysis.statistic, *analysis.options


def test_every_design_is_simulated():
    assert set(public(Assignment)) <= {text.partition("(")[0] for text in DESIGNS}


def test_every_feature_is_simulated():
    simulated = set().union(*(analysis.features for analysis in every_analysis()))
    assert set(Feature) - simulated == METHODS | SOURCES


def test_the_quick_sample_has_every_part_and_the_thorough_one_every_pair():
    every = every_analysis()
    quick = {part for analysis in covering(every, 1, 0) for part in parts(analysis)}
    assert quick == {*DESIGNS, *STATISTICS, *OPTIONS}

    def pairs(analyses):
        return {pair for a in analyses for pair in itertools.combinations(parts(a), 2)}

    assert pairs(covering(every, 2, 0)) == pairs(every)


def test_a_failure_gives_the_code_that_repeats_it():
    study = simulate(Analysis("Complete('block')", options=("weights",)), 3, 40, 1.0)
    with pytest.raises(ZeroDivisionError) as failure, study.named_on_failure():
        _ = 1 / 0
    again, _ = eval(failure.value.__notes__[0].splitlines()[1])
    assert again.tidy().equals(study.run()[0].tidy())
