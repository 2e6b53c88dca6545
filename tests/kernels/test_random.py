import numpy as np
import pytest
from scipy import stats

from frtformula.kernels.random import noise
from frtformula.kernels.workspace import Workspace
from frtformula.sampling.batch import Batch
from frtformula.sampling.sampler import from_tile
from tests.kernels import twins

# The known answers for Philox4x32-10 that are published with Random123.
KNOWN = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    (
        (2**32 - 1,) * 4,
        (2**32 - 1,) * 2,
        (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD),
    ),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


def signed(low, high):
    return int(np.uint64(low + (high << 32)).astype(np.int64))


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN)
def test_known_answers(counter, key, answer):
    out = np.empty((128, 16), np.uint32)
    noise(signed(*key), counter[1], signed(*counter[2:]), 128 * counter[0], out)
    np.testing.assert_array_equal(out[:, 0], twins.xoshiro(answer, 128))
    assert tuple(twins.philox(counter, key)) == answer


def test_xoshiro_gives_the_words_of_its_reference_implementation():
    # As listed in the tests of Rust's rand_xoshiro.
    known = [641, 1573767, 3222811527, 3517856514, 836907274, 4247214768]
    assert twins.xoshiro([1, 2, 3, 4], 6).tolist() == known


def test_words_and_normals_match_their_twins():
    key, first = 2**62 + 12345, 2**32 - 5  # The replicate's number carries.
    words, normals = np.empty((400, 16), np.uint32), np.empty((400, 16), np.float32)
    noise(key, 3, first, 8, words)
    noise(key, 3, first, 8, normals)
    np.testing.assert_array_equal(words.T, twins.words(key, 3, first, 16, 408)[:, 8:])
    np.testing.assert_allclose(
        normals.T, twins.normals(key, 3, first, 16, 408)[:, 8:], atol=2e-6
    )


@pytest.fixture(scope="module")
def z():
    return from_tile(Batch(7, 0, 250, Workspace()).latents(0, 0, 2000))


def test_normals_have_the_right_law_and_tails(z):
    edges = np.array(
        [-np.inf, -4.5, -4, -3.5, *np.linspace(-3, 3, 61), 3.5, 4, 4.5, np.inf]
    )
    counts = np.histogram(z, edges)[0]
    expected = np.diff(stats.norm.cdf(edges)) * z.size
    assert stats.chisquare(counts, expected).pvalue > 0.001
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4


@pytest.mark.parametrize("axis", [0, 1], ids=["replicates", "units"])
@pytest.mark.parametrize("lag", [1, 2, 3, 4, 16, 128])
def test_normals_are_independent(z, axis, lag):
    other = np.roll(z, lag, axis)
    assert abs((z * other).mean()) < 4 / np.sqrt(z.size)
    assert abs(((z**2 - 1) * (other**2 - 1)).mean()) < 8 / np.sqrt(z.size)


@pytest.mark.parametrize(("key", "stream"), [(8, 0), (7, 1)])
def test_keys_and_streams_are_independent(z, key, stream):
    other = from_tile(Batch(key, 0, 250, Workspace()).latents(stream, 0, 2000))
    assert abs((z * other).mean()) < 4 / np.sqrt(z.size)
