"""Yardsticks for a tipping point: observed covariates, and robustness values."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..arguments import column_names, listed
from ..errors import FRTError
from ..formula.written import spell_name
from ..kernels.workspace import Workspace
from ..linear.covariates import Covariates
from ..linear.regression import Regression
from ..linear.span import norms
from ..sampling.batch import Draws, Tilt
from ..search.forward_selection import AddedTerm
from ..setting import Setting
from ..sums.row_projection import RowProjection
from .confounding import TiltedTest
from .units import UnitReduction

_MANY_LEVELS = 20


def robustness_values(fit: Regression, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Give Cinelli and Hazlett's (2020) values for the estimate, and for significance."""
    if fit.terms > 1 or fit.df < 2:
        return np.full(len(fit.flat), np.nan), np.full(len(fit.flat), np.nan)
    f = np.sqrt(np.minimum(fit.f_statistics(), 1e100) / fit.df)
    critical = stdtrit(fit.df - 1, 1 - alpha / 2) / np.sqrt(fit.df - 1)

    def value(f: np.ndarray) -> np.ndarray:
        return 2 * f / (np.sqrt(f**2 + 4) + f)

    extreme = np.maximum(f**2 - critical**2, 0) / (1 + f**2)
    return value(f), np.where(
        f * critical > 1, extreme, value(np.maximum(f - critical, 0))
    )


def _attenuation(
    setting: Setting, tests: list[TiltedTest], fit: Regression, units: UnitReduction
) -> float:
    """Measure the correlation of treatment and outcome that a unit of zeta brings.

    It is 1 for a Gaussian treatment, and less where the latent is cut or bent. `fit` is
    by unit of assignment.
    """
    r = setting.fit.x.span.scaled(units.to_rows(fit.r), -1)
    projection = RowProjection(setting.fit, setting.replicates.drawn, r)
    whitening = np.linalg.solve(projection.standard, fit.inverse)
    size, step, slopes = 512 if setting.fit.nobs < 20_000 else 16, 0.1, []
    for test in tests:
        ends, residual = [], replace(test.residual, posterior=None)
        for zeta in (-step, step):
            tilt = Tilt(np.full(size, zeta), residual, test.direction)
            moments = projection.moments(Draws(test.key, 0, size, Workspace(), tilt))
            ends.append(moments.inner[projection.nuisance :, 0].copy())
        low, high = np.array(ends)[..., np.isfinite(ends).all(axis=(0, 1))]
        change = (high - low).sum(axis=1) / max(low.shape[1], 1)
        slopes.append(np.hypot.reduce(np.abs(change @ whitening)) / (2 * step))
    return float(max(*slopes, 1e-12))


def fixed_effects(x: Covariates) -> list[str]:
    """Name the factors among the covariates that have over 20 levels."""
    large = {factor.name for factor in x.absorbed if factor.count > _MANY_LEVELS}
    for name, factor in x.factors.items():
        if factor.count > _MANY_LEVELS:
            large |= {name, f"C({name})"}
    return [label for label in x.labels if label in large]


def hidden_terms(
    setting: Setting,
    uses: Mapping[str, Sequence[str]],
    groups: Mapping[str, str | Sequence[str]] | None,
    added: Mapping[str, AddedTerm],
) -> dict[str, set[str]]:
    """Name each benchmark, and list the terms that it hides. Each term `uses` columns."""
    labels, blocks = setting.all_covariates.labels, setting.blocks
    if groups is None:
        own = [
            t for t in labels if t not in added and not (blocks and t == blocks.name)
        ]
        return {
            name: terms
            | {text for text, new in added.items() if {name, *terms} & {*new.uses}}
            for name, terms in _by_variable(own, uses).items()
        }
    if not isinstance(groups, Mapping) or not groups:
        raise FRTError(
            "groups= must map names to covariates, as in {'background': ['age', 'educ']}, "
            f"not {groups!r}."
        )
    hidden: dict[str, set[str]] = {}
    for name, members in groups.items():
        hidden[str(name)] = set()
        for member in column_names("groups", members):
            if not (
                terms := {t for t in labels if member == t or member in uses.get(t, ())}
            ):
                raise FRTError(
                    f"groups= names {member!r}, which is not among the covariates: "
                    f"{listed(labels, 12)}. Add it to the formula, or check its spelling."
                )
            hidden[str(name)] |= terms
    return hidden


def _by_variable(
    terms: Sequence[str], uses: Mapping[str, Sequence[str]]
) -> dict[str, set[str]]:
    """Group the terms of each variable, as ``age + I(age**2)``, which alone would look weak."""
    groups = {}
    for term in terms:
        if len(variables := uses.get(term, ())) != 1:
            groups[term] = {term}
            continue
        alone = [t for t in terms if [*uses.get(t, ())] == [*variables]]
        name = term if len(alone) == 1 else spell_name(variables[0])
        groups[name] = {t for t in terms if variables[0] in uses.get(t, ())}
    return groups


def _hidden_part(
    x: Covariates, values: np.ndarray, hidden: set[str]
) -> tuple[np.ndarray, int]:
    """Give the coordinates of `values` on what only the `hidden` terms span, and its rank."""
    span, factors = x.span, [factor for factor in x.absorbed if factor.name in hidden]
    if factors:
        others = x.columns([j for j, term in enumerate(x.terms) if term not in hidden])
        without = functools.reduce(Covariates.without, factors, others).span
        return without.residual(values) - span.residual(
            values
        ), span.rank - without.rank
    # Row j of R^-1 points to what is left of column j after all the other columns.
    duals = span.coefficients(np.eye(len(span.kept)))
    own = duals[[x.terms[j] in hidden for j in span.kept]].T
    if not own.size:
        return own, 0
    basis, triangle = np.linalg.qr(own / norms(own))
    coordinates = span.basis.T @ span.demean(values)
    return (basis * np.sign(np.diag(triangle))).T @ coordinates, own.shape[1]


def covariate_strengths(
    setting: Setting, tests: list[list[TiltedTest]], hidden: Mapping[str, set[str]]
) -> pd.DataFrame:
    """Give the zeta_W, zeta_Y and zeta that each covariate would have if hidden.

    Like zeta itself, they are between the units that are assigned.
    """
    units, rows = UnitReduction(setting), []
    x, y, w = units.x, units.reduce(setting.fit.y), units.reduce(setting.fit.w)
    room = len(w) > x.span.rank + w.shape[1]
    lengths = np.maximum(norms(w - w.mean(axis=0)), 1e-300)
    left = np.linalg.svd(x.span.residual(w) / lengths, compute_uv=False)
    comparable = x.labels and room and left.min() > 1e-8
    for k, name in enumerate(setting.outcomes if comparable else ()):
        fit = Regression(y[:, [k]], w, x, setting.fit.precision)
        slope = _attenuation(setting, tests[k], fit, units)
        # In these units the residuals on all covariates are orthonormal.
        values = np.column_stack([w @ fit.inverse, fit.y / fit.y_norm])
        for term, terms in hidden.items():
            part, rank = _hidden_part(x, values, terms)
            if not rank:
                continue
            of_w, of_y = part[:, :-1], part[:, -1]
            squares = np.array([np.linalg.norm(of_w, 2) ** 2, of_y @ of_y])
            # Each column past the first explains 1 / df of anything, by chance alone.
            by_noise = (rank - 1) / (len(w) - x.span.rank)
            sizes = np.sqrt(np.maximum(squares - by_noise, 0)) / [slope, 1]
            zeta_w, zeta_y = sizes / np.hypot(1, sizes)
            if has_sign := part.shape == (1, 2):
                zeta_w, zeta_y = np.copysign([zeta_w, zeta_y], part[0])
            rows.append((name, term, zeta_w, zeta_y, zeta_w * zeta_y, has_sign))
    table = pd.DataFrame(
        rows, columns=["outcome", "covariate", "zeta_w", "zeta_y", "zeta", "has_sign"]
    )
    return table.astype(dict.fromkeys(table.columns[2:5], float))
