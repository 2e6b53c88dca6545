import itertools

import numpy as np

from frtformula.kernels.selection import nested_fits, sweep

RNG = np.random.default_rng(0)
STARTS = np.array([0, 1, 6, 8, 9])
COLUMNS, TARGETS = RNG.normal(size=(9, 40)), RNG.normal(size=(40, 3))
COLUMNS[3], COLUMNS[8] = COLUMNS[1] - 2 * COLUMNS[2], 0
TARGETS /= np.linalg.norm(TARGETS, axis=0)


def grams_of(columns):
    grams = np.zeros((9, 5))
    for first, end in itertools.pairwise(STARTS):
        own = columns[first:end]
        grams[first:end, : len(own)] = np.tril(own @ own.T)
    return grams


def test_sweep_leaves_the_products_of_residuals():
    basis, grams = np.linalg.qr(RNG.normal(size=(40, 4)))[0].T, grams_of(COLUMNS)
    sweep(STARTS, basis @ COLUMNS.T, grams)
    np.testing.assert_allclose(grams, grams_of(COLUMNS - COLUMNS @ basis.T @ basis))


def test_nested_fits_match_numpy_with_redundant_columns():
    ranks, shares = np.empty(9, np.intp), np.empty(9)
    room = np.full((5, 5), np.nan), np.full((5, 3), np.nan), np.full(3, np.nan)
    given = STARTS, grams_of(COLUMNS), np.full(9, 1e-6), COLUMNS @ TARGETS
    nested_fits(*given, *room, ranks, shares)
    for first, end in itertools.pairwise(STARTS):
        for c in range(first, end):
            x = COLUMNS[first : c + 1].T
            slopes, _, rank, _ = np.linalg.lstsq(x, TARGETS)
            assert ranks[c] == rank
            np.testing.assert_allclose(shares[c], ((x @ slopes) ** 2).sum(axis=0).max())
