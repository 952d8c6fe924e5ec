"""Fitting an ensemble of fields, with shares and sills from the errors at withheld sites."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...core.geometry import deal, shuffle
from ...core.linalg import diagonal, divide, masked_mean
from ...core.runtime import map_few
from ...field.covariance import Network
from ...field.solve import Kriging
from .._data import Count, real_times
from ._exact import ExactKriging
from ._field import BandField, Ensemble
from ._fit_field import fit_fields

_FOLDS = 4
TRIAL_SITES = 200  # the most that a field is fitted to, since each evaluation costs their cube
_LEAST_SEEN = 0.4  # of the mean length of record, for a site to be used in fitting the fields
_FEWEST_TRAINING = 8  # with fewer such sites, all are used
_SHARE_PRIOR = 0.3  # the prior standard deviation of the flexible fields' share, whose mean is 1/2


def fit_ensemble(
    network: Network,
    bands: Float[Array, "part band time site"],
    length: Count,
    replicates: Float[Array, " band"],
    key: PRNGKeyArray,
    seen: Float[Array, " site"],
) -> tuple[Ensemble, ExactKriging, Float[Array, "band site"]]:
    """Fit the ensemble, and solve its kriging equations among the network's sites.

    Args:
        network: The sites.
        bands: The data's bands, in parts whose sums of products add up to those expected of
            complete data: the imputed values, and perhaps a draw of their errors.
        length: The number of times that are not padding.
        replicates: How many independent maps each band counts for.
        key: Draws the folds of sites.
        seen: The number of values that each site has.

    Returns:
        The ensemble, its solved equations, and each band's leave-one-out error variances.
    """
    # Ordinary kriging ignores each map's mean, and taking it off first saves digits.
    kept = network.present & real_times(bands[0, 0], length)
    bands = kept * (bands - masked_mean(bands, network.present, 3)[..., None])
    unpooled = jnp.sum(bands.mT @ bands, axis=0) / length
    # Sites at one location are averaged, or one would leak the value of another that is withheld.
    sites, pooling = network.locations, network.pooling
    present, scatters = jnp.any(pooling > 0, axis=0), pooling.T @ unpooled @ pooling
    site, (fold_key, trial_key) = jnp.arange(len(present)), jax.random.split(key)
    fold = deal(fold_key, site, present, _FOLDS)
    most = min(len(site) - len(site) // _FOLDS, TRIAL_SITES)

    # A site that is mostly imputed shows the covariance that imputed it, and not the data's.
    enough = seen >= _LEAST_SEEN * masked_mean(seen, present)
    training = present & (enough | (jnp.sum(present & enough) < _FEWEST_TRAINING))

    def fit_without(index: Array) -> BandField:
        kept = training & (fold != index)
        sample = shuffle(jax.random.fold_in(trial_key, index), site, kept)[:most]
        some, products = sites.subset(sample), scatters[:, sample[:, None], sample]
        counts = replicates.astype(products.dtype)
        fields = fit_fields(some, kept[sample], products, counts, network.spacing)
        nuggets = jnp.zeros((2, len(site)), products.dtype).at[:, sample].set(fields.site_nuggets)
        return fields._replace(site_nuggets=nuggets)

    def on_all_sites(field: BandField) -> tuple[Kriging, Float[Array, " band"]]:
        system = jax.vmap(Kriging.ordinary, (0, None))(field.among(sites), present)
        freedom = jnp.sum(present, dtype=scatters.dtype) - 1
        return system, jnp.maximum(divide(jnp.sum(system.contrast * scatters, (1, 2)), freedom), 0)

    # The stationary fields have so few parameters that their average can stand for them all.
    fields = jax.tree.map(
        lambda a: jnp.concatenate([jnp.mean(a[:, 0], axis=0, keepdims=True), a[:, 1]]),
        map_few(fit_without, jnp.arange(_FOLDS)),
    )
    systems, sills = jax.lax.map(on_all_sites, fields)

    # Row i of a contrast, over its diagonal entry, gives site i's leave-one-out error. Each
    # site takes the stationary field's row, and that of the flexible field that never saw it.
    member = jnp.stack([jnp.zeros_like(fold), 1 + fold])
    rows = systems.contrast[member, :, site].swapaxes(1, 2)
    variances = divide(1, diagonal(rows))
    stationary, flexible = rows * variances[..., None]
    share = _flexible_share(stationary, flexible, scatters)
    identity = jnp.diag(present).astype(scatters.dtype)
    blended = stationary + share[:, None, None] * (flexible - stationary)
    residual_maker = identity + (blended - identity) @ pooling.T

    # The sills are scaled so that the standardised leave-one-out errors have a mean square of 1.
    variances = variances * sills[member].swapaxes(1, 2)
    variance = variances[0] + share[:, None] * (variances[1] - variances[0])
    squared = jnp.maximum(jnp.sum((residual_maker @ unpooled) * residual_maker, axis=2), 0)
    # A site has one level, and says as much of the other bands as it has values.
    counts = present * jnp.ones_like(squared).at[1:].set(seen)
    calibration = divide(jnp.sum(counts * divide(squared, variance), 1), jnp.sum(counts, 1))
    shares = jnp.concatenate([1 - share[None], jnp.tile(share / _FOLDS, (_FOLDS, 1))])
    ensemble = Ensemble(network, fields, shares, sills * calibration)
    return ensemble, ExactKriging(systems, pooling, residual_maker), variance * calibration[:, None]


def _flexible_share(
    stationary: Float[Array, "band site site"],
    flexible: Float[Array, "band site site"],
    scatters: Float[Array, "band site site"],
) -> Float[Array, " band"]:
    """The share λ of the flexible fields in each band, from two matrices of leave-one-out rows.

    Least squares minimises the errors of (1 − λ) `stationary` + λ `flexible`. That estimate is
    shrunk to 1/2 according to its sandwich variance over the sites, and clipped to [0, 1].
    """
    change = flexible - stationary
    moved = change @ scatters
    curvature, gain = jnp.sum(moved * change, axis=2), -jnp.sum(moved * stationary, axis=2)
    total = jnp.sum(curvature, axis=1)
    best = divide(jnp.sum(gain, axis=1), total)
    variance = jnp.sum(divide(gain - best[:, None] * curvature, total[:, None]) ** 2, axis=1)
    return jnp.clip(0.5 + (best - 0.5) * _SHARE_PRIOR**2 / (_SHARE_PRIOR**2 + variance), 0, 1)
