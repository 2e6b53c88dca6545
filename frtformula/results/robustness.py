"""The summary of a sensitivity analysis."""

from typing import Any

import numpy as np
import pandas as pd

from ..advice.remedies import models_of
from ..assignment.models.continuous import TwoPart
from ..formula.written import without_knots
from ..learners import name_learner
from ..report.summary import Summary
from ..report.table import Report, Table, probability
from ..sensitivity.benchmarks import fixed_effects
from ..sensitivity.confounding import Confounder
from ..sensitivity.curve import Curves
from .stored import Stored


def strongest(benchmarks: pd.DataFrame) -> pd.DataFrame:
    """Keep each outcome's strongest covariate, indexed by outcome."""
    ranked = benchmarks.sort_values("zeta", key=abs, ascending=False, kind="stable")
    return ranked.drop_duplicates("outcome").set_index("outcome")


def _share(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3f}"


def _times(ratio: float) -> str:
    if np.isnan(ratio):
        return "-"
    if ratio > 1000:
        return ">1000"
    return f"{ratio:.1f}" if ratio > 0.95 else f"{ratio:.2f}"


def _reading(row: Any, marks: pd.DataFrame, alpha: float) -> str:
    if np.isnan(row.tipping_point):
        return f"For {row.outcome}, no zeta in the range brings p up to {alpha:g}."
    if not row.tipping_point:
        return f"For {row.outcome}, the test does not reject even without confounding."
    sentence = (
        f"For {row.outcome}, p reaches {alpha:g} under a hidden confounder of strength "
        f"{row.tipping_point:.3f}."
    )
    if row.outcome in marks.index:
        mark = marks.loc[row.outcome]
        sentence += (
            f" It would have to be {_times(mark['ratio'])} times as strong as "
            f"{mark['covariate']}, the strongest observed covariate."
        )
    return sentence


def summarise_sensitivity(
    test: Stored,
    curves: Curves,
    confounder: Confounder,
    alpha: float,
    tidy: pd.DataFrame,
    benchmarks: pd.DataFrame,
) -> Summary:
    """Tabulate the tipping points, and read the least robust finding in words."""
    study, evaluator, learner = test._study, test._evaluator, confounder.learner
    facts = (
        ("Formula", without_knots(study.frame.formula)),
        ("Statistic", evaluator.name),
        ("Level", f"{alpha:g}"),
    )
    marks = strongest(benchmarks)
    marks["covariate"] = marks["covariate"].map(without_knots)
    rows = [
        (
            row.outcome,
            str(marks["covariate"].get(row.outcome, "-")),
            probability(row.pvalue),
            _share(row.tipping_point),
            _times(marks["ratio"].get(row.outcome, np.nan)),
            _share(row.robustness_value),
            _share(row.robustness_value_alpha),
        )
        for row in tidy.itertuples()
    ]
    header = (
        "outcome",
        "benchmark",
        "p-value",
        "tipping point",
        "ratio",
        "RV",
        "RV alpha",
    )
    findings = (
        tidy[tidy["tipping_point"] != 0] if tidy["tipping_point"].ne(0).any() else tidy
    )
    weakest = next(findings.sort_values("tipping_point", kind="stable").itertuples())
    notes = [
        "The strength, zeta, is the correlation that a hidden confounder brings between the "
        "treatment's and the outcome's residuals. It is negative if they move in opposite "
        "directions. The tipping point is the smallest size of zeta that overturns the "
        "finding, and the ratio sets it against the benchmark's own.",
        "RV is Cinelli and Hazlett's robustness value: the share of both residual variances "
        "that a confounder must explain to remove the OLS estimate, or its significance.",
    ]
    if curves.pvalues.shape[1] > 1:
        notes.append(
            f"The confounder was tried in {curves.pvalues.shape[1]} directions among the "
            f"arms or treatments. The least robust is {weakest.tilted}."
        )
    if large := fixed_effects(evaluator.setting.all_covariates):
        notes.append(
            f"Fixed effects ({', '.join(large)}) are not used as the benchmark, since they "
            "stand for many variables at once. benchmarks() lists them."
        )
    if evaluator.setting.varies_in_clusters:
        notes.append(
            "Each unit has one latent variable. The outcome's residual is the unit's "
            "contrast between the periods in which it raises the treatment and the others."
        )
    if study.mechanism.clusters is not None:
        notes.append(
            "zeta and the benchmarks are between clusters. RV is between rows, and RV "
            "alpha takes the rows to be independent, which overstates it."
        )
    if any(isinstance(model, TwoPart) for model in models_of(study.mechanism)):
        notes.append(
            "TwoPart tilts its two noises separately, as in the paper. That is "
            "conservative: the tipping point tends to be understated."
        )
    if weakest.tipping_point > 0.6:
        notes.append(
            "Beyond |zeta| = 0.6 the tilted test rejects too often, so this tipping "
            "point is somewhat overstated."
        )
    if learner is not None:
        notes.append(f"The outcome's residual comes from {name_learner(learner)}.")
    notes.append(
        f"Each curve has {curves.size:,} replicates (seed {confounder.seed}), for zeta from "
        f"{curves.zeta[0]:.3f} to {curves.zeta[-1]:.3f}, and a bandwidth of "
        f"{curves.bandwidth:.3g}."
    )
    title = "Sensitivity to a hidden confounder"
    finding, table = _reading(weakest, marks, alpha), Table(header, rows, 2)
    warnings = [f"Warning: {warning}" for warning in test._warnings]
    return Summary(Report(title, facts, [table], notes, finding, warnings))
