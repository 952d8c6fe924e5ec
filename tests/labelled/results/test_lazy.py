"""Results that are too large to hold at once."""

import numpy as np
import pytest
import xarray as xr

import jaxkrig


def test_a_lazy_map_is_written_chunk_by_chunk(field, tmp_path):
    model = jaxkrig.fit(field, method="latent", rank=3, partitions=4)
    grid = xr.DataArray(np.zeros((5, 4)), {"lat": np.linspace(42, 53, 5), "lon": np.arange(4.0)})
    lazy = model.predict(grid.chunk(lat=2, lon=3))
    assert lazy.estimate.chunks == ((48,), (2, 2, 1), (3, 1))
    lazy.to_zarr(tmp_path / "map", consolidated=False)
    model.predict(grid, chunks={"lat": 2, "lon": 3}).to_netcdf(tmp_path / "map.nc")
    for written in (
        xr.open_zarr(tmp_path / "map", consolidated=False),
        xr.load_dataset(tmp_path / "map.nc"),
    ):
        xr.testing.assert_allclose(written, model.predict(grid))


def test_what_cannot_fit_in_memory_is_refused(field, monkeypatch):
    model = jaxkrig.fit(field, method="latent", rank=3, partitions=4)
    monkeypatch.setenv("JAXKRIG_MEMORY_GB", "0.11")
    with pytest.raises(ValueError, match=r"1,000,000 places would need about 1.8 GB.*`chunks=`"):
        model.predict(
            xr.Dataset(coords={"lat": np.linspace(42, 53, 1000), "lon": np.linspace(-9, 9, 1000)})
        )
    huge = xr.DataArray(
        np.broadcast_to(1.0, (10**5, 100, 100)),
        {"time": range(10**5), "x": range(100), "y": range(100)},
    )
    with pytest.raises(ValueError, match="Reading 100,000 times at 10,000 places"):
        jaxkrig.fit(huge)
    with pytest.raises(ValueError, match="large=True"):
        jaxkrig.fit(huge[:10, :30, :40])


def test_a_lazy_grid_keeps_its_other_labels_its_reference_system_and_its_far_cells(field):
    model = jaxkrig.fit(field, method="latent", rank=3, partitions=4)
    axes = {"x": np.linspace(3e5, 9e5, 19), "y": np.linspace(5.6e6, 4.8e6, 18)}
    grid = xr.Dataset(coords=axes | {"row": ("y", np.arange(18))})
    options = {"crs": "EPSG:32631", "max_distance": 100, "times": "2002-01"}
    lazy, whole = model.predict(grid, chunks=7, **options), model.predict(grid, **options)
    assert 0 < whole.estimate.isnull().mean() < 1
    xr.testing.assert_allclose(lazy.compute(), whole)
    xr.testing.assert_identical(lazy.coords.to_dataset(), whole.coords.to_dataset())


def test_a_curvilinear_grid_with_a_masked_corner_is_lazy_too(field):
    model = jaxkrig.fit(field, method="latent", rank=3, partitions=4)
    lon, lat = np.meshgrid(np.arange(4.0), np.linspace(42, 53, 5))
    lon[:2, :2] = np.nan
    cells = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat), "j": range(5), "i": range(4)}
    grid = xr.Dataset(coords=cells)
    xr.testing.assert_allclose(model.predict(grid, chunks=3).compute(), model.predict(grid))
