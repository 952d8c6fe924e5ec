"""The entry point."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int, Real

from ..core import (
    Status,
    argument_name,
    as_float,
    check_choice,
    check_count,
    check_rank,
    is_within,
    may_have_gaps,
    report,
    worst_status,
)
from ..core.linalg import divide, exceeds_rounding, masked_mean, root
from ..core.runtime import check_memory, compiled, factorising, known
from ..core.stats import site_regression
from ._lags import Field
from ._model import SpectralModel, check_field
from ._rank import RANK_RULES, above_noise, rank_by_ratio, stability_scan, stable_rank
from ._spectrum import WINDOWS, SpectralDensity, autocovariances

Lags = ArrayLike | Sequence[ArrayLike] | None

_MAX_RANK = 8  # the number of eigenvectors kept at every frequency
_MAX_DEFAULT_LAG = 20  # the frequencies multiply with the lags on each axis


def fit(
    x: Real[ArrayLike, "time *lattice series"],
    *,
    rank: ArrayLike | None = None,
    bandwidth: Lags = None,
    window: str = "epanechnikov",
    max_lag: Lags = None,
    rank_rule: str = "criterion",
    max_rank: int | None = None,
    standardise: bool = False,
    edges: str = "zero",
    complete: bool = False,
) -> SpectralModel:
    """Fit x(s) = χ(s) + ξ(s), a common plus an idiosyncratic part, by dynamic principal components.

    The common part is a two-sided filter, over time and space, of a few white noises. Its estimate
    is χ̂(s) = Σ_h C(h) x(s − h), where C is the inverse Fourier transform of the projector on the
    spectral density's leading eigenvectors. The field is assumed stationary along every axis.

    Args:
        x: Values with shape (time, *lattice, series), equally spaced. NaN means missing. Without
            lattice axes this is the classical dynamic factor model.
        rank: The number of factors. None follows `rank_rule`, which may give 0.
        bandwidth: The window's B in steps, one number or one for each axis, time first. 0 uses no
            lags along an axis. By default it is 1.5 ∛side, at most 20 and a quarter of the side.
        window: "epanechnikov" or "bartlett".
        max_lag: The largest lag on each axis, which fixes the frequencies; by default the
            bandwidth, rounded up. A traced `bandwidth` needs it.
        rank_rule: "criterion" for the information criterion, or "ratio" for the eigenvalue ratio.
        max_rank: The largest rank considered: by default 8, or half of the series. A traced
            `rank` needs it.
        standardise: Gives every series the variance 1 for the analysis, as unlike units need.
            Results but the eigenvalues and eigenvectors are in the data's own units either way.
        edges: What the filter finds past the data: "zero" is each series' mean. "predict" first
            extends the data by one step, which lowers the error near edges and masks, and is
            slower.
        complete: Promises that `x` has no gaps, which spares a traced call from compiling their
            handling.

    Returns:
        The fitted model.

    Example:
        >>> import jax
        >>> from jaxkrig import spectral
        >>> data = spectral.simulate(jax.random.key(0), shape=(20, 12, 12), series=20)
        >>> model = spectral.fit(data.x)
        >>> int(model.rank), model.signal.shape
        (2, (20, 12, 12, 20))
    """
    x = check_field(x)
    sides, count = x.shape[:-1], x.shape[-1]
    if count < 2:
        raise ValueError(
            f"{argument_name('x')} has one series, and a common part needs several. To model "
            "one variable, use `jaxkrig.hybrid`."
        )
    check_choice(window, "window", WINDOWS)
    check_choice(rank_rule, "rank_rule", RANK_RULES)
    check_choice(edges, "edges", ("zero", "predict"))
    bandwidth, reach = _check_lags(bandwidth, max_lag, sides, x)
    # A window is 0 at the bandwidth, so the last lag counts only if `max_lag` cuts it short.
    support = tuple(max(lag - (max_lag is None), 0) for lag in reach)
    rank, most = check_rank(
        rank, max_rank, min(_MAX_RANK, count // 2), count, ", the number of series", lowest=0
    )
    lagged = math.prod(2 * lag + 1 for lag in reach) * count**2
    remedy = "Use fewer series or a smaller bandwidth"
    check_memory((3 * lagged + 8 * x.size) * x.itemsize, "This fit", remedy)
    gaps = may_have_gaps(x, complete)
    with factorising(count):
        model = _estimate(
            x, rank, bandwidth, support, reach, window, rank_rule, most, bool(standardise), gaps
        )
    report(model.status, too_few="A series has fewer than two values. Leave it out.")
    return dataclasses.replace(model, _x=x, _extends=edges == "predict")


def _check_lags(
    bandwidth: Lags, max_lag: Lags, sides: tuple[int, ...], like: Array
) -> tuple[Float[Array, " axis"], tuple[int, ...]]:
    for name, value in (("bandwidth", bandwidth), ("max_lag", max_lag)):
        if value is not None and jnp.shape(jnp.asarray(value)) not in ((), (len(sides),)):
            raise ValueError(
                f"`{name}` is {value}. Pass one number, or one for each of {len(sides)} axes."
            )
    if bandwidth is None:
        usual = [
            min(round(1.5 * n ** (1 / 3)), max(n // 4, int(n > 2)), _MAX_DEFAULT_LAG) for n in sides
        ]
        bandwidth = usual if max_lag is None else max_lag
    if max_lag is None:
        if any(isinstance(b, Tracer) for b in jax.tree.leaves(bandwidth)):
            raise ValueError("A traced `bandwidth` cannot fix an array's size. Pass `max_lag` too.")
        max_lag = np.ceil(np.nan_to_num(np.asarray(bandwidth, float), posinf=0)).clip(0).astype(int)
    lags = np.broadcast_to(np.asarray(max_lag), len(sides)).tolist()
    reach = tuple(
        check_count(lag, "bandwidth` or `max_lag", 0, side - 1, f", for a side of {side}")
        for lag, side in zip(lags, sides, strict=True)
    )
    widths = jnp.broadcast_to(as_float(bandwidth, "bandwidth", like), len(sides))
    if known(lambda b: not ((b >= 0) & (b <= np.add(reach, 1))).all(), widths):
        raise ValueError(f"`bandwidth` is {bandwidth}. Pass numbers from 0 to `max_lag` + 1.")
    return widths, reach


@compiled
def _estimate(
    x: Field,
    rank: Int[Array, ""] | None,
    bandwidth: Float[Array, " axis"],
    support: tuple[int, ...],
    reach: tuple[int, ...],
    window: str,
    rank_rule: str,
    most: int,
    standardise: bool,
    gaps: bool,
) -> SpectralModel:
    """The fitted model, without `x`, which a compiled call would copy."""
    flat = x.reshape(-1, x.shape[-1])
    seen = ~jnp.isnan(flat if gaps else flat[:1])
    level = site_regression(jnp.where(seen, flat, 0), seen, jnp.zeros((1, 1, 0), x.dtype))[0]
    centred = jnp.where(seen, flat - level, 0)
    size = jax.lax.stop_gradient(masked_mean(jnp.abs(centred), seen, 0))
    varies = exceeds_rounding(jnp.max(jnp.abs(centred), axis=0), level)
    centred, size = varies * centred, varies * size
    if standardise:
        size *= root(masked_mean(divide(centred, size) ** 2, seen, 0))
    unit = size if standardise else jnp.full_like(size, jnp.max(size))
    unit = jnp.where(unit > 0, unit, 1)

    covariances = autocovariances(
        (centred / unit).reshape(x.shape), seen.reshape(x.shape) if gaps else None, support
    )
    spectrum, scan = SpectralDensity(covariances, bandwidth, window, support, reach), None
    values, vectors = spectrum.components(most)
    if rank is None:
        fixed = jax.lax.stop_gradient(values)
        rank = rank_by_ratio(fixed, most)
        if rank_rule == "criterion":
            scan = stability_scan(jax.lax.stop_gradient(spectrum), len(flat), most)
            # On a small lattice even strong factors may have no stable interval.
            stable = stable_rank(scan, most)
            rank = jnp.where(stable > 0, stable, rank)
        pairs = len(flat) * jnp.mean(jnp.mean(seen, axis=1, dtype=x.dtype) ** 2)
        rank = jnp.minimum(rank, above_noise(fixed, jnp.sum(varies), pairs / spectrum.span))

    values *= 1 if standardise else unit[0] ** 2
    valid = jnp.all(jnp.isfinite(values)) & is_within(rank, 0, most)
    valid &= is_within(bandwidth, 0, np.add(reach, 1)) & is_within(level, -np.inf)
    status = worst_status(
        {
            Status.CONSTANT: jnp.all(size == 0),
            Status.TOO_FEW_VALUES: jnp.any(jnp.sum(seen, axis=0) * (len(flat) // len(seen)) < 2),
            Status.INVALID_INPUT: ~valid,
        }
    )
    vectors *= jnp.arange(most) < rank
    learned = level, unit, values, vectors
    return SpectralModel(
        rank, bandwidth, reach, scan, status, *learned, x[:0], gaps, window, standardise
    )
