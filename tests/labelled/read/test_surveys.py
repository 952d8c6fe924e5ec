"""Which data are a survey, and how they are read."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxkrig
from jaxkrig.labelled.models import choose


def chosen(data, **given):
    cls, own = choose(data, None, {}, **given)
    return cls.method, own


def moving(table):
    return table.assign(lon=table.lon + np.linspace(0, 9, len(table)))


def campaigns(table):
    days = np.random.default_rng(0).integers(20, 300, 48).cumsum()
    return table.assign(time=pd.Timestamp("2001") + pd.to_timedelta(np.repeat(days, 20), "D"))


@pytest.mark.parametrize(
    ("change", "method", "times"),
    [
        (lambda t: t, "hybrid", 48),
        (lambda t: t[:160], "hybrid", 8),
        (lambda t: t[:140], "field", 7),
        (lambda t: t[:20], "field", 1),
        (lambda t: t[:20].drop(columns="time"), "field", 1),
        (lambda t: pd.concat([t[:40], t[:1].assign(heat=0.0)]), "field", 2),
        (moving, "field", 48),
        (lambda t: moving(t).drop(columns="site"), "field", 48),
        (campaigns, "field", 48),
    ],
)
def test_what_is_no_panel_is_a_survey(table, change, method, times):
    found, data = chosen(change(table))
    assert (found, len(data.times), data.roles.time is None) == (method, times, times == 1)
    if method == "field":
        np.testing.assert_array_equal(data.values[0], change(table).heat)
        np.testing.assert_array_equal(data.places.points, change(table)[["lon", "lat"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(time=t.time.mask(t.index == 3, "2001-01-02")), "not equally spaced"),
        (lambda t: t.assign(time=t.time.mask(t.index == 3, "2201-01-01")), "mistyped"),
        (lambda t: t.assign(lon=t.lon + (t.index == 900)), "change"),
        (lambda t: pd.concat([t, t[:1].assign(heat=0.0)]), 'duplicates="mean"'),
        (lambda t: t[:20].drop(columns="time").assign(wind=t.heat**2), "could be the value"),
    ],
)
def test_a_faulty_panel_is_not_taken_for_a_survey(table, change, message):
    with pytest.raises(ValueError, match=message):
        chosen(change(table))


def test_a_time_under_an_unknown_name_draws_a_warning(table):
    table = table.assign(visit=pd.factorize(table.pop("time"))[0])
    with pytest.warns(jaxkrig.FitWarning, match="'visit'.*taken for repeats"):
        chosen(table, value="heat")
    assert chosen(table, value="heat", time=False)[0] == "field"


def test_a_raster_and_a_few_times_of_stations(field):
    raster = xr.DataArray(np.arange(12.0).reshape(3, 4), {"y": [5, 6, 7], "x": range(4)}, name="z")
    data = chosen(raster)[1]
    assert data.places.frame.dims == ("y", "x") and data.roles.time is None
    np.testing.assert_array_equal(data.values[0], data.places.points @ [1, 4] - 20)
    data = chosen(field[4::-1].T)[1]
    np.testing.assert_array_equal(data.values[0], field.values[data.time, data.place])


def test_elements_of_one_sample_share_a_reading():
    wide = pd.DataFrame({"x": [0, 1, 1.0], "y": [2, 3, 3.0], "a": [1, 2, 3.5], "b": [7, 5, 6.5]})
    data = chosen(wide.melt(["x", "y"], var_name="element"), value=["a", "b"])[1]
    np.testing.assert_array_equal(np.transpose(data.values), wide[["a", "b"]])


def test_classes_are_text_or_categories_and_may_not_be_blank(table):
    table = table[:20].assign(soil=["clay", "sand"] * 10, zone=pd.Categorical([3, 1, 1, 2] * 5))
    data = chosen(table, value="heat", covariates=["soil", "zone"])[1]
    assert dict(data.roles.classes) == {"soil": ("clay", "sand"), "zone": ("1", "2", "3")}
    assert data.covariates[:4].tolist() == [[0, 2], [1, 0], [0, 0], [1, 1]]
    with pytest.raises(ValueError, match="'soil' has no value for site"):
        jaxkrig.fit(
            table.assign(soil=table.soil.mask(table.index == 2)), covariates="soil", value="heat"
        )


PLOTS = pd.DataFrame(np.random.default_rng(0).uniform(0, 1000, (40, 3)), columns=["x", "y", "v"])


@pytest.mark.parametrize(
    ("copy", "count"),
    [
        (PLOTS.round({"x": 0, "y": 0}), 40),
        (PLOTS.round(1), 40),
        (PLOTS.astype("f4"), 40),
        (PLOTS.assign(v=PLOTS.v + 50 * (PLOTS.index == 0)), 39),
        (pd.concat([PLOTS[:10], PLOTS[10:].assign(v=PLOTS.v[10:] + 90)]), 10),
    ],
    ids=["positions rounded", "all rounded", "float32", "one corrected", "among replicates"],
)
def test_near_copies_are_left_out(copy, count):
    with pytest.warns(jaxkrig.FitWarning, match=f"{count} rows repeat"):
        data = chosen(pd.concat([PLOTS, copy]))[1]
    assert data.copies.sum() == count and not (data.copies[:40] & data.copies[40:]).any()


@pytest.mark.filterwarnings("error")
def test_replicates_are_kept_though_some_tie():
    noise = np.random.default_rng(1).normal(size=80)
    twice = pd.concat([PLOTS, PLOTS], ignore_index=True)
    coarse, dry = (twice.v / 30 + 0.4 * noise).round(), (twice.v - 700 + 30 * noise).clip(0)
    for values in (twice.v + 1e-3 * noise, coarse, dry):
        assert not chosen(twice.assign(v=values), value="v")[1].copies.any()
    assert chosen(twice)[1].copies.tolist() == [False] * 40 + [True] * 40


@pytest.mark.parametrize("year", [1998, 2007])
def test_a_mistyped_year_draws_a_warning(table, year):
    with pytest.warns(jaxkrig.FitWarning, match=f"{year}-01-01.*mistyped"):
        chosen(table.assign(time=table.time.mask(table.index == 3, f"{year}-01-01")))


@pytest.mark.filterwarnings("error")
def test_real_gaps_draw_none(table):
    for kept in (table.time.dt.year != 2002, table.time.dt.month.isin([6, 7, 8])):
        assert chosen(table[kept])[0] == "hybrid"
