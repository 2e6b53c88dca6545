"""``differences ~ 1``: pairs in wide form, whose signs are flipped.

A difference d becomes a pair of rows, with the outcomes 0 and d. Permuting the treatment
within that pair then flips the sign of d.
"""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .arguments import counted
from .assignment.base import Assignment
from .assignment.designs.bernoulli import Bernoulli
from .assignment.designs.complete import Complete
from .data.build import build_frame
from .data.dataset import Dataset
from .data.frame import Frame, Needs
from .data.frequencies import expanded, read_counts
from .data.term_table import TermTable
from .errors import Advice, FRTError
from .formula.parse import parse_test
from .formula.variable import Variable
from .linear.covariates import Covariates
from .linear.groups import Groups
from .notes import Remark
from .partitioned.passes import is_partitioned
from .reading import Assigned, Reading, TableReader
from .statistics.rank import Rank
from .study.study import Plan

_TERM, _PAIR, _STAND_IN = "difference", "pair", "_frtformula_row"
_LONG_FORM = "give each member of a pair its own row, and use Complete(blocks='pair')"


def is_differences(formula: Any) -> bool:
    """Tell whether the treatment is just ``1``."""
    try:
        return str(parse_test(formula)[1]).strip() == "1"
    except FRTError:  # The reader explains what is wrong.
        return False


def with_stand_in(formula: str) -> tuple[str, dict[str, np.ndarray]]:
    """Give the formula a treatment, and that treatment's values in a table without rows."""
    return f"{parse_test(formula)[0]} ~ {_STAND_IN}", {_STAND_IN: np.empty(0)}


@dataclass(frozen=True)
class DifferenceReader(TableReader):
    """Reads the differences, and gives the frame of their pairs."""

    @classmethod
    def of(cls, data: Any, scope: Mapping[str, Any], arguments: dict[str, Any]) -> Self:
        """Refuse what does not apply. In the `arguments`, ranks become signed ranks."""
        has_more = (
            parse_test(arguments["formula"])[2].tokens
            or arguments["assignment"] not in (None, Complete(), Bernoulli(0.5))
            or any(arguments[name] is not None for name in ("clusters", "received"))
        )
        if has_more or is_partitioned(data):
            raise FRTError(
                "'differences ~ 1' flips the sign of each row of a table in memory. It takes "
                f"no covariates, clusters, received= or other design. For those, {_LONG_FORM}."
            )
        statistic = arguments["statistic"]
        if isinstance(statistic, str | Rank) and statistic in ("rank", Rank()):
            arguments["statistic"] = Rank("signed")
        arguments["assignment"] = Complete()
        if (rows := Dataset(data, scope).rows) is None:
            raise FRTError(
                "The data have no column. Put the differences in them, as in "
                "frt('d ~ 1', {'d': differences})."
            )
        numbers = np.arange(rows)
        dataset = Dataset(data, ChainMap({_STAND_IN: numbers}, dict(scope)))
        if (name := arguments["freq_weights"]) is not None:
            dataset = expanded(dataset, name, read_counts(dataset, name))
        return cls(dataset)

    def read(
        self, formula: str, needs: Needs, missing: str, warnings: list[Advice]
    ) -> Reading:
        """Read the outcomes beside a stand-in for the treatment, and then replace it."""
        left, table = parse_test(formula)[0], TermTable(self.dataset, warnings)
        wide = build_frame(
            f"{left} ~ {_STAND_IN}",
            table,
            Needs(weights=needs.weights, allows_constant=True),
            missing,
        )
        if other := wide.outcomes.first("nominal", "survival", "ratio"):
            raise FRTError(
                f"{other.name} is not a difference of numbers. To test it, {_LONG_FORM}."
            )
        pair = np.arange(wide.nobs).repeat(2)
        w, long = np.tile([0.0, 1.0], wide.nobs), wide.take(pair)
        frame = replace(
            long,
            formula=" ".join(formula.split()),
            written=replace(wide.written, treatment=("1",), uses={"1": []}),
            outcomes=replace(long.outcomes, y=long.outcomes.y * w[:, None]),
            variables=(Variable(_TERM, w),),
            terms=(_TERM,),
            w=w[:, None],
            x=Covariates.intercept(len(w)),
            kept=wide.kept.repeat(2),
            origin=None if wide.origin is None else wide.origin.repeat(2),
            groupings={(_PAIR,): Groups(_PAIR, pair, pd.RangeIndex(wide.nobs))},
            rows_each=2,
        )
        return Reading(frame, None, partial(_flip, frame))


def _flip(frame: Frame, design: Assignment, plan: Plan) -> Assigned:
    drawn = Remark.SIGN_FLIPS(pairs=counted(frame.nobs // 2, "difference"))
    mechanism = Complete(_PAIR)._apply(frame, plan.seed)
    assumes = Remark.ASSUMES_SYMMETRY()
    return (
        frame,
        replace(mechanism, description=(drawn,), notes=(), assumes=assumes),
        None,
    )
