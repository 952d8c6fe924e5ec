"""How long small jobs take in a new process: python -m bench.waiting [--tricks] [JOB ...]

Each job runs three times with one cache that starts empty: first, again, and on a few more times,
sites and places. The floor is a process that imports JAX, pandas and xarray and compiles one sum.
The panel has 100 months at 41 stations, and the map 300 places. The survey has 155 points, and its
map 3,000 cells.

With --tricks, each thing that shortens the wait is switched off in turn, in the run that it serves.
The jobs are then hybrid and field, unless others are named.
"""

import os
import statistics
import subprocess
import sys
import tempfile

from .measure import describe_machine, print_table, seconds

FLOOR = "import jax, pandas, xarray; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
SIZES = [(100, 41, 300), (100, 41, 300), (106, 43, 320)]
SETUP = """
import numpy as np, pandas as pd, xarray as xr, jaxkrig
times, sites, count = {size}
rng = np.random.default_rng(times)
lon, lat = rng.uniform([0, 40], [8, 46], (sites + count, 2)).T
waves = np.sin(np.outer(rng.normal(size=6), lon) / 2 + np.outer(rng.normal(size=6), lat) / 2)
y = rng.normal(size=(3, times, 6)) @ waves[:, :sites] + 0.1 * rng.normal(size=(3, times, sites))
y[rng.random(y.shape) < 0.05] = np.nan
coords = dict(lon=("site", lon[:sites]), lat=("site", lat[:sites]))
coords["time"] = pd.date_range("2010", periods=times, freq="MS")
three = xr.Dataset({{name: (("time", "site"), v) for name, v in zip("abc", y)}}, coords)
cells = y[..., : sites // 6 * 6].reshape(3, times, -1, 6)
axes = dict(time=coords["time"], y=np.arange(sites // 6), x=np.arange(6))
grid = xr.Dataset({{name: (tuple(axes), v) for name, v in zip("abc", cells)}}, axes)
data, places = three["a"], pd.DataFrame(dict(lon=lon[sites:], lat=lat[sites:]))
"""
SURVEY = """
import numpy as np, pandas as pd, xarray as xr, jaxkrig
times, sites, count = {size}
rng = np.random.default_rng(times)
x, y = rng.uniform(0, 10, (2, sites + 114))
table = pd.DataFrame(dict(x=x, y=y, zinc=np.sin(x) * np.cos(y / 2) + 0.2 * rng.normal(size=len(x))))
grid = xr.Dataset(coords=dict(y=np.linspace(0, 10, 50 + (times > 100)), x=np.linspace(0, 10, 60)))
"""
SAVE = 'jaxkrig.fit(data).save(f"{times}.jk")'
JOBS = {
    "hybrid": "jaxkrig.fit(data).predict(places)",
    "load": 'jaxkrig.load(f"{times}.jk").predict(places)',
    "condition": 'jaxkrig.load(f"{times}.jk").condition(data[5:]).forecast(3)',
    "cross_validate": "jaxkrig.cross_validate(data)",
    "field": "jaxkrig.fit(table).predict(grid)",
    "latent": 'jaxkrig.fit(data, method="latent").predict(places)',
    "multivariate": 'jaxkrig.fit(three, method="multivariate").predict(places)',
    "functional": 'jaxkrig.fit(data, method="functional").predict(places)',
    "kernel": 'jaxkrig.fit(data, method="kernel").predict(places)',
    "spectral": 'jaxkrig.fit(grid, method="spectral").components()',
}
RUNS = ["first", "again", "other data"]
# For each trick: the run that it shortens, the function that does it, and what that gives when off.
TRICKS = {
    "programs kept on disk": ("again", "fast._cache", "name_for", "None"),
    "padding": ("other data", "runtime", "round_up", "args[0]"),
    "XLA's low effort": ("first", "fast._programs", "compiler_options", "None"),
    "compiling side by side": ("first", "fast", "rehearse", "None"),
    "NumPy for sorting and counting": ("first", "fast", "are_on_host", "False"),
}
SWITCH_OFF = """
from jaxkrig.core import runtime
from jaxkrig.core.runtime import fast
{0}.{1}.__code__ = (lambda *args, **named: {2}).__code__  # in every module that has imported it
"""


def run(code, folder, cache):
    environment = os.environ | {"JAXKRIG_CACHE": os.path.join(folder, cache)}
    command = [sys.executable, "-W", "ignore", "-c", code]
    return seconds(lambda: subprocess.run(command, cwd=folder, env=environment, check=True))


def scripts(name, folder):
    """The job's script for each of `RUNS`. Models that it loads are saved in `folder` first."""
    if "jaxkrig.load" in JOBS[name] and not any(f.endswith(".jk") for f in os.listdir(folder)):
        for size in set(SIZES):
            run(SETUP.format(size=size) + SAVE, folder, "saving")
    setup = SURVEY if name == "field" else SETUP
    return dict(zip(RUNS, (setup.format(size=size) + JOBS[name] for size in SIZES), strict=True))


def waits(names, folder):
    for name in names:
        floors, times = [], []
        for script in scripts(name, folder).values():
            floors.append(run(FLOOR, folder, name))
            times.append(run(script, folder, name))
        yield name, *(f"{spent:.1f} s" for spent in (statistics.median(floors), *times))


def gains(names, folder):
    for name in names:
        job = scripts(name, folder)
        usual = {which: run(script, folder, name) for which, script in job.items()}
        for trick, (which, *function) in TRICKS.items():
            cache = f"{name} without {trick}" if which == "first" else name
            without = run(SWITCH_OFF.format(*function) + job[which], folder, cache)
            yield name, trick, which, f"{usual[which]:.1f} s", f"{without:.1f} s"


if __name__ == "__main__":
    describe_machine()
    chosen = [name for name in sys.argv[1:] if name != "--tricks"]
    with tempfile.TemporaryDirectory() as folder:
        if "--tricks" in sys.argv:
            header = ["job", "trick", "run", "with it", "without"]
            print_table(header, gains(chosen or ["hybrid", "field"], folder))
        else:
            print_table(["job", "floor", *RUNS], waits(chosen or JOBS, folder))
