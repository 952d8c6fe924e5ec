"""The field model on public contests, with nothing set: python -m bench.field_contests [NAME ...]

Intervals hold 95%. The contests with GPBoost, if it is installed, run each side in a new process
with nothing compiled, and time it from the table to the intervals. Jason-3 has no published split:
its track is cut into stretches of 20 minutes, and every fifth is withheld.
"""

import importlib.util
import json
import os
import sys
import time

import numpy as np
import pandas as pd

from .measure import describe_machine, in_new_process, print_table
from .panels import DATA

STRETCH = 20 * 60  # seconds


def table_of(name):
    return pd.read_csv(DATA / "contests" / f"{name}.csv.gz")


def marks(truth, estimate, lower, upper):
    truth, estimate, lower, upper = map(np.asarray, (truth, estimate, lower, upper))
    missed = np.abs(np.clip(truth, lower, upper) - truth)
    errors = np.abs(estimate - truth)
    interval = np.mean(upper - lower + missed * 2 / 0.05)
    return [errors.mean(), np.mean(errors**2) ** 0.5, interval, np.mean(missed == 0)]


def ours(known, wanted, value, **options):
    import jaxkrig

    result = jaxkrig.fit(known, value, **options).predict(wanted.drop(columns=value), 0.95)
    return marks(wanted[value], result.estimate, result.lower, result.upper)


def gpboost(known, wanted, value):
    """A constant mean and 20 neighbours; exponential in space, and a Matérn 3/2 with time."""
    from gpboost import GPModel

    from jaxkrig.core.geometry import embed

    def coordinates(table):
        if "time" not in table:
            return table[["x", "y"]].to_numpy()
        return np.c_[table.time / 86_400, embed(table[["lon", "lat"]].to_numpy(), "great_circle")]

    kind = {"cov_function": "exponential"}
    if "time" in known:
        kind = {"cov_function": "matern_space_time", "cov_fct_shape": 1.5}
    model = GPModel(gp_coords=coordinates(known), gp_approx="vecchia", num_neighbors=20, **kind)
    model.fit(known[value].to_numpy(), np.ones((len(known), 1)))
    new = {"gp_coords_pred": coordinates(wanted), "X_pred": np.ones((len(wanted), 1))}
    found = model.predict(predict_var=True, **new)
    mean, half = found["mu"], 1.959964 * np.sqrt(found["var"])
    return marks(wanted[value], mean, mean - half, mean + half)


def split(table):
    return (table[table.split == part].drop(columns="split") for part in ("train", "test"))


def heaton(name):
    return *split(table_of(f"heaton/{name}").rename(columns={"lon": "x", "lat": "y"})), "temp"


def jason():
    table = table_of("jason3/jason3")
    withheld = table.time // STRETCH % 5 == 2
    return table[~withheld], table[withheld], "windspeed"


def swiss_rain():
    return ours(*split(table_of("sic97/rainfall")), "rainfall", covariates="elevation")


def meuse():
    import jaxkrig

    meuse = table_of("meuse/meuse")
    classes = meuse.ffreq.astype("category")
    table = meuse[["x", "y"]].assign(zinc=np.log(meuse.zinc), river=meuse.dist**0.5, floods=classes)
    model = jaxkrig.fit(table, "zinc", covariates=["river", "floods"])
    each = (model.condition(table.drop(i)).predict(table[i : i + 1], 0.95) for i in table.index)
    return marks(table.zinc, *np.hstack([[x.estimate, x.lower, x.upper] for x in each]))


def jura():
    import jaxkrig

    table = table_of("jura/jura")
    test = (table.split == "test").to_numpy()
    model = jaxkrig.fit(
        table.assign(Cd=table.Cd.mask(test)), ["Cd", "Ni", "Zn"], coords=["Xloc", "Yloc"]
    )
    result = model.fill(0.95).sel(variable="Cd").isel(site=test)
    return marks(table.Cd[test], result.estimate, result.lower, result.upper)


SMALL = {"sic97": swiss_rain, "meuse": meuse, "jura": jura}
LARGE = {
    "heaton": lambda: heaton("satellite"),
    "heaton_simulated": lambda: heaton("simulated"),
    "jason3": jason,
}
SIDES = {"jaxkrig": ours, "GPBoost": gpboost}


def rows(names):
    for name in names:
        if name in SMALL:
            yield name, "jaxkrig", *(f"{x:.3f}" for x in SMALL[name]()), ""
            continue
        for side in list(SIDES)[: 2 if importlib.util.find_spec("gpboost") else 1]:
            *scores, spent = in_new_process("bench.field_contests", "--one", name, side)
            yield name, side, *(f"{x:.3f}" for x in scores), f"{spent:.0f} s"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        os.environ["JAXKRIG_CACHE"] = "off"
        task, start = LARGE[sys.argv[2]](), time.perf_counter()
        print(json.dumps([*SIDES[sys.argv[3]](*task), time.perf_counter() - start]))
    else:
        describe_machine()
        header = ["contest", "method", "MAE", "RMSE", "interval score", "cover", "time"]
        print_table(header, rows(sys.argv[1:] or [*SMALL, *LARGE]))
