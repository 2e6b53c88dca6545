from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from frtformula.kernels import bits as kernels
from frtformula.kernels.workspace import Workspace
from frtformula.sampling.batch import Batch
from frtformula.sampling.bits import BernoulliBits, FixedCountBits
from frtformula.sampling.sampler import from_tile
from frtformula.sampling.subsets import Assignments, subset_sums
from frtformula.streams import Stream
from frtformula.sums.by_arm import BlockProducts
from tests.helpers import arrangements
from tests.kernels import twins

KEY, FIRST = 7, 32


def batch(size, first=FIRST):
    return Batch(KEY, first, size // 16, Workspace())


def flags(words, units):
    """Spread [replicate, word] out as [replicate, unit]."""
    places = np.arange(units)
    return words.astype(np.int64)[:, places // 32] >> places % 32 & 1


def drawn(coins, size, units):
    tile = np.empty((size // 16, units, 16))
    kernels.unpack(0, tile, 0, coins.planes(batch(size)))
    return from_tile(tile).astype(int)


def test_coins_compare_a_uniform_with_the_probability():
    probability = np.r_[0, 1, 0.5, 0.25, 1e-9, np.random.default_rng(0).random(300)]
    first, more = (
        twins.words(KEY, Stream.COIN_DIGITS + j, FIRST, 640, 1280) for j in (0, 1)
    )
    words = [first[:, k:120:12] for k in range(12)] + [
        more[:, k::128] for k in range(20)
    ]
    digits = [flags(own, 305) << 31 - k for k, own in enumerate(words)]
    want = sum(digits) < np.round(probability * 2**32)
    np.testing.assert_array_equal(drawn(BernoulliBits(probability), 640, 305), want)


def test_fixing_counts_matches_numpy():
    bounds, totals = np.array([0, 45, 50, 150]), np.array([30, 0, 11])
    bits = BernoulliBits(np.full(150, 0.5)).planes(batch(32))[0]
    want = flags(from_tile(bits), 150)
    for b, total in enumerate(totals):
        runs = twins.words(KEY, 3 + b, FIRST, 32, 128 * 100).astype(np.int64)
        probes = runs.reshape(32, -1, 128)[:, :, :8].reshape(32, -1)
        for own, words in zip(want[:, bounds[b] : bounds[b + 1]], probes, strict=True):
            for unit in words * len(own) >> 32:
                if own.sum() != total:
                    own[unit] = own.sum() < total
    scratch = np.empty((8, 16), np.uint32), np.empty((1, 16), np.uint32)
    kernels.fix_counts(KEY, 3, FIRST, bounds, totals[:, None], None, *scratch, bits)
    np.testing.assert_array_equal(flags(from_tile(bits), 150), want)


@pytest.mark.parametrize("totals", [(2, 1), (1, 3), (4, 2)])
def test_fixed_count_bits_give_every_arrangement_the_same_probability(totals):
    w = np.r_[np.arange(5) < totals[0], np.arange(4) < totals[1]] * 1
    listed = np.sort(arrangements(w, [0] * 5 + [1] * 4) @ 2 ** np.arange(9))
    draws = drawn(FixedCountBits(np.array([0, 5, 9]), np.array([totals])), 48_000, 9)
    seen, counts = np.unique(draws @ 2 ** np.arange(9), return_counts=True)
    np.testing.assert_array_equal(seen, listed)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_fixed_count_bits_have_the_hypergeometric_law_across_words():
    draws = drawn(FixedCountBits(np.array([0, 445]), np.array([[185]])), 32_000, 445)
    assert (draws.sum(axis=1) == 185).all()
    counts = np.bincount(draws[:, 25:40].sum(axis=1).clip(1, 12))[1:]
    law = np.diff(np.r_[0, stats.hypergeom.cdf(np.arange(1, 12), 445, 185, 15), 1])
    assert stats.chisquare(counts, 32_000 * law).pvalue > 1e-3


@pytest.mark.parametrize("width", [1, 4, 7, 35])
def test_unpacking_and_subset_sums_match_numpy(width):
    bits = BernoulliBits(np.full(333, 0.3)).planes(batch(48))[0]
    w, tile = flags(from_tile(bits), 333), np.empty((2, 100, 16))
    kernels.unpack(1, tile, 60, bits[None])
    np.testing.assert_array_equal(from_tile(tile), w[16:, 60:160])
    columns = np.random.default_rng(0).normal(size=(width, 333))
    out = subset_sums(bits, columns, Workspace())
    np.testing.assert_allclose(out, columns @ w.T, atol=1e-12)
    out = subset_sums(bits, columns[:, 64:200].copy(), Workspace(), skipped=2)
    np.testing.assert_allclose(out, columns[:, 64:200] @ w.T[64:200], atol=1e-12)


def test_packing_codes_matches_numpy():
    codes = np.random.default_rng(0).integers(4, size=(2, 70, 16))
    planes = np.zeros((3, 3, 5, 16), np.uint32)
    kernels.pack(1.0 * codes, 64, 1, planes)
    for arm, plane in enumerate(planes, 1):
        got = (plane[1:, 2:, None] >> np.arange(32, dtype=np.uint32)[:, None]) & 1
        np.testing.assert_array_equal(got.reshape(2, -1, 16)[:, :70], codes == arm)
    assert not planes[:, 0].any() and not planes[:, :, :2].any()


def test_block_products_match_numpy():
    rng, bounds = np.random.default_rng(0), np.array([0, 2, 40, 70])
    codes, columns = rng.integers(3, size=(2, 70, 16)), rng.normal(size=(2, 70))
    planes = np.zeros((2, 2, 3, 16), np.uint32)
    kernels.pack(1.0 * codes, 0, 0, planes)
    pairs, arms = np.array([[0, 0], [0, 1]]), np.array([[0, 0], [2, 1]])
    weights = rng.normal(size=(3, 2))
    design = SimpleNamespace(count=3, bits=None)
    add = BlockProducts(design, bounds, columns, pairs, arms, weights)
    got = add(Assignments(Workspace(), lambda: planes))
    flags = np.equal(from_tile(codes).T, np.arange(3)[:, None, None])
    sums = np.add.reduceat(flags[:, None] * columns[:, :, None], bounds[:-1], axis=2)
    left, right = (sums[arms[:, k]][:, pairs[:, k]] for k in (0, 1))
    np.testing.assert_allclose(got, np.einsum("bk,kpbr->kpr", weights, left * right))


def test_three_arms_in_blocks_give_every_arrangement_the_same_probability():
    w = np.array([0, 0, 1, 2, 2, 1, 1, 2])  # The second block lacks the first arm.
    listed = np.sort(arrangements(w, [0] * 5 + [1] * 3) @ 3 ** np.arange(8))
    bits = FixedCountBits(np.array([0, 5, 8]), np.array([[1, 2], [2, 1]]))
    seen, counts = np.unique(
        drawn(bits, 32_000, 8) @ 3 ** np.arange(8), return_counts=True
    )
    np.testing.assert_array_equal(seen, listed)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_rearranging_matches_numpy():
    source = BernoulliBits(np.full(100, 0.5)).planes(batch(32))[0]
    place, out = (
        np.random.default_rng(0).permutation(100)[:70],
        np.empty((2, 3, 16), np.uint32),
    )
    kernels.rearrange(source, place, out)
    want = flags(from_tile(source), 100)[:, place]
    np.testing.assert_array_equal(flags(from_tile(out), 70), want)
