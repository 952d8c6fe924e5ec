"""Gaussian kernel smoothing over space, local constant or local linear."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..geometry import chords_and_squares, distances, embed, offsets
from ..linalg import divide, epsilon, solve
from ..runtime import map_blocks

SMOOTHERS = ("constant", "linear")


class Smoother(eqx.Module):
    """A Gaussian kernel smoother from the `present` sites to any place.

    The weights are proportional to exp(−d² / 2h²), for a distance d and a bandwidth h. The `kind`
    "constant" is Nadaraya and Watson's weighted mean, and "linear" fits a local plane.
    """

    sites: Float[Array, "site dim"]
    present: Bool[Array, " site"]
    metric: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)

    def weigher(
        self, targets: Float[Array, "target dim"], without: Int[Array, " target"] | None = None
    ) -> Callable[[Float[Array, ""]], Float[Array, "target site"]]:
        """A function from the bandwidth to the weights at `targets`.

        For leave-one-out estimates, `without` names the site that each target must not use.
        """
        squared = distances(targets, self.sites, self.metric) ** 2
        positions = embed(targets, self.metric), embed(self.sites, self.metric)
        squared += chords_and_squares(*positions)[1]
        usable = self._usable(without)
        offset = offsets(targets, self.sites, self.metric) if self.kind == "linear" else None

        def weights(bandwidth: Float[Array, ""]) -> Float[Array, "target site"]:
            # A softmax cannot underflow to 0/0: far away, the nearest site takes all the weight.
            exponent = (squared / (-2 * bandwidth**2)).astype(bandwidth.dtype)
            kernel = jax.nn.softmax(exponent, axis=1, where=usable)
            if offset is None:
                return kernel
            return _tilt(kernel, (offset / bandwidth).astype(bandwidth.dtype))

        return weights

    def __call__(
        self,
        values: Float[Array, "row site"],
        targets: Float[Array, "target dim"],
        bandwidth: Float[Array, ""],
    ) -> Float[Array, "row target"]:
        """Each row of `values`, smoothed to `targets`."""
        return map_blocks(
            lambda block: values @ self.weigher(block)(bandwidth).T,
            targets,
            entries_per_row=self.sites.size + len(values),
            axis=1,
        )

    def reach(
        self, targets: Float[Array, "target dim"], without: Int[Array, " target"] | None = None
    ) -> tuple[Float[Array, " target"], Float[Array, " target"]]:
        """Each target's distances to its nearest and its farthest site, but the one `without`."""
        apart, usable = distances(targets, self.sites, self.metric), self._usable(without)
        farthest = jnp.max(jnp.where(usable, apart, 0), axis=1)
        return jnp.min(jnp.where(usable, apart, farthest[:, None]), axis=1), farthest

    def _usable(self, without: Int[Array, " target"] | None) -> Bool[Array, "#target site"]:
        if without is None:
            return self.present[None]
        # Another site at the same place would leak the value, so it goes too if any other remains.
        apart = self.present & jnp.any(self.sites != self.sites[without, None], axis=2)
        others = self.present & (jnp.arange(len(self.sites)) != without[:, None])
        return jnp.where(jnp.any(apart, axis=1, keepdims=True), apart, others)


def _tilt(
    kernel: Float[Array, "target site"], offset: Float[Array, "target site dim"]
) -> Float[Array, "target site"]:
    """Turn local constant weights k into local linear ones, which reproduce a plane.

    With m and S the weighted mean and covariance of the offsets u, they are k (1 − (u − m)′S⁻¹m).
    """
    centre = jnp.einsum("ts,tsd->td", kernel, offset)
    centred = offset - centre[:, None]
    scatter = jnp.einsum("tsd,tse->tde", kernel[..., None] * centred, centred)
    # The ridge flattens the plane in directions that the neighbours do not span.
    size = 1 + jnp.trace(scatter, axis1=1, axis2=2)[:, None, None]
    scatter += epsilon(kernel) ** 0.65 * size * jnp.eye(offset.shape[2], dtype=kernel.dtype)
    slope = solve(scatter, centre[..., None])
    return kernel * (1 - (centred @ slope)[..., 0])


def best_bandwidth(
    loss: Callable[[Float[Array, ""]], Float[Array, ""]],
    low: Float[Array, ""],
    high: Float[Array, ""],
    points: int = 12,
) -> Float[Array, ""]:
    """Minimise `loss` on a logarithmic grid, then on a parabola through the best three points."""
    grid = jnp.linspace(jnp.log(low), jnp.log(high), points, dtype=low.dtype)
    losses = jax.lax.map(lambda g: loss(jnp.exp(g)), grid)
    best = jnp.argmin(losses)
    left, middle, right = losses[jnp.clip(best + jnp.arange(-1, 2), 0, points - 1)]
    inside = (best > 0) & (best < points - 1)
    shift = inside * divide(left - right, 2 * (left + right - 2 * middle))
    return jnp.exp(grid[best] + shift * (grid[1] - grid[0]))
