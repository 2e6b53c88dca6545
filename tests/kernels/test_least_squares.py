import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

from frtformula.kernels import glm, sandwich
from frtformula.kernels import least_squares as kernels
from frtformula.kernels.glm import posterior_modes
from frtformula.kernels.least_squares import plain_sums
from frtformula.kernels.logarithms import log_rest

TERMS, GROUPS, ROWS, RANK, OUTCOMES = 2, 3, 300, 5, 2
RNG = np.random.default_rng(0)
TILE = RNG.normal(size=(TERMS, GROUPS, ROWS, 16))
COLUMNS = RNG.normal(size=(ROWS, 8))
PANELS = np.ascontiguousarray(COLUMNS.reshape(ROWS, 2, 4).transpose(1, 0, 2))
CENTRE, SCALE = RNG.normal(size=(TERMS, ROWS)), np.array([0.5, 3.0])
W = (TILE - CENTRE[:, None, :, None]) * SCALE[:, None, None, None]
LEVEL, WEIGHT = RNG.integers(0, 3, ROWS), RNG.uniform(1, 4, ROWS)
# Five sparse columns, with two entries to a row, and two directions among all the sums.
SLOTS, VALUES = RNG.integers(3, 8, (ROWS, 2)), RNG.normal(size=(ROWS, 2))
SPARSE, ROOT = (
    np.einsum("ikc,ik->ic", np.eye(8)[SLOTS], VALUES),
    RNG.normal(size=(2, 8)),
)


def halves(tile):
    return [(0, tile[:, :, :200].copy()), (200, tile[:, :, 200:].copy())]


def accumulated(weight, level, columns=8):
    sizes, layout = (columns, TERMS, 8), (weight, level, SLOTS, VALUES, PANELS)
    totals = [np.ones((GROUPS, TERMS, size, 16)) for size in sizes]
    strip = np.empty((TERMS, kernels.STRIP, 16))
    for start, tile in halves(TILE):
        kernels.accumulate(0, tile, start, CENTRE, SCALE, *layout, strip, *totals)
    return totals


@pytest.mark.parametrize("weight", [None, WEIGHT])
@pytest.mark.parametrize("level", [None, LEVEL])
@pytest.mark.parametrize("columns", [6, 8])
def test_accumulate(weight, level, columns):
    products, gram, sums = accumulated(weight, level, columns)
    weighted = W if weight is None else W * weight[:, None]
    cells = np.eye(8)[0 if level is None else level] + SPARSE
    lower = np.tril(np.ones((TERMS, TERMS)))[:, :, None]
    np.testing.assert_allclose(
        products, np.einsum("jgil,ic->gjcl", W, COLUMNS[:, :columns])
    )
    np.testing.assert_allclose(gram, np.einsum("jgil,kgil->gjkl", weighted, W) * lower)
    np.testing.assert_allclose(sums, np.einsum("jgil,ic->gjcl", weighted, cells))


def test_partial_out_and_residualise():
    products, gram, sums = accumulated(None, LEVEL)
    share = 1 / np.bincount(LEVEL)
    cross, raw = np.zeros((TERMS, TERMS, GROUPS, 16)), np.empty((TERMS, GROUPS, 16))
    inner = np.empty((TERMS, OUTCOMES, GROUPS, 16))
    fit = 0, GROUPS, sums, share, ROOT, np.empty((GROUPS, TERMS, 2, 16))
    kernels.partial_out(*fit, products, gram, RANK, 0, cross, raw, inner)
    levels, sparse = np.eye(3)[LEVEL] * np.sqrt(share), np.eye(8)[LEVEL] + SPARSE
    basis = np.column_stack([COLUMNS[:, :RANK], levels, sparse @ ROOT.T])
    residual = W - basis @ (basis.T @ W)
    lower = np.tril_indices(TERMS)
    np.testing.assert_allclose(
        cross[lower], np.einsum("jgil,kgil->jkgl", W, residual)[lower]
    )
    np.testing.assert_allclose(raw, (W**2).sum(axis=2))
    np.testing.assert_allclose(inner, np.einsum("jgil,ic->jcgl", W, COLUMNS[:, RANK:7]))
    means, layout = np.empty_like(sums), (None, LEVEL, SLOTS, VALUES, PANELS, RANK)
    sandwich.fit_levels(*fit, means)
    out = TILE[:, 1:, 100:].copy()
    sandwich.residualise(
        1, out, out, 100, CENTRE, SCALE, *layout, products, means, None, None
    )
    np.testing.assert_allclose(out, residual[:, 1:, 100:])


@pytest.mark.parametrize("weight", [None, WEIGHT])
def test_further_factors(weight):
    further = np.column_stack([np.arange(ROWS) % 4, 4 + np.arange(ROWS) % 7])
    cells, factor = (
        np.eye(11)[further].sum(axis=1),
        1 if weight is None else weight[:, None],
    )
    sums = np.zeros((GROUPS, TERMS, 11, 16))
    for start, tile in halves(TILE):
        kernels.add_by_level(tile, start, CENTRE, SCALE, weight, further, sums)
    np.testing.assert_allclose(sums, np.einsum("jgil,ic->gjcl", W * factor, cells))
    out, zeros = np.empty_like(TILE), np.zeros((GROUPS, TERMS, 8, 16))
    layout = CENTRE, SCALE, weight, LEVEL, SLOTS, VALUES, PANELS
    sandwich.residualise(0, TILE, out, 0, *layout, 0, zeros, zeros, further, sums)
    np.testing.assert_allclose(
        out, (W - np.einsum("gjcl,ic->jgil", sums, cells)) * np.sqrt(factor)
    )


def test_squared_scores():
    outcomes, rng = np.ascontiguousarray(COLUMNS.T[:OUTCOMES]), np.random.default_rng(1)
    cross, inner = (
        rng.uniform(1, 2, (1, 1, 2, 16)),
        rng.normal(size=(1, OUTCOMES, 2, 16)),
    )
    meat, w = np.zeros((1, *inner.shape)), TILE[0, 0]
    for start, tile in halves(TILE[:1, :1]):
        sandwich.squared_scores(1, tile, start, outcomes, cross, inner, meat)
    errors = outcomes[:, :, None] - (inner / cross)[0, :, 1, None] * w
    np.testing.assert_allclose(meat[0, 0, :, 1], ((errors * w) ** 2).sum(axis=1))
    assert not meat[0, 0, :, 0].any()


@pytest.mark.parametrize("cluster_size", [1, 30])
def test_sandwich(cluster_size):
    outcomes = np.ascontiguousarray(COLUMNS.T[:OUTCOMES])
    slopes = np.random.default_rng(1).normal(size=(TERMS, OUTCOMES, GROUPS, 16))
    last = None if cluster_size == 1 else np.arange(1, ROWS + 1) % cluster_size == 0
    meat = np.zeros((TERMS, *slopes.shape))
    open_sums = np.zeros((GROUPS, OUTCOMES, TERMS, TERMS, 2, 16))
    for start, tile in halves(TILE):
        sandwich.sandwich(
            tile, start, outcomes, slopes, last, np.empty((200, 16)), open_sums, meat
        )
    errors = outcomes[:, None, :, None] - np.einsum("jygl,jgil->ygil", slopes, TILE)
    scores = (TILE[:, None] * errors).reshape(
        TERMS, OUTCOMES, GROUPS, -1, cluster_size, 16
    )
    want = np.einsum("jygcl,kygcl->jkygl", scores.sum(axis=4), scores.sum(axis=4))
    np.testing.assert_allclose(
        meat[np.tril_indices(TERMS)], want[np.tril_indices(TERMS)]
    )


@pytest.mark.parametrize("binomial", [True, False])
def test_posterior_modes(binomial):
    rng = np.random.default_rng(2)
    y = (rng.integers(0, 2, 50) if binomial else rng.poisson(30, 50)) * 1.0
    w, design = rng.normal(size=(3, 50, 1)), np.ones((50, 2))
    prior = np.array([[0.2, 0.0], [0.01, 0.16]])
    modes, out = np.empty((3, 2)), np.empty((3, 2))
    posterior_modes(
        y,
        w,
        design,
        binomial,
        np.zeros(2),
        prior,
        np.empty((2, 2)),
        np.empty((2, 2)),
        modes,
        out,
    )
    for own, mode, (value, log_root) in zip(w, modes, out, strict=True):
        x = np.column_stack([np.ones(50), own])

        def loss(theta, x=x):
            cumulant = np.logaddexp(0, x @ theta) if binomial else np.exp(x @ theta)
            return (
                cumulant.sum() - y @ x @ theta + prior[1] @ (theta - prior[0]) ** 2 / 2
            )

        best = optimize.minimize(loss, [1.0, 0.0], method="Nelder-Mead", tol=1e-10)
        weights = 0.25 / np.cosh(x @ mode / 2) ** 2 if binomial else np.exp(x @ mode)
        np.testing.assert_allclose(mode, best.x, atol=1e-6)
        assert value == pytest.approx(-best.fun)
        hessian = (x.T * weights) @ x + np.diag(prior[1])
        assert log_root == pytest.approx(np.linalg.slogdet(hessian)[1] / 2)


def test_plain_sums_match_numpy():
    rng, sums = np.random.default_rng(0), np.zeros((4, 2, 16))
    tile, centre, columns = (rng.normal(size=own) for own in [(2, 9, 16), 9, (9, 3)])
    w = (tile - centre[:, None]) * 0.3
    plain_sums(tile, centre, 0.3, columns, sums)
    np.testing.assert_allclose(
        sums, [(w**2).sum(axis=1), *(columns.T @ w).swapaxes(0, 1)]
    )


def test_the_series_for_the_logarithm_matches_numpy():
    z, out = np.array([[0, 1e-9, -0.01, 0.31, 0.5, np.nan]]), np.empty((1, 6))
    assert log_rest(z, -3.0, np.zeros(6), out) == 1
    np.testing.assert_allclose(out[:, :4], -3 * np.log1p(-(z[:, :4] ** 2)), rtol=1e-15)
    assert np.isnan(out[0, 5])


@pytest.mark.parametrize("binomial", [None, True])
def test_the_residuals_and_curvatures_of_a_glm_match_numpy(binomial):
    rng, slope = np.random.default_rng(0), np.array([0.5, -30.0])
    eta, u = rng.normal(size=(2, 2, 600, 16))
    y, whole = rng.integers(0, 2, (600, 16)) * 1.0, eta + slope[:, None, None] * u
    mean = expit(whole) if binomial else np.exp(whole)
    gaps, totals, factors = eta.copy(), np.empty((2, 16)), np.ones((2, 2, 16))
    glm.residuals(gaps, slope, u, y, binomial, totals)
    np.testing.assert_allclose(gaps, y - mean, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(totals, (gaps * u).sum(axis=1), rtol=1e-9)
    glm.curvatures(eta, slope, u, y, binomial, totals, factors)
    np.testing.assert_allclose(
        eta, mean * (1 - mean) if binomial else mean, 1e-12, 1e-15
    )
    want = y * whole - (np.logaddexp(0, whole) if binomial else mean)
    np.testing.assert_allclose(
        totals - np.log(factors).sum(axis=1), want.sum(axis=1), 1e-12
    )
