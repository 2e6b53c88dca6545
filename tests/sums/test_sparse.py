"""Sparse columns and the fused robust pass give what dense tiles give."""

import numpy as np
import pandas as pd
import pytest

from frtformula import Complete, Gaussian, Probit
from frtformula.linear.covariates import Covariates
from frtformula.linear.groups import Groups
from frtformula.linear.sparse import Sparse
from frtformula.sums.row_projection import RowProjection
from tests.helpers import quiet

SPLINE = f"bs(x, knots={np.linspace(-1.5, 1.5, 25).round(3).tolist()}, degree=1)"


def simulate(rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 5)), columns=["x", "z", "w", "y", "y2"])
    return table.assign(
        coin=rng.integers(0, 2, rows),
        pop=rng.integers(1, 9, rows),
        site=rng.integers(0, 15, rows),
        kind=rng.integers(0, 10, rows),
        unit=rng.integers(0, 150, rows),
    ).assign(shared=lambda d: np.sin(d["unit"]))


def dense_columns(result):
    evaluator = result._evaluator
    projection = evaluator._sandwich if evaluator.studentised else evaluator.projection
    return projection._rows.rank


@pytest.mark.parametrize(
    ("rows", "formula", "options"),
    [
        (
            600,
            "y ~ w | x + z + {}",
            {"assignment": Gaussian(), "statistic": "posterior"},
        ),
        (600, "y + y2 ~ w | x + z + {}", {"assignment": Gaussian()}),
        (2500, "y + y2 ~ w | z + {} + C(kind)", {"assignment": Gaussian()}),
        (600, "y ~ coin | {}", {"assignment": Probit()}),
        (2500, "y ~ w | {} + C(site)", {"assignment": Complete(), "weights": "pop"}),
        (600, "y ~ w + w:z | z + {}", {"assignment": Gaussian()}),
        (600, "y ~ shared | {}", {"assignment": Complete(clusters="unit")}),
    ],
)
def test_replicates_score_as_with_dense_tiles(rows, formula, options, monkeypatch):
    options = {"statistic": "robust", "n_resamples": 200, "rng": 0} | options
    fast = quiet(formula.format(SPLINE), simulate(rows), **options)
    assert dense_columns(fast) <= 3
    monkeypatch.setattr(Sparse, "of", lambda _, span: Sparse.none(span))
    monkeypatch.setattr(RowProjection, "fuses", lambda *_: False)
    slow = quiet(formula.format(SPLINE), simulate(rows), **options)
    assert dense_columns(slow) > 25
    np.testing.assert_allclose(
        fast.null_distribution, slow.null_distribution, atol=1e-10
    )


@pytest.mark.parametrize("gap", [1.0, 1e-4, 1e-8, 0.0])
def test_the_parts_are_a_basis_even_of_nearly_equal_columns(gap):
    rng, rows = np.random.default_rng(1), 900
    dummies = np.eye(31)[rng.integers(0, 31, rows)][:, 1:] * 1e6
    twin = dummies[:, 0] * (1 + gap * rng.normal(size=rows))
    matrix = np.column_stack([rng.normal(size=rows), twin, dummies])
    names, weights = tuple(map(str, range(32))), rng.uniform(0.1, 2, rows)
    groups = Groups("g", np.arange(rows) % 3, pd.Index(range(3)))
    x = Covariates(matrix, names, names, groups, weights=weights)
    sparse = x.sparse
    assert sparse.dense.shape[1] <= 2
    summed = np.zeros((rows, sparse.root.shape[1]))
    summed[np.arange(rows), groups.codes] = 1
    np.add.at(summed, (np.arange(rows)[:, None], sparse.slots), sparse.values)
    basis = np.hstack([x.span.scaled(summed @ sparse.root.T), sparse.dense])
    np.testing.assert_allclose(basis.T @ basis, np.eye(len(x.span.kept)), atol=1e-12)
    np.testing.assert_allclose(
        basis @ basis.T, x.span.basis @ x.span.basis.T, atol=1e-12
    )
