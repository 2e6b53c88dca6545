"""Which variables are outcomes, treatments and covariates."""

import copy
import re
from dataclasses import dataclass
from typing import Self

from formulaic.parser.types import Factor

from ..advice import Advice, Refusal
from ..arguments import listed
from ..errors import FRTError
from .frame import Needs
from .matrix import Product
from .parse import parse_model, parse_test
from .table import Table
from .written import Written

_LOG = re.compile(r"(np\.)?log\(_column0\)")


@dataclass
class ModelRole:
    """One treatment model: the left side as typed, and the terms on the right."""

    left: str | None
    terms: list[Product] | None
    target: int = 0
    logged: bool = False
    is_log_term: bool = False


class Roles:
    """The terms of the test's formula and of the assignment's, before any data."""

    def __init__(self, formula: str, needs: Needs, table: Table) -> None:
        self._table = table
        left, middle, right = parse_test(formula)
        self.outcomes = list(dict.fromkeys(map(table.add, left.outcomes())))
        self.treatment = table.add_terms(middle)
        if not self.outcomes or not self.treatment:
            raise FRTError(
                f"The formula {formula!r} names no treatment. Write "
                "'outcome ~ treatment | covariates'."
            )
        self.design_columns = [*(n for g in needs.groupings for n in g), *needs.numbers]
        mains = [term for term in self.treatment if len(term) == 1] or self.treatment
        taken = {*table.variables([(*self.outcomes,), *mains]), *self.design_columns}
        dot = [name for name in table.source.names if name not in taken]
        self.covariates = table.add_terms(right, dot)
        # In y ~ w * x | x, the main effect of x is a covariate.
        self.treatment = [
            t for t in self.treatment if t not in self.covariates
        ] or self.treatment
        self.written = Written(
            str(left),
            tuple(map(table.spell_term, self.treatment)),
            tuple(map(table.spell_term, self.covariates)),
            bool(right.tokens),
            {
                table.spell_term(t): table.variables([t])
                for t in self.treatment + self.covariates
            },
        )
        self.models = []
        for text in needs.models:
            target, part = (None, None) if text is None else parse_model(text)
            terms = None if part is None else table.add_terms(part, dot)
            self.models.append(ModelRole(target and table.add(target), terms))
        self.formulas = {
            text: table.add_terms(parse_model(text)[1], dot) for text in needs.formulas
        }
        fixed = table.variables(self.covariates)
        self.assigned = [v for v in table.variables(self.treatment) if v not in fixed]
        self._check_treatment()
        self._check_outcomes(self.covariates + self.treatment, "formula")
        # A design may have balanced a baseline measure that is tested as a placebo.
        others = [*self.formulas.values()] if self.models else []
        for terms in [*(model.terms or [] for model in self.models), *others]:
            self._check_outcomes(terms, "assignment")
        for text, terms in self.formulas.items():
            if used := set(table.variables(terms)) & set(self.assigned):
                raise FRTError(
                    f"The formula {text!r} uses the treatment {listed(used)}. It can "
                    "only use covariates."
                )

    def on(self, table: Table) -> Self:
        """Give the same roles, on a table of other rows."""
        other = copy.copy(self)
        other._table = table
        return other

    def _check_treatment(self) -> None:
        table, idle = self._table, []
        for term in self.treatment:
            if not (names := table.variables([term])):
                raise FRTError(
                    f"The treatment {':'.join(term)!r} uses no column. Name one."
                )
            if not set(names) & set(self.assigned):
                idle.append(term)
        if idle and not self.assigned:
            raise FRTError(
                f"The treatment {table.variables(idle)[0]!r} is also among the "
                "covariates, which stay fixed while the treatment is redrawn. Name it "
                "before the bar only."
            )
        if idle:
            terms = [table.spell_term(term) for term in idle]
            words = (
                f"The treatment part has {listed(terms)}, which stays fixed while "
                f"{listed(self.assigned)} is redrawn. Such terms go after the bar."
            )
            formula = str(self.written.after_bar(terms))
            raise Refusal(Advice("fixed term", words, {"formula": formula}))

    def _check_outcomes(self, terms: list[Product], place: str) -> None:
        right = set(self._table.variables(terms))
        for outcome in self.outcomes:
            names = set(self._table.expressions[outcome].variables)
            if names and names <= right:
                raise FRTError(
                    f"The outcome {outcome!r} is also among the covariates or the "
                    f"treatment, in the {place}. Take it off the right-hand side."
                )

    def lone_term(self) -> str | None:
        """Name the treatment's only factor, if that is what is assigned."""
        if len(self.treatment) > 1 or len(self.treatment[0]) > 1:
            return None
        text = self.treatment[0][0]
        if self._table.expressions[text].code is not None:
            if any(model.left not in (None, text) for model in self.models):
                return None
            value = self._table.value(text)
            if value.numbers is not None and value.vector is None:
                return None
        return text

    def match_models(self, names: list[str], every_treatment: bool) -> None:
        """Pair each model with one of the assigned variables `names`."""
        if every_treatment:
            self.models = [ModelRole(None, None) for _ in names]
        free = list(names)
        for model in self.models:
            if model.left is None:
                continue
            name, expression = model.left, self._table.expressions[model.left]
            if _LOG.fullmatch(expression.code or ""):
                model.is_log_term, model.logged = name in names, name not in names
                name = expression.variables[0] if model.logged else name
            if name not in free:
                raise FRTError(
                    f"The assignment's formula models {model.left!r}, but the "
                    f"treatment left to model is {listed(free) or 'none'}. Put that "
                    "name, or its log(), on the left of ~."
                )
            free.remove(name)
            model.target = names.index(name)
        if self.models and len(self.models) != len(names):
            raise FRTError(
                f"The treatment's variables are {listed(names)}, and the assignment "
                f"has {len(self.models)} model(s). Give a list with one model for "
                "each, such as assignment=['a ~ x', 'b ~ a + x'], or move a covariate "
                "after the bar, as in 'y ~ w + w:x | x'."
            )
        for model in self.models:
            if model.left is None:
                model.target = names.index(free.pop(0))

    def model_terms(self, position: int, names: list[str]) -> list[Product]:
        """Give a model's terms. The default is the covariates and earlier treatments."""
        model = self.models[position]
        earlier = [names[other.target] for other in self.models[:position]]
        if model.terms is None:
            lookups = (Factor(name, eval_method="lookup") for name in earlier)
            return self.covariates + [(self._table.add(f),) for f in lookups]
        for name in self._table.variables(model.terms):
            if name in self.assigned and name not in earlier:
                raise FRTError(
                    f"The model of {names[model.target]!r} has the treatment {name!r} "
                    "on its right-hand side. A model can use covariates, and the "
                    "treatments whose models come before it in the list."
                )
        return model.terms
