import numpy as np

from frtformula.kernels import permutations
from frtformula.sampling.sampler import from_tile, to_tile
from tests.helpers import arrangements
from tests.kernels import twins

CODES = np.array([0, 0, 1, 2, 2, 0, 1, 1], np.int32)
BOUNDS = np.array([0, 5, 8])
WORDS = twins.words(5, 0, 16, 32, 8)


def test_select_matches_numpy_across_tiles():
    places = np.array([5, 4, 3, 2, 1, 3, 2, 1])
    block = np.array([0, -1, -1, -1, -1, 1, -1, -1])
    totals = np.array([[3, 2], [2, 0]], np.uint64)
    want, left = np.empty((32, 8)), None
    for i in range(8):
        left = np.tile(totals[block[i]], (32, 1)) if block[i] >= 0 else left
        drawn = (WORDS[:, i] * np.uint64(places[i]) >> np.uint64(32))[:, None] < left
        want[:, i], left = drawn.sum(axis=1), left - drawn
    state, words = np.empty((2, 2, 16), np.uint64), np.empty((4, 16), np.uint32)
    for start in (0, 4):
        out, rows = np.empty((2, 4, 16)), slice(start, start + 4)
        permutations.select(
            0, out, 5, 0, 16, start, places[rows], block[rows], totals, state, words
        )
        np.testing.assert_array_equal(from_tile(out), want[:, rows])


def test_shuffle_matches_numpy():
    want, everyone = np.zeros((32, 8), int), np.arange(32)
    for i, base in enumerate([0] * 5 + [5] * 3):
        j = base + (WORDS[:, i].astype(np.int64) * (i - base + 1) >> 32)
        want[:, i] = want[everyone, j]
        want[everyone, j] = CODES[i]
    out = np.zeros((2, 8, 16), np.int32)
    permutations.shuffle(5, 0, 16, CODES, BOUNDS, np.empty((4, 16), np.uint32), out)
    np.testing.assert_array_equal(from_tile(out), want)


def test_unrank_lists_each_arrangement_once():
    out = np.empty((6, 8, 16), np.int32)
    cells = np.array([0, 2, 3, 5, 6, 8])
    permutations.unrank(0, CODES, BOUNDS, cells, np.array([30, 3]), cells.copy(), out)
    want = arrangements(CODES, [0] * 5 + [1] * 3)
    assert sorted(from_tile(out)[:90].tolist()) == sorted(want.tolist())


def test_look_up_matches_indexing():
    rng = np.random.default_rng(0)
    codes, table = to_tile(rng.integers(0, 5, (32, 7))).copy(), rng.normal(size=(5, 2))
    out = np.empty((2, *codes.shape))
    permutations.look_up(codes.astype(float), table, out)
    np.testing.assert_array_equal(out, table.T[:, codes])


def test_look_up_rows():
    rng = np.random.default_rng(0)
    codes, table = rng.integers(0, 5, (3, 7, 16)), rng.normal(size=(4, 5, 2))
    unit, cell, out = (
        rng.integers(0, 7, 30),
        rng.integers(0, 4, 30),
        np.empty((2, 3, 30, 16)),
    )
    permutations.look_up_rows(codes * 1.0, unit, cell, table, out)
    np.testing.assert_array_equal(
        out, np.moveaxis(table[cell[:, None], codes[:, unit]], -1, 0)
    )
