"""Resamples against their definition, errors against formulas, and bands against truths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.linalg import orthogonal_procrustes
from scipy.signal import lfilter

import jaxkrig
from jaxkrig import align, bootstrap, functional, plot, spectral
from tests.saved.write import HERE
from tests.support import KEY, assert_close

RNG = np.random.default_rng(0)


def test_blocks_of_time_keep_rows_together_and_resume(tmp_path):
    y = {"row": np.arange(20), "value": np.arange(40.0).reshape(20, 2)}
    options = {"key": KEY, "replicates": 50, "block": 6}
    draws = bootstrap(lambda y: y, y, **options, checkpoint=tmp_path / "file")
    steps = np.diff(draws["row"]) % 20 == 1
    assert np.delete(steps, [5, 11, 17], 1).all() and steps[:, [5, 11, 17]].mean() < 0.2
    np.testing.assert_array_equal(draws["value"][..., 0], 2 * draws["row"])
    again = bootstrap(lambda y: y, y, **options, batch_size=7, checkpoint=tmp_path / "file")
    traced = jax.jit(lambda y: bootstrap(lambda y: y, y, **options))(y)
    assert (again["row"] == draws["row"]).all() and (traced["row"] == draws["row"]).all()
    with pytest.raises(ValueError, match="another study"):
        bootstrap(lambda y: y, y | {"row": y["row"][::-1]}, **options, checkpoint=tmp_path / "file")
    slopes = jax.grad(lambda v: bootstrap(jnp.sum, v, **options).sum())(y["value"])
    np.testing.assert_array_equal(slopes[:, 0], np.bincount(draws["row"].ravel()))


def test_the_error_of_a_mean_allows_for_correlation_in_time_and_space():
    y = lfilter([1], [1, -0.6], RNG.normal(size=(900, 40)), axis=0)
    errors = bootstrap(lambda y: y.mean(0), y, key=KEY).std(0)
    assert errors.mean() == pytest.approx(1 / (0.4 * 900**0.5), rel=0.1)

    sites, index = RNG.random((320, 2)), np.repeat(np.arange(320), 2)
    truth = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.03)
    fields = (RNG.normal(size=(40, 320)) @ np.linalg.cholesky(truth).T)[:, index]
    options = {"key": KEY, "replicates": 50, "sites": sites, "site_index": index}
    halves = jax.vmap(lambda y: bootstrap(lambda y: y, y, **options))(fields)
    kept = ~np.isnan(halves)
    assert (kept.sum(-1) == 320).all() and (kept[..., ::2] == kept[..., 1::2]).all()
    assert np.nanmean(halves, -1).var(1).mean() == pytest.approx(truth.mean(), rel=0.25)


def test_alignment_undoes_signs_and_order_or_a_rotation():
    reference = np.c_[np.linalg.qr(RNG.normal(size=(12, 3)))[0], np.zeros(12)]
    noisy = reference + 0.05 * RNG.normal(size=(12, 4)) * [1, 1, 1, 0]
    shuffled = np.stack([noisy[:, [2, 0, 1, 3]] * [1, -1, -1, 1], -noisy])
    assert_close(jax.jit(align)(shuffled, reference), [noisy, noisy])
    turned = noisy @ orthogonal_procrustes(noisy, reference)[0]
    assert_close(align(shuffled, reference, rotate=True), [turned, turned])


@pytest.mark.usefixtures("unchecked_annotations")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": (np.ones(8), np.ones(9))}, "one number of times"),
        ({"block": 5}, "half of the times"),
        ({"sites": np.ones((8, 2))}, "both `sites` and `site_index`"),
        ({"sites": np.ones((4, 2)), "site_index": np.arange(8)}, "the row of `sites`"),
    ],
)
def test_bad_input_names_its_remedy(change, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(jnp.mean, **{"y": np.ones(8), "key": KEY} | change)


def covered(parts, name, truth, dim):
    """The share of `truth`, with its factors last, that the band holds once their signs agree."""
    estimate, lower, upper = (
        parts[name + end].transpose(..., dim) for end in ("", "_lower", "_upper")
    )
    truth = align(truth, estimate.values)
    return float(((lower <= truth) & (truth <= upper)).mean())


def planted_panel(variables):
    sites, times = RNG.random((40, 2)), 200
    a, b = (np.linalg.qr(RNG.normal(size=(n, 2)))[0] for n in (40, max(variables, 2)))
    factors = lfilter([1], [1, -0.3], RNG.normal(size=(times, 2, 2)), axis=0) * [[12, 0], [0, 4]]
    y = np.einsum("sd,tdr,vr->tsv", a, factors, b if variables > 1 else np.ones((1, 2)))
    y += RNG.normal(size=y.shape)
    coords = {"time": np.arange(times), "x": ("site", sites[:, 0]), "y": ("site", sites[:, 1])}
    return (
        xr.Dataset({f"v{i}": (("time", "site"), y[..., i]) for i in range(variables)}, coords),
        a,
        b,
    )


def test_bands_cover_planted_loadings(tmp_path):
    data, a, _ = planted_panel(1)
    jaxkrig.fit(data, method="latent", rank=2, partitions=4).save(tmp_path / "model")
    model = jaxkrig.load(tmp_path / "model")
    parts = model.components(0.9, replicates=60)
    assert 0.8 <= covered(parts, "loadings", a, "factor") <= 0.97
    bars = plot.band(parts.sel(factor=2), "loadings", ax=Figure().subplots()).collections[0]
    assert_close(np.array(bars.get_segments())[:, 1, 1], parts.loadings_upper[1])
    for lacking in (model.condition(data), jaxkrig.load(HERE / "v3" / "latent.jk")):
        with pytest.raises(ValueError, match="Fit it again"):
            lacking.components(0.9)
    with pytest.raises(ValueError, match="is for bands"):
        model.components(replicates=10)

    data, a, b = planted_panel(12)
    model = jaxkrig.fit(data, method="multivariate", ranks=(2, 2), standardise=False, knots=0)
    parts = model.components(0.9, replicates=60)
    shares = (
        covered(parts, "site_loadings", a, "site_factor"),
        covered(parts, "variable_loadings", b, "variable_factor"),
    )
    assert 0.8 <= np.average(shares, weights=(40, 12)) <= 0.97


def test_bands_of_curves_and_responses_are_those_of_aligned_refits():
    data, t = functional.simulate(KEY, sites=250), np.linspace(0, 1, 200)
    values, index, times, sites = map(np.asarray, data[:4])
    table = xr.Dataset({"v": ("row", values)}).to_dataframe()
    table = table.assign(site=index, time=times, x=sites[index, 0], y=sites[index, 1])
    options = {"knots": (1, 2), "components": 2, "refine": False, "max_distance": 1.5}
    options["time_range"] = (0, 1)
    parts = jaxkrig.fit(table, method="functional", **options).components(
        0.8, times=t, replicates=8
    )

    def curves(values):
        return functional.fit(values, index, times, sites, **options).components(t)

    draws = bootstrap(curves, values, key=KEY, replicates=8, sites=sites, site_index=index)
    error = np.std(align(draws, parts.curves.values), axis=0, ddof=1)
    assert_close(parts.curves_upper - parts.curves, 1.28155 * error, 1e-3)
    assert (
        plot.band(parts, "mean", ax=Figure().subplots()).lines[0].get_ydata()[0] == parts["mean"][0]
    )

    x = np.asarray(spectral.simulate(KEY, (30, 8), 4, rank=1).x)
    coords = {"time": np.arange(30), "x": np.arange(8.0)}
    grid = xr.Dataset({k: (tuple(coords), x[..., i]) for i, k in enumerate("abcd")}, coords)
    model = jaxkrig.fit(grid, method="spectral", rank=1, coords="x", bandwidth=2)
    parts = model.impulse_responses(1, 0.9, replicates=8)

    def responses(x):
        return spectral.fit(
            x, rank=1, bandwidth=2, standardise=True, complete=True
        ).impulse_responses(1)

    draws = align(bootstrap(responses, x, key=KEY, replicates=8), parts.responses.values)
    assert_close(parts.responses_std_error, np.std(draws, axis=0, ddof=1))
    assert (model.components(0.9, replicates=8).common_share_std_error > 0).all()


def test_factor_models_give_normal_intervals():
    for kind in ("latent", "multivariate"):
        model = jaxkrig.load(HERE / "v3" / f"{kind}.jk")
        lower, upper = model.estimator.interval(
            jaxkrig.Prediction(np.ones(1), np.full(1, 4.0)), 0.95
        )
        assert (lower[0], upper[0]) == pytest.approx((1 - 2 * 1.959964, 1 + 2 * 1.959964))
