"""Each likelihood's densities, sites and predictions against brute-force integration and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxcomp import likelihoods
from jaxcomp.likelihoods import quadrature
from jaxcomp.likelihoods.base import Normal
from jaxcomp.likelihoods.custom import Custom
from jaxcomp.likelihoods.intervals import truncated
from tests.measured import Logistic

pytestmark = pytest.mark.float64

BINOMIAL = likelihoods.NegativeBinomial(_dispersion=0.4)
OPEN = 1e6


def brute_force(log_density, mean, variance):
    """The log evidence, the mean and the variance, on a grid that closes in on the mass."""
    grid = np.linspace(-25, 25, 4001)
    for _ in range(3):
        logs = log_density(grid) + stats.norm.logpdf(grid, mean, variance**0.5)
        step, used, points = grid[1] - grid[0], grid[logs > logs.max() - 45], grid
        grid = np.linspace(used[0] - step, used[-1] + step, 4001)
    shares = special.softmax(logs)
    return special.logsumexp(logs) + np.log(step), shares @ points, shares @ (points - shares @ points) ** 2


@pytest.mark.parametrize(
    ("low", "high"),
    [(-OPEN, 0.3), (-1, 2), (0.5, 0.6), (4, OPEN), (8, 9), (25, OPEN), (-OPEN, -60), (500, OPEN), (-6, OPEN)],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 2e-3)])
def test_truncated_normals_far_into_the_tails(low, high, dtype, tolerance):
    found, (near, far) = truncated(jnp.array(low, dtype), jnp.array(high, dtype)), sorted([low, high], key=abs)
    reach = 40 / max(near * np.sign(far), 1)
    grid = np.linspace(near, near + np.clip(far - near, -reach, reach), 100001)
    shares = special.softmax(logs := stats.norm.logpdf(grid) + np.log(np.r_[0.5, np.ones(len(grid) - 2), 0.5]))
    assert_allclose(found.log_mass, special.logsumexp(logs) + np.log(abs(grid[1] - grid[0])), tolerance, tolerance)
    assert_allclose(found.mean, shares @ grid, tolerance, tolerance)
    assert_allclose(1 - found.shrinkage, shares @ (grid - shares @ grid) ** 2, atol=tolerance)


@pytest.mark.parametrize(
    ("likelihood", "density", "values"),
    [
        (likelihoods.Poisson(), lambda y, z: stats.poisson.logpmf(y, np.exp(z)), [0, 1, 7, 400, 1e6]),
        (BINOMIAL, lambda y, z: stats.nbinom.logpmf(y, 2.5, 1 / (1 + 0.4 * np.exp(z))), [0, 1, 7, 400, 1e6]),
        (Custom.of(Logistic(2.0)), lambda y, z: special.log_expit((4 * y - 2) * z), [0, 1]),
    ],
    ids=["Poisson", "NegativeBinomial", "own"],
)
def test_quadrature_far_into_the_tails(likelihood, density, values):
    cases = np.array([(y, m, v) for y in values for m in (-8, 0, 2, 12) for v in (1e-4, 0.1, 1)]).T

    @jax.jit
    def tilted(values, mean, variance):
        def log_density(latent):
            return likelihood.log_prob(values, latent)

        return quadrature.tilt(log_density, mean, variance, quadrature.offset_of_mode(log_density, mean, variance), 0)

    (site, precision), evidence, _ = jax.device_get(tilted(*cases))
    expected = np.array([brute_force(lambda z, y=y: density(y, z), m, v) for y, m, v in cases.T]).T
    variance = 1 / (1 / cases[2] + precision)
    mean = variance * (cases[1] / cases[2] + precision * site)
    assert_allclose(evidence, expected[0], 1e-6, 1e-3)
    assert_allclose((mean - expected[1]) / expected[2] ** 0.5, 0, atol=5e-3)
    assert_allclose(variance, expected[2], 5e-3)


def fitted(likelihood, values):
    return likelihood._for_data(np.array(values, float), np.ones(len(values), bool), 1, None)


@pytest.mark.parametrize(
    ("likelihood", "support"),
    [
        (likelihoods.Poisson(), range(400)),
        (BINOMIAL, range(600)),
        (likelihoods.Bernoulli(), [0, 1]),
        (fitted(likelihoods.Ordinal(), [1, 2, 2, 3.5, 3.5, 3.5, 5]), [1, 2, 3.5, 5]),
        (fitted(Custom.of(Logistic(2.0)), [0, 1]), [0, 1]),
    ],
    ids=["Poisson", "NegativeBinomial", "Bernoulli", "Ordinal", "own"],
)
def test_means_quantiles_and_draws_follow_from_the_probabilities(likelihood, support):
    support, count = np.array(support, float), 20000

    @jax.jit
    def predictions(mean):
        def belief(size):
            return Normal(jnp.full(size, mean), jnp.full(size, 0.5))

        latent = mean + 0.5 * jax.random.normal(jax.random.key(0), (count,))
        masses = jnp.exp(likelihood._log_evidence(jnp.asarray(support), belief(len(support))))
        quantiles = likelihood._quantile(jnp.array([-1.645, 0, 1.645]), belief(3))
        return masses, likelihood._expected(belief(1))[0], quantiles, likelihood._draw(jax.random.key(1), latent)

    for mean in (-0.7, 0.3, 2.5):
        masses, expected, quantiles, draws = map(np.asarray, predictions(mean))
        assert_allclose([masses.sum(), expected], [1, masses @ support], rtol=1e-3)
        for share, quantile in zip((0.05, 0.5, 0.95), quantiles, strict=True):
            assert masses[support < quantile].sum() - 0.01 < share < masses[support <= quantile].sum() + 0.01
        assert np.abs(np.mean(draws[:, None] <= support[None], 0) - masses.cumsum()).max() < 0.015


def test_censored_values_pile_up_at_their_limits():
    likelihood, belief = likelihoods.Censored(-0.5, 1), Normal(jnp.full(3, 0.2), jnp.full(3, 0.8))
    normal = stats.norm(0.2, 0.8)
    expected = [normal.logcdf(-0.5), normal.logpdf(0.1), normal.logsf(1)]
    assert_allclose(likelihood._log_evidence(jnp.array([-0.5, 0.1, 1]), belief), expected)
    assert_allclose(likelihood._expected(belief), normal.expect(lambda x: np.clip(x, -0.5, 1)), rtol=1e-6)
