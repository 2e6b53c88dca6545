"""Assemble the `Frame`."""

from dataclasses import replace

import numpy as np

from ..arguments import counted
from ..errors import FRTError
from ..formula.derived import Derived
from ..formula.variable import Variable
from ..linear.covariates import Covariates
from ..linear.memory import TooLargeError
from ..notes import Remark
from .answers import check_header_rows
from .codes import check_codes
from .enrolled import assigned_given, describe_losses, rows_by_arm
from .exposure import lost_peers
from .frame import Frame, ModelFormula, Needs
from .labels import check_arms
from .outcomes import Outcomes, read_outcomes
from .roles import Roles
from .rows import choose_rows, wanted_rows
from .term_table import TermTable


def build_frame(
    formula: str,
    table: TermTable,
    needs: Needs,
    missing: str,
    among: np.ndarray | bool = True,
) -> Frame:
    """Read everything that a test and its assignment use, on one set of rows `among` some.

    Doubts about the data are left in ``table.warnings``.
    """
    roles = Roles(formula, needs, table)
    table.read_together(roles.outcomes, roles.design_columns)
    kept = choose_rows(table, roles, missing) & among
    if kept.sum() < 3:
        raise FRTError(
            f"There are too few rows: {kept.sum()} without missing values, where a "
            "test needs at least 3. Use more data."
        )
    table.use_rows(kept, roles.design_columns)
    _query_codes(table, roles)
    roles.settle()
    if not kept.all():
        table.query(lost_peers(table, roles.treatment + roles.nuisance, missing))
    outcomes = read_outcomes(
        table,
        roles.outcomes,
        needs.allows_nominal and not roles.nuisance,
        needs.allows_constant,
    )
    frame = _frame(formula, table, roles, needs, kept)
    x = table.covariates(roles.covariates)[0]
    models = (
        _model(table, roles, j, frame.variables, x) for j in range(len(roles.models))
    )
    frame = replace(
        frame,
        outcomes=outcomes,
        weights=_column(table, needs.weights),
        received=_column(table, needs.received),
        x=x,
        precision=table.precision([tuple(roles.outcomes), *roles.treatment]),
        models=tuple(models),
    )
    if count := table.dataset.left_out:
        table.notes.append(Remark.NOT_COLLECTED(columns=counted(count, "other column")))
    if needs.before_dropping:
        frame = replace(frame, assigned=_assigned(frame, table, roles))
    if needs.counts_losses:
        frame = replace(frame, enrolled=_enrolled(frame, table, roles))
    if frame.enrolled and (counts := rows_by_arm(frame)) is not None:
        table.notes.append(Remark.LOST_BY_ARM(losses=describe_losses(counts)))
    return replace(frame, notes=tuple(table.notes))


def _frame(
    formula: str, table: TermTable, roles: Roles, needs: Needs, kept: np.ndarray
) -> Frame:
    """Read the treatment and the design's columns: a frame without Y and X."""
    lone = roles.lone_term()
    names = [lone] if lone else roles.assigned
    variables = tuple(_variable(table, roles, name) for name in names)
    roles.match_models(names, needs.every_treatment)
    nuisance, terms, w, derived = _treatment(table, roles, None if lone else variables)
    return Frame(
        formula=" ".join(formula.split()),
        written=roles.written,
        outcomes=Outcomes(np.empty((table.rows, 0))),
        variables=variables,
        nuisance=nuisance,
        terms=terms,
        w=w,
        derived=derived,
        x=Covariates.intercept(table.rows),
        nobs=table.rows,
        kept=kept,
        origin=table.dataset.origin,
        precision=table.precision(roles.treatment),
        formulas={text: table.covariates(t)[0] for text, t in roles.formulas.items()},
        groupings={names: table.groups(names) for names in needs.groupings if names},
        numbers={name: _number(table, name) for name in needs.numbers},
    )


def _on_more_rows(
    frame: Frame, table: TermTable, roles: Roles, allowed: np.ndarray | bool = True
) -> Frame | None:
    """Read the treatment and the design's columns on every `allowed` row that has them."""
    needs = roles.needs
    terms = [
        *roles.treatment,
        *roles.nuisance,
        *(t for own in roles.formulas.values() for t in own),
    ]
    names = [
        *table.variables(terms),
        *(n for g in needs.groupings for n in g),
        *needs.numbers,
    ]
    has_them = np.all([table.whole(name).notna() for name in names], axis=0)
    kept = frame.kept | (has_them & allowed)
    if kept.sum() == frame.nobs:
        return None
    wider = table.again()
    wider.use_rows(kept, roles.design_columns)
    try:
        return _frame(frame.formula, wider, roles.on(wider), needs, kept)
    except FRTError:  # The rows that were dropped hold values that cannot be used.
        return None


def _assigned(frame: Frame, table: TermTable, roles: Roles) -> Frame | None:
    """Read all the rows that the design drew, unless that gives other values."""
    if (whole := _on_more_rows(frame, table, roles)) is None:
        return None
    for own, other in zip(frame.variables, whole.variables, strict=True):
        same = np.array_equal(own.values, other.values[frame.kept[whole.kept]])
        if own.labels != other.labels or not same:
            return None
    return whole


def _enrolled(frame: Frame, table: TermTable, roles: Roles) -> Frame | None:
    """Read the rows in use, with those that only a missing value keeps out."""
    if frame.kept.all():
        return None
    if (whole := _on_more_rows(frame, table, roles, wanted_rows(table, roles))) is None:
        return None
    return replace(whole, x=assigned_given(frame, whole, table, roles))


def _query_codes(table: TermTable, roles: Roles) -> None:
    """Look for codes in the columns that are used as they are, or through arithmetic."""
    factors = [text for text, e in table.expressions.items() if e.is_factor_call]
    tested = [text for text, e in table.expressions.items() if "=" in (e.code or "")]
    handled = {
        *table.variables([(*factors, *tested)]),
        *roles.design_columns,
        *table.dates,
    }
    columns = {name: c for name, c in table.columns.items() if name not in handled}
    table.query(check_header_rows(table.columns, table.whole, table.dataset.is_pandas))
    table.query(check_codes(columns, table.dataset.is_pandas))


def _lookup(table: TermTable, name: str) -> str:
    return name if name in table.expressions else table.add(name)


def _variable(table: TermTable, roles: Roles, name: str) -> Variable:
    # A variable that the treatment's terms take as a factor has arms, not doses.
    uses = ((f, table.expressions[f]) for term in roles.treatment for f in term)
    factors = (f for f, e in uses if e.is_factor_call and e.variables == [name])
    value = table.factor(next(factors, None) or _lookup(table, name))
    if value.levels is not None:
        labels = tuple(value.levels.categories.tolist())
        table.query(check_arms(name, labels, np.bincount(value.levels.codes)))
        codes = value.levels.codes.astype(float)
        variable = Variable(name, codes, labels, bool(value.levels.ordered))
    else:
        variable = Variable(name, np.array(value.vector))
    if variable.values.min() == variable.values.max():
        raise FRTError(
            f"The treatment {name!r} is constant: it is "
            f"{variable.label(variable.values[0])!r} in every row in use, so there is "
            "nothing to compare. Check the column, and the missing values."
        )
    return variable


def _treatment(
    table: TermTable, roles: Roles, variables: tuple[Variable, ...] | None
) -> tuple[tuple[str, ...], tuple[str, ...], np.ndarray, Derived | None]:
    """Give the names of the nuisance and the tested columns, their values and recipe."""
    # The covariates' own terms decide how an interaction with them is coded.
    factors = {text for term in roles.nuisance + roles.treatment for text in term}
    terms = [term for term in roles.covariates if set(term) <= factors]
    terms += sorted(roles.nuisance + roles.treatment, key=len)
    try:
        matrix = table.matrix(terms)
    except TooLargeError as error:
        raise FRTError(
            f"{error.cause} Each arm of the treatment takes a column. Test a few arms at a "
            "time beside the control, on their own rows, or give equal rows as counts in "
            "freq_weights=."
        ) from None
    nuisance, tested = (
        [j for j, term in enumerate(matrix.terms) if term in own]
        for own in (roles.nuisance, roles.treatment)
    )
    keep = nuisance + tested
    derived = (
        None if variables is None else table.derived(matrix, terms, keep, variables)
    )
    names = tuple(matrix.names[j] for j in keep)
    return (
        names[: len(nuisance)],
        names[len(nuisance) :],
        matrix.values[:, keep],
        derived,
    )


def _model(
    table: TermTable,
    roles: Roles,
    position: int,
    variables: tuple[Variable, ...],
    x: Covariates,
) -> ModelFormula:
    role = roles.models[position]
    terms = roles.model_terms(position, [variable.name for variable in variables])
    head = role.target, role.logged, role.is_log_term
    if terms == roles.covariates:
        return ModelFormula(*head, x, x)
    covariates, matrix = table.covariates(terms, roles.assigned)
    assigned = set(roles.assigned)
    moving = [
        j for j, t in enumerate(matrix.terms) if assigned & {*table.variables([t])}
    ]
    if not moving:
        return ModelFormula(*head, covariates, covariates)
    # Only the moving terms are rebuilt, beside those that decide how they are coded.
    factors = {text for j in moving for text in matrix.terms[j]}
    own = [term for term in dict.fromkeys(matrix.terms) if set(term) <= factors]
    part = table.matrix(own)
    keep = [part.names.index(matrix.names[j]) for j in moving]
    earlier = table.derived(part, own, keep, variables)
    if not earlier.rowwise:
        raise FRTError(
            f"The model of {variables[role.target].name!r} has a term that mixes the "
            "rows of an earlier treatment. Use Custom() to draw such assignments."
        )
    fixed = covariates.columns([j for j in range(len(matrix.names)) if j not in moving])
    return ModelFormula(*head, covariates, fixed, earlier, tuple(moving))


def _number(table: TermTable, name: str) -> np.ndarray:
    values = table.value(_lookup(table, name)).vector
    if values is None:
        raise FRTError(f"The column {name!r} must hold numbers. Use pandas.to_numeric.")
    return values.copy()


def _column(table: TermTable, name: str | None) -> Variable | None:
    """Read a column of numbers, or of two labels, that an argument names."""
    if name is None:
        return None
    levels = table.value(_lookup(table, name)).levels
    if levels is not None and len(levels.categories) == 2:
        table.notes.append(Remark.TWO_LABELS(name=name, label=levels.categories[1]))
        return Variable(name, levels.codes.astype(float))
    return Variable(name, _number(table, name))
