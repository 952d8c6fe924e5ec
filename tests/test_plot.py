"""The pictures show the numbers of the saved models, with their labels."""

import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform
from scipy.special import ndtri

import jaxkrig
from jaxkrig import kernel, plot
from jaxkrig.core.geometry import embed
from tests.saved.write import HERE, stations


def saved(kind):
    return jaxkrig.load(HERE / "v1" / f"{kind}.jk")


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    if axes.has_data():
        assert axes.get_xlabel() and axes.get_ylabel() and axes.get_title("left")
        axes.figure.draw_without_rendering()


def test_a_map_with_its_stations(ax):
    model = saved("latent")
    result = model.predict(xr.Dataset(coords={"lat": [44.0, 47.0], "lon": [3.0, 5.0, 6.5]}))
    assert plot.map(result, "std_error", time="2001-03", stations=model, ax=ax) is ax
    mesh, dots = ax.collections
    np.testing.assert_allclose(mesh.get_array(), result["std_error"][2])
    np.testing.assert_allclose(dots.get_offsets(), model.sites)
    assert "(K)" in mesh.colorbar.ax.get_ylabel()


def test_diagnostics_of_a_survey():
    model, axes = jaxkrig.load(HERE / "v2" / "rain.jk"), Figure().subplots(2, 3)
    quantiles, pit, _, mapped, variogram, near = plot.diagnostics(model, axes=axes).flat
    table = model.residuals()
    np.testing.assert_allclose(
        quantiles.collections[0].get_offsets()[:, 1], ndtri(sorted(table.pit))
    )
    heights = [bar.get_height() for bar in pit.patches]
    np.testing.assert_allclose(heights, np.histogram(table.pit, 10, (0, 1), density=True)[0])
    np.testing.assert_allclose(mapped.collections[0].get_array(), table.sort_values("lon").z)
    apart, z = pdist(embed(table[["lon", "lat"]].to_numpy(), "great_circle")), table.z.to_numpy()
    last = (apart >= apart.max() * 11 / 24) & (apart < apart.max() / 2)
    halves = pdist(z[:, None], "sqeuclidean")[last] / 2
    np.testing.assert_allclose(variogram.lines[0].get_ydata()[-1], halves.mean())
    nearest = np.argsort(squareform(apart))[:, 1]
    assert near.patches[0].get_height() == pytest.approx(np.corrcoef(z, z[nearest])[0, 1], abs=0.02)
    axes[0, 0].figure.draw_without_rendering()
    with pytest.raises(ValueError, match="cannot leave readings out"):
        plot.diagnostics(saved("latent"), axes=axes)


def test_the_autocorrelation_of_a_panels_residuals():
    model, axes = saved("hybrid"), Figure().subplots(2, 3)
    bars = plot.diagnostics(model, axes=axes)[1, 2].patches
    z = model.residuals().pivot_table("z", "time", "site").pipe(lambda z: z - z.mean())
    assert bars[1].get_height() == pytest.approx(z.stack().corr(z.shift(2).stack()), abs=0.01)


def test_exceedance_and_suggested_sites(ax):
    model, grid = saved("hybrid"), xr.Dataset(coords={"lat": [41.0, 47.0], "lon": [1.0, 5.0, 9.0]})
    result = model.predict(grid, above=[29, 30])
    (mesh,) = plot.exceedance(result, 30, ax=ax).collections
    np.testing.assert_allclose(mesh.get_array(), result["exceedance"][1, -1])
    assert mesh.get_clim() == (0, 1) and mesh.colorbar.ax.get_ylabel() == "chance above 30 K"
    with pytest.raises(ValueError, match="above="):
        plot.exceedance(result, 31)

    table = model.suggest_sites(grid, 2)
    stars = plot.suggestions(table, stations=model, ax=ax).collections[-1]
    np.testing.assert_allclose(stars.get_offsets(), table[["lon", "lat"]])
    assert [text.get_text() for text in ax.texts] == ["1", "2"]


def test_regions_as_polygons_and_as_a_mask(ax):
    model = saved("hybrid")
    boxes = {"west": shapely.box(0, 40, 5, 50), "east": shapely.box(5, 40, 10, 50)}
    result = model.average(boxes, "YS")
    (patches,) = plot.regions(result, dict(reversed(boxes.items())), time="2002", ax=ax).collections
    np.testing.assert_allclose(patches.get_array(), result["estimate"][1, ::-1])
    (line,) = plot.series(result, "east", ax=Figure().subplots()).lines
    np.testing.assert_allclose(line.get_ydata(), result["estimate"][:, 1])

    mask = xr.DataArray([[7, 7, np.nan], [7, 3, 3]], {"lat": [44, 47], "lon": [3, 5, 6]})
    result = model.average(mask)
    three, seven = result["std_error"].values[-1]
    mesh = plot.regions(result, mask, "std_error", ax=ax).collections[-1]
    np.testing.assert_allclose(mesh.get_array().compressed(), [seven] * 3 + [three] * 2)


def test_outliers_on_their_series_and_on_a_map(ax):
    data = stations(40, 26)["a"]
    data[9, 4] = 90
    with pytest.warns(jaxkrig.FitWarning, match="distrusts"):
        panel = jaxkrig.fit(data)
    with pytest.warns(jaxkrig.FitWarning, match="it was kept"):
        survey = jaxkrig.fit(data[9])
    (rings,) = plot.outliers(panel, ax=ax).collections
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), data[:, 4])
    assert rings.get_offsets()[:, 1].tolist() == [90] and "'004'" in ax.get_title("left")
    rings = plot.outliers(survey, ax=Figure().subplots()).collections[-1]
    np.testing.assert_allclose(rings.get_offsets(), [[data.lon[4], data.lat[4]]])


def test_a_series_with_its_gaps_and_forecast(ax):
    model, data = saved("hybrid"), stations()["a"]
    site = data["site"].values[data.isnull().any("time")][0]
    filled, ahead = model.fill(), model.forecast(2)
    estimate, observed, forecast = plot.series(filled, site, forecast=ahead, ax=ax).lines
    np.testing.assert_array_equal(estimate.get_ydata(), filled["estimate"].sel(site=site))
    np.testing.assert_array_equal(observed.get_ydata(), data.sel(site=site).dropna("time"))
    np.testing.assert_array_equal(forecast.get_ydata(), ahead["estimate"].sel(site=site))


def test_honest_errors_lie_on_the_diagonal(ax):
    result = saved("hybrid").forecast(2).isel(time=np.zeros(400, int), drop=True)
    noise = np.random.default_rng(0).normal(size=result["estimate"].shape)
    curve = plot.calibration(result, result["estimate"] + result["std_error"] * noise, ax=ax).lines[
        1
    ]
    np.testing.assert_allclose(*curve.get_data(), atol=0.03)


@pytest.mark.parametrize("kind", ["latent", "multivariate", "functional", "spectral"])
def test_ratios_are_those_of_the_scree_plot(kind, ax):
    values = plot.scree(saved(kind), ax=Figure().subplots()).lines[0].get_ydata()
    assert values[0] == 1 and (np.diff(values) <= 0).all()
    ratios = plot.ratios(saved(kind), ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(ratios, values[:-1] / values[1:])


def test_loadings(ax):
    model = saved("multivariate")
    shown = plot.loadings(model, ax=ax).collections[0].get_array()
    np.testing.assert_allclose(shown, model.estimator.site_loadings[:, 0])


def test_components_and_their_correlations(ax):
    model = saved("functional")
    curve = plot.components(model, ax=ax).lines[0].get_ydata()
    assert np.mean(curve**2) == pytest.approx(1, abs=0.1)
    correlation = plot.correlations(model, ax=Figure().subplots()).lines[0].get_ydata()
    assert correlation[0] == 1 > correlation[-1]


def test_a_covariance_surface_over_times_is_symmetric(ax):
    surface = plot.covariance(saved("unrefined"), ax=ax).collections[0].get_array()
    np.testing.assert_allclose(surface, surface.T, atol=1e-6)


def test_a_covariance_map(ax):
    model = saved("kernel")
    surface = plot.covariance(model, model.sites.min(0), ax=ax).collections[0].get_array()
    corner = model.sites.min(0)[None]
    assert surface[0, 0] == pytest.approx(float(model.estimator.covariance(corner, corner)[0, 0]))


def test_a_covariance_map_without_labels_spans_the_places_fitted(ax):
    with pytest.raises(ValueError, match="knows its longitudes"):
        plot.covariance(saved("kernel").estimator, ax=ax)
    rng = np.random.default_rng(0)
    y, locations = rng.normal(size=(6, 5)), rng.uniform(2, 3, (6, 5, 2))
    y[0, 0] = locations[0, 0] = np.nan
    model = kernel.fit(y, locations, structure="isotropic", bandwidth=0.3, center=False)
    np.testing.assert_allclose(model.locations, locations, 1e-6)
    star = plot.covariance(model, ax=ax).lines[0].get_xydata()[0]
    assert star == pytest.approx([2.5, 2.5], abs=0.1)


def test_dynamic_eigenvalues(ax):
    model = saved("arrays")
    shown = plot.dynamic_eigenvalues(model, ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(shown, model.eigenvalues[model.max_lag[0] :, 0])


def test_a_tuning_curve(ax):
    curve = plot.tuning(np.square, [0.1, 1, 10], chosen=1.0, name="τ", ax=ax).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), [0.01, 1, 100])
    assert ax.get_xscale() == "log"


def test_the_wrong_family_is_named():
    with pytest.raises(ValueError, match="of a functional model"):
        plot.components(saved("latent"), ax=Figure().subplots())
