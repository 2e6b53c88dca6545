"""P-values: none is impossibly small, and neither rounding nor balance is significant."""

from dataclasses import replace

import numpy as np
import pandas as pd

from frtformula.support import Feature
from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, has_effects, listening, run_or_skip
from tests.laws.studies import simulate


def tables_of(result, analysis):
    """Give every table that has estimates and their own p-values."""
    with listening():
        tables = [result.effects()] if has_effects(analysis) else []
        if analysis.is_panel and analysis.estimand:
            tables += [result.effects(by=by) for by in ("event", "cohort")]
    return tables


def assert_none_is_below_the_floor(result, analysis):
    pvalues = [result.pvalues, result.adjusted_pvalues()]
    for table in tables_of(result, analysis):
        pvalues += [table["pvalue"], table["pvalue_adjusted"]]
    assignments = result.n_resamples + (not result.exact)
    assert pd.concat(pvalues).dropna().between((1 - 1e-9) / assignments, 1).all()


@cases("floor")
def test_none_is_below_one_over_the_number_of_replicates(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 5.0, quirk)
    with study.named_on_failure():
        assert_none_is_below_the_floor(run_or_skip(study, quirk, 39)[0], analysis)


def has_equally_likely_assignments(analysis):
    is_large = analysis.has("dose", "own rows") or analysis.design == "Complete()"
    is_permuted = analysis.design.startswith(("Complete", "Panel"))
    return is_permuted and analysis.has("no covariates") and not is_large


@cases("exact floor", has_equally_likely_assignments, ("one treated unit",))
def test_none_is_below_one_over_the_number_of_assignments(analysis, seed, quirk):
    units = 8 if analysis.design == "Panel('unit', 'day')" else 12
    study = simulate(analysis, seed, units, 50.0, quirk)
    with study.named_on_failure():
        result, _ = run_or_skip(study, "one treated unit", 999)
        assert_none_is_below_the_floor(result, analysis)


def is_two_sided(analysis):
    return has_effects(analysis) and not analysis.has("greater", "less", "null")


@cases("rounding", lambda a: is_two_sided(a) and a.estimand, ("no events",))
def test_rounding_is_never_significant(analysis, seed, quirk):
    """With no events among the untreated, or none before a late period, some effects are 0."""
    study = simulate(analysis, seed, 80, 1.0, "no events")
    if analysis.kind == "three arms":
        study.data.loc[study.data.w == "letter", "y"] = 0.0
    with study.named_on_failure():
        for table in tables_of(run_or_skip(study, "no events")[0], analysis):
            is_rounding = table["estimate"].abs() < 1e-10
            assert not (table["pvalue"][is_rounding] < 0.5).any(), table.to_string()


def with_a_balanced_covariate(study):
    """Add a covariate whose mean is the same in every arm."""
    noise = pd.Series(np.random.default_rng(0).normal(size=len(study.data)))
    even = noise - noise.groupby(study.data.w, observed=True).transform("mean")
    call = replace(study.call, covariates=(*study.call.covariates, "even"))
    data = study.data.assign(even=even)
    return study.changed(with_a_balanced_covariate, data=data, call=call)


def has_arms(analysis):
    others = analysis.has("dose", "exposure", "spillover", "interaction", "two slopes")
    return analysis.supports(Feature.CHECK) and not (others or analysis.is_panel)


@cases("balance", has_arms, quirks=(), pairs=0)
def test_perfect_balance_is_never_flagged(analysis, seed, quirk):
    study = with_a_balanced_covariate(simulate(analysis, seed, 200))
    with study.named_on_failure():
        row = study.run(19)[0].check().tidy().set_index("covariate").loc["even"]
        assert row["pvalue"] > 0.1 and not row["flagged"]
