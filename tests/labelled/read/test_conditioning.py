"""New data are read as the model's own were, and refused if they are something else."""

import numpy as np
import pytest
import xarray as xr

from jaxkrig.labelled.models._lattice import check_spacing
from tests.labelled.support import again, read


def test_the_same_quantity_in_other_forms(field, table):
    old = read(field)
    for new in (
        field.rename(None).drop_attrs(),
        field.rename(lon="longitude", lat="latitude", time="date"),
        table.rename(columns={"lon": "Longitude", "lat": "Latitude", "site": "station"}),
    ):
        panel = again(new, old)
        np.testing.assert_array_equal(panel.values, old.values)
        assert panel.attrs == ({"units": "K"},)


def test_another_quantity_is_refused(field):
    with pytest.raises(ValueError, match="in 'K', but the new data are in 'degC'"):
        again(field.assign_attrs(units="degC"), read(field))
    with pytest.raises(ValueError, match="called 'rain'"):
        again(field.rename("rain"), read(field))


def test_stations_are_remembered(field, table, stations):
    wide, long = field.to_pandas(), table[["time", "site", "heat"]]
    for first in (wide, long):
        old = read(first, "heat", covariates="height", stations=stations.eval("height = lat**2"))
        for new in (wide.rename_axis(None), long):
            panel = again(new, old)
            np.testing.assert_array_equal(panel.values, old.values)
            np.testing.assert_array_equal(panel.covariates, old.covariates)


def test_a_lattice_keeps_its_spacing_and_direction():
    coords = {"time": range(3), "lat": np.arange(4.0), "lon": np.arange(5.0)}
    grid = xr.DataArray(np.ones((3, 4, 5)), coords)
    bent = grid.rename(lat="j", lon="i")
    bent = bent.assign_coords(lon=bent.i + 0.1 * bent.j, lat=bent.j + 0.1 * bent.i)
    check_spacing(read(grid[:, ::-1].assign_coords(lon=[178, 179, -180, -179, -178])), read(grid))
    for new, old in ((grid[..., ::2], grid), (bent[:, ::-1], bent), (bent.T, bent)):
        with pytest.raises(ValueError, match="spacing and direction"):
            check_spacing(read(new), read(old))
