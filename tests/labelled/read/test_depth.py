"""Surveys down boreholes: their third coordinate, and their folds."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import jaxkrig
from jaxkrig.labelled.models._covariates import gather
from jaxkrig.labelled.read import read_targets
from jaxkrig.labelled.scoring import _cross_validate
from jaxkrig.labelled.scoring._folds import FoldPlan, _place_folds
from tests.labelled.support import read, targets

UTM = 32632


def holes(tilt):
    rng = np.random.default_rng(0)
    collars = np.c_[rng.uniform(0, 300, (8, 2)) + np.array([5e5, 55e5]), np.zeros(8)]
    points = collars[:, None] + np.outer(np.arange(1, 7) * 4, [np.sin(tilt), 0, -np.cos(tilt)])
    table = pd.DataFrame(points.reshape(-1, 3), columns=["x", "y", "z"])
    return table.assign(grade=rng.normal(size=48), hole=np.repeat(list("ABCDEFGH"), 6))


def survey(table, **options):
    return read(table, "grade", method="field", **options)


def as_geometry(table):
    points = gpd.points_from_xy(table.x, table.y, table.z, UTM)
    return gpd.GeoDataFrame(table[["grade"]], geometry=points)


@pytest.mark.parametrize("tilt", [0, 0.7])
def test_depth_is_a_coordinate(tilt):
    table = holes(tilt)
    expected = table[["x", "y", "z"]].to_numpy()
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(table.x, table.y)
    for data in (
        survey(table, crs=UTM),
        survey(table, crs=UTM, coords=["x", "y", "z"]),
        read(as_geometry(table), method="field"),
        survey(table.drop(columns="hole").to_xarray(), crs=UTM),
    ):
        np.testing.assert_array_equal(data.places.points, expected)
        for places in (
            table,
            as_geometry(table).to_crs(4326),
            {"lon": lon, "lat": lat, "z": table.z},
        ):
            np.testing.assert_allclose(targets(places, data).points, expected, rtol=1e-10)
        with pytest.raises(ValueError, match="Add 'z'"):
            targets(table[["x", "y"]], data)
    np.testing.assert_array_equal(targets(as_geometry(table), survey(table)).points, expected)


def test_a_raster_reaches_every_depth():
    table, x = holes(0.7), np.array([4e5, 6e5])
    raster = xr.DataArray([x, x], {"y": [54e5, 56e5], "x": x}, name="east")
    data = survey(table, covariates=raster)
    np.testing.assert_allclose(data.covariates[:, 0], table.x)
    asked = read_targets(table, data.roles, None, 2 * raster)
    np.testing.assert_allclose(gather(asked, data.roles, None, None)[0, :, 0], 2 * table.x)


def test_a_surface_or_a_named_map_stays_flat():
    x, y = np.random.default_rng(0).uniform(0, 300, (2, 48))
    hills = holes(0).assign(x=x, y=y, z=x + 50 * np.sin(y / 99))
    for data in (survey(hills), survey(as_geometry(hills)), survey(holes(0), coords=["x", "y"])):
        assert data.roles.coords == ("x", "y")
    assert read(holes(0), "z", method="field").roles.coords == ("x", "y")


def test_a_depth_that_cannot_be_used_draws_a_warning():
    table, (x, y) = holes(0), np.random.default_rng(0).uniform(0, 3000, (2, 48))
    for data in (
        table.assign(x=x, y=y),
        table.assign(lon=table.pop("x") / 1e5, lat=table.pop("y") / 1e5),
    ):
        with pytest.warns(jaxkrig.FitWarning, match="'z' seems to be a depth"):
            assert len(survey(data).roles.coords) == 2


@pytest.mark.parametrize("scheme", ["sites", "blocks"])
def test_a_hole_stays_in_one_fold(scheme):
    for data in (survey(holes(0)), survey(holes(0.7), site="hole")):
        folds = _place_folds(data, FoldPlan(scheme, 4, 0.9, 1, 0))
        assert [np.unique(fold // 6, return_counts=True)[1].tolist() for fold in folds] == [
            [6, 6]
        ] * 4
    with pytest.warns(jaxkrig.FitWarning, match="only 8 sites"):
        assert len(_place_folds(data, FoldPlan(scheme, 10, 0.9, 1, 0))) == 10


def test_cross_validation_finds_the_column_of_holes(monkeypatch):
    def stop(data, *_):
        raise LookupError(data.roles.site)

    monkeypatch.setattr(_cross_validate, "cases", stop)
    with pytest.raises(LookupError, match="hole"):
        jaxkrig.cross_validate(holes(0.7), value="grade", measurement_error=0.1)
