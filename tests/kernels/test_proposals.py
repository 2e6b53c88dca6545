import numpy as np

from frtformula.kernels.proposals import independent_cells, permuted_cells

RNG = np.random.default_rng(0)
UNIFORMS, APPEAL = RNG.random((9, 50)), RNG.dirichlet([1, 1, 1], 9)


def test_independent_cells_match_numpy():
    cells, out = np.empty((9, 50), np.intp), np.zeros(50)
    independent_cells(UNIFORMS, APPEAL.cumsum(axis=1), np.log(APPEAL), cells, out)
    want = (UNIFORMS[:, :, None] >= APPEAL.cumsum(axis=1)[:, None, :2]).sum(axis=2)
    np.testing.assert_array_equal(cells, want)
    np.testing.assert_allclose(
        out, np.log(np.take_along_axis(APPEAL, want, 1)).sum(axis=0)
    )


def test_permuted_cells_match_numpy():
    bounds, counts = np.array([0, 5, 9]), np.array([[2.0, 2, 1], [1, 3, 0]])
    cells, out = np.empty((9, 50), np.intp), np.zeros(50)
    permuted_cells(UNIFORMS, APPEAL, bounds, counts, np.empty(3), cells, out)
    logs, every = np.zeros(50), np.arange(50)
    for i in range(9):
        if i in bounds:
            left = np.tile(counts[int(i > 0)], (50, 1))
        design = left / left.sum(axis=1, keepdims=True)
        proposal = left * APPEAL[i] / (left @ APPEAL[i])[:, None]
        want = (UNIFORMS[i, :, None] >= proposal.cumsum(axis=1)[:, :2]).sum(axis=1)
        np.testing.assert_array_equal(cells[i], want)
        logs += np.log(design[every, want] / proposal[every, want])
        left[every, want] -= 1
    np.testing.assert_allclose(out, logs)
