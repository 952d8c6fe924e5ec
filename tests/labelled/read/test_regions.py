"""Regions as weighted points, against areas and centroids that geometry gives exactly."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import jaxkrig
from jaxkrig.labelled.read import Roles, read_regions

PLANE = Roles(coords=("x", "y"), metric="euclidean")
EARTH = Roles(coords=("lon", "lat"), metric="great_circle")
GLOBAL = np.array([[-175.0, 0], [0, 0], [100, 50]])
AXIS = np.arange(0.5, 10)
GRID = xr.DataArray(np.zeros((10, 10)), {"y": AXIS, "x": AXIS})


def points(region, roles=PLANE, sites=GLOBAL, crs=None, weights=None):
    found = read_regions(region, roles, sites, crs, weights)
    rows, masses = found.members[0]
    return found.places.points[rows], masses


def km2(west, south, east, north):
    return 6371**2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north])))[0]


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(0, 0, 800, 800) - shapely.box(1, 1, 799, 797),
        shapely.LineString([(0, 0), (900, 700), (950, 0)]).buffer(1e-3),
        shapely.union_all(
            [shapely.box(0, 0, 9, 9), *shapely.buffer(shapely.points(range(20, 320), 50), 0.02)]
        ),
    ],
    ids=["frame", "river", "islands"],
)
def test_thin_and_scattered_shapes(shape):
    at, masses = points(shape)
    assert masses.sum() == pytest.approx(shape.area) and masses.max() < 0.05 * masses.sum()
    assert shapely.intersects_xy(shape, *at.T).all()
    width = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    assert np.abs(masses @ at / masses.sum() - shape.centroid.coords[0]).max() < 0.01 * width


def test_overlapping_parts_are_their_union():
    both = shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)])
    loop = shapely.Polygon([(0, 0), (3, 0), (3, 2), (1, 2), (1, 1), (2, 1), (2, 3), (0, 3)])
    bow = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    assert [points(x)[1].sum() for x in (both, loop, bow)] == pytest.approx([7, 8, 2])


@pytest.mark.parametrize("west", [-180, 0])
def test_across_the_seam(west):
    ring = shapely.box(west - 6, 0, west + 4, 9) - shapely.box(west - 1, 2, west + 2, 4)
    ring = shapely.segmentize(ring, 0.7)
    wrapped = shapely.transform(ring, lambda p: np.c_[(p[:, 0] - west) % 360 + west, p[:, 1]])
    at, masses = points(wrapped, EARTH)
    assert masses.sum() == pytest.approx(km2(0, 0, 10, 9) - km2(0, 2, 3, 4), rel=1e-3)
    assert ((at[:, 0] - west + 6) % 360 < 10).all()


def test_round_a_pole_and_round_the_world():
    for lon in (np.arange(-175, 180, 10), np.arange(360, -1, -10)):
        at, masses = points(shapely.Polygon(np.c_[lon, 0 * lon - 70]), EARTH)
        assert (
            masses.sum() == pytest.approx(km2(0, 70, 360, 90), rel=0.01) and (at[:, 1] < -70).all()
        )
    band = points(shapely.box(-180, 10, 180, 20), EARTH)[1]
    assert band.sum() == pytest.approx(km2(0, 10, 360, 20), rel=0.01)


def test_a_box_that_could_go_either_way():
    box, long, short = shapely.box(170, 0, -170, 5), km2(0, 0, 340, 5), km2(0, 0, 20, 5)
    assert points(box, EARTH, GLOBAL[:1])[1].sum() == pytest.approx(short, rel=0.01)
    assert points(box, EARTH, GLOBAL[1:])[1].sum() == pytest.approx(long, rel=0.01)
    with pytest.warns(jaxkrig.FitWarning, match="short way"):
        assert points(box, EARTH)[1].sum() == pytest.approx(short, rel=0.01)


@pytest.mark.parametrize(
    ("ids", "labels"),
    [([None, None], [0, 1]), (["a", "a"], [0, 1]), ([1, None], [0, 1]), (["b", "a"], ["b", "a"])],
)
def test_geojson_keeps_every_feature(ids, labels):
    shape = shapely.box(0, 0, 1, 1).__geo_interface__
    features = [{"type": "Feature", "id": x, "geometry": shape} for x in ids]
    found = read_regions({"type": "FeatureCollection", "features": features}, PLANE, GLOBAL, None)
    assert found.labels.tolist() == labels


def test_geojson_is_in_degrees_unless_it_cannot_be():
    def centre(bounds, sites, **members):
        at, masses = points(shapely.box(*bounds).__geo_interface__ | members, utm, np.array(sites))
        return masses @ at / masses.sum()

    utm, near = PLANE._replace(crs=pyproj.CRS(32631).to_wkt()), [[4e5, -1e5], [6e5, 1e5]]
    np.testing.assert_allclose(centre((2.9, -0.1, 3.1, 0.1), near), [5e5, 0], atol=1)
    np.testing.assert_allclose(centre((4e5, 0, 5e5, 10), near), [4.5e5, 5], rtol=1e-3)
    np.testing.assert_allclose(centre((20, 20, 40, 40), [[0.0, 0], [50, 50]]), [30, 30], rtol=1e-3)
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}
    np.testing.assert_allclose(centre((2, 0, 4, 2), near, crs=named), [3, 1], rtol=1e-3)


@pytest.mark.parametrize("attrs", [{"_FillValue": 255}, {"nodata": 255}, {"valid_max": 9}])
def test_nodata_is_outside_every_region(attrs):
    for inside, labels in ((2.5, ["region"]), (7, [7])):
        mask = (GRID + inside).where(GRID.x < 3, 255).assign_attrs(attrs).expand_dims(band=[1])
        for form in (mask, mask.to_dataset(name="region_a")):
            found = read_regions(form, PLANE, GLOBAL, None)
            assert [len(rows) for rows, _ in found.members] == [30]
        assert read_regions(mask, PLANE, GLOBAL, None).labels.tolist() == labels


def test_weights_are_shared_out_by_the_part_of_each_cell():
    people = (GRID + 1).where((GRID.x != 2.5) | (GRID.y != 7.5), 1000).isel(y=slice(None, None, -1))
    at, masses = points(shapely.box(2.25, 1, 6, 9), weights=people)
    town = (at // 1 == [2, 7]).all(axis=1)
    assert masses.sum() == pytest.approx(3.75 * 8 + 0.75 * 999)
    assert masses[town].sum() == pytest.approx(750, rel=0.02) and town.sum() > 50
    globe = xr.DataArray(np.ones((18, 36)), {"lat": range(-85, 90, 10), "lon": range(5, 360, 10)})
    assert points(shapely.box(-25, 0, 10, 20), EARTH, weights=globe)[1].sum() == pytest.approx(7)
    with pytest.warns(jaxkrig.FitWarning, match="does not reach 50%"):
        points(shapely.box(8, 0, 12, 1), weights=people)
    for region, weights, message in (
        (shapely.box(0, 0, 1, 1), -people, "negative"),
        (shapely.box(0, 0, 1, 1), 0 * people, "0 in every region"),
        (shapely.box(0, 0, 1, 1), pd.Series([1]), "DataArray"),
        (GRID == 0, people[::2], "own cells"),
    ):
        with pytest.raises(ValueError, match=message):
            read_regions(region, PLANE, GLOBAL, None, weights)
