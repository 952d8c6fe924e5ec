"""Messages that must name the right remedy."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxkrig
from jaxkrig import plot
from jaxkrig.field import Exponential, Nugget
from tests.field.world import POINTS, VALUES


def test_too_few_stations_are_sent_to_the_field_method(field):
    with pytest.raises(ValueError, match=r'3 sites.*method="field"'):
        jaxkrig.fit(field[:, :3])


def test_a_forecast_is_not_told_to_use_chunks(fit, field):
    with pytest.raises(ValueError, match=r"Ask for fewer at a time\.") as error:
        fit(field).forecast(10**11)
    assert "chunks" not in str(error.value)


def test_a_variogram_names_its_scale():
    table = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": np.exp(VALUES)})
    for transform, label in (("log", "semivariance on the log scale"), ("none", "semivariance")):
        model = jaxkrig.fit(
            table, covariance=Exponential(2.0, 3.0) + Nugget(0.3), transform=transform
        )
        assert plot.variogram(model, ax=Figure().subplots()).get_ylabel() == label


def test_help_leaves_out_the_plots_without_matplotlib(monkeypatch):
    assert "plot" in dir(jaxkrig)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert set(jaxkrig.__all__) - set(dir(jaxkrig)) == {"plot"}
