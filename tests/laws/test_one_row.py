"""One row: an estimate, its error, its interval and its p-value belong together."""

import matplotlib.pyplot as plt
import numpy as np

import frtformula as ff
from frtformula.report.table import figure
from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, has_effects, listening, run_or_skip
from tests.laws.studies import simulate


def assert_one_row(table, null, alpha=0.05):
    """Check a table with the columns of ``effects()``."""
    table = table.dropna(subset=["lower", "upper"])
    slack = 1e-4 * np.nan_to_num(table["std_error"]) + 1e-9
    is_inside = table["estimate"].between(
        table["lower"] - slack, table["upper"] + slack
    )
    assert is_inside.all(), f"An estimate is outside its interval:\n{table.to_string()}"
    excludes = (null < table["lower"]) | (null > table["upper"])
    is_significant = table["pvalue"] <= alpha
    assert (excludes == is_significant).all(), table.to_string()


def assert_errors_fit_intervals(table):
    implied = (table["upper"] - table["lower"]) / 3.92
    ratios = (implied / table["std_error"])[np.isfinite(implied) & (implied > 0)]
    assert ratios.dropna().between(0.4, 2.5).all(), table.to_string()


@cases("one row", has_effects)
def test_estimate_error_interval_and_pvalue_agree(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 0.6, quirk)
    null = study.effect if analysis.has("null") else 0.0
    with study.named_on_failure(), listening() as doubts:
        result, warned = run_or_skip(study, quirk, 199)
        tables = [result.effects()]
        if any("pieces" in str(doubt.message) for doubt in doubts):
            return  # The table has only the outer ends of such a set, and says so.
        assert_one_row(tables[0], null)
        if analysis.is_panel and analysis.estimand:
            tables += [result.effects(by=by) for by in ("event", "cohort")]
        for table in tables[1:]:
            assert_one_row(table, 0.0)
        for table in [] if warned else tables:
            assert_errors_fit_intervals(table)


@cases("one story", has_effects, quirks=("gaps",), pairs=0)
def test_every_table_sentence_and_plot_agrees(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 0.6, quirk)
    with study.named_on_failure(), listening():
        result, _ = study.run()
        effects, tidy = result.effects(), result.tidy(conf_int=True)
        ends = ["lower", "upper"]
        np.testing.assert_allclose(tidy[ends], effects[ends])
        np.testing.assert_allclose(result.conf_int()[ends], effects[ends])
        np.testing.assert_allclose(
            tidy.get("pvalue_term", tidy["pvalue"]), effects["pvalue"]
        )
        if "estimate_from" not in tidy:
            np.testing.assert_allclose(tidy["estimate"], effects["estimate"], atol=1e-9)
        summary, compared = str(result.summary()), str(ff.compare([result]))
        for estimate in effects["estimate"].dropna():
            assert figure(estimate) in compared
            assert figure(estimate) in summary or "OLS coef" in summary
        drawn = np.concatenate(
            [line.get_xdata() for line in result.plot_conf_int().lines]
        )
        plt.close("all")
        assert np.isin(effects["estimate"].dropna(), drawn).all()


@cases("no interval", lambda a: not has_effects(a), quirks=("gaps",), pairs=0)
def test_an_error_without_an_interval_agrees_with_the_test(analysis, seed, quirk):
    """An estimate that is 4 standard errors from 0 invites a claim of significance."""
    for study in (simulate(analysis, seed + k, 80, 0.0, quirk) for k in range(4)):
        with study.named_on_failure():
            table = study.run()[0].tidy()
            assert (table["estimate"].abs() < 4 * table["std_error"]).all(), table
