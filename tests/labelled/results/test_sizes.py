"""Huge requests get an answer or a refusal, in a process whose memory is capped."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxkrig

CAP = 8 * 2**30  # of addresses, of which XLA's threads take some without using them


def huge_requests():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, 40))
    values = rng.normal(size=(60, 1)) * np.sin(x / 20) + 0.3 * rng.normal(size=(60, 40))
    coords = {"time": np.arange(60), "x": ("site", x), "y": ("site", y)}
    model = jaxkrig.fit(xr.DataArray(values, coords, ["time", "site"], name="v"))
    grid = xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0, 100, 32_000)))

    with pytest.raises(ValueError, match=r"1,024,000,000 places.*are 8.6 GB.*`chunks=`"):
        model.predict(grid)
    with pytest.raises(ValueError, match="GB of memory"):
        model.sample({"x": x, "y": y}, 10**6)
    lazy = model.predict(grid, times=[5], chunks={"y": 16, "x": 4000}, max_distance=500)
    corner = {"y": slice(-3, None), "x": slice(4)}
    assert lazy.estimate.shape == (1, 32_000, 32_000)
    xr.testing.assert_allclose(lazy.isel(corner), model.predict(grid.isel(corner), times=[5]))
    errors = model.forecast(10**5).std_error.values
    assert np.isfinite(errors).all()
    assert 0.8 < np.median(errors[-1] / values.std(axis=0)) < 1.25


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux holds a process to this cap.")
def test_under_a_cap_on_memory():
    code = f"from {__name__} import huge_requests; huge_requests()"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[3], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
