"""The GSTFM against plain sums over lags, and against planted truths."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig import Status, spectral
from jaxkrig.core.runtime import _blocks
from tests.reference import spectral as plain
from tests.support import KEY, assert_close, cover, mse, slope, with_gaps


@pytest.mark.parametrize(
    ("sides", "reach", "window", "dtype"),
    [
        ((12, 7, 9), (3, 1, 2), "epanechnikov", "float64"),
        ((15, 8), (2, 3), "bartlett", "float32"),
        ((40,), (5,), "bartlett", "float64"),
        ((6, 4, 5, 3), (2, 0, 2, 1), "epanechnikov", "float64"),
    ],
)
def test_signal_and_eigenvalues(sides, reach, window, dtype, monkeypatch):
    monkeypatch.setattr(_blocks, "BLOCK_ENTRIES", 8000)
    rng = np.random.default_rng(0)
    x = (
        5
        + rng.normal(size=(*sides, 2)).cumsum(0) @ rng.normal(size=(2, 6))
        + rng.normal(size=(*sides, 6))
    )
    model, paper = (
        spectral.fit(x.astype(dtype), rank=2, bandwidth=reach, window=window),
        plain.fit(x, 2, reach, window),
    )
    tolerance = 1e-6 if dtype == "float64" else 1e-3
    assert model.signal.dtype == dtype
    assert_close(model.signal, paper.signal, tolerance)
    assert_close(model.eigenvalues, paper.eigenvalues, tolerance)
    assert model.interior.sum() == np.prod(np.subtract(sides, 2 * np.array(reach)))


def test_ranks_errors_and_new_data():
    def study(x):
        model = spectral.fit(x, complete=True)
        return model, spectral.fit(x, rank_rule="ratio", complete=True).rank

    cases = [spectral.simulate(KEY, (16, 16, 16), 30, rank=rank) for rank in (0, 2)]
    cases.append(spectral.simulate(KEY, (16, 16, 16), 30, rank=3, design="geometric"))
    models, by_ratio = jax.jit(jax.vmap(study))(jnp.stack([case.x for case in cases]))
    assert models.rank.tolist() == by_ratio.tolist() == [0, 2, 3]
    for index in (1, 2):
        (x, truth), model = cases[index], jax.tree.map(lambda a, i=index: a[i], models)
        assert mse(model.signal, truth) < 0.5 * mse(x, truth)
        assert mse(model.transform(x[:12])[4:8], model.signal[4:8]) < 1e-20
    assert models.variance_share[0].max() == 0 and models.variance_share[1].mean() > 0.7


def test_gaps_and_a_land_mask():
    x, truth = map(np.asarray, spectral.simulate(KEY, (16, 16, 16), 30, rank=2))
    unit, gappy = 10.0 ** np.linspace(-6, 6, 30), with_gaps(x, 0.2)
    gappy[:, :5, :6] = np.nan
    model = spectral.fit(unit * gappy, rank=2, bandwidth=(3, 2, 2), standardise=True)
    scale = np.nanstd(gappy, axis=(0, 1, 2))
    assert_close(model.eigenvalues, plain.fit(gappy / scale, 2, (3, 2, 2)).eigenvalues)
    filled, scattered = model.fill(), np.where(np.isnan(gappy), x, np.nan)
    scattered[:, :5, :6] = np.nan
    assert mse(filled.mean / unit, scattered) < 0.35 * x.var()
    assert 0.86 < cover(filled, unit * scattered) < 0.94
    assert np.isfinite(filled.mean).all() and mse(model.signal[:, 5:] / unit, truth[:, 5:]) < 1


def test_the_interior_keeps_clear_of_masked_cells_and_empty_points():
    x = np.random.default_rng(0).normal(size=(10, 12, 5))
    x[:, 8], x[4, 3], x[5, 4, 0] = np.nan, np.nan, np.nan
    expected = np.zeros((10, 12), bool)
    expected[2:8, 2:6], expected[4, 3] = True, False
    np.testing.assert_array_equal(spectral.fit(x, rank=1, bandwidth=2).interior, expected)
    traced = jax.jit(lambda x: spectral.fit(x, rank=1, bandwidth=2).traced_interior)(x)
    np.testing.assert_array_equal(traced, expected)
    indexed = jax.jit(lambda x: x[spectral.fit(x, rank=1, bandwidth=2).interior])(x)
    np.testing.assert_array_equal(indexed, x[2:8, 2:10].reshape(-1, 5))


def test_gradients_in_the_data_and_the_bandwidth():
    x, direction = np.random.default_rng(0).normal(size=(2, 10, 6, 5))
    x, options = with_gaps(x, 0.1), {"rank": 2, "max_lag": 3, "standardise": True}

    @jax.jit
    @jax.value_and_grad
    def score(e):
        model = spectral.fit(x + e * direction, bandwidth=2.4 + e, **options)
        return jnp.sum(jnp.sin(model.signal)) + jnp.sum(model.variance_share)

    assert float(score(0.0)[1]) == pytest.approx(slope(lambda e: score(e)[0], 0.0), rel=1e-5)


def test_a_trace_sets_the_status_and_replicates_map_themselves():
    x = with_gaps(np.random.default_rng(0).normal(size=(30, 5)), 0.1)
    infinite = np.where(np.eye(30, 5), np.inf, x)
    cases = [(x, 2, 4), (x, 2, 9), (x, 2, np.nan), (x, 1.5, 3), (x, 3, 3), (infinite, 2, 3)]
    batch, ranks, widths = (np.array(part, float) for part in zip(*cases, strict=True))

    def fit(x, rank, bandwidth):
        model = spectral.fit(x, rank=rank, max_rank=2, bandwidth=bandwidth, max_lag=3)
        return model, model.fill(), model.condition(x + infinite).status

    models, filled, conditioned = jax.jit(jax.vmap(fit))(batch, ranks, widths)
    assert models.status.tolist() == [0] + 5 * [Status.INVALID_INPUT]
    assert conditioned[0] == Status.INVALID_INPUT
    chex.assert_trees_all_close(*(jax.tree.map(lambda a: a[0], p) for p in (models.fill(), filled)))
    chex.assert_shape(models.condition(batch[:1, :20].repeat(6, 0)).status, (6,))
    with pytest.raises(ValueError, match="use `vmap`"):
        models.transform(x)


@pytest.mark.usefixtures("unchecked_annotations")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.ones((9, 9, 1))}, "jaxkrig.hybrid"),
        ({"bandwidth": (1, 2, 3)}, "each of 2 axes"),
        ({"bandwidth": 9}, "for a side of 9"),
        ({"rank": 4}, "the number of series"),
        ({"x": np.ones((9, 9, 3)) * [1, 1, np.inf]}, "infinite at time 0"),
    ],
)
def test_bad_input_names_its_remedy(change, message):
    with pytest.raises(ValueError, match=message):
        spectral.fit(**{"x": np.ones((9, 9, 3))} | change)


def test_noise_has_no_factors_however_little_of_it_there_is():
    noise = np.random.default_rng(0).normal(size=(20, 12, 20))
    island, constant = np.full_like(noise, np.nan), noise.copy()
    island[:, :2], constant[..., 4:], constant[0, 0] = noise[:, :2], 0.1, np.nan
    for x in (island, constant, with_gaps(noise, 0.85)):
        assert spectral.fit(x).rank == 0
