"""Forecasts: full dynamics among some anchor sites, and an autoregression for what they miss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...core import Prediction
from ...core.linalg import divide
from ...core.runtime import map_blocks
from ...core.stats import convolve
from ...field.covariance import Network
from .._data import Count, Rows
from .._structure import accumulated
from ..space import BANDS, NearestWeights
from ..time import Dynamics, Orders, fit_autoregression, fit_dynamics, is_early, spatial_scales

_IMPULSES = 32  # past shocks, whose responses show how fast errors grow


class Forecaster(NamedTuple):
    """Every site is a weighted sum of its `near` anchors, plus a rest that follows `ar`."""

    anchors: Int[Array, " anchor"]
    dynamics: Dynamics
    impulses: Float[Array, "impulse anchor"]
    near: Int[Array, "site near"]
    weights: Float[Array, "site near"]
    ar: Float[Array, " lag"]
    variances: Float[Array, "site 2"]  # of one step's error, from the anchors and from the rest

    def errors(
        self, x: Rows, shocks: Float[Array, "anchor time"], sites: Int[Array, " some"]
    ) -> tuple[Array, Array]:
        """The two parts of the one-step errors at some `sites`, given the anchors' `shocks`."""
        rest = self._rest(x, sites)
        own = rest - convolve(self.ar[None, None], rest.T[:, None])[:, 0].T
        return self._spread(shocks, sites)[:, 1:], own[:, 1:]

    def forecast(self, x: Rows, unknown: Float[Array, " site"], steps: int) -> Prediction:
        """The anomalies that follow `x`, whose last time has the `unknown` variance."""
        dynamics, lags, sites = self.dynamics, len(self.ar), jnp.arange(len(x))
        coarse = self._spread(dynamics.forecast(x[self.anchors].T, x.shape[1], steps).T, sites).T
        latest = self._rest(x[:, jnp.maximum(x.shape[1] - 1 - jnp.arange(lags), 0)], sites).T

        def advance(window: Array, _: None) -> tuple[Array, Array]:
            new = self.ar @ window
            return jnp.concatenate([new[None], window[:-1]]), new

        # Past values enter linearly, so the recursion runs once, on the identity.
        ahead = jax.lax.scan(advance, jnp.eye(lags, dtype=x.dtype), length=steps)[1]
        later = jax.vmap(lambda shock: dynamics.response(shock, steps))(self.impulses)
        growth = jnp.stack(
            [divide(jnp.sum(later**2, axis=(0, 2)), jnp.sum(self.impulses**2)), ahead[:, 0] ** 2], 1
        )
        energy = jnp.concatenate([jnp.ones_like(growth[:1]), growth]) @ self.variances.T
        return Prediction(coarse + ahead @ latest, accumulated(energy, unknown))

    def _spread(
        self, rows: Float[Array, "anchor time"], sites: Int[Array, " some"]
    ) -> Float[Array, "some time"]:
        near, weights = self.near[sites].T, self.weights[sites].T
        return jnp.asarray(sum(w[:, None] * rows[n] for n, w in zip(near, weights, strict=True)))

    def _rest(self, x: Rows, sites: Int[Array, " some"]) -> Float[Array, "some time"]:
        return x[sites] - self._spread(x[self.anchors], sites)


def fit_anchors(
    x: Float[Array, "time anchor"],
    length: Count,
    network: Network,
    active: Bool[Array, " anchor"],
    orders: Orders,
    key: PRNGKeyArray,
) -> tuple[Dynamics, Float[Array, "time anchor"], Float[Array, ""]]:
    """The dynamics, their shocks, and how much larger squared errors are on withheld times."""
    scales = spatial_scales(network.distances, network.spacing, active)
    pair, early = jnp.stack([x, jnp.zeros_like(x)]), is_early(x, length)

    def attempt(used: Bool[Array, " time"]) -> tuple[Dynamics, Array]:
        dynamics = fit_dynamics(pair, length, used, active, scales, orders, key)
        return dynamics, dynamics.shocks(x)

    dynamics, shocks = jax.lax.map(attempt, jnp.stack([early, jnp.ones_like(early)]))
    withheld, fitted = jnp.sum(shocks**2, axis=2) @ ~early
    inflation = jnp.maximum(divide(withheld, fitted), 1)
    return jax.tree.map(lambda a: a[1], dynamics), shocks[1], inflation


def fit_forecaster(
    x: Rows,
    anchors: Int[Array, " anchor"],
    fitted: tuple[Dynamics, Float[Array, "time anchor"], Float[Array, ""]],
    to_sites: NearestWeights,
    probes: Int[Array, " probe"],
    orders: Orders,
) -> tuple[Forecaster, Float[Array, "probe _"]]:
    """The forecaster, and its one-step errors at the `probes`, enlarged as on withheld times."""
    dynamics, shocks, inflation = fitted
    impulses = shocks[1:][:: -(-len(shocks) // _IMPULSES)]
    near, slow = to_sites.sites, to_sites.weights[:, BANDS.index("slow")]
    forecaster = Forecaster(anchors, dynamics, impulses, near, slow, x[0, :1], x[:, :2])
    rest, always = forecaster._rest(x, probes).T, jnp.ones(x.shape[1], bool)
    forecaster = forecaster._replace(ar=fit_autoregression(rest, always, orders))

    def variances(sites: Int[Array, " some"]) -> Float[Array, "some 2"]:
        broad, own = forecaster.errors(x, shocks.T, sites)
        parts = jnp.stack([jnp.mean(broad**2, axis=1), jnp.mean(own**2, axis=1)], axis=1)
        return parts * divide(jnp.mean((broad + own) ** 2, axis=1), jnp.sum(parts, axis=1))[:, None]

    each = inflation * map_blocks(variances, jnp.arange(len(x)), entries_per_row=8 * x.shape[1])
    missed = inflation**0.5 * jnp.add(*forecaster.errors(x, shocks.T, probes))
    return forecaster._replace(variances=each), missed
