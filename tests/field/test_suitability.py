"""Given covariances and trends whose mistakes would otherwise pass without a word."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkrig
from jaxkrig import field
from jaxkrig.core.geometry import embed
from jaxkrig.core.stats import site_regression
from jaxkrig.hybrid.mean import Design
from tests.support import assert_close

RNG = np.random.default_rng(0)
POINTS, TARGETS = RNG.uniform(0, 1000, (50, 2)), RNG.uniform(0, 1000, (7, 2))
SMOOTH = np.sin(POINTS[:, 0] / 200) * np.cos(POINTS[:, 1] / 300)
VALUES = 40 * (SMOOTH + 0.1 * RNG.normal(size=50))
COVARIANCE = field.Exponential(400.0, 300.0) + field.Nugget(16.0)
ROUNDED = 100 + np.spacing(100.0) * RNG.integers(-1, 2, 50)


def test_learning_finds_the_same_covariance_from_any_units():
    found, right = (
        field.fit(
            VALUES, POINTS, covariance=field.Gaussian(*x[:2]) + field.Nugget(x[2]), learn=True
        )
        for x in ((1.0, 1.0, 0.1), (400.0, 300.0, 16.0))
    )
    assert 200 < float(right.covariance.terms[0].range) < 800
    assert_close(found.predict(TARGETS).mean, right.predict(TARGETS).mean, 1e-3)


def test_a_range_that_reaches_no_neighbour_is_warned_of():
    with pytest.warns(jaxkrig.FitWarning, match="range is so short"):
        field.fit(VALUES, POINTS, covariance=field.Exponential(400.0, 1.0) + field.Nugget(16.0))
    field.fit(VALUES, POINTS, covariance=field.Exponential(400.0, 40.0) + field.Nugget(16.0))


def test_a_smooth_covariance_needs_a_nugget_only_for_noisy_values():
    with pytest.warns(jaxkrig.FitWarning, match="Add a nugget"):
        field.fit(VALUES, POINTS, covariance=field.Gaussian(400.0, 400.0))
    field.fit(SMOOTH, POINTS, covariance=field.Gaussian(400.0, 400.0))


@pytest.mark.parametrize("west", [8, 178, None], ids=["Europe", "the date line", "the globe"])
def test_a_linear_drift_on_the_earth_is_reproduced_far_from_the_data(west):
    places = np.r_[POINTS, 3 * TARGETS] / 250 + [west or 0, 50]
    if west is None:
        places[:, 0] *= 90
        plane = embed(places, "great_circle") @ [1, 2, 3]
    else:
        plane = places @ [3, -2]
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    options = {"covariance": COVARIANCE, "degree": 1, "metric": "great_circle"}
    assert_close(
        field.fit(plane[:50], places[:50], **options).predict(places[50:]).mean, plane[50:]
    )


def test_a_dip_tilts_the_longest_range_downward():
    covariance = field.Exponential(1.0, (100, 10, 5), angle=90, dip=30)
    down_dip, across = np.array([0, 3**0.5, -1]) / 2, np.array([0, 1, 3**0.5]) / 2
    for step in 100 * down_dip, 5 * across, np.array([10.0, 0, 0]):
        assert float(covariance(jnp.zeros(3), jnp.asarray(step))) == (pytest.approx(np.exp(-1)))
    with pytest.raises(ValueError, match="three flat coordinates"):
        field.fit(VALUES, POINTS, covariance=field.Exponential(dip=30))


def test_a_covariate_that_only_rounding_moves_has_no_slope():
    def estimates(covariate):
        model = field.fit(VALUES, POINTS, covariance=COVARIANCE, covariates=covariate)
        return model.predict(TARGETS, covariates=np.full(7, 104.0)).mean

    assert_close(estimates(ROUNDED), estimates(np.full(50, 100.0)))
    assert abs(estimates(100 + 1e-9 * VALUES)).min() > 1e6  # a real one, however slight, has


def test_nor_has_it_one_in_a_panel():
    z = jnp.asarray(np.stack([ROUNDED, 100 + 1e-9 * VALUES], -1)[:, None])
    y = jnp.asarray(VALUES[:, None])
    np.testing.assert_allclose(site_regression(y, y == y, z)[1:, 0], [0, 1e9], 1e-4)
    design = Design(z, (y == y).sum(), (y == y)[0], ())
    assert design.dynamic.tolist() == (design.scale > 0).tolist() == [False, True]
