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
    # A replicate takes the words of a whole group, lane by lane and then row by row.
    pool, bounds = np.arange(150.0), np.array([0, 70, 71, 150])
    want, out = np.zeros((2, 32, 150))
    for replicate, own in enumerate(want):
        words = twins.words(5, 0, (16 + replicate) * 16, 16, 12).T.ravel()
        for i, base in enumerate(np.repeat(bounds[:-1], np.diff(bounds))):
            j = base + (int(words[i]) * (i - base + 1) >> 32)
            own[i], own[j] = own[j], pool[i]
    scratch = np.empty((4, 16), np.uint32)
    permutations.shuffle(5, 0, 16, pool, bounds, scratch, scratch.ravel(), out)
    np.testing.assert_array_equal(out, want)


def test_transpose_and_add_by_code_match_numpy():
    rng = np.random.default_rng(0)
    codes, tile = rng.integers(0, 5, (48, 90)) * 1.0, np.empty((2, 70, 16))
    permutations.transpose(1, tile, 20, codes)
    np.testing.assert_array_equal(from_tile(tile), codes[16:, 20:])
    table, totals = rng.normal(size=(90, 5, 4)), np.ones((32, 4))
    permutations.add_by_code(tile, 20, table, totals)
    want = table[np.arange(20, 90), codes[16:, 20:].astype(int)].sum(axis=1)
    np.testing.assert_allclose(totals, 1 + want)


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
