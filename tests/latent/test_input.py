import jax
import numpy as np
import pytest

from jaxkrig import FitWarning, Status, latent
from tests.support import KEY, assert_close

Y = np.random.default_rng(0).normal(size=(20, 12))
SITES = np.random.default_rng(1).uniform(size=(12, 2))


pytestmark = pytest.mark.usefixtures("unchecked_annotations")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y.T}, "Transpose it"),
        ({"y": Y[0]}, "Reshape it"),
        ({"y": Y[:2]}, "at least 3 times"),
        ({"y": Y[:, :3], "sites": SITES[:3]}, "4 sites"),
        ({"y": np.where(Y == Y[3, 5], np.inf, Y)}, "infinite at time 3, site 5"),
        ({"y": Y.astype(str)}, "array of numbers"),
        ({"y": Y + 1j}, "complex"),
        ({"sites": SITES[:, 0]}, "one row for each place"),
        ({"sites": np.where(SITES == SITES[4, 1], np.nan, SITES)}, "Row 4"),
        ({"sites": 200 * SITES, "metric": "great_circle"}, "longitude, latitude"),
        ({"metric": "haversine"}, "'great_circle'"),
        ({"key": None}, "key=jax.random.key"),
        ({"rank": 0}, "from 1 to 6"),
        ({"rank": 7}, "smaller half has 6 sites"),
        ({"rank": 2.5}, "whole number"),
        ({"tau": -1.0}, "non-negative"),
        ({"bandwidth": 0.0}, "positive"),
        ({"lags": 19}, "`lags`"),
        ({"partitions": 0}, "`partitions`"),
        ({"partitions": np.ones((2, 12), bool)}, "empty half"),
        ({"partitions": np.eye(2, 12)}, "boolean array"),
        ({"block_size": 7}, "half of the sites"),
        ({"weights": -np.ones((12, 12))}, "non-negative matrix"),
        ({"covariates": Y}, r"Pass \(20, 12, covariate\)"),
        ({"covariates": np.nan * Y[..., None]}, "fill them first"),
        ({"covariates": SITES[None]}, "not in time"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        latent.fit(**{"y": Y, "sites": SITES, "key": KEY} | change)


def test_a_traced_size_is_named():
    with pytest.raises(ValueError, match="max_rank"):
        jax.jit(lambda rank: latent.fit(Y, SITES, key=KEY, rank=rank))(2)


def test_too_few_sites_for_the_folds():
    with pytest.raises(ValueError, match="fold withheld"):
        latent.cv_loss(Y, SITES, key=KEY, rank=6, tau=0.0, bandwidth=1.0)


def test_too_few_sites_with_data(y, sites):
    with pytest.raises(ValueError, match="Too few sites"):
        latent.fit(np.where(np.arange(61) < 3, y, np.nan), sites, key=KEY, rank=3, partitions=4)


def test_constant_data_give_the_constant_and_a_warning(y, sites, targets):
    with pytest.warns(FitWarning, match="constant in time"):
        model = latent.fit(np.full_like(y, 0.1), sites, key=KEY, partitions=20)
    assert model.status == Status.CONSTANT
    assert_close(model.predict(targets).mean / 0.1 - 1, np.zeros((90, 20)))


def test_methods_check_their_arguments(y, sites):
    model = latent.fit(y, sites, key=KEY, partitions=20)
    for call, message in [
        (lambda: model.predict(np.zeros((2, 3))), r"\(site, 2\)"),
        (lambda: model.predict(sites, covariates=y[..., None]), "without covariates"),
        (lambda: model.forecast(0), "`steps`"),
        (lambda: model.forecast(1, order=91), "`order`"),
        (lambda: model.condition(y[:, :5]), "61 sites"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
