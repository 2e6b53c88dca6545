import numpy as np
import pytest
from scipy import stats

from frtformula.kernels import models
from frtformula.kernels.workspace import Workspace
from frtformula.sampling.batch import Batch
from frtformula.sampling.bits import unpacked
from frtformula.sampling.predictor import sigma_ratio
from frtformula.sampling.sampler import from_tile, to_tile
from tests.kernels import twins

KEY, FIRST, SIZE, UNITS = 99, 32, 64, 37
RNG = np.random.default_rng(0)
ZETA = np.linspace(-0.9, 0.9, SIZE)
R = RNG.normal(size=UNITS).astype(np.float32)
MEAN, SD = RNG.normal(size=UNITS), RNG.uniform(0.5, 2, UNITS)


def run(kernel, *parameters, tilted=False, closed=None):
    """Draw with scratch noise; then keep the noise, and check that it can be reused."""
    zeta = np.array([ZETA, np.sqrt(1 - ZETA**2)], np.float32).reshape(2, -1, 16)
    out, again = np.empty((2, SIZE // 16, UNITS, 16))
    scratch, kept = (
        np.empty((2, groups, 40, 16), np.float32) for groups in (1, SIZE // 16)
    )
    if kernel is models.continuous:
        parameters += (
            closed,
            np.empty((40, 16), np.uint32),
            np.empty((40, 16), np.float32),
        )
    tilt = (zeta, R) if tilted else (None, None)
    kernel(0, out, KEY, 0, FIRST, 0, *tilt, scratch, True, *parameters)
    kernel(0, again, KEY, 0, FIRST, 0, *tilt, kept, True, *parameters)
    kernel(
        0, again, KEY + (closed is None), 0, FIRST, 0, *tilt, kept, False, *parameters
    )
    np.testing.assert_array_equal(again, out)
    return from_tile(out)


def latent(tilted, stream=0):
    z = twins.normals(KEY, stream, FIRST, SIZE, UNITS)
    return np.outer(ZETA, R) + np.sqrt(1 - ZETA**2)[:, None] * z if tilted else z


@pytest.mark.parametrize("tilted", [False, True])
class TestAgainstNumPy:
    def test_latents(self, tilted):
        np.testing.assert_allclose(
            run(models.latents, tilted=tilted), latent(tilted), atol=2e-6
        )

    def test_gaussian(self, tilted):
        got = run(models.continuous, MEAN, SD, None, 0, None, None, tilted=tilted)
        np.testing.assert_allclose(got, MEAN + SD * latent(tilted), atol=5e-6)

    def test_two_part(self, tilted):
        gate = MEAN.astype(np.float32)
        got = run(
            models.continuous, np.exp(MEAN), SD, None, 0, True, gate, tilted=tilted
        )
        want = np.exp(MEAN + SD * latent(tilted)) * (latent(tilted, 1) > gate)
        np.testing.assert_allclose(got, want, rtol=5e-6)

    @pytest.mark.parametrize(
        ("size", "error"), [(36, 1e-6), (37, 1e-6), (10**6, 0.005)]
    )
    def test_empirical_errors(self, tilted, size, error):
        """Of a million, a rank may be off by one, which in the tail is some thousandths."""
        errors = np.sort(np.random.default_rng(0).gamma(4, 0.5, size))
        table = models.quantile_table(errors)
        got = run(models.continuous, MEAN, SD, table, size, None, None, tilted=tilted)
        want = errors[(stats.norm.cdf(latent(tilted)) * size).astype(int)]
        np.testing.assert_allclose((got - MEAN) / SD, want, atol=error)

    def test_categories(self, tilted):
        cuts = np.array([MEAN - 1, MEAN, np.full(UNITS, np.inf)], np.float32)
        want = (latent(tilted)[:, None] > cuts).sum(axis=1)
        np.testing.assert_array_equal(run(models.categories, cuts, tilted=tilted), want)

    def test_counts(self, tilted):
        mean, u = 5 * SD, stats.norm.cdf(latent(tilted))
        zero = np.zeros(UNITS)
        got = run(models.counts, zero, np.exp(-mean), mean, zero, tilted=tilted)
        np.testing.assert_array_equal(got, stats.poisson.ppf(u, mean))
        p = mean / (mean + 3)
        got = run(models.counts, zero, (1 - p) ** 3, 3 * p, p, tilted=tilted)
        np.testing.assert_array_equal(got, stats.nbinom.ppf(u, 3, 1 - p))


def test_parameters_may_differ_by_replicate():
    mean, sd = np.random.default_rng(1).uniform(1, 2, (2, SIZE, UNITS))
    got = run(
        models.continuous, to_tile(mean).copy(), to_tile(sd).copy(), None, 0, None, None
    )
    np.testing.assert_allclose(got, mean + sd * latent(False), atol=5e-6)


@pytest.mark.parametrize("sd", [1e-9, 50.0])
def test_the_exponential_keeps_tiny_and_huge_scales(sd):
    got = run(
        models.continuous, np.ones(UNITS), np.full(UNITS, sd), None, 0, True, None
    )
    np.testing.assert_allclose(np.log(got) / sd, latent(False), atol=5e-6)


def test_an_untilted_gate_compares_a_word():
    closed = np.random.default_rng(2).integers(0, 2**32, UNITS, dtype=np.uint32)
    got = run(models.continuous, np.exp(MEAN), SD, None, 0, True, None, closed=closed)
    is_open = twins.words(KEY, 1, FIRST, SIZE, UNITS) > closed
    np.testing.assert_allclose(
        got, np.exp(MEAN + SD * latent(False)) * is_open, rtol=5e-6
    )


@pytest.mark.parametrize(("size", "error"), [(36, 1e-6), (37, 1e-6), (10**6, 0.002)])
@pytest.mark.parametrize("logged", [None, True])
def test_untilted_residuals_are_picked_by_a_word(size, error, logged):
    errors = np.sort(np.random.default_rng(0).gamma(4, 0.5, size))
    closed = np.random.default_rng(2).integers(0, 2**32, UNITS, dtype=np.uint32)
    out = np.empty((SIZE // 16, UNITS, 16))
    law = MEAN, SD, models.quantile_table(errors), size, logged, logged and closed
    scratch = np.empty((40, 16), np.uint32), np.empty((40, 16), np.float32)
    models.resampled(0, out, KEY, 0, FIRST, 0, *law, *scratch)
    words = twins.words(KEY, 0, FIRST, SIZE, UNITS).astype(np.int64)
    rank = (words >> 1) * size >> 32
    want, got = errors[np.where(words % 2, size - 1 - rank, rank)], from_tile(out)
    if logged:
        is_open = twins.words(KEY, 1, FIRST, SIZE, UNITS) > closed
        want = MEAN * np.exp(SD * want) * is_open
        np.testing.assert_allclose(got, want, rtol=5 * error)
    else:
        np.testing.assert_allclose((got - MEAN) / SD, want, atol=error)


@pytest.mark.parametrize("size", [2, 5, 6])
def test_each_residual_is_equally_likely(size):
    out, table = np.empty((100, 40, 16)), models.quantile_table(np.arange(size) * 1.0)
    law = np.zeros(40), np.ones(40), table, size, None, None
    scratch = np.empty((40, 16), np.uint32), np.empty((40, 16), np.float32)
    models.resampled(0, out, KEY, 0, 0, 0, *law, *scratch)
    counts = np.bincount(out.astype(int).ravel(), minlength=size)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("logged", [None, True])
def test_predictors_match_numpy(logged):
    rng, out = np.random.default_rng(0), np.empty((2, 9, 16))
    base, basis, level = rng.random(9), rng.normal(size=(9, 3)), np.arange(9) % 2
    coordinates, effects = rng.normal(size=(2, 3, 16)), rng.normal(size=(2, 2, 16))
    models.predictors(base, basis, level, coordinates, effects, logged, out)
    change = basis @ coordinates + effects[:, level]
    want = base[:, None] * np.exp(change) if logged else base[:, None] + change
    np.testing.assert_allclose(out, want, rtol=2e-6 if logged else 1e-12)


@pytest.mark.parametrize(
    ("is_logit", "law"), [(None, stats.norm), (True, stats.logistic)]
)
def test_posterior_bits_match_numpy(is_logit, law):
    rng, bits, level = (
        np.random.default_rng(0),
        np.empty((2, 5, 16), np.uint32),
        np.arange(150) % 2,
    )
    shapes = 150, (150, 3), (2, 3, 16), (2, 2, 16)
    base, basis, *drawn = (rng.standard_normal(own, np.float32) for own in shapes)
    scratch = np.empty((128, 16), np.uint32), np.empty((128, 16), np.float32)
    models.posterior_bits(
        1, 2, 16, base, basis, level, *drawn, is_logit, *scratch, bits
    )
    predictor = from_tile(base[:, None] + basis @ drawn[0] + drawn[1][:, level])
    is_rare = twins.words(1, 2, 16, 32, 150) / 2**32 < law.sf(np.abs(predictor))
    np.testing.assert_array_equal(
        unpacked(bits[None], 150)[0], is_rare ^ (predictor > 0)
    )


@pytest.mark.parametrize("df", [1, 5, 500])
def test_the_posterior_of_sigma_inverts_chi_squared(df):
    batch = Batch(1, 0, 500, Workspace())
    want = np.sqrt(df / stats.chi2.isf(stats.norm.cdf(batch.normals(4, 1)), df))
    np.testing.assert_allclose(sigma_ratio(batch, 4, df), want, rtol=2e-5)
