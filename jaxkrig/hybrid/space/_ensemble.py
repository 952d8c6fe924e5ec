"""Fitting an ensemble of fields, weighed and calibrated on withheld sites."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...core.geometry import deal, shuffle
from ...core.linalg import diagonal, divide, masked_mean
from ...field.covariance import Network
from ...field.solve import Kriging
from .._data import Count, real_times
from ._exact import ExactKriging
from ._field import BandField, Ensemble
from ._fit_field import fit_fields

_FOLDS = 4
_TRIAL_SITES = 200  # a field is fitted to no more, since each trial costs their cube
_LEAST_SEEN = 0.4  # of the mean record, for a site to count in fitting the fields
_FEWEST_TEACHING = 8  # with fewer such sites, all count
_SHARE_PRIOR = 0.3  # the standard deviation of the flexible fields' share, about one half


def fit_ensemble(
    network: Network,
    bands: Float[Array, "part band time site"],
    length: Count,
    replicates: Float[Array, " band"],
    key: PRNGKeyArray,
    seen: Float[Array, " site"],
) -> tuple[Ensemble, ExactKriging, Float[Array, "band site"]]:
    """The ensemble, its kriging systems, and its variances at withheld sites.

    The parts of the `bands` have sums of products that add up to those expected of the data. Each
    site has been `seen` so many times.
    """
    # Kriging ignores what all sites share, and taking it off first saves digits.
    kept = network.present & real_times(bands[0, 0], length)
    bands = kept * (bands - masked_mean(bands, network.present, 3)[..., None])
    unpooled = jnp.sum(bands.mT @ bands, axis=0) / length
    # A site would give its twin away when withheld, so each location counts once.
    sites, pooling = network.locations, network.pooling
    present, scatters = jnp.any(pooling > 0, axis=0), pooling.T @ unpooled @ pooling
    site, (fold_key, trial_key) = jnp.arange(len(present)), jax.random.split(key)
    fold = deal(fold_key, site, present, _FOLDS)
    most = min(len(site) - len(site) // _FOLDS, _TRIAL_SITES)

    # A site that is mostly imputed would teach a field what imputing assumed.
    enough = seen >= _LEAST_SEEN * masked_mean(seen, present)
    teaching = present & (enough | (jnp.sum(present & enough) < _FEWEST_TEACHING))

    def fit_without(index: Array) -> BandField:
        kept = teaching & (fold != index)
        trial = shuffle(jax.random.fold_in(trial_key, index), site, kept)[:most]
        some, own = sites.subset(trial), scatters[:, trial[:, None], trial]
        fields = fit_fields(some, kept[trial], own, replicates.astype(own.dtype), network.spacing)
        nuggets = jnp.zeros((2, len(site)), own.dtype).at[:, trial].set(fields.site_nuggets)
        return fields._replace(site_nuggets=nuggets)

    def on_all_sites(field: BandField) -> tuple[Kriging, Float[Array, " band"]]:
        system = jax.vmap(Kriging.ordinary, (0, None))(field.among(sites), present)
        freedom = jnp.sum(present, dtype=scatters.dtype) - 1
        return system, jnp.maximum(divide(jnp.sum(system.contrast * scatters, (1, 2)), freedom), 0)

    # The stationary fields have so few parameters that their average can stand for them all.
    fields = jax.tree.map(
        lambda a: jnp.concatenate([jnp.mean(a[:, 0], axis=0, keepdims=True), a[:, 1]]),
        jax.lax.map(fit_without, jnp.arange(_FOLDS)),
    )
    systems, sills = jax.lax.map(on_all_sites, fields)

    # Row i of a contrast, over its diagonal entry, gives site i's leave-one-out error. Each
    # site takes the stationary field's row, and that of the flexible field that never saw it.
    member = jnp.stack([jnp.zeros_like(fold), 1 + fold])
    rows = systems.contrast[member, :, site].swapaxes(1, 2)
    variances = divide(1, diagonal(rows))
    plain, flexible = rows * variances[..., None]
    share = _flexible_share(plain, flexible, scatters)
    own = jnp.diag(present).astype(scatters.dtype)
    maker = own + (plain + share[:, None, None] * (flexible - plain) - own) @ pooling.T

    variances = variances * sills[member].swapaxes(1, 2)
    variance = variances[0] + share[:, None] * (variances[1] - variances[0])
    squared = jnp.maximum(jnp.sum((maker @ unpooled) * maker, axis=2), 0)
    calibration = masked_mean(divide(squared, variance), present, 1)
    shares = jnp.concatenate([1 - share[None], jnp.tile(share / _FOLDS, (_FOLDS, 1))])
    ensemble = Ensemble(network, fields, shares, sills * calibration)
    return ensemble, ExactKriging(systems, pooling, maker), variance * calibration[:, None]


def _flexible_share(
    plain: Float[Array, "band site site"],
    flexible: Float[Array, "band site site"],
    scatters: Float[Array, "band site site"],
) -> Float[Array, " band"]:
    """The least-squares blend of two sets of errors, shrunk to one half by its standard error."""
    change = flexible - plain
    moved = change @ scatters
    curvature, gain = jnp.sum(moved * change, axis=2), -jnp.sum(moved * plain, axis=2)
    total = jnp.sum(curvature, axis=1)
    best = divide(jnp.sum(gain, axis=1), total)
    variance = jnp.sum(divide(gain - best[:, None] * curvature, total[:, None]) ** 2, axis=1)
    return jnp.clip(0.5 + (best - 0.5) * _SHARE_PRIOR**2 / (_SHARE_PRIOR**2 + variance), 0, 1)
