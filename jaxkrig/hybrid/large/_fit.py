"""Fitting a large structure: first patch by patch, then what is shared, from samples of sites."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...core.geometry import KDTree, embed, spread
from ...core.linalg import divide, masked_mean
from ...core.runtime import compiled, map_blocks
from ...core.stats import at_places, regression_mean
from .._calibration import WithheldErrors, calibrate_sites, level_factor, variance_shares
from .._data import Panel, Rows, Summary
from .._structure import Fit, Observations
from ..space import FACTORS, NearestWeights, SpatialFactors, fit_ensemble, krige_nearest, replicates
from ..time import Blend, Orders, withhold
from ._forecaster import fit_anchors, fit_forecaster
from ._patches import TOLERANCE, Modes, Patches, PatchFit, fit_patch
from ._structure import NEIGHBOURS, LargeStructure, entries_for_weights

_TILE = 64  # sites; with its rim, a patch is small enough to factorise thousands of times
# The sizes of samples: the patches in which values are hidden, the clusters that the fields are
# fitted to, and the anchors. Each is about as large as a dense fit needs for stable estimates.
_TRIAL_PATCHES, _HIDDEN_SHARE = 4, 0.04
_CLUSTERS, _CLUSTER_SITES = 16, 16
_ANCHORS, _ANCHORS_NEAR = 400, 8
_PROBES = 401  # one more than the anchors, so that an even sample picks other sites


class _Patched(NamedTuple):
    """The results of fitting the patches, apart from their modes and anomalies."""

    tiles: KDTree
    patches: Patches
    coefficients: Float[Array, "coefficient site"]
    gap_factor: Float[Array, " site"]
    in_gaps: WithheldErrors


def fit_large(given: Observations, summary: Summary, orders: Orders, key: PRNGKeyArray) -> Fit:
    """Fit the patches, then the parts that all sites share, and measure their errors."""
    patched, modes, x = _fit_patches(given, summary, key)
    fit = _fit_shared(given, summary, orders, key, patched, x)
    # These large arrays are added outside the compiled stage, which would copy them.
    return fit._replace(structure=dataclasses.replace(fit.structure, modes=modes), anomalies=x)


@compiled(effort="least")
def _fit_patches(
    given: Observations, summary: Summary, key: PRNGKeyArray
) -> tuple[_Patched, Modes, Rows]:
    """Fit every patch. In the anomalies that come back, gaps hold a random draw, not their mean.

    A few trial patches are fitted first, with some values hidden. They calibrate the variances in
    gaps, and give the weights of the shrinkage estimate that all patches then use.
    """
    y, (sites, scale, design, _) = given.y, summary
    rows, steps, noise_key = y.T, jnp.arange(len(y)), jax.random.fold_in(key, 2**31 - 1)
    tiles = KDTree(embed(sites.coordinates, sites.metric), sites.present, _TILE)
    patches = Patches.of(tiles)

    def fit(
        members: Array, real: Array, draws: Panel | None, blend: Blend | None
    ) -> tuple[PatchFit, Panel, Panel, Array]:
        values = rows[members].T
        seen = ~jnp.isnan(values) & real
        values, some, hidden = scale.inward(values, seen), sites.subset(members, real), seen & False
        if draws is not None:
            hidden = jnp.logical_or(*withhold(seen, some.active[None], draws, _HIDDEN_SHARE))
        z = design.regressors(steps, at_places(given.covariates, members))
        local = fit_patch(values * ~hidden, seen & ~hidden, z, design, some, blend, noise_key)
        anomalies = values - regression_mean(local.coefficients, z)
        return local, jnp.where(seen, values, jnp.nan), anomalies, hidden

    def trial(patch: Int[Array, ""]) -> tuple[Array, ...]:
        members, real = patches.members[patch], patches.real[patch]
        draws = jax.random.uniform(jax.random.fold_in(key, patch), (len(y), len(real)), "float32")
        local, truth, anomalies, hidden = fit(members, real, draws.astype(y.dtype), None)
        gaps = (jnp.isnan(truth) | hidden) & real & sites.active[members]
        errors = anomalies - local.modes.impute(local.anomalies, gaps, TOLERANCE)[0]
        counts = jnp.sum(~gaps, axis=0, dtype=y.dtype)
        variances = level_factor(counts) * local.modes.gap_variance(gaps)
        tested = hidden * errors, variances, hidden, truth
        return local.blend, *(x[..., : patches.core] for x in tested)

    blends, *tested = jax.lax.map(trial, _evenly(patches.real[:, 0], _TRIAL_PATCHES))
    in_gaps = WithheldErrors(*(jnp.concatenate(list(x), axis=-1) for x in tested))
    blend = jnp.mean(blends, axis=0)  # their sums differ, but all are near 1

    def final(members: Array, real: Array) -> tuple[list[Array], Modes]:
        local = fit(members, real, None, blend)[0]
        return [local.coefficients.T, (local.anomalies + local.error).T], local.modes

    (coefficients, x), modes = patches.gather(final, len(rows))
    counts = jnp.sum(~jnp.isnan(y), axis=0, dtype=y.dtype)
    return _Patched(tiles, patches, coefficients.T, level_factor(counts), in_gaps), modes, x


@compiled(effort="least")
def _fit_shared(
    given: Observations,
    summary: Summary,
    orders: Orders,
    key: PRNGKeyArray,
    patched: _Patched,
    x: Rows,
) -> Fit:
    """Fit the anchors' dynamics, the factors and the fields, and calibrate them at the probes."""
    (sites, scale, design, status), length = summary, given.length
    tiles, coefficients, everywhere = patched.tiles, patched.coefficients, jnp.arange(len(x))
    drift, listed = design.drift(given.covariates, len(x)), tiles.members.ravel()
    # Even steps through the leaves of a k-d tree cover the map evenly.
    anchors, probes = (listed[_evenly(tiles.real.ravel(), most)] for most in (_ANCHORS, _PROBES))
    coarse = sites.subset(anchors).network(drift[anchors])
    dynamics = fit_anchors(x[anchors].T, length, coarse, sites.active[anchors], orders, key)
    factors = SpatialFactors.fit(x, anchors, dynamics[0].basis[:, :FACTORS])

    regressors = design.regressors(jnp.arange(x.shape[1]), at_places(given.covariates, probes))
    shared, (sample, real) = jnp.mean(regressors, axis=1), _clusters(tiles)
    network = sites.subset(sample, real).network(drift[sample])
    bands = factors.bands(coefficients, shared, x, length, sample)
    counts = replicates(length, shared.shape[1], factors.basis.shape[1])
    lengths = jnp.sum(~jnp.isnan(given.y[:, sample]), axis=0, dtype=x.dtype)
    ensemble = fit_ensemble(
        network, bands[None], length, counts, jax.random.fold_in(key, 1), lengths
    )[0]
    places = network.locate(sites.coordinates, drift)

    def krige(
        among: Array, targets: Array, count: int, leave_out: bool = False
    ) -> tuple[KDTree, NearestWeights]:
        sources = places.subset(among)
        tree = KDTree(sources.position, sites.present[among], _TILE)

        def block(some: Int[Array, " block"]) -> NearestWeights:
            at = places.subset(some)
            return krige_nearest(ensemble, tree, sources, at, count, leave_out=leave_out)

        return tree, map_blocks(block, targets, entries_per_row=entries_for_weights(count) + 1000)

    searched, near = krige(everywhere, probes, NEIGHBOURS + 1, leave_out=True)
    errors = factors.errors(coefficients, shared, x, length, probes, near)
    seen = ~jnp.isnan(given.y[:, probes])
    truth = jnp.where(seen, scale.inward(given.y[:, probes], seen), jnp.nan)
    # The sills are a ratio of means. A mean of ratios would be dominated by the few probes that
    # have a very close neighbour, and so a tiny variance.
    found, expected = (masked_mean(v, seen.any(0), 1) for v in ((errors**2).mean(1), near.by_band))
    sills = divide(found, expected)
    typical, at_new_sites = calibrate_sites(errors, near.by_band * sills[:, None], truth)

    to_sites = krige(anchors, everywhere, _ANCHORS_NEAR)[1]
    forecaster, probe_errors = fit_forecaster(x, anchors, dynamics, to_sites, probes, orders)
    shock_variance = jnp.sum(forecaster.variances[probes], axis=1)
    scored = seen[1:] & sites.active[probes]
    ahead = WithheldErrors(probe_errors.T, shock_variance[None], scored, truth[1:])

    structure = LargeStructure(
        sites,
        design,
        coefficients,
        ensemble._replace(sills=ensemble.sills * sills),
        factors,
        typical,
        probes=probes,
        probe_weights=near,
        tiles=searched,
        places=places,
        patches=patched.patches,
        modes=None,
        gap_factor=patched.gap_factor,
        forecaster=forecaster,
    )
    mean = regression_mean(coefficients[:, probes], regressors)
    shares = variance_shares(mean, x[probes], shock_variance, length)
    withheld = {"predict": at_new_sites, "fill": patched.in_gaps, "forecast": ahead}
    return Fit(status, everywhere, structure, None, withheld, x[probes].T, shares).checked()


def _evenly(present: Bool[Array, " entry"], most: int) -> Int[Array, " chosen"]:
    """At most `most` of the `present` entries, from the middles of equal runs."""
    return spread(jnp.arange(len(present)), present, most, centred=True)


def _clusters(tiles: KDTree) -> tuple[Int[Array, " some"], Bool[Array, " some"]]:
    """Small clusters of sites all over the map, which have both short and long distances."""
    chosen = _evenly(tiles.real[:, 0], _CLUSTERS)
    positions, real = tiles.positions[chosen], tiles.real[chosen]
    centres = masked_mean(positions, real[..., None], 1)
    squares = jnp.sum((positions - centres[:, None]) ** 2, axis=2)
    inner = jnp.argsort(jnp.where(real, squares, jnp.inf), axis=1)[:, :_CLUSTER_SITES]
    sample, real = (jnp.take_along_axis(a, inner, 1) for a in (tiles.members[chosen], real))
    return sample.ravel(), real.ravel()
