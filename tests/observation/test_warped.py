"""A survey's moments, quantiles, chances and draws are views of one distribution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxkrig import Prediction
from jaxkrig.observation import Measurements, Transform, draw_counts
from jaxkrig.observation._families import Counts
from jaxkrig.observation._warped import KNOTS, Logit, Warped, standard_shape
from tests.support import KEY

SCORES = stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000)[:, None]
SKEWED = np.sinh(1.2 * np.arcsinh(KNOTS) + 0.3)
# The kind, the shift, the bounds and the shape.
CASES = {
    "plain": (0, 0, (-np.inf, np.inf), SKEWED),
    "floor": (0, 0, (0, np.inf), SKEWED),
    "ceiling": (0, 0, (-np.inf, 1), KNOTS),
    "shares": (0, 0, (0, 1), KNOTS),
    "rain": (1, 0, (0, np.inf), SKEWED),
    "shifted log": (2, 0.5, (0, np.inf), -SKEWED[::-1]),
    "capped log": (2, 0, (0, 4), KNOTS),
    "asinh": (3, 0.3, (-np.inf, np.inf), KNOTS),
}


def warped(case, dtype="float64"):
    kind, shift, bounds, shape = CASES[case]
    transform = Transform(jnp.array(kind), *jnp.array([shift, 0.1], dtype))
    return Warped(transform, jnp.array(bounds, dtype), standard_shape(jnp.array(shape, dtype)))


@eqx.filter_jit
def views(law, latent):
    moments = law.moments(latent)
    again, high = law.latent(moments), law.quantile(latent, jnp.asarray(1.0, latent.mean.dtype))
    recovered = law.exceedance(again, high), law.moments(again)
    return (
        moments,
        law.values(latent, jnp.asarray(SCORES, high.dtype)),
        high,
        law.exceedance(latent, high),
        *recovered,
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 5e-3)])
def test_the_views_agree(case, dtype, tolerance):
    rng, law = np.random.default_rng(0), warped(case, dtype)
    sd = np.exp(rng.uniform(-2, 0, 50)) * (20 if case == "shares" else 0.8)
    latent = Prediction(*jnp.array([sd * rng.uniform(-1.5, 3, 50), sd**2], dtype))
    moments, values, high, chance, recovered, matched = views(law, latent)
    error = np.sqrt(moments.variance)
    assert (np.abs(values.mean(axis=0) - moments.mean) <= 0.01 * error).all()
    np.testing.assert_allclose(values.std(axis=0), error, 0.02, 1e-3)
    np.testing.assert_allclose(np.mean(values > high, axis=0), chance, atol=1e-3)
    inside = (high > law.bounds[0]) & (high < law.bounds[1])
    np.testing.assert_allclose(chance[inside], stats.norm.sf(1), atol=max(tolerance, 1e-5))
    np.testing.assert_allclose(recovered, chance, atol=tolerance)
    np.testing.assert_allclose(matched, moments, tolerance, 1e-7)


round_trip = jax.jit(lambda law, moments: law.moments(law.latent(moments)))


@pytest.mark.parametrize("case", ["floor", "shares", "rain", "shifted log", "capped log"])
def test_any_feasible_mean_and_variance_have_a_distribution(case):
    rng, law = np.random.default_rng(1), warped(case)
    top = float(min(law.bounds[1], 30))
    mean = top * special.expit(rng.uniform(-12, 4, 50))
    most = mean * (top - mean) if top < 30 else 300 * mean**2
    wanted = Prediction(jnp.array(mean), jnp.array(most * special.expit(rng.uniform(-10, 4, 50))))
    found = round_trip(law, wanted)
    np.testing.assert_allclose(found.mean, wanted.mean, 1e-3)
    # Under a logarithm, nearly all the mass on two bounds is beyond the quadrature.
    np.testing.assert_allclose(
        found.variance, wanted.variance, 0.2 if case == "capped log" else 1e-4
    )


def test_a_censored_normal_has_its_textbook_moments():
    mean, sd = np.array([-2.0, 0.3, 5.0]), np.array([0.7, 1.0, 2.0])
    law = Warped(Transform(0), jnp.array([0, np.inf]), jnp.array(KNOTS))
    above, cut = stats.norm.cdf(mean / sd), stats.truncnorm(-mean / sd, np.inf, mean, sd)
    first, second = above * cut.mean(), above * (cut.var() + cut.mean() ** 2)
    found = law.moments(Prediction(jnp.array(mean), jnp.array(sd**2)))
    np.testing.assert_allclose(found, [first, second - first**2], 5e-3)


LATENT = Prediction(jnp.array([-3.0, 0.0, 1.0, 0.5]), jnp.array([1.0, 1e-4, 0.3, 2.0]))
SIZES = np.array([1.0, 12.0, 3000.0, 40.0])


def count_law(family, u):
    if family == "poisson":
        return stats.poisson(SIZES * np.exp(u))
    return stats.binom(SIZES.astype(int), special.expit(u))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_are_mixtures_over_the_latent_value(family):
    link, top = (Transform(2), np.inf) if family == "poisson" else (Logit(jnp.zeros(())), 1)
    law = Counts(Warped(link, jnp.array([0.0, top]), jnp.array(KNOTS)), jnp.array(SIZES), family)

    @jax.jit
    def results(latent):
        moments, high = law.moments(latent), law.quantile(latent, jnp.array(1.5))
        rates = law.rate.values(latent, jnp.asarray(SCORES))
        draws = draw_counts(family, law.sizes, rates, KEY)
        return moments, high, law.exceedance(law.latent(moments), high), draws

    moments, high, chance, draws = results(LATENT)
    given = count_law(family, np.asarray(LATENT.mean + np.sqrt(LATENT.variance) * SCORES))
    np.testing.assert_allclose(moments.mean, given.mean().mean(axis=0), 2e-3)
    variance = given.var().mean(axis=0) + given.mean().var(axis=0)
    np.testing.assert_allclose(moments.variance, variance, 0.08)
    np.testing.assert_allclose(chance, given.sf(high).mean(axis=0), atol=2e-4)
    assert (chance <= stats.norm.sf(1.5)).all()
    assert (given.sf(high - 1).mean(axis=0) > stats.norm.sf(1.5) - 1e-4).all()
    np.testing.assert_allclose(np.mean(draws > high, axis=0), chance, atol=0.005)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_pseudo_reading_gives_the_true_posterior_mean_and_variance(family):
    u = np.asarray(LATENT.mean) + np.sqrt(LATENT.variance) * np.linspace(-9, 9, 40_001)[:, None]
    y, sides, noise = np.array([1.0, 9.0, 2000.0, 0.0]), np.array([-1, 1, -1, 1]), np.full(4, 0.1)
    if family == "gaussian":
        y = np.array([-5.0, 0.1, 2.0, 3.0])
        likelihood = stats.norm.cdf(sides * (u - y) / np.sqrt(noise))
    else:
        likelihood = count_law(family, u).pmf(y)
    masses = likelihood * stats.norm.pdf(u, LATENT.mean, np.sqrt(LATENT.variance)) * (u[1] - u[0])
    mean = np.average(u, 0, masses)
    measured = Measurements(*map(jnp.array, (y, noise, sides, SIZES, 0 * y)), family)
    pseudo, log_probability = jax.jit(Measurements.pseudo_readings)(measured, LATENT)
    variance = 1 / (1 / pseudo.variance + 1 / LATENT.variance)
    found = variance * (pseudo.mean / pseudo.variance + LATENT.mean / LATENT.variance)
    np.testing.assert_allclose(found, mean, atol=1e-4)
    np.testing.assert_allclose(variance, np.average((u - mean) ** 2, 0, masses), 1e-3)
    np.testing.assert_allclose(log_probability, np.log(masses.sum(axis=0)), atol=1e-4)
