"""Grids as GDAL and CF store them: rotated, in other units, with invalid values, or wrapping."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr

import jaxkrig
from jaxkrig.labelled.results import Statistics, label_statistics
from tests.labelled.support import read, targets

pytestmark = pytest.mark.filterwarnings("ignore:Use `@`", "ignore:Transform that is non-rect")

UTM = "EPSG:32632"
NORTH_UP = rasterio.Affine(10, 0, 5e5, 0, -10, 55e5)
ROTATED = NORTH_UP @ rasterio.Affine.rotation(25)
CELLS = np.arange(12.0).reshape(3, 4)


def centres(transform):
    row, column = np.indices(CELLS.shape).reshape(2, -1) + 0.5
    return np.column_stack(transform @ (column, row))


def survey(data, **options):
    return read(data, method="field", **options)


def at(points, names="xy"):
    return pd.DataFrame(points, columns=list(names)).assign(v=np.arange(2, len(points) + 2) ** 0.5)


def as_result(data):
    """The data's values as every statistic, in the labels that `predict` would give."""
    values = np.broadcast_to(np.transpose(data.values), (4, 1, len(data.places), len(data.values)))
    return label_statistics(values, data, data.times, data.places, "field", Statistics(0.9))


@pytest.mark.parametrize("parse", [True, False])
@pytest.mark.parametrize("transform", [NORTH_UP, ROTATED], ids=["north-up", "rotated"])
def test_geotiffs_keep_their_place(transform, parse, tmp_path):
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 4, 3, 1, UTM, transform, "float64"
    ) as file:
        file.write(CELLS, 1)
    with rioxarray.open_rasterio(tmp_path / "a.tif", parse_coordinates=parse) as opened:
        raster, points = opened.load().rename("h"), centres(transform)
    table = survey(at(points), crs=UTM, covariates=raster)
    np.testing.assert_allclose(table.covariates[:, 0], CELLS.ravel())
    np.testing.assert_allclose(targets(raster, table).points, points, rtol=1e-12)
    data = survey(raster)
    np.testing.assert_allclose(data.places.points, points, rtol=1e-12)
    np.testing.assert_allclose(targets(at(points), data).points, points, rtol=1e-12)
    as_result(data).estimate.rio.to_raster(tmp_path / "b.tif")
    jaxkrig.write_geotiff(as_result(data).estimate, tmp_path / "c.tif")
    for name in ("b.tif", "c.tif"):
        with rasterio.open(tmp_path / name) as file:
            assert file.transform.almost_equals(transform) and np.isnan(file.nodata)
            assert (file.read(1) == CELLS).all() and file.crs == UTM


def test_a_transform_in_an_attribute_or_none():
    bare = xr.DataArray(CELLS, dims=("y", "x"), name="h")
    for attrs in ({"transform": tuple(ROTATED)}, {"GeoTransform": ROTATED.to_gdal()}):
        data = survey(bare.assign_attrs(attrs))
        np.testing.assert_allclose(data.places.points, centres(ROTATED), rtol=1e-12)
        assert (targets(at(centres(ROTATED)), data).points == centres(ROTATED)).all()
    assert survey(bare.assign_attrs(transform="log")).places.points[-1].tolist() == [3, 2]
    with pytest.warns(jaxkrig.FitWarning, match="no coordinate values"):
        survey(at([[1, 1], [2, 1]]), covariates=bare)


def test_a_geotiff_is_north_up_with_each_variables_units(tmp_path):
    grid = xr.DataArray(CELLS.T, {"lon": [4, 3, 2, 1], "lat": [50, 51, 52]})
    both = {"heat": grid.assign_attrs(units="K"), "rain": (2 * grid).assign_attrs(units="mm")}
    jaxkrig.write_geotiff(as_result(survey(xr.Dataset(both))).estimate, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.transform == rasterio.Affine(1, 0, 0.5, 0, -1, 52.5)
        assert file.units == ("K", "mm") and file.descriptions[1] == "variable=rain"
        assert (file.read(2) == 2 * CELLS[::-1, ::-1]).all()
    with pytest.raises(ValueError, match="evenly spaced"):
        jaxkrig.write_geotiff(grid.assign_coords(lat=[50, 51, 53]), tmp_path / "b.tif")


@pytest.mark.parametrize(
    ("unit", "metres", "easting"),
    [("km", 1e3, 500), ("km", 1e3, 5e5), ("100 km", 1e5, 5), ("US_survey_feet", 1200 / 3937, None)],
)
def test_the_false_easting_has_the_unit_of_the_axes(unit, metres, easting):
    mapping = {k: x for k, x in pyproj.CRS(UTM).to_cf().items() if "crs" not in k}
    mapping["false_easting"] = easting or 5e5 / metres
    axes = {"x": ("x", [5e5 / metres], {"units": unit}), "y": ("y", [0], {"units": unit})}
    grid = xr.Dataset({"crs": ((), 0, mapping)}, axes)
    found = targets(grid, survey(at([[8, 1], [10, 2]], ["lon", "lat"])))
    np.testing.assert_allclose(found.points, [[9, 0]], atol=1e-8)


def test_values_outside_the_valid_range_are_missing():
    grid = xr.DataArray(CELLS, {"y": [0, 1, 2], "x": [0, 1, 2, 3]}, name="v")
    expected = np.where((CELLS >= 1) & (CELLS <= 9), CELLS, np.nan).ravel()
    packed = (2 * grid).astype("i2").assign_attrs(scale_factor=0.5)
    for form in (
        grid.assign_attrs(valid_range=[1.0, 9.0]),
        grid.assign_attrs(valid_min=1, valid_max=9),
        xr.decode_cf(packed.assign_attrs(valid_range=np.int16([2, 18])).to_dataset()),
        xr.decode_cf(packed.assign_attrs(valid_range=np.float32([1, 9])).to_dataset()),
    ):
        np.testing.assert_array_equal(survey(form).values[0], expected)
    with pytest.warns(jaxkrig.FitWarning, match="100% of 'v' lies outside"):
        assert (survey(grid.assign_attrs(valid_range=[200, 350])).values[0] == CELLS.ravel()).all()


@pytest.mark.parametrize(
    "lon",
    [np.arange(-180, 181, 10), np.arange(360, -1, -10), np.r_[-180:-59:10, 60:180:10]],
    ids=["both ends", "westward", "the Pacific, sorted"],
)
def test_rasters_wrap_round(lon):
    raster = xr.DataArray(np.tile(lon % 360 / 10, (2, 1)), {"lat": [-5, 5], "lon": lon}, name="h")
    raster = raster.where(raster.lon != 360, 0)
    data = survey(at([[176, 0], [-176, 0], [0, 0]], ["lon", "lat"]), covariates=raster)
    np.testing.assert_allclose(data.covariates[:, 0], [17.6, 18.4, 0 if 0 in lon else np.nan])


@pytest.mark.parametrize("rlon", [[350, 360, 370], [350, 0, 10], [-10, 0, 10]])
def test_longitudes_about_a_rotated_pole_wrap_round(rlon):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    axes = {"rlat": [-5, 5], "rlon": rlon, "pole": ((), 0, pole)}
    raster = xr.DataArray([[-10, 0, 10.0]] * 2, axes, ("rlat", "rlon"), "h")
    back = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(pole), 4326, always_xy=True).transform
    places = at(np.column_stack(back([-4, 7], [0, 1])), ["lon", "lat"])
    np.testing.assert_allclose(survey(places, covariates=raster).covariates[:, 0], [-4, 7])
    data = survey(raster)
    west = data.places.points[0, 0]
    assert (data.places.points[:3, 0] - west).tolist() == [0, 10, 20]
    np.testing.assert_allclose(targets(places, data).points[:, 0] - west, [6, 17])
