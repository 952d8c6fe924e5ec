"""A survey's coefficients, intervals, likelihood, residuals, trend and weights."""

import equinox as eqx
import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from jaxkrig import field
from jaxkrig.field.inference import _summary
from jaxkrig.observation import student_quantile
from tests.field.world import AMONG, COUNT, POINTS, TARGETS, VALUES, exponential, lagrange
from tests.support import KEY, assert_close

COVARIANCE = field.Exponential(2.0, 3.0) + field.Nugget(0.3)
HEIGHT = 300 + 20 * np.sin(POINTS[:, 0]) + np.random.default_rng(1).normal(size=COUNT)
CLASSES = np.eye(3)[np.arange(COUNT) % 3]
COVARIATES = np.c_[HEIGHT, CLASSES, 2 * HEIGHT]
RESPONSE = VALUES + 0.05 * HEIGHT + CLASSES @ [0, 1, -1]
DESIGN = np.c_[np.ones(COUNT), HEIGHT, CLASSES[:, 1:]]


def fit(values=RESPONSE, **options):
    return field.fit(values, POINTS, covariates=COVARIATES, covariance=COVARIANCE, **options)


def estimable(summary):
    """The four statistics of the columns of `DESIGN`."""
    return np.c_[np.array(summary.intercept), np.array(summary.slopes)[:, [0, 2, 3]]]


@pytest.mark.parametrize("freedom", [2, 5, 40])
def test_the_series_for_students_quantile(freedom):
    found = student_quantile(jax.numpy.array(0.975), float(freedom))
    np.testing.assert_allclose(found, stats.t.ppf(0.975, freedom), 1e-2 if freedom < 5 else 2e-4)


def test_coefficients_and_likelihood_equal_statsmodels():
    found, theirs = fit().summary(0.8, references=[1]), sm.GLS(RESPONSE, DESIGN, AMONG).fit()
    errors = np.sqrt(np.diag(theirs.normalized_cov_params))  # the covariance's scale is known
    ends = theirs.params + np.outer(stats.norm.ppf([0.1, 0.9]), errors)
    np.testing.assert_allclose(estimable(found), [theirs.params, errors, *ends], 1e-6)
    assert np.array(found.slopes)[:, 1].tolist() == [0, 0, 0, 0]
    assert np.array(found.slopes)[:, 4].tolist() == [0, np.inf, -np.inf, np.inf]
    density = stats.multivariate_normal(DESIGN @ theirs.params, AMONG).logpdf(RESPONSE)
    plain = field.log_likelihood(
        COVARIANCE, RESPONSE, POINTS, covariates=COVARIATES, restricted=False
    )
    np.testing.assert_allclose([found.log_likelihood, plain, 4 - found.aic / 2], density, 1e-7)
    assert not found.estimated and found.covariance["range"] == (3, 0, 3, 3)


def test_the_likelihood_is_of_the_values_on_their_own_scale():
    logged, plain = fit(np.exp(RESPONSE), transform="log").summary(), fit().summary()
    assert_close(logged.log_likelihood, plain.log_likelihood - RESPONSE.sum())
    assert_close(logged.intercept, plain.intercept)


def test_a_polynomial_is_in_the_coordinates_own_units():
    found = field.fit(VALUES, POINTS, covariance=COVARIANCE, degree=2).summary()
    x, y = (POINTS - POINTS.mean(0)).T
    theirs = sm.GLS(VALUES, np.c_[1 + 0 * x, x, y, x * x, x * y, y * y], AMONG).fit()
    assert_close(np.append(found.intercept.estimate, found.polynomial.estimate), theirs.params)


@pytest.fixture(scope="module")
def learned():
    return fit(learn=True)


def test_intervals_follow_the_average_information(learned):
    found, distance = learned.summary(0.6, references=[1]), cdist(POINTS, POINTS)
    sill, length, nugget = fitted = np.array([x.estimate for x in found.covariance.values()])
    shared = sill * np.exp(-distance / length)
    slopes = [shared, shared * distance / length, nugget * np.eye(COUNT)]  # in the logarithms
    inverse = np.linalg.inv(shared + slopes[2])
    errors = np.linalg.inv(DESIGN.T @ inverse @ DESIGN)
    weights = inverse @ DESIGN @ errors
    contrast = inverse - weights @ DESIGN.T @ inverse
    moved = np.array(slopes) @ contrast @ RESPONSE
    theta = np.linalg.inv(moved @ contrast @ moved.T / 2 + np.eye(3) / 100)
    steps = np.outer(stats.norm.ppf([0.2, 0.8]), np.sqrt(np.diag(theta)))
    ends = fitted * np.c_[(1 - steps[:, :2] / 2) ** -2, np.exp(steps[:, 2])]
    assert theta[1, 1] > 1 > theta[0, 0]  # so the data determine the sill, and not the range
    ends[:, 1] = 0, np.inf
    assert list(found.covariance) == ["sill", "range", "nugget"]
    np.testing.assert_allclose(np.array(list(found.covariance.values())).T[2:], ends, 1e-4)
    change = np.array([np.diag(weights.T @ x @ weights) for x in slopes])
    freedom = 2 * np.diag(errors) ** 2 / np.diag(change.T @ theta @ change)
    estimate, error, _, upper = estimable(found)
    assert_close(error**2, np.diag(errors))
    wider = np.diag(errors + 2 * weights.T @ moved.T @ theta @ moved @ weights)
    np.testing.assert_allclose(upper - estimate, stats.t.ppf(0.8, freedom) * wider**0.5, 2e-3)
    assert found.parameters == 7 and found.determined["nugget"]


def test_vecchias_curvature_is_near_the_exact_one(learned, monkeypatch):
    exact = learned.summary(references=[1])
    monkeypatch.setattr(_summary, "MOST_WHOLE", 0)
    monkeypatch.setattr(_summary, "MOST_EXACT", 0)
    near = learned.summary(references=[1])
    np.testing.assert_allclose(estimable(near)[1], estimable(exact)[1], 0.02)
    np.testing.assert_allclose(near.log_likelihood, exact.log_likelihood, atol=0.2)
    # It ignores what the trend takes from a long range, which counts in a survey this small.
    sill, nugget = (near.covariance[k][1] / exact.covariance[k][1] for k in ("sill", "nugget"))
    assert 0.6 < sill < 1 and 0.85 < nugget < 1.15


def test_noise_determines_no_range_and_other_data_determine_nothing(learned):
    noise = np.random.default_rng(2).normal(size=COUNT)
    assert not fit(noise, learn=True).summary().determined["range"]
    again = learned.condition(RESPONSE, POINTS, covariates=COVARIATES).summary()
    assert not again.estimated and again.parameters == 4


def test_a_mixtures_effective_range_is_where_its_correlation_fades():
    model = field.fit(VALUES, POINTS, key=KEY)
    found, (*sills, nugget) = model.summary().covariance, model.covariance.sills.ravel()
    assert_close(found["total sill"].estimate, sum(sills) + nugget)
    assert_close(found["nugget share"].estimate, nugget / (sum(sills) + nugget))

    def reach(degrees, correlation=0.05):
        direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
        rates = np.linalg.norm(direction @ np.asarray(model.covariance.stretches), axis=1)

        def excess(distance):
            d = rates * distance
            terms = (1 + d * [0, 1, 1] + d**2 * [0, 0, 1 / 3]) * np.exp(-d)
            return np.average(terms, weights=sills) - correlation

        return optimize.brentq(excess, 0, 1000)

    longest, shortest = (reach(found["anisotropy angle"].estimate + turn) for turn in (0, 90))
    np.testing.assert_allclose(found["effective range"].estimate, (longest * shortest) ** 0.5, 1e-3)
    np.testing.assert_allclose(found["anisotropy ratio"].estimate, longest / shortest, 1e-3)
    half = (
        np.prod([reach(found["anisotropy angle"].estimate + turn, 0.5) for turn in (0, 90)]) ** 0.5
    )
    np.testing.assert_allclose(found["half range"].estimate, half, 5e-3)
    assert found["effective range"].lower < 3 * np.log(20) < found["effective range"].upper


def test_residuals_are_those_of_kriging_each_value_from_the_others():
    values = np.where(np.arange(COUNT) == 7, np.nan, VALUES)
    found = field.fit(values, POINTS, covariance=COVARIANCE).residuals()
    others = np.setdiff1d(np.arange(COUNT), [3, 7])
    given = AMONG[np.ix_(others, others)], AMONG[others, 3:4], 2.3, VALUES[others]
    (mean,), (variance,) = lagrange(*given)
    z = (VALUES[3] - mean) / variance**0.5
    assert_close(np.array(found)[:, 3], [VALUES[3], mean, variance**0.5, z, stats.norm.cdf(z)])
    assert np.isnan(np.array(found)[:, 7]).tolist() == [True, False, False, True, True]


def test_a_value_on_a_bound_gets_a_pit_within_its_range():
    floor = np.median(VALUES)
    model = field.fit(VALUES.clip(floor), POINTS, covariance=COVARIANCE, bounds=(floor, None))
    middle, drawn, on = model.residuals(), model.residuals(key=KEY), VALUES <= floor
    mass = 1 - model.exceedance(model.leave_one_out(), floor)
    assert_close(middle.pit[on], mass[on] / 2)
    assert_close(drawn.pit[~on], middle.pit[~on])
    assert stats.kstest(drawn.pit[on] / mass[on], "uniform").pvalue > 0.05


@pytest.mark.parametrize("neighbours", [None, 10])
def test_weights_solve_the_kriging_equations(neighbours):
    model = field.fit(VALUES, POINTS, covariance=COVARIANCE, neighbours=neighbours)
    weights = np.asarray(model.weights(TARGETS))
    near = np.argsort(cdist(TARGETS[:1], POINTS)[0])[:neighbours]
    given = AMONG[np.ix_(near, near)], exponential(POINTS[near], TARGETS[:1]), 2.3
    assert_close(weights[0], lagrange(*given, np.eye(len(near)))[0][:, 0] @ np.eye(COUNT)[near])
    assert_close(weights @ VALUES, model.predict(TARGETS).mean)


@pytest.mark.parametrize("neighbours", [None, COUNT - 1])
def test_a_trend_is_a_contrast_of_kriging_errors(neighbours):
    times, asked = np.arange(COUNT) % 5.0, np.array([0.0, 1, 3, 4])
    covariance = field.Exponential(2.0, (3.0, 3.0)) + field.Nugget(0.3)
    model = field.fit(VALUES, POINTS, times=times, covariance=covariance, neighbours=neighbours)
    old, new = np.c_[POINTS, times], np.c_[np.tile(TARGETS[1], (4, 1)), asked]
    contrast, among = (
        np.polyfit(asked, np.eye(4), 1)[0],
        exponential(old, old) + 0.3 * np.eye(COUNT),
    )
    prior = contrast @ (exponential(new, new) + 0.3 * np.eye(4)) @ contrast
    cross = exponential(old, new) @ contrast[:, None]
    (slope,), (variance,) = lagrange(among, cross, prior, VALUES, new_trend=np.zeros((1, 1)))
    expected = [slope, variance**0.5, *stats.norm.interval(0.9, slope, variance**0.5)]
    assert_close(
        np.array(model.trend(TARGETS, asked))[:, 1], expected, 0.02 if neighbours else 1e-6
    )
    with pytest.raises(ValueError, match="two different"):
        model.trend(TARGETS, [1.0, 1.0])


def test_the_same_numbers_under_jit_and_vmap_and_no_derivatives():
    def results(values):
        model = fit(values)
        weights = model.weights(TARGETS, covariates=COVARIATES[: len(TARGETS)])
        return model.summary(), model.residuals(), weights

    batch = eqx.filter_jit(jax.vmap(results))(np.array([VALUES, RESPONSE]))
    second = jax.tree.map(lambda x: x[1], batch)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-7), second, results(RESPONSE)
    )
    with pytest.raises(ValueError, match="no derivatives"):
        jax.jvp(lambda y: fit(y).summary().aic, [RESPONSE], [VALUES])
