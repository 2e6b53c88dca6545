"""Which variables are outcomes, treatments and covariates."""

import copy
import itertools
import re
from dataclasses import dataclass, replace
from typing import Self

from ..arguments import listed
from ..errors import Advice, FRTError, Refusal
from ..formula.instruments import refuse_instruments
from ..formula.matrix import Product
from ..formula.parse import FormulaPart, parse_model, parse_test
from ..formula.patterns import is_pattern, select
from ..formula.written import FormulaTerms
from ..notes import Remark
from .exposure import must_be_rebuilt
from .frame import Needs
from .labels import is_named_as_after, is_named_as_time
from .term_table import TermTable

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

    def __init__(self, formula: str, needs: Needs, table: TermTable) -> None:
        self._table, self.needs = table, needs
        refuse_instruments(formula)
        left, middle, right = parse_test(formula)
        self.treatment = table.add_terms(middle)
        self.design_columns = [*(n for g in needs.groupings for n in g), *needs.numbers]
        self.design_columns += filter(None, [needs.weights, needs.received])
        mains = [term for term in self.treatment if len(term) == 1] or self.treatment
        taken = {*table.variables(mains), *self.design_columns}
        factors = left.outcomes()
        if any(map(is_pattern, factors)):
            others = [
                parse_model(text)[1]
                for text in (*needs.models, *needs.formulas)
                if text
            ]
            terms = [
                term for part in (right, *others) for term in table.add_terms(part, [])
            ]
            named = {*taken, *table.variables(terms)}
            factors = [f for own in factors for f in select(own, table.dataset, named)]
        self.outcomes = list(dict.fromkeys(map(table.add, factors)))
        if not self.outcomes or not self.treatment:
            raise FRTError(
                f"The formula {formula!r} names no treatment. Write "
                "'outcome ~ treatment | covariates'."
            )
        taken |= set(table.variables([(*self.outcomes,)]))
        dot = [name for name in table.dataset.names if name not in taken]
        self.covariates = table.add_terms(right, dot)
        # In y ~ w * x | x, the main effect of x is a covariate.
        if not (
            own := [term for term in self.treatment if term not in self.covariates]
        ):
            raise FRTError(
                f"The treatment {table.spell_term(self.treatment[0])!r} is also among the "
                "covariates, so nothing is left to test. Name it before the bar only."
            )
        as_ivreg, self.treatment = self._as_ivreg(own, right), own
        self.written = FormulaTerms(
            str(left),
            tuple(map(table.spell_term, self.treatment)),
            tuple(map(table.spell_term, self.covariates)),
            bool(right.tokens),
            {
                table.spell_term(t): table.variables([t])
                for t in self.treatment + self.covariates
            },
            as_ivreg,
        )
        self.models = []
        for text in needs.models:
            target, part = (None, None) if text is None else parse_model(text)
            given = None if part is None else table.add_terms(part, dot)
            self.models.append(ModelRole(target and table.add(target), given))
        modelled = [term for model in self.models for term in model.terms or ()]
        uses = {table.spell_term(t): table.variables([t]) for t in modelled}
        self.written = replace(self.written, uses={**self.written.uses, **uses})
        self.formulas = {
            text: table.add_terms(parse_model(text)[1], dot) for text in needs.formulas
        }
        fixed = table.variables(self.covariates)
        self.assigned = [v for v in table.variables(self.treatment) if v not in fixed]
        self.nuisance: list[Product] = []
        self._check_outcomes(self.covariates + self.treatment, "formula")
        # A design may have balanced a baseline measure that is tested as a placebo.
        balanced = [*self.formulas.values()] if self.models else []
        for terms in [*(model.terms or [] for model in self.models), *balanced]:
            self._check_outcomes(terms, "assignment")

    def _as_ivreg(
        self, tested: list[Product], right: FormulaPart
    ) -> tuple[tuple[str, ...], ...] | None:
        """Read ``dose + x | z + x`` or ``dose + x | . - dose + z`` as R's ivreg would."""
        table, words = self._table, [token.token for token in right.tokens]
        if words[:2] == [".", "-"]:
            removed = {b for a, b in itertools.pairwise(words) if a == "-"}
            doses = [term for term in self.treatment if {*term} <= removed]
            instruments = table.add_terms(right, [])
        else:
            doses = tested
            instruments = [
                term for term in self.covariates if term not in self.treatment
            ]
        controls = [term for term in self.treatment if term not in doses]
        # In w * x | x + z, the repeated x is only the main effect.
        is_spare = not {*table.variables(controls)} & {*table.variables(doses)}
        if not (doses and controls and is_spare and len(instruments) >= len(doses)):
            return None
        return tuple(
            tuple(map(table.spell_term, own)) for own in (doses, instruments, controls)
        )

    def settle(self) -> None:
        """Decide, from the rows in use, which variables are redrawn."""
        table, used = self._table, self._table.variables(self.treatment)
        if self.needs.time and len(used) > len(self.assigned):
            # In treat:post | treat, what is left before the bar is only the period.
            times = table.groups(self.needs.time)
            if not any(times.varies(table.codes(n)).any() for n in self.assigned):
                self.assigned = []
        if self.assigned and not self._through_links(self.assigned):
            # In I(A @ w / degree) | w, it is w that was assigned; in I(w * (A @ x)) | x, too.
            binary = {name for name in used if table.columns[name].nunique() == 2}
            if not binary & {*self.assigned} or binary & {*self._through_links(used)}:
                self.assigned = []
        free = self.assigned or used
        redrawn = self._by_design(self._through_links(free) or free)
        if not self.assigned:
            redrawn = self._under_nuisance(redrawn)
            self.nuisance = [
                t for t in self.covariates if {*redrawn} & {*table.variables([t])}
            ]
            self.covariates = [t for t in self.covariates if t not in self.nuisance]
        is_narrowed, self.assigned = redrawn != self.assigned, redrawn
        if is_narrowed and (held := [name for name in used if name not in redrawn]):
            table.notes.append(
                Remark.HELD_FIXED(redrawn=", ".join(redrawn), held=", ".join(held))
            )
        self._check_treatment()
        for text, terms in self.formulas.items():
            if shared := set(table.variables(terms)) & set(self.assigned):
                raise FRTError(
                    f"The formula {text!r} uses the treatment {listed(shared)}. It can "
                    "only use covariates."
                )
        if (dose := self.needs.received) in (
            *self.assigned,
            *table.variables(self.covariates),
        ):
            raise FRTError(
                f"received={dose!r} is also in the formula. Write the offer or the "
                "instrument as the treatment, and name the dose in received= only."
            )

    def _through_links(self, names: list[str]) -> list[str]:
        """Leave out what only shapes an exposure, as the degree does in ``A @ w / degree``."""
        table, read = self._table, set()
        for text in {text for term in self.treatment for text in term}:
            links = table.links(text)
            read |= {*(links.reads if links else table.expressions[text].variables)}
        return [name for name in names if name in read]

    def _by_design(self, names: list[str]) -> list[str]:
        """Leave out what the design cannot have assigned, such as the year."""
        table, needs = self._table, self.needs
        if not needs.clusters or len(table.variables(self.treatment)) == 1:
            return names
        if needs.time:
            times = table.groups(needs.time)
            free = [n for n in names if times.varies(table.codes(n)).any()]
        else:
            clusters = table.groups(needs.clusters)
            free = [n for n in names if not clusters.varies(table.codes(n)).any()]
        return [name for name in free if name not in needs.clusters] or free or names

    def _under_nuisance(self, names: list[str]) -> list[str]:
        """Find the treatment when all of its variables stand after the bar too.

        It is what a model names, or else the first in each term that the design allows.
        """
        table = self._table
        modelled = table.variables([(m.left,) for m in self.models if m.left])
        if named := [name for name in names if name in modelled]:
            return named
        names = [name for name in names if name not in self.design_columns] or names
        if self.needs.two_values:
            names = [n for n in names if table.columns[n].nunique() == 2] or names
        found: list[str] = []
        for own in (table.variables([term]) for term in self.treatment):
            if not set(own) & set(found):
                found += [name for name in own if name in names][:1]
        return found

    def on(self, table: TermTable) -> Self:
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

        if idle:
            terms = [table.spell_term(term) for term in idle]
            message = (
                f"The treatment part has {listed(terms)}, which stays fixed while "
                f"{listed(self.assigned)} is redrawn. Such terms go after the bar."
            )
            cure = self.written.after_bar(terms)
            mains = [t for t in cure.treatment if ":" not in t]
            is_over_time = self.needs.time or any(
                is_named_as_after(name) or is_named_as_time(name)
                for name in table.variables(idle)
            )
            if is_over_time and len(cure.treatment) > len(mains) > 0:
                order = max(len(cure.uses[term]) for term in cure.treatment)
                lower = [
                    t for t in cure.treatment if len(cure.uses[t]) < order
                ] or mains
                cure = cure.after_bar(lower)
                message += (
                    f" A difference in differences moves {listed(lower)} there too."
                )
            elif self.needs.clusters and len(cure.treatment) > len(mains) > 0:
                message += (
                    " To test only the interaction, as in a difference in differences, "
                )
                message += f"move {listed(mains)} there too."
            formula = str(cure)
            raise Refusal(Advice(message, {"formula": formula}))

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
        if len(self.treatment) > 1 or len(self.treatment[0]) > 1 or self.nuisance:
            return None
        text = self.treatment[0][0]
        if self.needs.time and self._table.value(text).levels is not None:
            return None  # A history holds labels, from which the dummies are rebuilt.
        if (
            self.needs.clusters
            and self._table.expressions[text].variables != self.assigned
        ):
            # In I(year >= g) it is g that the clusters are given.
            value = self._table.value(text)
            clusters = self._table.groups(self.needs.clusters)
            values = value.vector if value.levels is None else value.levels.codes
            if values is None or clusters.varies(values).any():
                return None
        if self._table.expressions[text].code is not None:
            if any(model.left not in (None, text) for model in self.models):
                return None
            value = self._table.value(text)
            if value.numbers is not None and value.vector is None:
                return None
            is_modelled = any(model.left == text for model in self.models)
            if not is_modelled and must_be_rebuilt(self._table, text, self.needs):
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
            return self.covariates + [(self._table.add(name),) for name in earlier]
        for name in self._table.variables(model.terms):
            if name in self.assigned and name not in earlier:
                raise FRTError(
                    f"The model of {names[model.target]!r} has the treatment {name!r} "
                    "on its right-hand side. A model can use covariates, and the "
                    "treatments whose models come before it in the list."
                )
        return model.terms
