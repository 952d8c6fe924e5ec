"""Which covariates are classes, which are amounts, and which are constant."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxkrig
from jaxkrig.labelled.models._covariates import gather
from jaxkrig.labelled.read import read_targets, with_seen_classes
from tests.labelled.support import read

RNG = np.random.default_rng(0)
SURVEY = pd.DataFrame(RNG.uniform(1, 9, (30, 3)), columns=["x", "y", "v"])
AXIS = np.arange(0.5, 10)
GRID = xr.DataArray(np.zeros((10, 10)), {"y": AXIS, "x": AXIS}, name="c")
FLAGS = {"flag_values": [10, 20], "flag_meanings": "open_water Forest"}
COVER = (GRID + xr.where(GRID.x < 5, 10, 20)).rename("c").assign_attrs(FLAGS)


def survey(column, table=SURVEY):
    if isinstance(column, xr.DataArray):
        return read(table, "v", method="field", covariates=column)
    return read(table.assign(c=np.resize(column, 30)), "v", method="field", covariates="c")


def design(data, covariates=None, **columns):
    places = pd.DataFrame({"x": [2.0, 8.0], "y": 5.0, **columns})
    targets = read_targets(places, data.roles, None, covariates)
    return gather(targets, data.roles, None, None)[0].tolist()


@pytest.mark.parametrize(
    "column",
    [
        [0.3, 0.1 + 0.2],
        [0.1, float(np.float32(0.1))],
        GRID + 101.3,
        (GRID + 7 + 5e-7 * RNG.integers(2, size=(10, 10))).astype("f4"),
    ],
    ids=["sums", "two precisions", "interpolated", "float32 raster"],
)
def test_rounding_is_no_variation(column):
    assert np.ptp(survey(column).covariates) == 0


@pytest.mark.parametrize("column", [[1.7e9, 1.7e9 + 60], 5e6 + np.arange(30) / 99, [1e-20, 2e-20]])
def test_small_real_variation_is_kept(column):
    assert (survey(column).covariates[:, 0] == np.resize(column, 30)).all()


def test_a_height_that_wavers_by_rounding_is_fixed_in_time(table):
    height = table.lat.where(table.index < 400, table.lat.astype("f4"))
    assert read(table.assign(h=height), "heat", covariates="h").shared_axes == ((0,),)


@pytest.mark.parametrize(
    ("column", "classes"),
    [
        (["<1 km", ">1 km"], ("<1 km", ">1 km")),
        (["0", "1", "2", "3+"], ("0", "1", "2", "3+")),
        (["2nd growth", "old"], ("2nd growth", "old")),
        (["A+", "A-", "A"], ("A", "A+", "A-")),
        (["Silt loam", "silt_loam", "SILT-LOAM ", "Löss", "loss"], ("Löss", "SILT-LOAM")),
        (SURVEY.x.astype(str), None),
        ((1000 * SURVEY.x).astype(int).astype(str), None),
        (["0.5", "1.5"], None),
        (["0", "1"], None),
        (np.array([1, 2, 3], object), None),
    ],
)
def test_text_is_classes_or_amounts(column, classes):
    data = survey(column)
    assert dict(data.roles.classes).get("c") == classes
    if classes is None:
        np.testing.assert_allclose(data.covariates[:, 0], np.resize(column, 30).astype(float))


def test_digits_as_text(table):
    with pytest.warns(jaxkrig.FitWarning, match="taken for classes"):
        data = survey(["01", "02", "11"])
    assert design(data, c=[11, 1]) == [[0, 0, 1], [1, 0, 0]]
    assert not survey(["1", "2", "3"], SURVEY.astype(str)).roles.classes
    heights = table.assign(h=np.tile(np.arange(20) * 7, 48).astype(str))
    assert not read(heights, "heat", covariates="h").roles.classes
    with pytest.raises(ValueError, match="limit or a trace"):
        survey(["<0.5"] * 24 + ["0.7", "1.2", "0.9", "3.1", "2.2", "0.6"])


def test_short_codes_keep_their_case():
    with pytest.warns(jaxkrig.FitWarning, match="kept apart"):
        assert survey(["AA", "Aa"]).roles.classes == (("c", ("AA", "Aa")),)


def test_an_unknown_class_has_the_mean_effect():
    gapped = SURVEY.assign(v=SURVEY.v.mask(SURVEY.index % 3 == 0))
    data = survey(["peat", "clay", "sand"], gapped)
    assert data.covariates[:3, 0].tolist() == [-1, 0, 1]
    with pytest.warns(jaxkrig.FitWarning, match="'peat'.*mean effect"):
        assert design(data, c=["peat", " SAND"]) == [[0.5, 0.5], [0, 1]]
    fold = with_seen_classes(survey(["a", "b", "c"]), np.arange(30) % 3 != 1)
    assert fold.covariates[:3, 0].tolist() == [0, -1, 1] and fold.roles.classes[0][1] == ("a", "c")


def test_flags_are_matched_by_meaning_or_by_number():
    west_is_water = [[0, 1], [1, 0]]
    assert design(survey(["forest", "open water"]), COVER) == west_is_water
    data = survey(COVER)
    for names in (["Open water", "forest"], [10, 20]):
        assert design(data, c=names) == west_is_water
    recoded = (30 - COVER).assign_attrs(FLAGS, flag_meanings="forest open_water")
    assert design(data, recoded) == west_is_water
    numbered = survey(COVER.drop_attrs().assign_attrs(flag_values=[10, 20]))
    assert design(numbered, COVER) == [[1, 0], [0, 1]]


def test_flags_of_an_amount():
    ice = (GRID + 10 * GRID.x).where(GRID.y < 9, 251).rename("c")
    data = survey(ice.assign_attrs(flag_values=[251, 252], flag_meanings="land coast"))
    np.testing.assert_allclose(data.covariates[:, 0], 10 * SURVEY.x)
    share = (GRID + (GRID.x - 2.5).clip(0, 4) / 4).rename("c")
    found, plain = survey(share.assign_attrs(flag_values=[0, 1])), survey(share)
    np.testing.assert_array_equal(found.covariates, plain.covariates)


def test_a_missing_value_code_is_no_class_and_hides_none(field):
    kind = xr.DataArray(np.resize([10, 20, 0], 20), dims="site", attrs=FLAGS)
    panel = read(field.assign_coords(c=kind), covariates="c", missing_values=0)
    np.testing.assert_array_equal(panel.covariates[0, :3, 0], [1, 0, np.nan])
    data = read(
        SURVEY.assign(c=["a", "b"] * 15), "v", method="field", covariates="c", missing_values=0
    )
    assert design(data, c=["a", "b"]) == [[1, 0], [0, 1]]
