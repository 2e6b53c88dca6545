"""Warnings: they are rare on clean data, and their advice runs and obeys the laws."""

from dataclasses import replace

import frtformula as ff
from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, has_effects, listening
from tests.laws.studies import simulate
from tests.laws.test_one_row import assert_one_row
from tests.sequential import assert_rate


@cases("clean", lambda a: a.statistic == "'auto'", quirks=("gaps",), pairs=0, quick=3)
def test_clean_data_seldom_draw_a_warning(analysis, seed, quirk):
    """The levels of all the checks that one call runs add up to about 5%."""
    units = 120 if analysis.is_panel or analysis.has("clusters") else 300
    if analysis.has("two outcomes") or "pair" in analysis.design:
        quirk = None  # Gaps would cost the other outcome its rows, or break up pairs.

    def study(k):
        return simulate(analysis, 10_000 * seed + k, units, 1.0, quirk)

    with study(0).named_on_failure():
        assert_rate(lambda k: bool(study(k).run(1)[1]))


def without_its_design(study):
    """Forget how the treatment was assigned, as a user may."""
    arguments = study.call.arguments.copy()
    for name in ("assignment", "clusters"):
        arguments.pop(name, None)
    call = replace(study.call, arguments=arguments)
    return study.changed(without_its_design, call=call)


def advised_calls(study):
    try:
        messages = study.run(19)[1]
    except ff.FRTError as refusal:
        messages = [str(refusal)]
    return [m.splitlines()[-1] for m in messages if "\nfrt(" in m]


@cases("advice")
def test_advice_runs(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 1.0, quirk)
    for typed in study, without_its_design(study):
        with typed.named_on_failure():
            calls = advised_calls(typed)
        for call in calls:
            with (pasted := replace(typed, call=call)).named_on_failure(), listening():
                assert pasted.run()[0].pvalues.between(0.01, 1).all()


def has_covariates(analysis):
    is_slow = analysis.statistic == "median_gap"
    return has_effects(analysis) and not (is_slow or analysis.has("no covariates"))


@cases("no harm", has_covariates, quirks=("gaps in a covariate",) * 3, pairs=30)
def test_advice_recovers_the_effect_and_its_rows_agree(analysis, seed, quirk):
    is_grouped = analysis.is_panel or analysis.has("clusters")
    study = simulate(analysis, seed, 300 if is_grouped else 2000, 2.0, quirk)
    for call in advised_calls(study):
        with (pasted := replace(study, call=call)).named_on_failure(), listening():
            table = pasted.run()[0].effects()
            assert ((table["estimate"] - 2.0).abs() < 4 * table["std_error"]).all()
            assert_one_row(table, 2.0 if analysis.has("null") else 0.0)
