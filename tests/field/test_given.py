"""Kriging, likelihoods and simulation under a given covariance, against the plain formulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import pdist

import jaxkrig
from jaxkrig import field
from jaxkrig.field.covariance._bessel import any_matern
from tests.field.world import AMONG, COUNT, NEW, POINTS, TARGETS, VALUES, exponential, lagrange
from tests.support import KEY, assert_close, slope

COVARIANCE = field.Exponential(2.0, 3.0) + field.Nugget(0.3)


class Cauchy(field.AbstractCovariance):
    length: float

    def __call__(self, a, b):
        return 1 / (1 + jnp.sum((a - b) ** 2) / self.length**2)


@pytest.fixture(scope="module")
def model():
    return field.fit(VALUES, POINTS, covariance=COVARIANCE)


def restricted(among):
    contrasts = linalg.null_space(np.ones((1, COUNT)))
    return stats.multivariate_normal(cov=contrasts.T @ among @ contrasts).logpdf(VALUES @ contrasts)


@pytest.mark.parametrize("smoothness", [0.1, 1.0, 3.7, 20.0])
def test_any_smoothness_is_the_bessel_functions(smoothness):
    def plain(distance, nu):
        return 2 ** (1 - nu) / special.gamma(nu) * distance**nu * special.kv(nu, distance)

    distance, nu = jnp.geomspace(1e-5, 60, 40), jnp.asarray(smoothness)
    np.testing.assert_allclose(any_matern(distance, nu), plain(distance, smoothness), 0, 1e-10)
    change = jax.jvp(any_matern, (distance, nu), (distance, nu))[1]
    expected = slope(lambda e: plain(distance * e, smoothness * e), 1.0)
    np.testing.assert_allclose(change, expected, 0, 1e-7)


def test_leaving_one_out_is_kriging_without_it(model):
    found = model.leave_one_out()
    for i in (0, 17):
        rest = np.arange(COUNT) != i
        plain = lagrange(AMONG[rest][:, rest], AMONG[rest, i, None], 2.3, VALUES[rest])
        gap = model.condition(np.where(rest, VALUES, np.nan), POINTS).fill()
        np.testing.assert_allclose(np.array([found, gap])[..., i].T, np.tile(plain, 2), 1e-9)
        assert (gap.mean[rest] == VALUES[rest]).all() and not gap.variance[rest].any()


def test_repeated_points_without_a_nugget_are_averaged():
    points = np.r_[POINTS[:-1], POINTS[:1]]
    found = field.fit(VALUES, points, covariance=field.Exponential(2.0, 3.0) + field.Nugget(0.0))
    merged, own = np.r_[VALUES[[0, -1]].mean(), VALUES[1:-1]], POINTS[:-1]
    plain = lagrange(exponential(own, own), exponential(own, TARGETS), 2.0, merged)
    assert_close(found.predict(TARGETS), plain, 1e-5)


@pytest.mark.parametrize("neighbours", [None, 2 * COUNT - 1])
def test_cokriging_at_different_places(neighbours):
    shared, own = np.array([[1, 0.8], [0.8, 2]]), np.array([[0.3, 0.1], [0.1, 0.2]])
    covariance = field.Coregional(field.Exponential(2.0, 3.0), shared)
    covariance += field.Coregional(field.Nugget(), own)
    y = np.c_[VALUES, VALUES[::-1]]
    y[:25, 0], y[40:, 1] = np.nan, np.nan
    seen = ~np.isnan(y.ravel())
    among = np.kron(exponential(POINTS, POINTS), shared) + np.kron(np.eye(COUNT), own)
    means = np.tile(np.eye(2), (COUNT, 1))
    plain = lagrange(
        among[seen][:, seen], among[seen], np.diag(among), y.ravel()[seen], means[seen], means
    )
    found = field.fit(y, POINTS, covariance=covariance, neighbours=neighbours).fill()
    assert_close(np.reshape(found, (2, -1)), plain, 1e-8)


def test_time_has_its_own_range():
    times, later = np.arange(COUNT) % 5.0, np.full(NEW, 2.5)
    model = field.fit(VALUES, POINTS, times=times, covariance=field.Exponential(2.0, (3.0, 12.0)))
    old, new = np.c_[POINTS, times / 4], np.c_[TARGETS, later / 4]
    plain = lagrange(exponential(old, old), exponential(old, new), 2.0, VALUES)
    assert_close(model.predict(TARGETS, times=later), plain, 1e-8)


def test_classes_that_add_up_to_the_constant_do_no_harm():
    classes, new = (np.eye(3)[np.arange(count) % 3] for count in (COUNT, NEW))
    model = field.fit(VALUES, POINTS, covariance=COVARIANCE, covariates=classes)
    plain = lagrange(AMONG, exponential(POINTS, TARGETS), 2.3, VALUES, classes, new)
    assert_close(model.predict(TARGETS, covariates=new), plain, 1e-9)


def test_lognormal_kriging_gives_means_and_quantiles(model):
    logged = field.fit(np.exp(VALUES), POINTS, covariance=COVARIANCE, transform="log")
    (mean, variance), found = model.predict(TARGETS), logged.predict(TARGETS)
    law = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    np.testing.assert_allclose(found, [law.mean(), law.var()], 1e-8)
    np.testing.assert_allclose(logged.interval(found, 0.8), law.interval(0.8), 1e-8)


def test_the_likelihood_and_two_of_its_derivatives():
    def ours(length):
        covariance = field.Exponential(2.0, length) + field.Nugget(0.3)
        return field.log_likelihood(covariance, VALUES, POINTS)

    def plain(length):
        return restricted(exponential(POINTS, POINTS, 2.0, length) + 0.3 * np.eye(COUNT))

    found = jax.jit(lambda x: [f(x) for f in (ours, jax.grad(ours), jax.hessian(ours))])(3.0)
    second = slope(lambda x: slope(plain, x, 1e-3), 3.0, 1e-3)
    np.testing.assert_allclose(found, [plain(3.0), slope(plain, 3.0), second], 1e-5)
    density = stats.multivariate_normal(np.full(COUNT, 4.0), AMONG).logpdf(VALUES)
    assert_close(field.log_likelihood(COVARIANCE, VALUES, POINTS, mean=4.0), density, 1e-10)


def test_vecchias_likelihood_with_all_predecessors_is_exact():
    found = field.log_likelihood(COVARIANCE, VALUES, POINTS, neighbours=COUNT - 1)
    assert_close(found, restricted(AMONG), 1e-10)


def test_a_start_of_ones_own_is_learned_and_saved(tmp_path):
    def plain(logs):
        apart = np.sum((POINTS[:, None] - POINTS) ** 2, axis=2)
        return -restricted(1 / (1 + apart / np.exp(2 * logs[0])) + np.exp(logs[1]) * np.eye(COUNT))

    model = field.fit(VALUES, POINTS, covariance=Cauchy(4.0) + field.Nugget(1.0), learn=True)
    best = np.exp(optimize.minimize(plain, np.log([4.0, 1.0])).x)
    np.testing.assert_allclose(jax.tree.leaves(model.covariance), best, 1e-3)
    model.save(tmp_path / "own.jk")
    again = jaxkrig.load(tmp_path / "own.jk", function=Cauchy(4.0))
    np.testing.assert_array_equal(again.predict(TARGETS), model.predict(TARGETS))


def test_samples_have_the_conditional_moments(model):
    every = np.r_[POINTS, TARGETS]
    joint = exponential(every, every) + 0.3 * np.eye(COUNT + NEW) + 1e6  # for the unknown mean
    expected = np.linalg.inv(np.linalg.inv(joint)[COUNT:, COUNT:])
    draws = model.sample(TARGETS, 20_000, key=KEY)
    np.testing.assert_allclose(draws.mean(0), model.predict(TARGETS).mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.05)


def test_unconditional_fields_have_the_covariance():
    draws = field.simulate(KEY, COVARIANCE, POINTS, 20_000, mean=3.0)
    np.testing.assert_allclose(draws.mean(0), 3, atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), AMONG, atol=0.09)


def test_a_models_variogram_pairs_the_data_with_its_own(model):
    found, apart = model.variogram(bins=4, max_distance=6.0), pdist(POINTS)
    terms = apart, pdist(VALUES[:, None]) ** 2 / 2, 2.3 - 2 * np.exp(-apart / 3)
    plain = stats.binned_statistic(apart, terms, bins=4, range=(0, 6)).statistic
    assert_close([found.distance, found.semivariance, found.fitted], plain, 1e-10)


def test_gradients_reach_the_covariance_under_vmap():
    def total(length, values):
        covariance = field.Exponential(2.0, length) + field.Nugget(0.3)
        return field.fit(values, POINTS, covariance=covariance).predict(TARGETS).mean.sum()

    def plain(length):
        among = exponential(POINTS, POINTS, 2.0, length) + 0.3 * np.eye(COUNT)
        return lagrange(among, exponential(POINTS, TARGETS, 2.0, length), 0, VALUES)[0].sum()

    found = eqx.filter_jit(jax.vmap(jax.grad(total), (None, 0)))(
        jnp.array(3.0), np.outer([1, 2], VALUES)
    )
    np.testing.assert_allclose(found, slope(plain, 3.0) * np.array([1, 2]), 1e-6)


class Indefinite(field.AbstractCovariance):
    def __call__(self, a, b):
        return 1 - jnp.sum((a - b) ** 2) ** 2


def fit(values=VALUES, points=POINTS, covariance=COVARIANCE, **options):
    return field.fit(values, points, covariance=covariance, **options)


@pytest.mark.usefixtures("unchecked_annotations")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(VALUES[1:]), "there are 60 points"),
        (lambda: fit(VALUES * np.inf), "infinite at point 0"),
        (lambda: fit(VALUES * np.nan), "too few values"),
        (lambda: fit(VALUES[:2], POINTS[:2], None, key=KEY), "too few values"),
        (lambda: fit(covariance=None), "random key"),
        (lambda: fit(covariance="spherical"), "is no covariance"),
        (lambda: fit(covariance=Indefinite()), "not positive definite"),
        (lambda: fit(np.c_[VALUES, VALUES]), "Coregional"),
        (lambda: fit(times=VALUES), "the last is for time"),
        (lambda: fit(covariates=VALUES * np.nan), "Row 0 of `covariates`"),
        (lambda: fit(mean=1.0, degree=1), "simple kriging"),
        (lambda: fit(measurement_error=-1.0), "negative"),
        (lambda: fit(VALUES - 5, transform="log"), "does not take"),
        (lambda: fit(bounds=(0, 5)), "beyond `bounds`"),
        (lambda: fit(bounds=(5, 0)), "least and the greatest"),
        (lambda: fit().predict(TARGETS, times=np.zeros(NEW)), "`times` have 0 columns"),
        (lambda: field.Matern(range=0), "positive number"),
        (lambda: field.Coregional(COVARIANCE, [[1, 2], [2, 1]]), "semi-definite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
