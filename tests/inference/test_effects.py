"""effects(): a row for each outcome and term, alone and all at once."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import frtformula as ff
from benchmarks.calibration import estimands
from tests import studies
from tests.helpers import quiet
from tests.sequential import assert_rate

COLUMNS = "outcome term estimate std_error lower upper pvalue pvalue_adjusted"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(90, 4)), columns=["x", "y", "z", "dose"])
    arm = rng.permutation(90) % 3
    table = table.assign(
        arm=np.array([*"abc"])[arm], w=1 * (arm == 2), f=np.arange(90) % 2
    )
    return table.assign(y=table.y * (1 + table.w) + table.x + table.w, flat=1)


@pytest.mark.parametrize(
    ("right", "theirs", "name"),
    [
        ("arm | x", "arm + x", "arm"),
        ("dose + I((dose + 30)**2) | x", "dose + I((dose + 30)**2) + x", "dose"),
        ("arm:f | arm + f", "arm * f", "arm"),
    ],
)
def test_terms_are_robust_t_tests_on_the_residual_outcome(data, right, theirs, name):
    result = quiet(
        f"y + z ~ {right}", data, assignment=ff.Complete(), n_resamples=39, rng=0
    )
    table, bands = result.effects(0.1), result.effects(0.1, simultaneous=True)
    assert [*table] == COLUMNS.split()
    assert table.attrs["exact"] == [False] * 4
    fits = [smf.ols(f"{y} ~ {theirs}", data).fit(cov_type="HC1") for y in "yz"]
    names = fits[0].params.index
    terms = names[names.str.contains(":" if ":" in right else name)]
    np.testing.assert_allclose(
        table.estimate, np.ravel([f.params[terms] for f in fits])
    )
    np.testing.assert_allclose(table.std_error, np.ravel([f.bse[terms] for f in fits]))
    if ":" in right:
        return
    x, draws = (
        pd.DataFrame(fits[0].model.exog, columns=names),
        result.assignment.sample(39, rng=0),
    )
    left = data.assign(
        **{
            y: data[y] - x[terms] @ f.params[terms]
            for y, f in zip("yz", fits, strict=True)
        }
    )
    t = np.abs(
        [
            np.ravel(
                [
                    smf.ols(f"{y} ~ {theirs}", left.assign(**{name: w}))
                    .fit(cov_type="HC1")
                    .tvalues[terms]
                    for y in "yz"
                ]
            )
            for w in draws
        ]
    )
    observed = np.abs(table.estimate / table.std_error).to_numpy()
    np.testing.assert_allclose(table.pvalue, ((t >= observed).sum(axis=0) + 1) / 40)
    for own, reference in (table, t), (bands, t.max(axis=1)):
        reach = np.sort(reference, axis=0)[-4] * table.std_error
        np.testing.assert_allclose(own.upper - own.estimate, reach, 1e-6)
    order = np.argsort(-observed)
    steps = [
        (t[:, order[k:]].max(axis=1) >= observed[j]).sum() for k, j in enumerate(order)
    ]
    np.testing.assert_allclose(
        table.pvalue_adjusted[order], (np.maximum.accumulate(steps) + 1) / 40
    )


@pytest.mark.parametrize("options", [{}, {"statistic": "rank"}, {"estimand": "ATE"}])
def test_one_term_has_the_tests_own_figures(data, options):
    result = quiet(
        "y + flat + z ~ w | x",
        data,
        assignment=ff.Complete(),
        n_resamples=399,
        rng=0,
        **options,
    )
    table, bands = (
        result.effects(simultaneous=s).set_index("outcome") for s in (False, True)
    )
    assert table.attrs["exact"] == [True] * 3
    np.testing.assert_array_equal(table[["lower", "upper"]], result.conf_int())
    np.testing.assert_array_equal(table.pvalue, result.pvalues)
    np.testing.assert_array_equal(
        table.pvalue_adjusted, result.adjusted_pvalues("max-t")
    )
    growth = ((bands.upper - bands.lower) / (table.upper - table.lower)).dropna()
    assert growth.tolist() == pytest.approx([2.236 / 1.96] * 2, abs=0.1)  # Sidak's.


def test_other_methods_use_it(data):
    result = quiet("y + z ~ arm", data, estimand="ATE", n_resamples=199, rng=0)
    table = result.effects()
    assert result.conf_int().loc["z", "arm[T.c]"].tolist() == [
        table.lower[3],
        table.upper[3],
    ]
    assert result.tidy(conf_int=True).upper.equals(table.upper)
    assert f"{table.upper[1]:.3f}]" in str(ff.compare([result]))
    assert result.plot_conf_int().get_yticklabels()[1].get_text() == "y: arm[T.c]"
    pairs = result.pairwise()
    assert pairs.estimate[2] == pytest.approx(table.estimate[1] - table.estimate[0])


def test_dask_has_the_estimates_and_errors_of_memory(data):
    memory, dask = (
        quiet(
            "y ~ arm | x", d, assignment=ff.Complete(), n_resamples=1999, rng=0
        ).effects()
        for d in (data, dd.from_pandas(data, 2))
    )
    pd.testing.assert_frame_equal(dask.iloc[:, :4], memory.iloc[:, :4])
    np.testing.assert_allclose(
        dask.upper, memory.upper, atol=0.3 * memory.std_error.max()
    )


def test_an_event_study_has_an_interval_for_each_period():
    data = studies.staggered(np.random.default_rng(0), effect=2.0)
    design = ff.Panel("unit", "t")
    result = quiet(
        "y ~ i(t - g, ref=-1) | C(unit)",
        data,
        assignment=design,
        n_resamples=199,
        rng=0,
    )
    bands = result.effects(simultaneous=True)
    truth = 2.0 * ~bands.term.str.contains("[-", regex=False)
    assert (
        (bands.lower < truth) & (truth < bands.upper) & (bands.upper < truth + 1.5)
    ).all()


@pytest.mark.simulation
@pytest.mark.parametrize("estimand", [None, "ATE"])
def test_bands_cover_jointly(estimand):
    missed = assert_rate(
        lambda seed: 1 - np.array(estimands.bands(estimand, seed), float), 0.05, 0.05
    )
    assert missed[:, 1].mean() > 0.02


def test_bad_arguments(data):
    result = quiet("y ~ arm", data, n_resamples=9)
    with pytest.raises(ff.FRTError, match="is for staggered adoption"):
        result.effects(by="event")
    with pytest.raises(ff.FRTError, match="True or False"):
        result.effects(simultaneous="yes")
    with pytest.warns(ff.FRTWarning, match="more replicates"):
        assert np.isinf(result.effects().upper).all()


@pytest.mark.parametrize("estimand", [None, "ATE"])
@pytest.mark.parametrize("events", [5, 10])
def test_two_arms_without_events_do_not_differ(estimand, events):
    order = np.random.default_rng(events).permutation(300)
    data = {"arm": np.repeat([*"abc"], 100)[order], "y": 1 * (order >= 300 - events)}
    result = quiet("y ~ arm", data, estimand=estimand, n_resamples=199, rng=0)
    with pytest.warns(ff.FRTWarning, match="no interval"):
        row = result.effects().iloc[0]
    assert (row.estimate, row.pvalue, row.pvalue_adjusted) == (0, 1, 1)
