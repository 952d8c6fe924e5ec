"""One problem of an everyday size for each family: data, and a default fit with a prediction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .. import field, functional, hybrid, kernel, latent, multivariate, spectral
from ..core.runtime import enable_x64

Data = tuple[np.ndarray, ...]
Outcome = tuple[Float[Array, "..."], Int[Array, ""]]  # the estimates, and the model's status

_WAVES, _CARRY, _NOISE = 6, 0.7, 0.3


class SampleProblem(NamedTuple):
    """A family's test problem.

    Attributes:
        size: The data's size, in words.
        data: Makes the arrays, with the values first.
        run: Fits the arrays and predicts. It works under `jit`, `vmap` and `grad`.
    """

    size: str
    data: Callable[[], Data]
    run: Callable[..., Outcome]

    def arrays(self, dtype: str) -> Data:
        """The data in one precision.

        Args:
            dtype: "float32" or "float64".

        Returns:
            The arguments of `run`.
        """
        whole = dtype.replace("float", "int")
        return tuple(x.astype(dtype if x.dtype.kind == "f" else whole) for x in self.data())


def _waves(times: int, sites: int) -> Data:
    """Noisy readings of a few waves with autoregressive heights, and their sites."""
    rng = np.random.default_rng(0)
    places, heights = rng.uniform(size=(sites, 2)), rng.normal(size=(times, _WAVES))
    for t in range(1, times):
        heights[t] += _CARRY * heights[t - 1]
    waves = np.cos(places @ rng.normal(0, 3, (2, _WAVES)) + rng.uniform(0, 2 * np.pi, _WAVES))
    return heights @ waves.T + _NOISE * rng.normal(size=(times, sites)), places


def _network() -> Data:
    y, sites = _waves(365, 100)
    return np.where(np.random.default_rng(1).uniform(size=y.shape) < 0.05, np.nan, y), sites


def _survey() -> Data:
    y, points = _waves(1, 2000)
    return y[0], points


def _simulated(simulate: Callable, *sizes: object, parts: str) -> Callable[[], Data]:
    """The named `parts` of a paper's simulation, which are the same on every device."""

    def data() -> Data:
        with enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            drawn = simulate(jax.random.key(0), *sizes)
            return tuple(np.asarray(getattr(drawn, name)) for name in parts.split())

    return data


def _between(sites: Float[Array, "site 2"]) -> Float[Array, "place 2"]:
    """Places halfway between some of the sites."""
    return (sites[:20] + sites[-20:]) / 2


def _mapping(fit: Callable) -> Callable[[Array, Array], Outcome]:
    def run(y: Array, sites: Array) -> Outcome:
        model = fit(y, sites, key=jax.random.key(0))
        return model.predict(_between(sites)).mean, model.status

    return run


def _functional(values: Array, site_index: Array, times: Array, sites: Array) -> Outcome:
    model = functional.fit(values, site_index, times, sites)
    return model.predict(_between(sites), times[:5]).mean, model.status


def _kernel(y: Array, places: Array) -> Outcome:
    model = kernel.fit(y, places)
    return model.predict(y[0], places[0], _between(places[1])).mean, model.status


def _spectral(x: Array) -> Outcome:
    model = spectral.fit(x)
    return model.signal, model.status


PROBLEMS = {
    "hybrid": SampleProblem("365 × 100, 5% gaps", _network, _mapping(hybrid.fit)),
    "field": SampleProblem("2,000 points", _survey, _mapping(field.fit)),
    "latent": SampleProblem(
        "320 × 200", _simulated(latent.simulate, 320, 200, parts="y sites"), _mapping(latent.fit)
    ),
    "multivariate": SampleProblem(
        "120 × 100 × 10",
        _simulated(multivariate.simulate, 120, 100, 10, parts="y sites"),
        _mapping(multivariate.fit),
    ),
    "functional": SampleProblem(
        "3,000 readings",
        _simulated(functional.simulate, 300, 10, parts="values site_index times sites"),
        _functional,
    ),
    "kernel": SampleProblem(
        "100 × 30", _simulated(kernel.simulate, 100, 30, parts="y locations"), _kernel
    ),
    "spectral": SampleProblem(
        "20 × 12 × 12 × 40", _simulated(spectral.simulate, (20, 12, 12), 40, parts="x"), _spectral
    ),
}
