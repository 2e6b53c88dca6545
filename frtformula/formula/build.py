"""Assemble the `Frame`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.parser.types import Factor

from ..arguments import listed
from ..errors import FRTError
from ..linear.covariates import Covariates
from .derived import Derived
from .frame import Frame, ModelFormula, Needs
from .roles import Roles
from .source import Source
from .suspicious import check_arms, numbers_as_text
from .table import Table
from .variable import Variable


def build_frame(
    formula: str, data: Any, needs: Needs, scope: Mapping[str, Any], missing: str
) -> Frame:
    """Read everything that a test and its assignment use, on one set of rows."""
    table = Table(Source(data, scope))
    roles = Roles(formula, needs, table)
    kept, notes = table.keep_complete_rows(
        roles.design_columns, roles.outcomes, missing
    )
    if table.rows < 3:
        raise FRTError(
            f"There are too few rows: {table.rows} without missing values, where a "
            "test needs at least 3. Use more data."
        )
    y = np.array([_outcome(table, text, notes) for text in roles.outcomes]).T
    lone = roles.lone_term()
    names = [lone] if lone else roles.assigned
    variables = tuple(_variable(table, roles, name) for name in names)
    roles.match_models(names, needs.every_treatment)
    terms, w, derived = _treatment(table, roles, None if lone else variables)
    x = table.covariates(roles.covariates)[0]
    return Frame(
        formula=" ".join(formula.split()),
        outcomes=tuple(roles.outcomes),
        y=y,
        variables=variables,
        terms=terms,
        w=w,
        derived=derived,
        x=x,
        kept=kept,
        precision=table.precision([tuple(roles.outcomes), *roles.treatment]),
        models=tuple(
            _model(table, roles, j, variables, x) for j in range(len(roles.models))
        ),
        formulas={text: table.covariates(t)[0] for text, t in roles.formulas.items()},
        groupings={names: table.groups(names) for names in needs.groupings if names},
        numbers={name: _number(table, name) for name in needs.numbers},
        notes=tuple(notes),
        has_bar=roles.has_bar,
    )


def _lookup(table: Table, name: str) -> str:
    return (
        name
        if name in table.expressions
        else table.add(Factor(name, eval_method="lookup"))
    )


def _outcome(table: Table, text: str, notes: list[str]) -> np.ndarray:
    value = table.value(text)
    values = value.vector
    if value.levels is not None:
        levels = value.levels.categories
        values = value.levels.codes.astype(float)
        if levels.dtype.kind in "biuf":
            values = np.asarray(value.levels, dtype=float)
        elif len(levels) == 2:
            notes.append(
                f"The outcome {text} is 1 for {levels[1]!r} and 0 for {levels[0]!r}."
            )
        elif len(levels) > 2:
            raise FRTError(
                f"The outcome {hint}"
                if (hint := numbers_as_text(text, levels))
                else f"The outcome {text!r} is text with {len(levels)} values "
                f"({listed(levels, 3)}). Code it as numbers, or test one value, as in "
                f"I({text} == {levels[0]!r})."
            )
    if values is None:
        raise FRTError(f"The outcome {text!r} has several columns. List them with +.")
    if values.min() == values.max():
        raise FRTError(
            f"The outcome {text!r} is constant in the rows in use, so there is nothing "
            "to test. Check the column, and the filter that made the data."
        )
    return values


def _variable(table: Table, roles: Roles, name: str) -> Variable:
    # A variable that the treatment's terms take as a factor has arms, not doses.
    uses = ((f, table.expressions[f]) for term in roles.treatment for f in term)
    factors = (f for f, e in uses if e.is_factor_call and e.variables == [name])
    value = table.factor(next(factors, None) or _lookup(table, name))
    if value.levels is not None:
        labels = tuple(value.levels.categories.tolist())
        check_arms(name, labels)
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
    table: Table, roles: Roles, variables: tuple[Variable, ...] | None
) -> tuple[tuple[str, ...], np.ndarray, Derived | None]:
    # The covariates' own terms decide how an interaction with them is coded.
    factors = {text for term in roles.treatment for text in term}
    terms = [
        term for term in roles.covariates if set(term) <= factors
    ] + roles.treatment
    matrix = table.matrix(terms)
    keep = [j for j, term in enumerate(matrix.terms) if term in roles.treatment]
    derived = (
        None if variables is None else table.derived(matrix, terms, keep, variables)
    )
    return tuple(matrix.names[j] for j in keep), matrix.values[:, keep], derived


def _model(
    table: Table,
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
    earlier = table.derived(
        matrix, list(dict.fromkeys(matrix.terms)), moving, variables
    )
    if not earlier.rowwise:
        raise FRTError(
            f"The model of {variables[role.target].name!r} has a term that mixes the "
            "rows of an earlier treatment. Use Custom() to draw such assignments."
        )
    fixed = covariates.columns([j for j in range(len(matrix.names)) if j not in moving])
    return ModelFormula(*head, covariates, fixed, earlier, tuple(moving))


def _number(table: Table, name: str) -> np.ndarray:
    values = table.value(_lookup(table, name)).vector
    if values is None:
        raise FRTError(f"The column {name!r} must hold numbers. Use pandas.to_numeric.")
    return values.copy()
