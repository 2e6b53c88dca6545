"""Level: a true null is rejected 5% of the time, and an interval covers 95%, or it warns."""

from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, has_effects, listening
from tests.laws.studies import HARMLESS, simulate
from tests.sequential import assert_rate


def studies(analysis, seed, effect, quirk):
    units = 60 if analysis.is_panel or analysis.has("clusters") else 150
    return lambda k: simulate(analysis, 10_000 * seed + k, units, effect, quirk)


@cases("level", quirks=HARMLESS, pairs=0, quick=3)
def test_a_true_null_is_rejected_five_percent_of_the_time(analysis, seed, quirk):
    study = studies(analysis, seed, 1.0 * analysis.has("null"), quirk)

    def is_rejected_in_silence(k):
        result, warned = study(k).run(39)
        return result.pvalues.iloc[0] <= 0.05 and not warned

    with study(0).named_on_failure():
        assert_rate(is_rejected_in_silence)


def has_a_quick_interval(analysis):
    """Other intervals are searched by the test itself, so its level is their coverage."""
    is_searched = analysis.statistic.startswith(("Rank", "'rank", "median", "Bayes"))
    return has_effects(analysis) and not is_searched


@cases("coverage", has_a_quick_interval, quirks=HARMLESS, pairs=0, quick=3)
def test_an_interval_covers_95_percent_of_the_time(analysis, seed, quirk):
    study = studies(analysis, seed, 2.0, quirk)

    def is_missed_in_silence(k):
        result, warned = study(k).run(39)
        with listening():
            lower, upper = result.conf_int().iloc[-1]
        return not lower <= 2.0 <= upper and not warned

    with study(0).named_on_failure():
        assert_rate(is_missed_in_silence)
