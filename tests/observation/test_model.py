"""What the two default models share. Frozen models spare these tests a fit."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxkrig
from jaxkrig import FitWarning, Prediction, field
from tests.saved.write import HERE
from tests.support import assert_close


@pytest.fixture(scope="module")
def amounts():
    return jaxkrig.load(HERE / "v2" / "amounts.jk").estimator


def test_a_forecast_has_its_own_distribution_unless_told_otherwise(amounts):
    future = amounts.forecast(6)
    right = amounts.interval(Prediction(*future), task="forecast", horizon=np.arange(1, 7))
    of_map = amounts.interval(Prediction(*future))
    assert not np.allclose(right, of_map, rtol=1e-3)
    assert_close(amounts.interval(future), right)
    assert_close(amounts.interval(future, task="forecast"), right)
    assert_close(amounts.interval(future, task="predict"), of_map)
    assert_close(amounts.interval(jax.device_get(future)), right)


def test_a_prediction_that_has_lost_its_steps_is_warned_of(amounts):
    future = amounts.forecast(6)
    last = jax.tree.map(lambda x: x[-1], future)
    with pytest.warns(FitWarning, match="`horizon=`"):
        amounts.quantile(last, 0.9)
    with pytest.warns(FitWarning, match="`task=`"):
        jax.eval_shape(lambda argument: amounts.quantile(argument, 0.9), future)
    assert_close(amounts.quantile(last, 0.9, horizon=6), amounts.quantile(future, 0.9)[-1])


def test_the_errors_covariance_is_that_of_ordinary_kriging():
    rng = np.random.default_rng(0)
    points, new = rng.uniform(size=(20, 2)), rng.uniform(size=(4, 2))
    covariance = field.Exponential(2.0, 0.5) + field.Nugget(0.1)
    model = field.fit(rng.normal(size=20), points, covariance=covariance)
    shared, nugget = model.error_covariance(new)

    def between(a, b):
        return 2 * np.exp(-cdist(a, b) / 0.5)

    system = np.block(
        [[between(points, points) + 0.1 * np.eye(20), np.ones((20, 1))], [*[1] * 20, 0]]
    )
    right = np.vstack([between(points, new), np.ones(4)])
    assert_close(shared[0, 0], between(new, new) - right.T @ np.linalg.solve(system, right))
    np.testing.assert_allclose(nugget, np.full((1, 1, 4), 0.1))
