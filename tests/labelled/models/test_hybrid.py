"""The default model, through labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxkrig


def test_covariates_of_every_kind_a_season_and_a_transform(field):
    rng = np.random.default_rng(0)
    data = field.to_dataset().assign(
        height=("site", rng.uniform(0, 2000, 20)),
        index=("time", rng.normal(size=48)),
        wind=(field.dims, rng.normal(5, 1, (48, 20))),
    )
    season = np.cos(np.pi * data.time.dt.month / 6)
    effects = season - data.height / 1000 + 0.6 * data["index"] + (0.5 + data.lon / 50) * data.wind
    data["heat"] = np.exp(0.1 * field + effects)
    known, new = data.isel(site=slice(16), time=slice(44)), data.isel(site=slice(16, None))
    model = jaxkrig.fit(known, "heat", covariates=["height", "index", "wind"], transform="log")

    def error(result, truth):
        assert (result.lower > 0).all() and (result.lower < result.upper).all()
        return float(np.log(result.estimate / truth.heat).std())

    assert error(model.predict(new), new) < 0.15
    assert error(model.forecast(4, covariates=data), data) < 0.25
    assert error(model.forecast(4, new), new) < 0.3
    # Conditioning on a window that starts in another month must keep the season's phase.
    later = model.condition(data.isel(site=slice(16), time=slice(3, 47)))
    assert error(later.forecast(1, covariates=data), data) < 0.25

    draws = model.sample(new, 50, seed=1)
    assert draws.dims == ("sample", "time", "site") and (draws > 0).all()
    assert np.abs(np.log(draws.mean("sample") / model.predict(new).estimate)).max() < 0.1
    rows = new.isel(time=xr.Variable("site", [9, 2, 9, 30])).drop_vars("heat").to_dataframe()
    paired = model.sample(rows.reset_index(), 50, seed=1, times="time")
    np.testing.assert_allclose(paired, draws.values[:, [9, 2, 9, 30], range(4)])
    assert "withheld RMSE of the log" in repr(model)

    # A grid of these four places and two cells of sea.
    grid = new.isel(site=xr.Variable(("j", "i"), [[0, 1, 0], [2, 3, 0]])).drop_vars("site")
    masked = model.sample(grid.assign(height=grid.height.where(grid.i < 2)), 50, seed=1)
    np.testing.assert_array_equal(masked[..., :2].values.reshape(draws.shape), draws)
    assert masked[..., 2].isnull().all()


def test_outliers_have_the_labels_of_the_data(field):
    data = field.copy()
    data[7, 3], data[:, 5] = data[7, 3] + 80, 25.4 * data[:, 5]
    with pytest.warns(jaxkrig.FitWarning, match="distrusts 1 value and 1 site"):
        model = jaxkrig.fit(data)
    site, value = (row for _, row in model.outliers().iterrows())
    assert (site["site"], site["lon"]) == (data.site[5], data.lon[5]) and pd.isna(site["time"])
    gain = float(site["reason"].removeprefix("in other units: ").split()[0])
    assert gain == pytest.approx(25.4, rel=0.35)
    assert (value["time"], value["site"]) == (data.time[7], data.site[3])
    assert value["value"] == data[7, 3] == model.fill().estimate[7, 3]
    assert "distrusted: 1 of the values and 1 of the sites" in repr(model)
    assert jaxkrig.fit(data, robust=False).outliers().empty


def test_the_crps_of_amounts_is_that_of_their_draws(field):
    rain = np.maximum(field - field.mean("time"), 0) ** 2
    model, new = jaxkrig.fit(rain[:, 4:], bounds={rain.name: (0, None)}), rain[:, :4]
    result, draws = model.predict(new), model.sample(new, 2000).values
    expected = np.mean(np.abs(draws - new.values) - np.abs(draws - draws[::-1]) / 2)
    statistics = result.to_dataarray().values[..., None]
    assert model._crps(statistics, new.values[..., None], "predict").mean() == pytest.approx(
        expected, rel=0.03
    )


def test_a_forecast_has_the_distribution_of_each_horizon(field):
    model = jaxkrig.fit(field)
    own, found = model.estimator.forecast(6), model.forecast(6, quantiles=0.99)["quantiles"]
    fifth, first = (model.estimator.quantile(own, 0.99, task="forecast", horizon=h) for h in (5, 1))
    np.testing.assert_allclose(found.squeeze()[4], fifth[4])
    assert not np.allclose(fifth[4], first[4])


def test_warnings_name_the_line_that_called(field):
    data = field.copy()
    data[7, 3] += 80
    with pytest.warns(jaxkrig.FitWarning) as caught:
        jaxkrig.fit(data).predict(pd.DataFrame({"lon": [170.0], "lat": [-40.0]}))
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert f"1 value at site {data.site.values[3].item()!r}" in str(caught[0].message)


def test_draws_and_means_reach_the_future(field):
    model, places = jaxkrig.fit(field), field.isel(site=slice(4), time=0, drop=True)
    ahead = model.forecast(14, places)
    draws = model.sample(places, 400, times=slice("2004-12", "2005"))
    assert draws.time.values.tolist() == [
        *field.time.values[-1:].tolist(),
        *ahead.time.values[:12].tolist(),
    ]
    assert (abs(draws.mean("sample") - ahead.estimate) < 0.2 * ahead.std_error).all()
    with pytest.raises(ValueError, match="Use `forecast`"):
        model.predict(places, times="2005-01")

    longer = model.condition(field.reindex(time=[*field.time.values, *ahead.time.values[:2]]))
    region = longer.average(xr.ones_like(places, bool)).isel(region=0, time=-1)
    assert float(region.estimate) == pytest.approx(float(ahead.estimate[1].mean()), rel=1e-3)
    drawn = draws[:, 2].mean("site").std()
    assert drawn < region.std_error == pytest.approx(float(ahead.std_error[1].mean()), rel=1e-3)


def test_the_mean_of_rain_over_one_place_is_that_places_own(field):
    rain = np.maximum(field - field.mean("time"), 0) ** 2
    model, new = jaxkrig.fit(rain[:, 4:], bounds=(0, None)), rain[0, :4].drop_vars("time")
    one, own = (
        model.average(new.copy(data=np.arange(4) == 0)).isel(region=0),
        model.predict(new).isel(site=0),
    )
    near = (own.estimate < 3 * own.std_error).values
    assert near.sum() > 10 and (own.lower[near] == 0).any()
    for name in ("estimate", "std_error", "lower", "upper"):
        np.testing.assert_allclose(one[name][near], own[name][near], rtol=1e-6, atol=1e-9)


def test_measurement_errors_come_as_a_number_or_a_column(field, table):
    table["sd"] = np.where(np.arange(len(table)) == 100, 50.0, 0.05)
    table.loc[100, "heat"] += 3
    options = {"value": "heat", "method": "hybrid", "robust": False}
    column, number = (jaxkrig.fit(table, measurement_error=x, **options) for x in ("sd", 0.05))
    row = table.loc[[100]]
    truth = field.sel(time=row.time.item(), site=row.site.item()).item()

    def error(model):
        return abs(
            model.predict(row[["lon", "lat"]], times=row.time.item()).estimate.item() - truth
        )

    assert error(column) < 0.3 < error(number)
    assert error(column.condition(table[::-1])) == pytest.approx(error(column), abs=1e-4)
    with pytest.raises(ValueError, match="'sd'"):
        column.condition(table.drop(columns="sd"))
