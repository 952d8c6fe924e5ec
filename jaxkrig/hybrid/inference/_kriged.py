"""What follows from a panel's kriging weights: the weights, leaving sites out, and trends."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core import Prediction
from ...core.linalg import divide, masked_mean, root, solve
from ...core.runtime import compiled, map_blocks, where_present
from ...core.stats import at_places, regression_mean
from ...observation import Estimates, Scale, student_estimates
from .._calibration import kriging_variance
from .._data import Count, Panel, Rows
from .._structure import AbstractStructure, Posterior, Targets
from ..mean import Covariates, Design
from ..space import BANDS, AbstractWeights
from ._slopes import serial_correlation

_PRIOR_PROBES = 2  # that err as the bands predict, lest a few sites set the scale by chance
_CYCLES = 1.94  # from which a season is fitted beside a trend: two years of 365 days are enough


@compiled(effort="least")
def band_weights(
    structure: AbstractStructure, order: Int[Array, " site"], targets: Targets, z: Covariates
) -> Float[Array, "place band site"]:
    """Each band's kriging weights on the sites, in the user's order."""

    def one(index: Int[Array, " 1"]) -> Float[Array, "band site"]:
        places = structure.locate(targets[index], at_places(z, index))
        sites, weights = structure.weights(places).support()
        empty = jnp.zeros((len(BANDS), len(order)), weights.dtype)
        return empty.at[:, order[sites]].add(weights[..., 0])

    entries = structure.entries_per_place(0) + len(BANDS) * len(order)
    return map_blocks(jax.vmap(one), jnp.arange(len(targets))[:, None], entries_per_row=entries)


def from_other_sites(structure: AbstractStructure, posterior: Posterior) -> Prediction:
    """Each site's series as kriged from the others. Sites at one location are left out together."""
    x, steps, sites = posterior.anomalies, posterior.steps, structure.sites
    # Of the sites at one location, a dense structure has weights for the first.
    first = jnp.arange(len(x))
    if not structure.large:
        first = jnp.argmax(structure.ensemble.network.pooling, axis=1)

    def block(some: Int[Array, " block"]) -> Prediction:
        weights = structure.from_others(first[some])
        regressors = structure.design.regressors(steps, at_places(posterior.covariates, some))
        mean = regression_mean(weights.coefficients(structure.coefficients), regressors)
        variance = kriging_variance(weights.by_band, posterior.volatility[:, None])
        return Prediction(
            mean + structure.factors.krige(x, posterior.length, weights),
            variance + weights.gap_error(posterior.gap_variance),
        )

    entries = structure.entries_per_place(len(steps))
    found = map_blocks(block, jnp.arange(len(x)), entries_per_row=entries, axis=1)
    given = posterior, sites.coordinates, posterior.covariates
    return where_present(sites.present, found, lambda: structure.predict(*given))


@compiled(effort="least")
def trend_of(
    structure: AbstractStructure,
    posterior: Posterior,
    scale: Scale,
    y: Panel,
    series: Float[Array, "band _time probe"],
    places: tuple[Targets, Covariates],
    rows: Int[Array, " row"],
    predicted: Prediction,
    options: tuple[Count, Bool[Array, ""], Float[Array, ""]],
) -> Estimates:
    """The slope c′ŷ of the estimates that were `predicted` at some `places` and `rows`.

    With gₜ the factor from errors on the model's scale to those on the data's, its variance is

        Σ_b v_b ‖Σₜ cₜ gₜ r_bt‖²,

    for each band's kriging variance v_b and its rows r_bt of the error `series`. The bands are not
    quite independent, so that sum is scaled to the errors of the slopes at sites that are left out.
    The errors that the sites' own slopes have from their filled gaps are then added.

    `y` holds the trusted values. The `options` are the number of rows that are not padding, whether
    to fit cycles, and the level.
    """
    (targets, z), (count, seasonal, level) = places, options
    used = (jnp.arange(len(rows)) < count) & (rows < posterior.length)
    rows = jnp.minimum(rows, posterior.length - 1)
    contrast = _contrast(structure.design, posterior.start + rows, used, seasonal, level.dtype)
    latent = scale.transform.latent(predicted).variance
    gains = scale.unit * root(divide(predicted.variance, latent))
    seen = ~jnp.isnan(y) & structure.sites.active
    correlation = serial_correlation(posterior.anomalies.T, seen, posterior.length)
    every = jnp.zeros_like(posterior.volatility).at[rows].add(contrast)
    in_gaps, series = _from_gaps(posterior.gap_variance, every, correlation), series[:, rows]

    def in_bands(weights: AbstractWeights, gains: Float[Array, "row _place"]) -> Array:
        carried = jnp.sum(((contrast[:, None] * gains).T @ series) ** 2, axis=2)
        return jnp.sum(weights.by_band * carried, axis=0)

    # A probe counts in so far as its own slope was observed. Its neighbours' gaps were filled from
    # its own values, so its error does not show theirs.
    probes, from_others = structure.leave_one_out()
    expected = in_bands(from_others, jnp.ones_like(gains[:, :1]))
    errors = every @ jnp.sum(structure.band_errors(posterior), axis=0)
    shares = (expected > 0) * divide(every**2 @ seen[:, probes], every @ every) ** 2
    freedom = jnp.sum(shares) + _PRIOR_PROBES
    factor = (shares @ divide(errors**2, expected) + _PRIOR_PROBES) / freedom

    def block(some: Int[Array, " block"]) -> Float[Array, " block"]:
        weights = structure.weights(structure.locate(targets[some], at_places(z, some)))
        typical = masked_mean(gains[:, some] ** 2, used[:, None], 0)
        from_gaps = typical * weights.gap_error(in_gaps[:, None])[0]
        return factor * in_bands(weights, gains[:, some]) + from_gaps

    entries = structure.entries_per_place(len(rows)) + len(BANDS) * series.shape[2]
    variance = map_blocks(block, jnp.arange(len(targets)), entries_per_row=entries)
    variance = jnp.where(jnp.any(contrast != 0), variance, jnp.inf)
    change = contrast @ (predicted.mean - predicted.mean[0])
    return student_estimates(change, variance, level, freedom)


def _contrast(
    design: Design,
    steps: Int[Array, " row"],
    used: Bool[Array, " row"],
    seasonal: Bool[Array, ""],
    dtype: np.dtype,
) -> Float[Array, " row"]:
    """The weights c for which c′y is the slope of a line, fitted beside any repeated cycles."""
    clock = (steps - steps[0]).astype(dtype)
    span = jnp.max(clock, where=used, initial=0) - jnp.min(clock, where=used, initial=0) + 1
    periods, count = np.array(2 * [period for period, _ in design.waves], dtype), jnp.sum(used)
    repeated = seasonal & (span >= _CYCLES * periods)
    repeated &= count > 2 * jnp.sum(repeated)  # a few chosen times cannot show a cycle too
    waves = design.regressors(steps, design.centre[None, None])[:, 0, : len(periods)] * repeated
    columns = jnp.column_stack([clock, waves])
    columns = used[:, None] * (columns - masked_mean(columns, used[:, None], 0))
    clock, waves = columns[:, 0], columns[:, 1:]
    if len(periods):  # the ridge drops a harmonic that is constant at the chosen times
        gram = waves.T @ waves + 1e-4 * jnp.eye(len(periods), dtype=dtype)
        clock -= waves @ solve(gram, waves.T @ clock[:, None])[:, 0]
    return divide(clock, clock @ columns[:, 0])


def _from_gaps(
    variance: Rows, contrast: Float[Array, " time"], correlation: Float[Array, ""]
) -> Float[Array, " site"]:
    """The variance of each site's contrast, if the errors within a gap are an AR(1) process."""

    def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, None]:
        (earlier, total), term = state, now[0] * root(now[1])
        earlier *= correlation * (now[1] > 0)
        return (earlier + term, total + term * (term + 2 * earlier)), None

    zeros = jnp.zeros_like(variance[:, 0])
    return jax.lax.scan(step, (zeros, zeros), (contrast, variance.T))[0][1]
