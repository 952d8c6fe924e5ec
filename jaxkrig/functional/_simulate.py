"""The simulation design of section 7."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..core import check_choice, check_count, check_key
from ..core.runtime import compiled, map_blocks
from ..core.stats import bessel_j0, random_frequencies, waves

# For each component: its variance, and its Matérn function's smoothness and range.
_FIELDS = ((3.0, 5.5, 1.0), (2.0, 3.5, 0.5), (1.0, 1.5, 0.5))
_NUGGET_VARIANCES = (2.0, 1.0)
_NOISE = 0.25
_DENSITY = 10
_WAVES = 4096


class FunctionalSimulation(NamedTuple):
    """Simulated readings and the truth. The first four fields are the arguments of `fit`."""

    values: Float[Array, " reading"]
    site_index: Int[Array, " reading"]
    times: Float[Array, " reading"]
    sites: Float[Array, "site 2"]
    scores: Float[Array, "site 3"]
    nugget_scores: Float[Array, "site 2"]
    new_sites: Float[Array, "new 2"]
    new_scores: Float[Array, "new 3"]

    @staticmethod
    def mean(t: ArrayLike) -> Float[Array, "..."]:
        """The true mean curve, 2t sin 2πt.

        Args:
            t: Times in [0, 1], of any shape.

        Returns:
            The mean, in the shape of `t`.
        """
        return 2 * jnp.asarray(t) * jnp.sin(2 * np.pi * jnp.asarray(t))

    @staticmethod
    def components(t: ArrayLike) -> Float[Array, "... 3"]:
        """The true components: √2 times cos 2πt, sin 2πt and cos 4πt.

        Args:
            t: Times in [0, 1], of any shape.

        Returns:
            Their values, in the shape of `t` with a last axis for the component.
        """
        angle = 2 * np.pi * jnp.asarray(t)
        return 2**0.5 * jnp.stack([jnp.cos(angle), jnp.sin(angle), jnp.cos(2 * angle)], axis=-1)

    @staticmethod
    def nugget_components(t: ArrayLike) -> Float[Array, "... 2"]:
        """The nugget's true components, the first two Fourier–Bessel functions.

        Args:
            t: Times in [0, 1], of any shape.

        Returns:
            Their values, in the shape of `t` with a last axis for the component.
        """
        from scipy import special  # slow to import, and only this design needs it

        t, zeros = jnp.asarray(t)[..., None], special.jn_zeros(0, 2)
        return (2 * t) ** 0.5 * bessel_j0(t * zeros) / np.abs(special.j1(zeros))

    def new_curves(self, t: Float[ArrayLike, " time"]) -> Float[Array, "time new"]:
        """The true X(s, t) at `new_sites`.

        Args:
            t: A list of times in [0, 1].

        Returns:
            The curves, with shape (time, new site).
        """
        return self.mean(t)[:, None] + self.components(t) @ self.new_scores.T


def simulate(
    key: PRNGKeyArray,
    sites: int = 1000,
    readings: int = 10,
    *,
    scenario: str = "A",
    new_sites: int = 100,
) -> FunctionalSimulation:
    """The paper's design: three components with Matérn scores, a functional nugget and noise.

    Sites are uniform on a square with 10 to the unit of area, and times are uniform on [0, 1]. The
    total numbers of sites and readings are fixed, where the paper draws them from Poisson laws.
    Each field is a Gaussian sum of 4,096 random waves.

    Args:
        key: Draws the sites, the times, the scores and the noise.
        sites: The number of sites with readings.
        readings: The average number of readings at a site.
        scenario: "A" has the nugget, and "B" has none.
        new_sites: The number of further sites, at which to test predictions.

    Returns:
        The readings, with the true scores and curves.
    """
    check_choice(scenario, "scenario", ("A", "B"))
    sizes = {"sites": sites, "readings": readings, "new_sites": new_sites}
    count, each, new = (check_count(size, name, 1) for name, size in sizes.items())
    return _simulate(check_key(key, "to simulate"), count, each, new, scenario == "A")


@compiled
def _simulate(
    key: PRNGKeyArray, count: int, readings: int, new: int, nugget: bool
) -> FunctionalSimulation:
    keys = iter(jax.random.split(key, 11))
    places = jax.random.uniform(next(keys), (count + new, 2)) * (count / _DENSITY) ** 0.5

    def field(variance: float, smoothness: float, length: float) -> Float[Array, " place"]:
        frequencies = random_frequencies(next(keys), _WAVES, 2, smoothness) / length
        weights = variance**0.5 * jax.random.normal(next(keys), (2 * _WAVES,))
        return map_blocks(
            lambda block: waves(block, frequencies) @ weights, places, entries_per_row=2 * _WAVES
        )

    scores = jnp.stack([field(*row) for row in _FIELDS], axis=1)
    sd = nugget * jnp.array(_NUGGET_VARIANCES) ** 0.5
    nuggets = sd * jax.random.normal(next(keys), (count, 2))
    site = jnp.sort(jax.random.randint(next(keys), (count * readings,), 0, count))
    t = jax.random.uniform(next(keys), site.shape)
    values = FunctionalSimulation.mean(t) + _NOISE**0.5 * jax.random.normal(next(keys), site.shape)
    values += jnp.sum(FunctionalSimulation.components(t) * scores[site], axis=1)
    values += jnp.sum(FunctionalSimulation.nugget_components(t) * nuggets[site], axis=1)
    return FunctionalSimulation(
        values, site, t, places[:count], scores[:count], nuggets, places[count:], scores[count:]
    )
