"""Advice adds no covariate, names the cause, and leads to a test that holds its level."""

import re

import numpy as np
import pandas as pd
import pytest
from causaldata import black_politicians, nhefs_complete, nsw_mixtape, social_insure

from tests import studies
from tests.helpers import data_file, run_call
from tests.sequential import assert_rate


def rng(seed=0):
    return np.random.default_rng(seed)


def test_parts_of_the_outcome_are_not_advised_as_covariates():
    covariates = "age + inc + educ + fsize + marr + twoearn + db + pira + hown"
    data = pd.read_csv(data_file("pension.csv.gz"))
    result, messages = run_call(f"frt('net_tfa ~ e401 | {covariates}', data)", data)
    assert not messages
    assert result.tidy().estimate[0] == pytest.approx(9009, abs=500)  # DoubleML's


@pytest.mark.parametrize(
    ("study", "call"),
    [
        (
            nsw_mixtape,
            "'re78 ~ treat | age + educ + re75', data, assignment=Complete()",
        ),
        (black_politicians, "'responded ~ treat_out', data"),
        (
            social_insure,
            "'takeup_survey ~ intensive', data, assignment=Complete('address')",
        ),
        (nhefs_complete, "'wt82_71 ~ qsmk | sex + age + smokeyrs + wt71', data"),
    ],
    ids=lambda own: getattr(own, "__name__", "")[11:],
)
def test_real_studies_with_all_their_columns_are_quiet(study, call):
    assert not run_call(f"frt({call})", study.load_pandas().data)[1]


def with_consequences(rng, n=600):
    """Simulate a trial whose table also holds what the treatment and the outcome caused."""
    w, x, noise = rng.permutation(n) % 2, rng.normal(size=n), rng.normal(size=n)
    y = w + x + noise
    return pd.DataFrame(
        {
            "w": w,
            "x": x,
            "y": y,
            "site": rng.integers(12, size=n),
            "week": rng.integers(8, size=n),
            "sessions": w * (1 + rng.poisson(np.exp(1 + noise / 2))),
            "savings": (y > 0.5) * np.round(np.exp(y + w)) * 100,
            "status": np.where(w, "took", "not offered")
            + pd.Series(y // 1).astype(str),
            "grade": pd.cut(y + w, 7).astype(str),
        }
    )


@pytest.mark.simulation
@pytest.mark.parametrize(
    "call",
    [
        "'y ~ w', data",
        "'y ~ w | x', data",
        "'y ~ w | x', data, assignment=Bernoulli(0.5)",
    ],
)
def test_consequences_of_the_treatment_are_not_taken_for_groups(call):
    def warns(seed):
        data = with_consequences(rng(seed)).drop(columns="status")
        said = " ".join(run_call(f"frt({call})", data, seed, 1)[1])
        assert not re.search("sessions|savings|grade", said)
        return bool(said)

    assert_rate(warns)


def test_a_group_that_is_not_in_the_formula_gets_both_readings_and_no_call():
    own, g = rng(), np.arange(600) % 30
    w, y = own.normal(size=(2, 30))[:, g] + own.normal(size=(2, 600))
    (message,) = run_call("frt('y ~ w', data)", {"w": w, "y": y, "g": g})[1]
    assert "confounder" in message and "leave the call as it is" in message
    assert "frt(" not in message


@pytest.mark.parametrize(
    ("study", "call", "cause"),
    [
        (studies.reused_controls, "'y ~ w', data", "Rows repeat: the same id"),
        (studies.reused_controls, "'y ~ w', data[['y', 'w']]", "Rows repeat"),
        (
            studies.reused_controls,
            "'y ~ w', data, assignment=Complete('pair')",
            "unmatched",
        ),
        (studies.reused_controls, "'y ~ w', data, clusters='id'", "unmatched"),
        (
            studies.reused_controls,
            "'y ~ w', data, assignment=Complete('pair', 'id')",
            "unmatched",
        ),
        (studies.cutoff, "'y ~ I(x >= 0) | x', data", "x passes 0, as in a sharp"),
        (studies.cutoff, "'y ~ I(x >= 0) * x | x', data", "discontinuity"),
        (studies.cutoff, "'y ~ I(x >= 0)', data", "discontinuity"),
        (
            studies.cutoff,
            "'y ~ w | x', data.eval('w = x > 0'), assignment=Complete()",
            "sharp",
        ),
    ],
)
def test_studies_that_no_call_can_cure_are_named(study, call, cause):
    (message,) = run_call(f"frt({call})", study(rng()))[1]
    assert cause in message
    assert "frt(" not in message


def test_a_window_around_the_cutoff_agrees_with_rdlocrand():
    data = pd.read_csv(data_file("senate.csv")).query("abs(demmv) <= 0.75")
    result, messages = run_call("frt('demvoteshfor2 ~ I(demmv >= 0)', data)", data)
    assert not messages
    assert result.tidy().estimate[0] == pytest.approx(9.689, abs=5e-4)


def test_minimum_wages_need_unit_effects_and_are_set_by_state():
    data = pd.read_csv(data_file("mpdta.csv"))
    design = "assignment=Panel('countyreal', 'year')"
    (message,) = run_call(
        f"frt('lemp ~ I(year >= first_treat)', data, {design})", data
    )[1]
    assert "0.4279 as typed, and -0.03655 with unit fixed effects" in message
    call, data["state"] = message.splitlines()[-1], data.countyreal // 1000
    assert run_call(call, data)[1][0].endswith("Panel(unit='state', time='year'))")
    data = data.drop(columns="state").eval(
        "w = (year >= first_treat) & (first_treat > 0)"
    )
    (message,) = run_call("frt('lemp ~ w', data)", data)[1]
    assert message.endswith("Panel(unit='countyreal', time='year'))")


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("study", "call"),
    [
        (
            studies.counties_in_states,
            "'y ~ w | C(county)', data, assignment=Panel('county', 't')",
        ),
        (studies.switchback, "'y ~ w', data"),
        (studies.two_periods, "'y ~ treat * post', data"),
        (studies.instrumented, "'y ~ dose + x | z + x', data"),
    ],
)
def test_one_paste_holds_the_level(study, call):
    def rejects_and_warns(seed):
        data = study(rng(seed))
        advice = run_call(f"frt({call})", data, seed, 1)[1][0]
        result, further = run_call(advice.splitlines()[-1], data, seed, 39)
        return result.pvalue <= 0.05, bool(further)

    assert_rate(rejects_and_warns, 0.05, 0.05)


@pytest.mark.parametrize(
    "call",
    [
        "'y ~ w * x | x + site', data.drop(columns='week'), assignment=Complete()",
        "'y ~ w * day', data.assign(day=data.week % 2), assignment=Complete()",
        "'y ~ I(x > 0)', data, assignment=Complete()",
        "'I(y > 0) ~ w | x', data, weights='week', assignment=Complete()",
    ],
)
def test_sound_calls_that_resemble_misread_ones_are_quiet(call):
    data = with_consequences(rng()).drop(columns="status").astype({"site": str})
    assert not run_call(f"frt({call})", data.assign(site="s" + data.site))[1]


def cutoff_in_states(rng):
    state, year = np.divmod(np.arange(1000), 20)
    return studies.cutoff(rng).assign(
        w=lambda d: 1 * (d.x >= 0), state=state, year=year
    )


def with_one_gap(rng):
    data = studies.counties_in_states(rng)
    return data.assign(state=data.state.mask(data.index == 3))


def with_inverse_weights(rng):
    x, noise = rng.normal(size=(2, 1000))
    p = 1 / (1 + np.exp(-x))
    w = rng.random(1000) < p
    return pd.DataFrame({"w": w, "y": x + noise, "v": 1 / np.where(w, p, 1 - p)})


def table_by_sex(rng):
    tables = [studies.table_of_counts().assign(sex=sex) for sex in "fm"]
    return pd.concat(tables).rename(columns={"n": "total"})


@pytest.mark.parametrize(
    ("study", "call", "words"),
    [
        (cutoff_in_states, "'y ~ w | x', data", "discontinuity"),
        (cutoff_in_states, "'y ~ I(x >= 0)', data", "discontinuity"),
        (
            cutoff_in_states,
            "'y ~ w | x', data, assignment=Panel('state', 'year')",
            "discontinuity",
        ),
        (studies.cutoff, "'y ~ I(x >= 0) * x', data", "discontinuity"),
        (
            studies.switchback,
            "'y ~ w', data.rename(columns={'city': 'geo', 'hour': 'window'})",
            "clusters=['geo', 'window']",
        ),
        (
            with_one_gap,
            "'y ~ w | C(county)', data, assignment=Panel('county', 't')",
            "unit='state'",
        ),
        (with_inverse_weights, "'y ~ w', data, weights='v'", "inverse-probability"),
        (table_by_sex, "'y ~ w', data, weights='total'", "counts of a table"),
        (
            studies.staggered,
            "'y ~ np.maximum(t - g, 0) ', data.fillna(0), assignment=Panel('unit', 't')",
            "If 0 means never",
        ),
    ],
)
def test_a_fault_is_found_under_other_names_and_spellings(study, call, words):
    (message,) = run_call(f"frt({call})", study(rng()))[1]
    assert words in message


@pytest.mark.parametrize("term", ["i(anio - g, ref=-1)", "I(anio >= g)"])
@pytest.mark.parametrize("never", [0, np.inf])
def test_never_is_read_whatever_the_period_is_called(term, never):
    data = studies.staggered(rng()).rename(columns={"t": "anio"})
    call = f"frt('y ~ {term} | C(unit) + C(anio)', data, assignment=Complete(clusters='unit'))"
    (got, messages), (want, _) = (run_call(call, d) for d in (data.fillna(never), data))
    assert not messages
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())


def test_larger_units_do_not_hide_the_need_for_unit_effects():
    data = pd.read_csv(data_file("mpdta.csv")).eval(
        "w = (year >= first_treat) & (first_treat > 0)"
    )
    data["state"] = data.countyreal // 1000
    for design in "None", "Panel('countyreal', 'year')":
        (message,) = run_call(f"frt('lemp ~ w', data, assignment={design})", data)[1]
        result = run_call(message.splitlines()[-1], data)[0]
        assert result.tidy().estimate[0] == pytest.approx(-0.03655, abs=1e-5)
