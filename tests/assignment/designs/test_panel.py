"""Panels: against brute force, pyfixest's arithmetic and two published studies."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from causaldata import castle, organ_donations

import frtformula as ff
from frtformula import FRTError, Panel, frt
from tests.helpers import (
    arrangements,
    correlation,
    dummies,
    ols,
    quiet,
    run_call,
    t_pos,
    with_intercept,
    words_of,
)

TWO_WAY = "C(unit) + C(year)"
DESIGN = Panel("unit", "year")


def panel(histories, seed=0):
    """Simulate random-walk outcomes beside the given histories, in shuffled rows."""
    rng, (units, years) = np.random.default_rng(seed), np.shape(histories)
    data = pd.DataFrame(
        {
            "unit": np.repeat(range(units), years),
            "year": np.tile(range(years), units),
            "w": np.ravel(histories),
            "y": rng.normal(size=(units, years)).cumsum(axis=1).ravel(),
            "x": rng.normal(size=units * years),
        }
    )
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def staggered(dates, years=5):
    return (np.arange(years) >= np.array(dates)[:, None]) * 1.0


def brute_force(
    data, histories, blocks=None, columns=lambda w, data: w, statistic=t_pos
):
    def terms(order):
        return columns(histories[np.array(order)[data.unit], data.year], data)

    orders = arrangements(range(len(histories)), blocks)
    expected = np.mean([terms(order) for order in orders], axis=0)
    x = with_intercept(data.x, dummies(data.unit), dummies(data.year), expected)

    def score(order):
        return statistic(data.y.to_numpy(), terms(order), x)

    values = np.array([score(order) for order in orders])
    return np.mean(values >= score(range(len(histories))) - 1e-9)


HISTORIES = {
    "staggered": staggered([1, 2, 3, 9, 9]),
    "switching": np.random.default_rng(1).integers(0, 2, (5, 5)) * 1.0,
    "doses": np.random.default_rng(1).normal(size=(5, 5)).cumsum(axis=1),
}


@pytest.mark.parametrize("kind", HISTORIES)
@pytest.mark.parametrize("blocks", [None, [0, 1, 0, 1, 0]])
def test_small_panels_equal_brute_force(kind, blocks):
    data = panel(HISTORIES[kind])
    data["region"] = np.array(blocks or [0] * 5)[data.unit]
    result = quiet(
        f"y ~ w | x + {TWO_WAY}", data, assignment=Panel("unit", "year", "region")
    )
    assert result.exact
    assert result.pvalue == pytest.approx(brute_force(data, HISTORIES[kind], blocks))


def test_terms_are_rebuilt_from_the_history():
    data = panel(HISTORIES["doses"])
    result = frt(f"y ~ w + I(w**2) + w:x | x + {TWO_WAY}", data, assignment=DESIGN)
    want = brute_force(
        data, HISTORIES["doses"], None, lambda w, d: np.c_[w, w**2, w * d.x]
    )
    assert result.pvalue == pytest.approx(want)


def test_without_a_table_of_cells(monkeypatch):
    data = panel(HISTORIES["doses"])

    def run():
        return frt(
            f"y ~ w + w:x | x + {TWO_WAY}", data, assignment=DESIGN
        ).null_distribution

    want = run()
    monkeypatch.setattr("frtformula.sampling.cells.ColumnTable.of", lambda *_: None)
    np.testing.assert_allclose(run(), want)


@pytest.mark.parametrize("kind", HISTORIES)
def test_a_missing_outcome_leaves_the_history_whole(kind):
    data = panel(HISTORIES[kind]).assign(y=lambda d: d.y.mask(d.index < 3))
    result = quiet(f"y ~ w | x + {TWO_WAY}", data, assignment=DESIGN)
    assert result.pvalue == pytest.approx(brute_force(data.dropna(), HISTORIES[kind]))


@pytest.mark.parametrize(
    ("kind", "blocks", "words"),
    [
        ("staggered", None, "dates of adoption"),
        ("doses", [0, 0, 0, 1, 1], "seen in the same periods"),
    ],
)
def test_unbalanced_panels(kind, blocks, words):
    data = panel(HISTORIES[kind]).query("unit < 3 or year != 4")
    result = quiet(f"y ~ w | x + {TWO_WAY}", data, assignment=DESIGN)
    assert result.pvalue == pytest.approx(brute_force(data, HISTORIES[kind], blocks))
    assert words in words_of(result)


@pytest.mark.parametrize("design", [DESIGN, ff.Complete(clusters="unit")], ids=repr)
@pytest.mark.parametrize("never", [np.nan, 0, 99, "date"])
def test_a_date_of_adoption(design, never):
    data = panel(HISTORIES["staggered"]).assign(year=lambda d: d.year + 2000)
    want = frt(f"y ~ w | {TWO_WAY}", data, assignment=DESIGN)
    last = np.nan if never == "date" else never and never + 2000
    data["g"] = np.array([2001, 2002, 2003, last, last])[data.unit]
    if never == "date":
        data = data.assign(
            **{n: pd.to_datetime(data[n], format="%Y") for n in ("g", "year")}
        )
    got = frt(f"y ~ I(year >= g) | {TWO_WAY}", data, assignment=design)
    assert (got.nobs, got.pvalue) == (25, want.pvalue)
    assert ("taken as never treated" in words_of(got)) == (
        data.g.isna() | data.g.eq(0)
    ).any()


def test_a_missing_date_does_not_vanish_quietly_without_units():
    data = panel(HISTORIES["staggered"])
    data["g"] = np.array([1, 2, 3, np.nan, np.nan])[data.unit]
    messages = run_call("frt('y ~ I(year >= g)', data)", data)[1]
    assert "they were never treated" in messages[0]


@pytest.mark.parametrize("term", ["i(year - g, ref=-1)", "i(since, ref=-1)"])
def test_an_event_study(term):
    dates = np.array([2, 3, 3, np.nan, np.nan])
    data = panel(staggered([2, 3, 3, 9, 9])).assign(g=lambda d: dates[d.unit])
    data["since"] = data.year - data.g
    result = frt(f"y ~ {term} | x + {TWO_WAY}", data, assignment=DESIGN)
    periods = [-3, -2, 0, 1, 2]

    def leads_and_lags(since, _):
        return since[:, None] == periods

    since = np.arange(5) - dates[:, None]
    assert result.pvalue == pytest.approx(
        brute_force(data, since, None, leads_and_lags)
    )
    ax = result.plot(scale="effect")
    np.testing.assert_allclose(
        ax.lines[-1].get_xydata(), np.c_[periods, result.tidy().estimate]
    )
    x = with_intercept(data.x, dummies(data.unit), dummies(data.year))
    every = [
        ols(
            data.y,
            leads_and_lags(since[np.array(order)[data.unit], data.year], None),
            x,
        )[0]
        for order in itertools.permutations(range(5))
    ]
    bars = [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.containers[1]]
    want = np.quantile(every, [0.025, 0.975], axis=0, method="inverted_cdf").T
    np.testing.assert_allclose(bars, want)


@pytest.mark.parametrize(
    "statistic",
    ["posterior", "robust", "coefficient", "rank", ff.BayesFactor(), correlation],
)
def test_every_statistic_equals_its_custom_twin(statistic):
    data = panel(np.random.default_rng(5).normal(size=(12, 6)).cumsum(axis=1))
    formula, options = (
        f"y + x ~ w | {TWO_WAY}",
        {"statistic": statistic, "n_resamples": 99},
    )
    got = frt(formula, data, assignment=DESIGN, rng=0, **options)
    draws = got.assignment.sample(99, rng=0)
    if statistic == "robust":
        fits = (
            smf.ols(f"y ~ w + {TWO_WAY}", data.assign(w=w)).fit(
                cov_type="cluster", cov_kwds={"groups": data.unit}
            )
            for w in draws[:5]
        )
        # statsmodels counts the 11 unit effects, which are nested in the clusters.
        want = [abs(fit.tvalues["w"]) * np.sqrt(65 / 54) for fit in fits]
        np.testing.assert_allclose(got.null_distribution.y[:5], want)
        return
    want = frt(formula, data, assignment=ff.Custom(draws), **options)
    np.testing.assert_allclose(got.null_distribution, want.null_distribution, rtol=1e-7)
    np.testing.assert_allclose(got.conf_int(), want.conf_int(), atol=1e-4)


@pytest.mark.parametrize(
    ("term", "design"),
    [
        ("treated", Panel("State", "Quarter_Num")),
        ("treated", Panel("State", "Quarter")),
        ("california:post", ff.Complete(clusters="State")),
        ("california:post", Panel("State", "Quarter_Num")),
    ],
)
def test_organ_donations(term, design):
    data = organ_donations.load_pandas().data
    data = data.assign(california=data.State == "California", post=data.Quarter_Num > 3)
    data["treated"] = data.california & data.post
    result = frt(f"Rate ~ {term} | C(State) + C(Quarter_Num)", data, assignment=design)
    assert result.exact
    assert result.pvalue == pytest.approx(5 / 27)


def test_castle():
    data = castle.load_pandas().data
    result = frt(
        "l_homicide ~ post | C(sid) + C(year)",
        data,
        assignment=Panel("sid", "year"),
        rng=0,
    )
    assert result.tidy().estimate[0] == pytest.approx(0.069, abs=5e-4)
    assert result.pvalue == pytest.approx(0.21, abs=0.03)
    assert "which unit got which history is as good as random" in words_of(result)
    assert not result.check().tidy().flagged.any()


def test_periods_join_the_covariates():
    data = panel(HISTORIES["staggered"])
    got = frt("y ~ w | C(unit)", data, assignment=DESIGN)
    assert got.pvalue == frt(f"y ~ w | {TWO_WAY}", data, assignment=DESIGN).pvalue
    assert "periods (year) join" in words_of(got)


@pytest.mark.parametrize("spelling", ["w", "I(year >= g)"])
def test_a_confounder_of_trends_is_found_at_its_strength(spelling):
    rng = np.random.default_rng(0)
    hidden, a, b = rng.normal(size=(3, 600))
    latent, trend = (0.6 * hidden + 0.8 * noise for noise in (a, b))
    dates = np.where(latent > 0, 3, 9)
    data = panel(staggered(dates, 6)).assign(g=lambda d: dates[d.unit])
    data = data.assign(
        y=0.01 * data.y + trend[data.unit] * data.year, z=hidden[data.unit] * data.year
    )

    def analyse(more):
        result = frt(
            f"y ~ {spelling} | {TWO_WAY}{more}",
            data,
            assignment=DESIGN,
            n_resamples=99,
            rng=0,
        )
        return result.sensitivity(n_resamples=2000)

    sens = analyse("")
    assert 0.15 < sens.tipping_points.item() < 0.36
    assert 0.05 < sens.pvalue_at(0.36).item() < 0.95
    assert analyse(" + z").benchmarks().zeta.abs().max() == pytest.approx(
        0.36, abs=0.07
    )


def test_refusals():
    data = panel(HISTORIES["doses"])
    with pytest.raises(FRTError, match="several values for unit="):
        frt("y ~ w", data.assign(year=data.year // 2), assignment=DESIGN)
    with pytest.raises(FRTError, match="more than one block"):
        frt(
            "y ~ w", data.assign(b=data.year % 2), assignment=Panel("unit", "year", "b")
        )
    with pytest.raises(FRTError, match="different columns"):
        Panel("unit", "unit")
    with pytest.raises(FRTError, match="conflicts"):
        frt("y ~ w", data, assignment=DESIGN, clusters="year")
    with pytest.raises(FRTError, match="treatment histories"):
        frt("y ~ w", data, assignment=DESIGN).pairwise()
