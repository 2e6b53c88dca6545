"""Warnings: they are rare on clean data, and their advice runs."""

from dataclasses import replace

import frtformula as ff
from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, listening
from tests.laws.studies import simulate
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
                table = pasted.run()[0].tidy()
                assert table["pvalue"].between(0.01, 1).all()
