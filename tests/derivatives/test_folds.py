"""Each `cv_loss` with its folds given as arrays."""

import jax
import numpy as np
import pytest

from jaxkrig import kernel, latent, multivariate
from jaxkrig.core import check_folds
from tests.reference import latent as plain
from tests.support import KEY

LABELS = np.array([0, 1, 2, 0, 1, 2, 0, -1, 0, 1, 2, -1, 7, 7])
MASKS = LABELS == np.array([0, 1, 2, 7])[:, None]
FIRST = np.arange(14)[None] % 2 == 0


def test_labels_and_masks_name_the_same_folds():
    for given in LABELS, list(LABELS), MASKS:
        folds = check_folds(given, 14, "site")
        np.testing.assert_array_equal(folds.withheld, MASKS)
        assert folds.largest == 4


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (LABELS[:5], "for each of 14 sites"),
        (LABELS / 2, "whole"),
        (0 * LABELS, "keep others"),
        (0 * LABELS - 1, "withhold some"),
        (1, "from 2 to 14"),
    ],
)
def test_bad_folds_are_refused(folds, message):
    with pytest.raises(ValueError, match=message):
        check_folds(folds, 14, "site")


def test_traced_labels_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="boolean array"):
        jax.jit(lambda labels: check_folds(labels, 14, "site"))(LABELS)


def test_the_latent_loss_is_that_of_a_fit_without_each_fold_wherever_the_sites_lie():
    data = latent.simulate(KEY, times=20, sites=14)
    y, options = np.asarray(data.y), {"rank": 2, "tau": 0.1, "bandwidth": 0.5}

    @jax.jit
    def loss(sites, folds, first):
        return latent.cv_loss(y, sites, folds=folds, partitions=first, complete=True, **options)

    for sites in np.asarray(data.sites), -np.asarray(data.sites)[:, ::-1] * [1, 0.5]:
        errors = []
        for out in MASKS:
            rest = latent.fit(np.where(out, np.nan, y), sites, partitions=FIRST, **options)
            weights = plain.kernel_weights(sites[out], sites[~out], 0.5)
            errors.append(rest.signal[:, ~out] @ (weights.T / weights.sum(1)) - y[:, out])
        assert loss(sites, MASKS, FIRST) == pytest.approx(np.mean(np.hstack(errors) ** 2), 1e-7)
    with pytest.raises(ValueError, match="fewer sites with data than the rank"):
        latent.cv_loss(y, sites, folds=np.where(FIRST[0], 0, -1), partitions=FIRST, **options)


def test_the_multivariate_loss_is_that_of_a_fit_without_the_fold():
    data = multivariate.simulate(KEY, times=20, sites=14, variables=3)
    y, sites, out = np.asarray(data.y - data.y.mean(0)), np.asarray(data.sites), MASKS[0]
    options = {"ranks": (2, 2), "penalty": 1e-3, "knots": 0}
    rest = multivariate.fit(y[:, ~out], sites[~out], partitions=FIRST[:, ~out], **options)
    loss = multivariate.cv_loss(y, sites, folds=out[None], partitions=FIRST, **options)
    assert loss == pytest.approx(np.mean((rest.predict(sites[out]).mean - y[:, out]) ** 2), 1e-7)


@pytest.mark.parametrize("refit", [False, True])
def test_the_kernel_loss_of_given_blocks_is_that_of_their_count(refit):
    data = kernel.simulate(KEY, times=12, slots=8)
    options = {"bandwidth": 0.3, "structure": "isotropic", "refit": refit}
    blocks, given, dealt = (
        kernel.cv_loss(data.y, data.locations, folds=folds, **options)
        for folds in (3, np.arange(12) // 4, np.arange(12) % 3)
    )
    assert given == pytest.approx(blocks, 1e-9) and dealt != pytest.approx(blocks, 1e-3)
