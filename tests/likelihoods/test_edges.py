"""Data on which a likelihood has no maximum, or which it does not describe, and densities with heavy tails."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxcomp as jc
from jaxcomp import likelihoods
from jaxcomp.likelihoods import quadrature
from jaxcomp.likelihoods.base import Normal
from jaxcomp.likelihoods.custom import Custom
from tests.measured import Student
from tests.patterns import with_traced_mask

SHAPE, BOUND = (64, 64), 5
CELLS = np.indices(SHAPE)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def planted(seed):
    random = np.random.default_rng(seed)
    latent = random.standard_normal((SHAPE[0], 2)) @ random.standard_normal((2, SHAPE[1])) / 2**0.5
    return random, latent, random.random(SHAPE) < 0.6


def fit(values, is_seen, likelihood, rank=BOUND):
    return jc.complete(with_traced_mask(np.where(is_seen, values, np.nan)), rank, likelihood=likelihood)


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("likelihood", [likelihoods.Bernoulli(), likelihoods.Poisson()], ids=["Bernoulli", "Poisson"])
def test_values_that_are_all_alike_settle_without_a_warning(likelihood, value):
    solution = fit(np.full(SHAPE, value), planted(0)[2], likelihood)
    assert np.abs(solution.todense()).max() < 10
    assert_allclose(solution.predict(*CELLS), value, atol=0.03)


def test_separable_signs():
    _, latent, is_seen = planted(1)
    solution = fit(1.0 * (latent > 0), is_seen, likelihoods.Bernoulli())
    assert np.mean((solution.predict(*CELLS) > 0.5) == (latent > 0)) > 0.97
    assert np.mean(np.asarray(solution.log_prob(*CELLS, 1.0 * (latent > 0)))[~is_seen]) > -0.1


def test_poisson_takes_a_dispersion_only_from_counts_that_have_one():
    random, latent, is_seen = planted(2)
    rates = np.exp(2 + 0.7 * latent)
    plain = fit(random.poisson(rates), is_seen, likelihoods.Poisson())
    assert plain._likelihood._dispersion == 0
    counts = random.poisson(rates * random.gamma(1, 1, SHAPE))
    with pytest.warns(UserWarning, match="NegativeBinomial"):
        solution = fit(counts, is_seen, likelihoods.Poisson())
    assert solution.rank == 3
    assert rms(solution.todense() - np.log(rates)) < 0.5
    low, high = solution.interval(*CELLS)
    assert np.mean(((low <= counts) & (counts <= high))[~is_seen]) > 0.87


@pytest.mark.parametrize(("share", "size"), [(0.05, 100), (0.2, 100), (0.05, 1e4)])
def test_heavy_tails_set_outliers_aside(share, size):
    random, latent, is_seen = planted(3)
    values = latent + 0.3 * random.standard_normal(SHAPE)
    spoilt = np.where(random.random(SHAPE) < share, random.uniform(-size, size, SHAPE), values)
    solution = fit(spoilt, is_seen, Student(jnp.array(0.3)))
    assert rms(solution.predict(*CELLS) - latent) < 1.3 * rms(fit(values, is_seen, None).todense() - latent)


@pytest.mark.parametrize(("value", "variance"), [(0.2, 0.01), (1.5, 0.1), (3, 1), (8, 4), (50, 0.05), (5, 100)])
def test_quadrature_finds_both_modes(value, variance):
    def moment(power):
        def density(z):
            return z**power * stats.t.pdf(value, 4, z, 0.3) * stats.norm.pdf(z, 0, variance**0.5)

        return integrate.quad(density, -80, 80, points=[-1, 0, 1, value], limit=200)[0]

    zero = jnp.zeros(())
    (site, precision), evidence, _ = quadrature.tilt(
        lambda z: Student(0.3).log_prob(value, z), zero, zero + variance, zero, 0, zero + value
    )
    mean, deviation = moment(1) / moment(0), (moment(2) / moment(0) - (moment(1) / moment(0)) ** 2) ** 0.5
    assert_allclose(evidence, np.log(moment(0)), atol=0.15)
    assert_allclose(precision * site / (precision + 1 / variance), mean, atol=0.35 * deviation)


class Density(likelihoods.Likelihood):
    name: str

    def log_prob(self, values, latent):
        distributions, size = jax.scipy.stats, jnp.exp(latent)
        return {
            "Student": lambda: distributions.t.logpdf(values, 3, latent, 0.01),
            "Cauchy": lambda: distributions.cauchy.logpdf(values, latent, 2),
            "exponential": lambda: -latent - values / size,  # which goes on below 0
            "log-normal": lambda: distributions.norm.logpdf(jnp.log(values), latent) - jnp.log(values),
            "geometric": lambda: -jax.nn.softplus(latent + 6) - values * jax.nn.softplus(-latent - 6),
        }[self.name]()


@pytest.mark.parametrize(
    ("name", "data", "distribution", "mean"),
    [
        ("Student", [-900.5, 1000], stats.t(3, 0.7, 0.01), 0.7),
        ("Student", [0, 1], stats.t(3, 0.7, 0.01), 0.7),
        ("Cauchy", [0.1, 3], stats.cauchy(0.7, 2), None),
        ("exponential", [0.1, 30], stats.expon(0, np.exp(0.7)), np.exp(0.7)),
        ("log-normal", [0.1, 30], stats.lognorm(1, 0, np.exp(0.7)), np.exp(1.2)),
        ("geometric", [3, 4000], stats.geom(1 / (1 + np.exp(6.7)), -1), np.exp(6.7)),
    ],
)
def test_predictions_from_a_density_alone(name, data, distribution, mean):
    likelihood = Custom.of(Density(name))._for_data(np.array(data, np.float32), np.ones(2, bool), 1, None)
    belief, shares = Normal(jnp.full(3, 0.7), jnp.zeros(3)), np.array([0.05, 0.5, 0.95])
    quantiles = eqx.filter_jit(likelihood._quantile)(jnp.asarray(stats.norm.ppf(shares)), belief)
    assert_allclose(distribution.cdf(quantiles), shares, atol=0.005)
    assert np.all(quantiles % 1 == 0) == (name == "geometric")
    assert_allclose(eqx.filter_jit(likelihood._expected)(belief), mean or 0.7, rtol=0.02)


def test_a_quantile_and_the_mean_move_with_the_entry():
    likelihood = Custom.of(Density("log-normal"))._for_data(np.array([0.1, 30], np.float32), np.ones(2, bool), 1, None)

    def summaries(mean):
        belief = Normal(mean, jnp.array(0.75))
        return jnp.stack([likelihood._quantile(jnp.array(1.0), belief), likelihood._expected(belief)])

    assert_allclose(jax.jit(jax.jacrev(summaries))(jnp.zeros(())), np.exp([1.25, 1.25**2 / 2]), rtol=0.05)


def test_a_density_without_its_constant_predicts_nothing():
    class Unnormalised(likelihoods.Likelihood):
        def log_prob(self, values, latent):
            return -jnp.log1p((values - latent) ** 2)

    likelihood = Custom.of(Unnormalised())._for_data(np.array([-1.5, 1], np.float32), np.ones(2, bool), 1, None)
    assert np.isnan(likelihood._expected(Normal(jnp.zeros(1), jnp.ones(1)))).all()


@pytest.mark.filterwarnings("ignore:The counts vary", "ignore:MessagePassing did not converge")
@pytest.mark.parametrize("seed", range(4))
def test_counts_that_no_dispersion_describes_end_near_the_margins(seed):
    """They are mostly zero in some rows, and in the hundreds otherwise."""
    random, latent, _ = planted(seed)
    rates, is_seen = np.exp(random.normal(-1, 2, (SHAPE[0], 1)) + latent), random.random(SHAPE) < 0.9
    counts = np.round(random.poisson(rates) * np.exp(random.normal(5, 1, SHAPE)))
    solution = fit(counts, is_seen, likelihoods.Poisson())
    if solution.status is jc.Status.MAX_STEPS:
        pytest.xfail("About a quarter of such runs do not settle, and can then miss the bound.")
    margins = counts.mean(1, where=is_seen)[:, None] * counts.mean(0, where=is_seen)[None] / counts[is_seen].mean()
    assert rms((solution.predict(*CELLS) - counts)[~is_seen]) < 2 * rms((margins - counts)[~is_seen])
