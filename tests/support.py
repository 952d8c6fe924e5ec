"""Helpers that the tests share."""

import contextlib

import jax
import numpy as np
import pytest

from bench.panels import DATA

KEY = jax.random.key(0)

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the real data sets are absent; JAXKRIG_DATA names their folder"
)


def assert_close(actual, expected, tolerance=1e-6):
    """Equal shapes, and no difference above `tolerance` times the spread of `expected`."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = expected.std() or np.abs(expected).max() or 1
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def with_gaps(y, share, seed=0):
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)


def slope(fn, x, step=1e-5):
    """A central finite difference."""
    return np.asarray(fn(x + step) - fn(x - step)) / (2 * step)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry each time XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def mse(estimate, truth):
    """The mean squared error where the truth is known. A NaN estimate there makes it NaN."""
    estimate, truth = np.broadcast_arrays(estimate, truth)
    return np.mean((estimate - truth)[~np.isnan(truth)] ** 2)


def cover(prediction, truth):
    """The share of the known truth inside the normal 90% interval."""
    inside = np.abs(prediction.mean - truth) <= 1.645 * np.sqrt(prediction.variance)
    return np.mean(inside[~np.isnan(truth)])
