"""Formulas that mean something else here than in the tool that the user came from."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import column_names, listed
from ..assignment.base import Mechanism
from ..assignment.designs.bernoulli import Bernoulli
from ..assignment.designs.complete import Complete
from ..checks.dependence import treatment_codes
from ..checks.group_columns import CandidateGroups
from ..data.frame import Frame
from ..data.labels import is_named_as_id
from ..errors import Advice, DataWarning
from ..formula.variable import Variable
from ..formula.written import spell_name
from ..linear.covariates import Covariates
from ..linear.groups import Groups, by_unit
from ..study.study import Study
from ..support import Feature
from .remedies import models_of, with_terms

_BACKGROUND = re.compile(
    r"(.*_)?(age|sex|gender|female|male|race|black|white|hisp(anic)?|ethnicity|married|"
    r"educ(ation)?|income|region|baseline|pre)(_.*)?",
    re.IGNORECASE,
)
_COUNT = re.compile(r"n|(.*_)?(counts?|freq(uency)?|users|cases)", re.IGNORECASE)
_MOST_CELLS = 20_000


def _is_factor_of_design(variable: Variable) -> bool:
    """Tell whether it has a few levels of like sizes, and no background's name."""
    counts = np.unique(variable.values, return_counts=True)[1]
    even = counts.max() - 3.5 * counts.min() <= 2 * np.sqrt(counts.max())
    return len(counts) <= 8 and even and not _BACKGROUND.fullmatch(variable.name)


def _are_related(a: Variable, b: Variable) -> bool:
    # A date of adoption may be infinite.
    finite = np.isfinite(a.values) & np.isfinite(b.values)
    u, v = a.values[finite], b.values[finite]
    if not (finite.any() and np.ptp(u) and np.ptp(v)):
        return False
    return bool(abs(np.corrcoef(u, v)[0, 1]) * np.sqrt(len(u)) > 3.5)


def _are_arms(a: Variable, b: Variable) -> bool:
    """Tell whether no row has both, as with the dummies or the doses of two arms."""
    return not np.any((a.values != 0) & (b.values != 0))


def covariate_as_treatment(frame: Frame, modelled_each: bool) -> Advice | None:
    """Query ``y ~ w + x``, where x is redrawn too. `modelled_each`: as the user asked."""
    written = frame.written
    has_numbers = any(not is_named_as_id(name) for name in frame.x.sources)
    says_none = written.has_bar and not written.covariates
    if (
        len(frame.variables) < 2
        or modelled_each
        or frame.nuisance
        or frame.received
        or has_numbers
        or says_none
    ):
        return None
    factors = [v for v in frame.variables if _is_factor_of_design(v)]
    first = frame.variables[0]
    if factors and (
        _BACKGROUND.fullmatch(first.name) or len(np.unique(first.values)) > 8
    ):
        first = factors[0]
    doubtful = [
        v.name
        for v in frame.variables
        if v is not first
        and not _are_arms(first, v)
        and (v not in factors or _are_related(first, v))
    ]
    if not doubtful or frame.derived is None:
        return None
    moved = [term for term, names in written.uses.items() if {*names} <= {*doubtful}]
    cure = written.after_bar([term for term in moved if term in written.treatment])
    held = {name for term in cure.covariates for name in written.uses[term]}
    cure = cure.given([spell_name(name) for name in doubtful if name not in held])
    them = "it" if len(doubtful) == 1 else "them"
    return Advice(
        f"Everything before the bar is a treatment, so {listed(doubtful)} is redrawn and "
        f"tested together with {first.name!r}, and a small p-value may be due to {them} "
        f"alone. Covariates go after the bar. (If all were assigned, write '| 1' for none.)",
        {"formula": str(cure)},
    )


def identifier_as_number(study: Study, x: Covariates) -> Advice | None:
    """Query ``y ~ w | site``, where site is a label that is used as a number."""
    found = []
    kept = {x.terms[j] for j in x.span.kept} - set(map(spell_name, x.factors))
    for name, values in x.sources.items():
        is_whole = is_named_as_id(name) and name in kept and not (values % 1).any()
        if is_whole and 2 < len(np.unique(values)) <= len(values) / 2:
            found.append(name)
    if not found:
        return None
    return Advice(
        f"{listed(found)} looks like an ID, but numbers after the bar stay numbers: the "
        "test adjusts for a straight line in it, not for a fixed effect of each level.",
        with_terms(study, [f"C({name})" for name in found], less=found),
        DataWarning,
    )


def arms_as_covariates(study: Study) -> Advice | None:
    """Query ``y ~ t1 | t2``, where replicates put units in both arms of one factor."""
    frame, mechanism, design = study.frame, study.mechanism, study.assignment
    if (
        not isinstance(design, Complete | Bernoulli)
        or Feature.ROW_TERMS in study.features
    ):
        return None
    treated = np.any([variable.values != 0 for variable in frame.variables], axis=0)
    dummies = {
        n: v
        for n, v in frame.x.sources.items()
        if [n.strip("`")] == frame.written.uses.get(n)
    }
    dummies |= {n: f.codes for n, f in frame.x.factors.items() if f.count == 2}
    blocks, found = mechanism.blocks or Groups.single(frame.nobs), []
    for name, values in dummies.items():
        if (
            treated.all()
            or treated @ (values != 0)
            or not np.isin(values, (0, 1)).all()
        ):
            continue
        shares = blocks.means(treated * 1.0)[blocks.codes]
        probabilities = by_unit(np.where(values == 1, shares, 0), mechanism.clusters)
        if np.prod(1 - probabilities) < 0.005:  # Too clean a split to be a coincidence.
            found.append(name.strip("`"))
    if not found:
        return None
    if isinstance(design, Complete):
        own = column_names("blocks", design.blocks)
    else:
        own = (design.prob,) if isinstance(design.prob, str) else ()
    cure = Complete([*own, *found], design.clusters)
    return Advice(
        f"No unit has both {frame.treatment} and {listed(found)}, so they look like arms "
        "of one factor, but the replicates draw units into both. Put the arms in one "
        "column and use pairwise(), or hold the other arms fixed as blocks.",
        {
            "assignment": replace(cure, blocks=found[0])
            if len(cure.blocks or ()) == 1
            else cure
        },
    )


def product_as_treatment(frame: Frame, mechanism: Mechanism) -> Advice | None:
    """Query a treatment that is the product of two covariates, and is redrawn as a whole."""
    x = frame.x
    if len(frame.variables) > 1 or frame.nuisance or frame.variables[0].labels:
        return None
    w, uses = frame.variables[0].values, frame.written.uses
    plain = [j for j, name in enumerate(x.names) if uses.get(x.terms[j]) == [name]][:60]
    glance = np.append(np.flatnonzero(w[:4096])[:16], range(min(len(w), 16)))
    few = x.matrix[glance][:, plain]
    matches = np.isclose(few[:, :, None] * few[:, None], w[glance, None, None]).all(
        axis=0
    )
    for pair in np.argwhere(np.triu(matches, 1)):
        a, b = (Variable(x.terms[plain[j]], x.matrix[:, plain[j]]) for j in pair)
        if not np.allclose(a.values * b.values, w, 1e-6, 0):
            continue
        if _is_factor_of_design(b) and not _is_factor_of_design(a):
            a, b = b, a
        message = (
            f"The treatment {frame.treatment!r} is the product of the covariates {a.name} and "
            f"{b.name}, but it is redrawn on its own, as no assignment would. Write the "
            "interaction as a term, with the variable that was assigned first."
        )
        if any(model.formula for model in models_of(mechanism)):
            return Advice(f"{message} Model that variable.")
        cure = replace(frame.written, treatment=(f"{a.name}:{b.name}",))
        return Advice(message, {"formula": str(cure)})
    return None


def instrument_after_bar(study: Study) -> Advice | None:
    """Query ``y ~ dose + x | z + x``, which in R's ivreg makes z the instrument."""
    frame, written = study.frame, study.frame.written
    if written.as_ivreg is None or frame.received:
        return None
    doses, instruments, controls = written.as_ivreg
    message = (
        f"This reads like a formula for R's ivreg, with {' + '.join(instruments)} as the "
        f"instrument for {' + '.join(doses)}. Here all that follows the bar is a covariate, "
        "so this is least squares. If that was meant, write each covariate after the bar "
        "only. Otherwise the instrument is the treatment, and received= names the one "
        "column that it moves."
    )
    names = written.uses.get(doses[0], ())
    if [*doses] != [spell_name(name) for name in names]:
        return Advice(message)
    cure = replace(written, treatment=instruments, covariates=controls)
    changes: dict[str, Any] = {"formula": str(cure), "received": names[0]}
    if study.mechanism.fits:  # A model of the dose does not fit its instrument.
        changes["assignment"] = None
    return Advice(message, changes)


def _is_cross_classified(candidates: CandidateGroups, counts: str) -> bool:
    """Tell whether the rows are the cells of the other columns of few values, each once."""
    names, rows = candidates.dataset.names, np.arange(candidates.dataset.rows or 0)
    if len(names) > 20:
        return False
    columns = {name: candidates.labels(name, rows) for name in names if name != counts}
    table = pd.DataFrame({name: c for name, c in columns.items() if c is not None})
    levels = table.nunique()
    levels = levels[levels <= len(table) / 2]
    is_full = levels.astype(float).prod() <= 1.5 * len(table)
    return bool(len(levels) and is_full and not table.duplicated([*levels.index]).any())


def counts_as_weights(study: Study, candidates: CandidateGroups) -> Advice | None:
    """Query a table of counts, whose rows are redrawn as if each were one unit."""
    frame, mechanism = study.frame, study.mechanism
    if (
        (weights := frame.weights) is None
        or mechanism.clusters
        or frame.origin is not None
        or frame.nobs > _MOST_CELLS
    ):
        return None
    counts = weights.values
    if (counts % 1).any() or counts.max() == 1:
        return None
    factors = [factor.codes for factor in mechanism.x.absorbed]
    others = pd.DataFrame(
        np.column_stack([frame.outcomes.y, mechanism.x.matrix, *factors])
    )
    # In a table, each cell has one row, and the arms have the same cells.
    is_table = others.duplicated().mean() >= 0.25 and (
        _COUNT.fullmatch(weights.name)
        or not others.assign(w=treatment_codes(frame.variables)).duplicated().any()
        or _is_cross_classified(candidates, weights.name)
    )
    if not is_table:
        return None
    message = (
        f"weights={weights.name!r} looks like the counts of a table, but each of its "
        f"{frame.nobs:,} rows is redrawn as one unit, so the p-value is far too large. If "
        f"the {counts.sum():,.0f} units were assigned one by one, they are frequency weights."
    )
    return Advice(message, {"weights": None, "freq_weights": weights.name})
