"""Staggered adoption, against R's did and staggered, a plain twin, and enumeration."""

import numpy as np
import pandas as pd
import pytest
from causaldata import castle

import frtformula as ff
from benchmarks.calibration import staggered
from frtformula import FRTError, frt
from tests import studies
from tests.helpers import (
    arrangements,
    data_file,
    quiet,
    run_call,
    words_of,
)
from tests.sequential import assert_rate

PANEL = {"assignment": ff.Panel("unit", "t"), "estimand": "ATT"}


def twin(y, g, weights=None, x=None, unit=None, blocks=None, keep=lambda g, t: t >= g):
    """Give the average over cells, and each unit's influence. `y` is [series, period]."""
    series, periods = y.shape
    weights = np.ones(series) if weights is None else weights
    z = np.column_stack([np.ones(series), *([] if x is None else [x])])
    blocks = np.zeros(series) if blocks is None else blocks
    unit = np.arange(series) if unit is None else unit
    total, mass, influence = 0.0, 0.0, np.zeros(series)
    for b in np.unique(blocks):
        for date in {*g[(g > 0) & (g < periods)].astype(int)}:
            for t in (t for t in range(periods) if keep(date, t)):
                change = y[:, t] - y[:, date - 1]
                sides = (blocks == b) & np.array([g == date, g > max(date, t)])
                n = [len({*unit[side]}) for side in sides]
                one, zero = weights * sides * ~np.isnan(change)
                if one.any() and zero.any():
                    inverse, change = (
                        np.linalg.inv((z.T * zero) @ z),
                        np.nan_to_num(change),
                    )
                    e = change - z @ inverse @ (z.T * zero) @ change
                    total, mass = total + one @ e, mass + one.sum()
                    influence += (
                        one
                        * (e - one @ e / one.sum())
                        * np.sqrt(n[0] / max(n[0] - 1, 1))
                    )
                    reach = z @ inverse @ (one @ z)
                    influence -= (
                        zero * e * reach * np.sqrt(n[1] / max(n[1] - z.shape[1], 1))
                    )
    return total / mass, np.bincount(unit, influence) / mass


def neyman_t(y, g):
    """Studentise a balanced panel's estimate, from each unit's score in each cohort."""
    units, periods = y.shape
    unit_vectors = np.eye(units * periods).reshape(-1, units, periods)
    contrasts = np.reshape([twin(own, g)[0] for own in unit_vectors], y.shape)
    variance = 0.0
    for date in np.unique(g):
        scores = y @ contrasts[np.argmax(g == date)]
        own = scores[g == date]
        variance += len(own) * (own if len(own) > 1 else scores).var(ddof=1)
    return (contrasts * y).sum() / np.sqrt(variance)


def long(y, g, **columns):
    unit, t = np.divmod(np.arange(y.size), y.shape[1])
    more = {name: values[unit] for name, values in columns.items()}
    table = {
        "unit": unit,
        "t": t,
        "y": y.ravel(),
        "g": g[unit],
        "w": 1 * (t >= g[unit]),
    }
    return pd.DataFrame(table | more).dropna()


class TestPublishedNumbers:
    def test_police_training_agrees_with_staggered(self):
        data = pd.read_csv(data_file("police.csv.gz"))
        options = {
            "assignment": ff.Panel("uid", "period"),
            "estimand": "ATT",
            "n_resamples": 19,
        }
        row = (
            frt("complaints ~ I(period >= first_trained)", data, **options)
            .tidy()
            .iloc[0]
        )
        assert row.estimate == pytest.approx(-0.005176818, abs=1e-9)
        assert row.std_error == pytest.approx(0.00393, abs=1e-5)

    # Those with weights or a covariate are from csdid 0.4.3, by outcome regression.
    @pytest.mark.parametrize(
        ("right", "weights", "overall", "events"),
        [
            (
                "1",
                None,
                (-0.0397636, 0.0118),
                [-0.018922, -0.053589, -0.136274, -0.100811],
            ),
            (
                "lpop",
                None,
                (-0.0413748, 0.0114),
                [-0.02001, -0.05497, -0.13847, -0.10754],
            ),
            (
                "C(countyreal) + C(year)",
                "lpop",
                (-0.0379342, 0.0094),
                [-0.02244, -0.04277, -0.11284, -0.09767],
            ),
        ],
    )
    def test_minimum_wages_agree_with_did(self, right, weights, overall, events):
        data, design = (
            pd.read_csv(data_file("mpdta.csv")),
            ff.Panel("countyreal", "year"),
        )
        formula = f"lemp ~ I(year >= first_treat) | {right}"
        result = frt(
            formula,
            data,
            assignment=design,
            estimand="ATT",
            weights=weights,
            n_resamples=99,
        )
        assert result.tidy().estimate[0] == pytest.approx(overall[0], abs=1e-7)
        assert result.tidy().std_error[0] == pytest.approx(overall[1], rel=0.03)
        table = result.effects(by="event").set_index("term")
        assert table.index.tolist() == [-4, -3, -2, 0, 1, 2, 3]
        assert table.estimate.loc[0:].tolist() == pytest.approx(events, abs=6e-6)
        assert result.effects(by="cohort").term.tolist() == [2004, 2006, 2007]


@pytest.mark.parametrize(
    "g", [[1, 1, 2, 2, 4, 4], [1, 2, 3, 3, 0, 3], [2, 4, 4, 4, 4, 4]]
)
def test_small_panels_equal_brute_force(g):
    g, y = np.array(g), np.random.default_rng(0).normal(size=(6, 4)).cumsum(axis=1)
    result = quiet("y ~ w", long(y, g), **PANEL, null=0.5)
    untreated = y - 0.5 * (np.arange(4) >= g[:, None])
    t = np.abs([neyman_t(untreated, own) for own in arrangements(g)])
    assert result.exact
    np.testing.assert_allclose(np.sort(result.null_distribution.y), np.sort(t))
    assert result.pvalue == pytest.approx(
        np.mean(t >= abs(neyman_t(untreated, g)) - 1e-9)
    )


@pytest.mark.parametrize(
    "case", ["weights", "covariate", "gaps", "blocks", "nested", "all"]
)
def test_the_data_and_the_replicates_equal_the_twin(case):
    rng, series = np.random.default_rng(0), np.arange(96)
    has = {
        own: case in (own, "all")
        for own in ("weights", "covariate", "gaps", "blocks", "nested")
    }
    unit = series // 2 if has["nested"] else series
    g, (x, z) = np.resize([2, 3, 5, 5], 96)[unit], rng.normal(size=(2, 96))
    y = rng.normal(size=(96, 5)).cumsum(axis=1) + np.outer(x, range(5))
    y[(rng.random(y.shape) < 0.1) & has["gaps"]] = np.nan
    blocks = series // 48 if has["blocks"] else None
    data = long(y, g, x=x, v=np.exp(z / 2), state=unit, b=series // 48)
    weighted = has["weights"] or case == "blocks"
    result = quiet(
        "y ~ I(t >= g) | C(unit) + C(t)" + " + x" * has["covariate"],
        data,
        assignment=ff.Panel("state", "t", "b" if has["blocks"] else None),
        weights="v" if weighted else None,
        estimand="ATT",
        n_resamples=20,
        rng=0,
    )
    given = (
        np.exp(z / 2) if weighted else None,
        x if has["covariate"] else None,
        unit,
        blocks,
    )
    estimate, influence = twin(y, g, *given)
    assert result.tidy().estimate[0] == pytest.approx(estimate)
    assert result.tidy().std_error[0] == pytest.approx(np.linalg.norm(influence))
    dates = result.assignment.sample(20, rng=0)[19, np.searchsorted(data.unit, series)]
    estimate, influence = twin(y, dates, *given)
    assert result.null_distribution.y[19] == pytest.approx(
        abs(estimate) / np.linalg.norm(influence)
    )
    lead = result.effects(0.5, by="event").set_index("term").estimate[-2]
    assert lead == pytest.approx(twin(y, g, *given, keep=lambda g, t: t == g - 2)[0])


def test_spellings_blocks_and_several_outcomes():
    data = studies.cohorts_differ(np.random.default_rng(0)).sample(
        frac=1, random_state=0
    )
    data = data.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data.t, "D"),
        b=data.unit % 2,
    )
    wide = data.pivot(index="unit", columns="t", values="y").to_numpy()
    g = data.groupby("unit").g.first().fillna(11).to_numpy() - 1
    for formula, time in (
        ("w", "t"),
        ("I(t >= g) | C(unit) + C(t)", "t"),
        ("w | C(day)", "day"),
    ):
        design = ff.Panel("unit", time, "b")
        result = quiet(
            f"y + I(-2 * y) ~ {formula}",
            data,
            assignment=design,
            estimand="ATT",
            n_resamples=39,
        )
        want = twin(wide, g, blocks=np.arange(60) % 2)[0]
        assert result.tidy().estimate.tolist() == pytest.approx([want, -2 * want])
        assert result.effects(by="event").term.max() == 7
    data = data.assign(treat=data.g < 6, post=data.t >= 4)
    gaps = (
        data.groupby(["treat", "post"]).y.mean()[:, True]
        - data[data.t == 3].groupby("treat").y.mean()
    )
    got = (
        quiet("y ~ treat:post | C(unit) + C(t)", data, **PANEL, n_resamples=9)
        .tidy()
        .estimate[0]
    )
    assert got == pytest.approx(gaps[True] - gaps[False])


def test_the_summary_and_the_figures():
    data = studies.growing_effects(np.random.default_rng(0))
    data.loc[data.unit == 0, "w"], data.loc[data.unit == 1, "w"] = 1, 1 * (data.t >= 2)
    result = quiet("y ~ w", data, **PANEL, n_resamples=199, rng=0)
    words = words_of(result)
    for phrase in (
        "Treated from the start, and so left out: 1 unit (0)",
        "From t = 7 on, no unit is untreated. So 236 treated",
        "Cohorts of a single unit: 1",
        "If only trends are parallel",
    ):
        assert phrase in words
    dots = result.plot(scale="effect").lines[2]
    np.testing.assert_allclose(dots.get_ydata(), result.effects(by="event").estimate)
    assert result.check().plot()[0].get_title("left") == "Adoption"
    size = 2.85 * result.tidy().std_error[0]
    assert result.power(size).y.item() == pytest.approx(0.8, abs=0.04)
    null = result.tidy().estimate[0] - 1.3 * size
    sens = quiet("y ~ w", data, **PANEL, null=null, rng=0).sensitivity(n_resamples=2000)
    assert 0.1 < sens.tipping_points.y < 0.5


def test_the_test_of_trends_reads_no_treated_row():
    data = studies.cohorts_differ(np.random.default_rng(0))
    wild = data.assign(y=data.y + 100 * data.w * np.cos(data.index))
    a, b = (
        quiet("y ~ w", d, **PANEL, n_resamples=9, rng=0).check().tidy()
        for d in (data, wild)
    )
    pd.testing.assert_frame_equal(a, b)


@pytest.mark.simulation
def test_coverage_and_the_warnings():
    def errors(seed):
        covers, bands, trends, _ = staggered.trial("Cohorts differ", seed)
        return 1 - covers, 1 - bands, trends

    assert_rate(errors, 0.05, 0.05, 0.05)
    assert_rate(lambda seed: not staggered.trial("Growing, none untreated", seed)[3])
    assert_rate(lambda seed: staggered.trial("Constant", seed)[3], 0.025)
    assert (
        np.mean([staggered.trial("A trend of 0.2", seed)[2] for seed in range(60)])
        > 0.5
    )


def with_relative_time(rng):
    return studies.cohorts_differ(rng).eval("rel = t - g").fillna({"rel": -1000})


def with_two_groups(rng):
    return studies.staggered(rng).assign(
        treat=lambda d: d.unit % 2, post=lambda d: 1 * (d.t > 3), tau=0
    )


def test_trends_by_region_are_kept_in_the_advice():
    data = studies.with_effects(np.random.default_rng(0), lambda since, g: 1 + since)
    data["south"] = 1 * (data.g.isna() == (data.unit % 5 == 0))
    data["y"] -= 0.8 * data.south * data.t
    call = "frt('y ~ w | C(unit) + C(south):C(t)', data, assignment=Panel('unit', 't'))"
    result = run_call(run_call(call, data)[1][0].splitlines()[-1], data)[0]
    assert result.tidy().estimate[0] == pytest.approx(
        data.tau[data.w == 1].mean(), abs=0.4
    )


def test_what_the_estimate_cannot_use_is_said():
    data = studies.staggered(np.random.default_rng(0), periods=11)
    data = data.assign(
        x=np.cos(data.unit), b=data.unit // 5, m="2019-" + data.t.astype(str)
    )
    with pytest.warns(ff.AssignmentWarning, match="not fully adjusted"):
        frt(
            "y ~ w | x",
            data,
            assignment=ff.Panel("unit", "t", "b"),
            estimand="ATT",
            n_resamples=9,
        )
    with pytest.warns(ff.DataWarning, match="'2019-1', '2019-10'"):
        frt(
            "y ~ I((unit > 30) & (t > 1))",
            data,
            assignment=ff.Panel("unit", "m"),
            estimand="ATT",
            n_resamples=9,
        )
    gaps = data[(data.t != 9) & ((data.t != 2) | (data.g != 3))]
    result = quiet("y ~ I(t >= g)", gaps, **PANEL, n_resamples=39)
    assert "leaves out 120 treated unit-periods" in words_of(result)
    assert result.effects(by="event").term.max() == 6
    assert result.effects(by="cohort").term.tolist() == [5, 7]


@pytest.mark.simulation
def test_rows_that_rest_on_four_pairs_cover():
    def share_missed(seed):
        rng, pair = np.random.default_rng(seed), np.arange(32) // 2
        adopts = rng.permuted(np.tile([0, 1], (16, 1)), axis=1).ravel()
        g = np.where(adopts, 1 + pair // 4, 6)
        data = long(rng.normal(size=(32, 6)).cumsum(axis=1), g, pair=pair)
        options = {
            "assignment": ff.Panel("unit", "t", "pair"),
            "n_resamples": 199,
            "rng": seed,
        }
        table = quiet("y ~ w", data, estimand="ATT", **options).effects(by="cohort")
        return ((table.lower >= 0) | (table.upper <= 0)).mean()

    assert_rate(share_missed)


def test_the_old_test_of_leads_and_a_call_by_rows_reach_the_att_in_one_paste():
    leads = (
        "i(np.clip(t - g, -5, -1), ref=-1) | i(np.clip(t - g, -1, 3), ref=-1) + C(unit)"
    )
    for study, call in [
        (studies.cohorts_differ, f"'y ~ {leads}', data, assignment=Panel('unit', 't')"),
        (studies.growing_effects, "'y ~ w | C(unit) + C(t)', data"),
        (
            studies.growing_effects,
            "'y ~ I(t >= g) | C(unit) + C(t)', data, assignment=Complete(clusters='unit')",
        ),
        (
            with_relative_time,
            "'y ~ i(rel, ref=[-1, -1000]) | C(unit)', data, assignment=Panel('unit', 't')",
        ),
        (
            with_two_groups,
            "'y ~ treat * post', data, assignment=Panel('unit', 't'), estimand='ATT'",
        ),
        (studies.growing_effects, "'y ~ w | C(unit) + C(t)', data, estimand='ATT'"),
    ]:
        data = study(np.random.default_rng(0)).drop(columns="tau")
        (message,) = run_call(f"frt({call})", data)[1]
        result, further = run_call(message.splitlines()[-1], data)
        assert not further
        assert "Callaway" in words_of(result)


def test_refusals_name_the_way_out():
    states, options = (
        castle.load_pandas().data,
        {"assignment": ff.Panel("sid", "year"), "estimand": "ATT"},
    )
    for formula, words in [
        ("l_homicide ~ I(post * year)", r"I\(dose > 0\)"),
        ("l_homicide ~ I(poverty > 12)", "switches on once and stays on"),
        ("l_homicide ~ I(post > 0) | poverty", "from before any adoption"),
    ]:
        with pytest.raises(FRTError, match=words):
            quiet(formula, states, **options)
