"""Map and forecast the equatorial ocean from a few hundred buoys: python -m jaxkrig.demo

The data are the Met Office's monthly OSTIA sea surface temperatures, which the package
iris-sample-data ships under the Open Government Licence.
"""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .labelled import fit

_STEPS = 6
_REMEDY = "Run: pip install iris-sample-data matplotlib netCDF4"
_CREDIT = "Contains Met Office OSTIA data, licensed under the Open Government Licence."


def load() -> xr.DataArray:
    """Monthly temperatures in °C on a grid between 5°S and 5°N, with NaN on land."""
    if not all(map(importlib.util.find_spec, ("iris_sample_data", "matplotlib", "netCDF4"))):
        raise ImportError(f"The demo needs the packages of the `demo` extra. {_REMEDY}")
    import iris_sample_data

    with xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
        kelvin = file["surface_temperature"].reset_coords(drop=True).load()
    return (kelvin.fillna(np.nan).astype(float) - 273.15).assign_attrs(units="°C")


def pacific() -> xr.DataArray:
    """Monthly sea surface temperatures of the equatorial Pacific, from 170°W to 120°W.

    They are the truth that the manual's examples try to recover, and need the `demo` extra.

    Returns:
        Temperatures in °C over `date`, `lat` and `lon`.
    """
    sea = load().sel(longitude=slice(190, 240)).rename(longitude="lon", latitude="lat", time="date")
    coords = {"date": sea["date"].values.astype("M8[M]").astype("M8[s]")}
    coords |= {
        "lat": sea["lat"].values.astype(float).round(2),
        "lon": sea["lon"].values.astype(float).round(2) - 360,
    }
    return xr.DataArray(sea.values.round(2), coords, name="temperature", attrs={"units": "°C"})


def write_samples() -> None:
    """Write two samples of `pacific` into the working folder.

    stations.csv has the records of 40 buoys, and survey.csv has one month at 150 places.
    """
    cells = pacific().stack(station=("lat", "lon")).reset_index("station")
    cells = cells[:, np.random.default_rng(0).permutation(cells.sizes["station"])]
    buoys = cells[:, :40].assign_coords(station=[f"B{n:02}" for n in range(40)])
    buoys.to_dataframe().round(2).to_csv("stations.csv")
    cells[-1, :150].to_dataframe()[["lon", "lat", "temperature"]].round(2).to_csv(
        "survey.csv", index=False
    )


def typical_cell(future: xr.Dataset, truth: xr.DataArray) -> dict[str, float]:
    """The cell whose forecasts have the median squared error, of those where `truth` is known."""
    errors = ((future["estimate"] - truth) ** 2).mean("time").to_series().dropna().sort_values()
    return errors.index.to_frame().iloc[len(errors) // 2].to_dict()


def choose_buoys(field: xr.DataArray, count: int) -> xr.DataArray:
    """The series at `count` random sea cells."""
    rows, columns = np.nonzero(field.notnull().all("time").values)
    chosen = np.random.default_rng(0).choice(len(rows), count, replace=False)
    return field.isel(
        latitude=xr.Variable("site", rows[chosen]), longitude=xr.Variable("site", columns[chosen])
    )


def scores(result: xr.Dataset, naive: xr.DataArray, truth: xr.DataArray) -> dict[str, str]:
    """The RMSE of a `result` and of a `naive` guess, and the cover, where `truth` is known."""
    inside = ((result["lower"] <= truth) & (truth <= result["upper"])).where(truth.notnull())
    ours, theirs = (float(((x - truth) ** 2).mean()) ** 0.5 for x in (result["estimate"], naive))
    return {
        "RMSE": f"{ours:.2f} °C",
        "naive RMSE": f"{theirs:.2f} °C",
        "90% cover": f"{float(inside.mean()):.0%}",
    }


def draw(
    field: xr.DataArray,
    buoys: xr.DataArray,
    mapped: xr.Dataset,
    future: xr.Dataset,
    cell: dict[str, Any],
    path: Path,
) -> None:
    """The last fitted month as three maps, above the series of one `cell` without a buoy."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8), layout="constrained")
    axes = figure.subplots(4, height_ratios=[1, 1, 1, 2.1])
    last = mapped.isel(time=-1)
    truth = field.sel(time=last["time"])
    warmth = {"cmap": "RdYlBu_r", "vmin": float(truth.min()), "vmax": float(truth.max())}
    maps = [
        (truth, f"Sea surface temperature in {mapped.indexes['time'][-1]:%B %Y}", warmth),
        (last["estimate"], f"Mapped from {buoys.sizes['site']} buoys (dots)", warmth),
        (last["std_error"], "Standard error", {"cmap": "viridis"}),
    ]
    for ax, (values, title, style) in zip(axes, maps, strict=False):
        mesh = ax.pcolormesh(
            field["longitude"], field["latitude"], values.where(truth.notnull()), **style
        )
        figure.colorbar(mesh, ax=ax, label="°C", pad=0.01, aspect=8)
        ax.set(facecolor="0.85", yticks=[-4, 0, 4], yticklabels=["4°S", "0°", "4°N"])
        ax.xaxis.set_major_formatter("{x:.0f}°E")
        ax.set_title(title, loc="left")
    axes[1].scatter(buoys["longitude"], buoys["latitude"], s=5, c="black")

    axes[1].plot(cell["longitude"], cell["latitude"], "*", ms=14, mfc="white", mec="black")
    ax = axes[3]
    for result, colour, name in ((mapped, "#0072b2", "mapped"), (future, "#d55e00", "forecast")):
        series = result.sel(**cell)
        ax.fill_between(
            series["time"], series["lower"], series["upper"], color=colour, alpha=0.25, lw=0
        )
        ax.plot(
            series["time"], series["estimate"], color=colour, label=f"{name}, with 90% interval"
        )
    ax.plot(field["time"], field.sel(**cell), ".", color="black", label="withheld truth")
    ax.set_title(
        "Of the cells without a buoy, the one with the median forecast error (star)", loc="left"
    )
    ax.set_ylabel("°C")
    ax.legend(frameon=False, ncols=3, loc="upper left")
    ax.margins(y=0.15)
    ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(_CREDIT, x=0.99, ha="right", size="small", color="0.4")
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    """Fit, print the errors at withheld cells, and write the picture."""
    parser = argparse.ArgumentParser(prog="python -m jaxkrig.demo", description=__doc__)
    parser.add_argument("--buoys", type=int, default=300, help="how many cells to keep")
    parser.add_argument("--output", type=Path, default=Path("jaxkrig-demo.png"), help="the picture")
    options = parser.parse_args(arguments)
    try:
        field = load()
    except ImportError as error:
        parser.exit(1, f"{error}\n")

    past = field.isel(time=slice(-_STEPS))
    buoys = choose_buoys(past, options.buoys)
    print(f"Fitting {options.buoys} buoys. The first run also compiles.", flush=True)
    model = fit(buoys)
    print(model, end="\n\n", flush=True)
    mapped, future = model.predict(field), model.forecast(_STEPS, field)

    withheld = field.copy()
    withheld.loc[{name: buoys[name] for name in ("latitude", "longitude")}] = np.nan
    ahead = withheld.isel(time=slice(-_STEPS, None))
    future = future.assign_coords(time=ahead["time"])
    rows = {
        "map": scores(mapped, buoys.mean("site"), withheld.sel(time=past["time"])),
        f"forecast, 1 to {_STEPS} months": scores(
            future, mapped["estimate"].isel(time=-1, drop=True), ahead
        ),
    }
    print(f"At {int(withheld[0].count())} withheld cells:\n{pd.DataFrame(rows).T}")
    print("Naive is the buoys' mean for the map, and the last map for the forecast.")
    draw(field, buoys, mapped, future, typical_cell(future, ahead), options.output)
    print(f"\nWrote {options.output}. {_CREDIT}")


if __name__ == "__main__":
    main()
