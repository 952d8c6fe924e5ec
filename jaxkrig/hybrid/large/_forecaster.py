"""Forecasts: joint dynamics at a sample of anchor sites, and an autoregression for the rest."""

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
from .._structure import MOST_RESPONSES, accumulated
from ..space import BANDS, NearestWeights
from ..time import Dynamics, Orders, fit_autoregression, fit_dynamics, is_early, spatial_scales

_IMPULSES = 32  # a sample of past shocks, whose responses show how errors grow with the horizon


class Forecaster(NamedTuple):
    """Each site's anomaly is kriged from anchors, plus a residual that is an autoregression.

    Attributes:
        anchors: An even sample of the sites.
        dynamics: Their joint dynamics.
        impulses: A sample of their past shocks.
        near: Each site's nearest anchors, as indices into `anchors`.
        weights: Its kriging weights on them.
        ar: The coefficients of the residuals' autoregression, which all sites share.
        variances: Each site's one-step error variance, from the anchors and from the residual.
    """

    anchors: Int[Array, " anchor"]
    dynamics: Dynamics
    impulses: Float[Array, "impulse anchor"]
    near: Int[Array, "site near"]
    weights: Float[Array, "site near"]
    ar: Float[Array, " lag"]
    variances: Float[Array, "site 2"]

    def errors(
        self, x: Rows, shocks: Float[Array, "anchor time"], sites: Int[Array, " some"]
    ) -> tuple[Array, Array]:
        """The one-step errors at some `sites`: from the anchors' `shocks`, and from residuals."""
        residual = self._residual(x, sites)
        local = residual - convolve(self.ar[None, None], residual.T[:, None])[:, 0].T
        return self._from_anchors(shocks, sites)[:, 1:], local[:, 1:]

    def forecast(self, x: Rows, last_variance: Float[Array, " site"], steps: int) -> Prediction:
        """Forecast the anomalies after `x`, whose last time has errors of `last_variance`."""
        dynamics, lags, sites = self.dynamics, len(self.ar), jnp.arange(len(x))
        at_anchors = dynamics.forecast(x[self.anchors].T, x.shape[1], steps)
        coarse = self._from_anchors(at_anchors.T, sites).T
        latest = self._residual(x[:, jnp.maximum(x.shape[1] - 1 - jnp.arange(lags), 0)], sites).T

        def advance(window: Array, _: None) -> tuple[Array, Array]:
            new = self.ar @ window
            return jnp.concatenate([new[None], window[:-1]]), new

        # Past values enter linearly, so the recursion runs once, on the identity.
        ahead = jax.lax.scan(advance, jnp.eye(lags, dtype=x.dtype), length=steps)[1]
        exact = min(steps, MOST_RESPONSES)
        later = jax.vmap(lambda shock: dynamics.response(shock, exact))(self.impulses)
        anchors_growth = divide(jnp.sum(later**2, axis=(0, 2)), jnp.sum(self.impulses**2))
        growth = jnp.stack([anchors_growth, ahead[:exact, 0] ** 2], axis=1)
        squares = jnp.concatenate([jnp.ones_like(growth[:1]), growth]) @ self.variances.T
        return Prediction(coarse + ahead @ latest, accumulated(squares, last_variance, steps))

    def _from_anchors(
        self, rows: Float[Array, "anchor time"], sites: Int[Array, " some"]
    ) -> Float[Array, "some time"]:
        """Krige the anchors' `rows` to some `sites`."""
        near, weights = self.near[sites].T, self.weights[sites].T
        return jnp.asarray(sum(w[:, None] * rows[n] for n, w in zip(near, weights, strict=True)))

    def _residual(self, x: Rows, sites: Int[Array, " some"]) -> Float[Array, "some time"]:
        """The anomalies at some `sites`, less what is kriged from the anchors."""
        return x[sites] - self._from_anchors(x[self.anchors], sites)


def fit_anchors(
    x: Float[Array, "time anchor"],
    length: Count,
    network: Network,
    active: Bool[Array, " anchor"],
    orders: Orders,
    key: PRNGKeyArray,
) -> tuple[Dynamics, Float[Array, "time anchor"], Float[Array, ""]]:
    """Fit the anchors' dynamics. Also return their shocks, and an inflation of their variance.

    The inflation is the ratio of the last times' squared errors when they are withheld from the
    fit, to those when they are not. It is at least 1.
    """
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
    """Fit the residuals' autoregression and the error variances, given `fit_anchors`' results.

    Returns the forecaster and its one-step errors at the `probes`. Both include the inflation.
    """
    dynamics, shocks, inflation = fitted
    impulses = shocks[1:][:: -(-len(shocks) // _IMPULSES)]
    near, slow = to_sites.sites, to_sites.weights[:, BANDS.index("slow")]
    forecaster = Forecaster(anchors, dynamics, impulses, near, slow, x[0, :1], x[:, :2])
    residual, always = forecaster._residual(x, probes).T, jnp.ones(x.shape[1], bool)
    forecaster = forecaster._replace(ar=fit_autoregression(residual, always, orders))

    def variances(sites: Int[Array, " some"]) -> Float[Array, "some 2"]:
        broad, local = forecaster.errors(x, shocks.T, sites)
        parts = jnp.stack([jnp.mean(broad**2, axis=1), jnp.mean(local**2, axis=1)], axis=1)
        total = jnp.mean((broad + local) ** 2, axis=1)  # the parts are correlated
        return parts * divide(total, jnp.sum(parts, axis=1))[:, None]

    inflated = inflation * map_blocks(variances, jnp.arange(len(x)), entries_per_row=8 * x.shape[1])
    probe_errors = inflation**0.5 * jnp.add(*forecaster.errors(x, shocks.T, probes))
    return forecaster._replace(variances=inflated), probe_errors
