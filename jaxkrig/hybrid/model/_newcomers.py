"""Sites that opened after the fit, which correct the network's estimates without a refit.

The network's errors e at them are known. Those at any other place are correlated with them, so e is
kriged and added. That approximates kriging from both sets of sites at once: variances are clipped,
wild errors are damped, and each e is taken for a lasting level plus an AR(1) process, which carries
it into gaps and forecasts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core import Prediction
from ...core.linalg import diagonal, divide, masked_mean, root, solve
from ...core.runtime import compiled, crop, map_blocks, pad
from ...core.stats import at_places
from ...field.covariance import Locations
from ...field.solve import jitter, precision_on, with_diagonal
from ...observation import Reason, Scale, beyond_bounds
from .._data import Count, bridge, real_times
from .._structure import AbstractStructure, Posterior, Targets
from ..mean import Covariates, persistence
from ..space import BANDS, AbstractWeights

Series = Float[Array, "time new"]

_SURPRISE = 25  # times its variance, past which a squared error is put down to the site itself
_SPIKE = 200  # and past which that leaves it no weight to speak of


class Evidence(NamedTuple):
    """What the newcomers say of the anomalies at some times."""

    dual_weights: Series  # the errors, times the inverse of their covariance
    known: Series  # the share of each one's error that is known: 1 where it was seen
    volatility: Float[Array, " time"]

    def at(self, rows: Int[Array, " row"] | None) -> "Evidence":
        """The evidence at some of the times, or at all."""
        return self if rows is None else Evidence(*(x[rows] for x in self))


class Newcomers(NamedTuple):
    """The new sites' data, padded in time, and the covariances of the network's errors at them."""

    sites: Targets
    covariates: Covariates
    y: Series
    reasons: Int[Array, "time new"]  # to distrust a value, as for the other sites
    with_sites: Float[Array, "band site new"]  # between the values at the sites, and their errors
    covariance: Float[Array, "2 new new"]  # of the levels' errors, and of the rest
    precision: Float[Array, "2 new new"]
    level_weights: Float[Array, " new"]
    evidence: Evidence
    persistence: Float[Array, ""]

    def resized(self, count: int) -> "Newcomers":
        """The first `count` sites, or all of them padded to so many with sites that say nothing."""

        def along(x: Array, *axes: int, value: float | None = 0.0) -> Array:
            sizes = [count if axis in axes else size for axis, size in enumerate(x.shape)]
            return pad(x, sizes, value) if count > len(self.sites) else crop(x, sizes)

        z, (dual_weights, known, volatility) = self.covariates, self.evidence
        return Newcomers(
            along(self.sites, 0, value=None),
            z if z.shape[1] == 1 else along(z, 1, value=None),
            along(self.y, 1, value=float("nan")),
            along(self.reasons, 1),
            along(self.with_sites, 2),
            along(self.covariance, 1, 2),
            along(self.precision, 1, 2),
            along(self.level_weights, 0),
            Evidence(along(dual_weights, 1), along(known, 1), volatility),
            self.persistence,
        )

    def ahead(self, length: Count, horizon: Int[Array, " row"]) -> Evidence:
        """The evidence for the times that lie `horizon` steps after the first `length`."""
        fading = self.persistence ** horizon.astype(self.y.dtype)[:, None]
        dual_weights, known, _ = (x[length - 1] for x in self.evidence)
        return Evidence(fading * dual_weights, fading**2 * known, jnp.ones_like(fading[:, 0]))

    def elsewhere(
        self,
        structure: AbstractStructure,
        evidence: Evidence,
        kriged: Prediction,
        targets: Targets,
        covariates: Covariates,
    ) -> Prediction:
        """The network's `kriged` estimates at `targets`, corrected."""
        errors = _ErrorSums.at(structure, structure.locate(self.sites, self.covariates))

        def block(index: Int[Array, " block"]) -> Prediction:
            places = structure.locate(targets[index], at_places(covariates, index))
            weights = structure.weights(places)
            cross = errors.with_errors(structure, places, weights, self.with_sites)
            variance = _in_two(weights.by_band)
            most = jnp.maximum(variance - _in_two(structure.ensemble.nugget(places)), 0)
            explained = jnp.minimum(self._explained(cross), most)
            return self._corrected(evidence, [x[:, index] for x in kriged], cross, explained)

        entries = structure.entries_per_place(len(kriged.mean)) + errors.entries
        return map_blocks(block, jnp.arange(len(targets)), entries_per_row=entries, axis=1)

    def here(
        self, structure: AbstractStructure, evidence: Evidence, kriged: Prediction
    ) -> Prediction:
        """The network's `kriged` estimates at the new sites themselves, corrected."""
        variance = _in_two(structure.weights(structure.locate(self.sites, self.covariates)).by_band)
        share = jnp.minimum(divide(self._explained(self.covariance), diagonal(self.covariance)), 1)
        return self._corrected(evidence, list(kriged), self.covariance, share * variance)

    def noise(self, length: Count) -> Float[Array, " new"]:
        """The share of each new site's error in the anomalies that is unknown, on average."""
        return 1 - masked_mean(self.evidence.known, real_times(self.y, length), 0)

    def _explained(self, cross: Float[Array, "2 place new"]) -> Float[Array, "2 place"]:
        return jnp.sum(cross @ self.precision * cross, axis=2)

    def _corrected(
        self,
        evidence: Evidence,
        kriged: list[Float[Array, "time place"]],
        cross: Float[Array, "2 place new"],
        explained: Float[Array, "2 place"],
    ) -> Prediction:
        # What they explain together is shared out as each would explain alone.
        alone = divide(cross[1] ** 2, jnp.diag(self.covariance[1]))
        known = evidence.known @ divide(alone, jnp.sum(alone, axis=1, keepdims=True)).T
        mean = kriged[0] + cross[0] @ self.level_weights + evidence.dual_weights @ cross[1].T
        removed = explained[0] + evidence.volatility[:, None] * known * explained[1]
        return Prediction(mean, jnp.maximum(kriged[1] - removed, jitter(1, mean) * kriged[1]))


class _ErrorSums(NamedTuple):
    """Kriging errors at new sites, as weighted sums of the values there and at fitted `sites`."""

    places: Locations
    sites: Int[Array, " support"]
    weights: Float[Array, "band all new"]

    @staticmethod
    def at(structure: AbstractStructure, places: Locations) -> "_ErrorSums":
        sites, weights = structure.weights(places).support()
        identity = jnp.tile(jnp.eye(weights.shape[2], dtype=weights.dtype), (len(BANDS), 1, 1))
        both = places.join(structure.locations.subset(sites))
        return _ErrorSums(both, sites, jnp.concatenate([identity, -weights], axis=1))

    @property
    def entries(self) -> int:
        return 2 * len(BANDS) * self.weights.shape[1]

    def with_sites(self, structure: AbstractStructure) -> Float[Array, "band site new"]:
        """The errors' covariances with the values at all the fitted sites."""
        ensemble, sites = structure.ensemble, structure.locations
        shared = map_blocks(
            lambda some: ensemble.between(sites.subset(some), self.places) @ self.weights,
            jnp.arange(len(sites.position)),
            entries_per_row=self.entries,
            axis=1,
        )
        nuggets = ensemble.nugget(sites.subset(self.sites))[..., None]
        return shared.at[:, self.sites].add(nuggets * self.weights[:, -len(self.sites) :])

    def with_errors(
        self,
        structure: AbstractStructure,
        places: Locations,
        weights: AbstractWeights,
        with_sites: Float[Array, "band site new"],
    ) -> Float[Array, "2 place new"]:
        """The errors' covariances with those of kriging other `places` by these `weights`."""
        kriged = [weights.combine(slice(b, b + 1), x)[0].T for b, x in enumerate(with_sites)]
        direct = structure.ensemble.between(places, self.places) @ self.weights
        return _in_two(direct - jnp.stack(kriged))


@compiled(effort="least")
def admit(
    structure: AbstractStructure,
    posterior: Posterior,
    scale: Scale,
    bounds: Float[Array, " 2"],
    y: Series,
    sites: Targets,
    covariates: Covariates,
    robust: bool,
) -> Newcomers:
    """Newcomers with the values `y`. If `robust`, their wild errors do not reach other places."""
    beyond = beyond_bounds(y, bounds)
    places, seen = structure.locate(sites, covariates), ~jnp.isnan(y) & ~beyond
    errors = seen * (scale.inward(y, seen) - structure.predict(posterior, sites, covariates).mean)
    sums = _ErrorSums.at(structure, places)
    with_sites = sums.with_sites(structure)
    cross = sums.with_errors(structure, places, structure.weights(places), with_sites)
    level, rest = with_diagonal((cross + cross.mT) / 2, _in_two(structure.ensemble.nugget(places)))
    changing = jnp.sum(structure.band_errors(posterior)[1:], axis=0)
    carry = persistence(changing, real_times(changing, posterior.length) & (changing != 0))

    def excess(errors: Array, variance: Array) -> Array:
        return robust * jnp.maximum(errors**2 - _SURPRISE * variance, 0)

    middle = jnp.nan_to_num(
        jnp.nanmedian(jnp.where(seen, jax.lax.stop_gradient(errors), jnp.nan), 0)
    )
    reach = root(_SURPRISE * posterior.volatility[:, None] * jnp.diag(rest))
    tame = jnp.clip(errors, middle - reach, middle + reach) if robust else errors
    counts, means = jnp.sum(seen, axis=0, dtype=y.dtype), masked_mean(tame, seen, 0)
    chance = jnp.diag(rest) * jnp.minimum(divide((1 + carry) / (1 - carry), counts), 1)
    level = with_diagonal(level, excess(means, jnp.diag(level) + chance))
    precision = jax.vmap(precision_on, (0, None))(
        jnp.stack([with_diagonal(level, chance), rest]), counts > 0
    )[0]
    level_weights = precision[0] @ means
    ends, weights, known = bridge(seen * (errors - level @ level_weights), seen, carry)
    anomalies = jnp.sum(weights * ends, axis=0)
    wild = excess(anomalies, posterior.volatility[:, None] * jnp.diag(rest))
    noise = (1 - known + jitter(jnp.sum(counts > 0), y)) * jnp.diag(rest) + wild

    def dual_weights(anomalies: Array, known: Array, noise: Array) -> Float[Array, " new"]:
        """A bridged value counts as a noisy one, of its own size over the share that is known."""
        system = with_diagonal(known[:, None] * rest, noise + (noise == 0))
        return solve(system, anomalies[:, None])[:, 0]

    each = map_blocks(
        jax.vmap(dual_weights), anomalies, known, noise, entries_per_row=4 * rest.size
    )
    evidence, both = Evidence(each, known, posterior.volatility), jnp.stack([level, rest])
    spikes = seen & (wild > _SPIKE * posterior.volatility[:, None] * jnp.diag(rest))
    data = (
        sites,
        covariates,
        y,
        (int(Reason.SPIKE) * spikes + int(Reason.OUT_OF_BOUNDS) * beyond).astype("int8"),
    )
    return Newcomers(*data, with_sites, both, precision, level_weights, evidence, carry)


def _in_two(bands: Float[Array, " band *shape"]) -> Float[Array, " 2 *shape"]:
    """The level's band, and the sum of the others."""
    return jnp.stack([bands[0], jnp.sum(bands[1:], axis=0)])
