"""The one scope of the array layer: its precision, and what is compiled outside it."""

import contextlib
from types import SimpleNamespace

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxkrig
from jaxkrig.labelled.models import Settings, _fitted
from tests.support import compilations

PLACES = pd.DataFrame({"lon": [0.0, -5, 3], "lat": [45.0, 50, 42]})
OPTIONS = {"method": "latent", "rank": 3, "partitions": 4}


@pytest.mark.parametrize(("platform", "default"), [("gpu", "float64"), ("tpu", "float32")])
def test_the_default_precision_is_one_that_the_device_has(monkeypatch, platform, default):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend: [SimpleNamespace(platform=platform)])
    assert Settings.checked(0, None, {}).dtype == default
    assert Settings.checked(0, np.float64, {}).dtype == "float64"
    with jax.default_device(cpu):
        assert Settings.checked(0, None, {}).dtype == "float64"


def test_nothing_is_compiled_outside_the_scope(field, monkeypatch):
    scope, inside = _fitted.array_scope, []

    @contextlib.contextmanager
    def watched(*given):
        with scope(*given), compilations() as events:
            yield
        inside.extend(events)

    monkeypatch.setattr(_fitted, "array_scope", watched)
    model = jaxkrig.fit(field, **OPTIONS)
    inside.clear()
    with compilations() as everywhere:
        later = model.condition(field[:47])
        later.predict(PLACES[:2]), repr(later)
    assert inside and inside == everywhere


def test_the_order_of_dimensions_leaves_no_trace_in_the_estimator(field):
    ours, expected = (jaxkrig.fit(data, **OPTIONS).estimator for data in (field.T, field))
    chex.assert_trees_all_equal(jax.tree.leaves(ours), jax.tree.leaves(expected))


def test_messages_have_the_names_of_the_data(field):
    with pytest.raises(ValueError, match=f"^'{field.name}' has 40 times and 3 sites"):
        jaxkrig.fit(field[:40, :3])
    with pytest.raises(ValueError, match=r"^`y` has 40 times and 3 sites"):
        jaxkrig.hybrid.fit(field.values[:40, :3], np.eye(3), key=jax.random.key(0))
