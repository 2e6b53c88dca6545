"""The basis of the covariates, against NumPy's least squares."""

import numpy as np
import pytest

from frtformula.linear.effects import FixedEffects
from frtformula.linear.groups import Groups
from frtformula.linear.span import Span, inverse_root


@pytest.mark.parametrize("rows", [50, 20_011])
@pytest.mark.parametrize("weighted", [False, True])
def test_collinear_columns_are_dropped_in_order(rows, weighted):
    rng = np.random.default_rng(0)
    a, b, c, d, y = rng.normal(size=(5, rows))
    early = np.arange(rows) < 7  # Constant in every chunk of rows but the first.
    matrix = np.column_stack([a, early, b, a - 2 * b, c, 0 * a + 3, c + 1e-7 * d])
    weights = rng.uniform(0.5, 2, rows) if weighted else None
    span = Span(matrix, FixedEffects(Groups.single(rows), (), weights), 2.0**-52)
    assert span.kept == [0, 1, 2, 4, 6]
    np.testing.assert_allclose(span.basis.T @ span.basis, np.eye(5), atol=1e-13)
    np.testing.assert_allclose(
        span.basis @ span.triangle, span.demean(matrix[:, span.kept]), atol=1e-12
    )
    x = span.scaled(np.column_stack([np.ones(rows), a, early, b, c, d]))
    want = span.scaled(y) - x @ np.linalg.lstsq(x, span.scaled(y), rcond=None)[0]
    np.testing.assert_allclose(span.residual(y), want, atol=1e-6)


def test_more_columns_than_rows():
    matrix = np.random.default_rng(0).normal(size=(5, 9))
    span = Span(matrix, FixedEffects(Groups.single(5)), 2.0**-52)
    assert span.kept == [0, 1, 2, 3]


@pytest.mark.parametrize(("smallest", "rank"), [(0.1, 3), (1e-7, 2), (0, 2)])
def test_a_direction_with_no_information_is_left_out(smallest, rank):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    information = vectors * [4, 1, smallest] @ vectors.T
    root = inverse_root(information, 1e-6)
    assert root.shape == (3, rank)
    want = np.linalg.pinv(information, 1e-6)
    np.testing.assert_allclose(root @ root.T, want, atol=1e-9)
