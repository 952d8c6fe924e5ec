"""The entry point."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import ArrayLike, Int, Real

from ..core import (
    Status,
    as_float,
    check_choice,
    check_rank,
    check_scalar,
    check_share,
    report,
    warn,
)
from ..core.runtime import factorising, known
from ._estimate import estimate
from ._model import FunctionalModel, trimmed
from ._pairs import MAX_KNOTS
from ._regions import Regions, check_regions
from ._request import (
    MIN_SITES,
    FunctionalRequest,
    Pair,
    Weight,
    check_curve_knots,
    check_knots,
    check_readings,
    check_span,
    check_taper,
    check_used_sites,
    without_gradient,
)

_MAX_COMPONENTS = 6  # unless asked for: kriging costs their cube
_PUBLISHED_SHARE, _REFINED_SHARE = 0.99, 0.998

_TOO_FEW = (
    f"The model needs readings at {MIN_SITES} sites, and two sites within `max_distance`. Supply "
    "more data, or raise that distance."
)
_UNREFINED = (
    "The likelihood could not be evaluated, so the covariances are only a rough start. Use "
    "float64, fewer knots, or `refine=False`."
)
_IMPOSSIBLE = (
    "The components' variances far exceed that of the data, so predictions will be poor. The "
    "splines have too few close pairs of sites to reach distance 0. Use `refine=True`, "
    '`knot_spacing="quantile"` or fewer knots in distance.'
)


def fit(
    values: Real[ArrayLike, " reading"],
    site_index: Int[ArrayLike, " reading"],
    times: Real[ArrayLike, " reading"],
    sites: Real[ArrayLike, "site dim"],
    *,
    max_distance: ArrayLike | None = None,
    knots: Sequence[int] | None = None,
    components: int | None = None,
    time_range: Pair | None = None,
    center: bool = True,
    refine: bool = True,
    share: ArrayLike | None = None,
    weight_distance: ArrayLike | None = None,
    taper: Pair | None = None,
    metric: str = "euclidean",
    knot_spacing: str | None = None,
    mean_knots: int | None = None,
    nugget_knots: int | None = None,
    variance_knots: int | None = None,
    weight_function: Weight | None = None,
    regions: Regions | None = None,
    trim: bool = True,
) -> FunctionalModel:
    """Fit Y(s, t) = μ(t) + Σ_j ξ_j(s) ψ_j(t) + U_s(t) + ε, after Zhang and Li.

    The scores ξ_j are uncorrelated, stationary and isotropic fields. The functional nugget U is
    an independent curve at each site, and drops out of the covariance between sites, from which the
    components ψ_j are estimated. Every site may have its own few times.

    Args:
        values: One for each reading. NaN means missing, which also pads a data set for `vmap`.
        site_index: The row of `sites` for each reading.
        times: The time of each reading.
        sites: Coordinates with shape (site, dim).
        max_distance: Δ, up to which pairs of sites are used. None takes it from a pilot estimate
            of the range.
        knots: The cubic splines' interior knots in space and in time. None chooses them by BIC,
            up to 6 and 8, and those of the mean and the variances too.
        components: How many to keep. None keeps those that reach `share`, up to 6.
        time_range: The first and the last time; by default those of the readings.
        center: Estimates the mean (22). If False, the mean is 0.
        refine: Improves the paper's estimates by the gradient of a composite likelihood, and lets
            the scores be correlated. Under `grad` in `values` the covariances then count as
            constants, and a gradient in the sites or times is refused.
        share: The share of variance that the components should reach; by default 0.99, or
            0.998 if refined, which determines the weak ones better.
        weight_distance: The distance up to which (10) integrates; by default, and at most, Δ.
        taper: The weight in the repair (18): D for w₁, or (D1, D2) for w₂. By default D = Δ.
            A refined model needs no repair.
        metric: "euclidean", or "great_circle" for (longitude, latitude) and kilometres.
        knot_spacing: The knots in distance are "equal"ly spaced, or at the "quantile"s of the
            pairs' distances. By default they are the former only if `knots` are given.
        mean_knots: The interior knots of the mean (22); by default as `knots` has it for time.
        nugget_knots: The same for Γ (13), from which the paper takes the nugget.
        variance_knots: The same for the variance (15), from which the paper takes the noise.
        weight_function: W of (10), a non-negative JAX function of an array of distances; by
            default 1.
        regions: Gives each region its own mean curve. It is each site's region, as a whole number
            from 0, or a boolean (site, region) array, which may be traced.
        trim: Drops the zeros that pad the components beyond `rank`. A traced fit cannot, so False
            gives a model with the shapes that `jax.eval_shape` and `vmap` give.

    Returns:
        The fitted model.

    Example:
        >>> import jax
        >>> from jaxkrig import functional
        >>> data = functional.simulate(jax.random.key(0), sites=300)
        >>> model = functional.fit(*data[:4], knots=(3, 3), components=3, refine=False)
        >>> model.predict(data.new_sites, data.times[:5]).mean.shape
        (5, 100)
    """
    sites, times = as_float(sites, "sites"), as_float(times, "times")
    if time_range is not None:
        time_range = check_span(time_range, "time_range", times, "(start, end)", empty=False)
    y, index, times = check_readings(
        values, site_index, times, len(jnp.atleast_1d(sites)), time_range
    )
    sites = check_used_sites(sites, y, index, metric)
    knots = None if knots is None else check_knots(knots)
    if knot_spacing is None:
        knot_spacing = "equal" if knots else "quantile"
    check_choice(knot_spacing, "knot_spacing", ("equal", "quantile"))
    size, why = (knots or MAX_KNOTS)[1] + 4, ", the number of splines in time"
    names = ("components", "components")
    rank, max_rank = check_rank(
        components, None, min(_MAX_COMPONENTS, size), size, why, names=names
    )
    unrefined = {"taper": taper, "nugget_knots": nugget_knots, "variance_knots": variance_knots}
    for name, option in unrefined.items():
        if refine and option is not None:
            raise ValueError(f"`{name}` belongs to the paper's fit. Pass `refine=False` with it.")
    if mean_knots is not None and not center:
        raise ValueError("With `center=False` there is no mean. Leave `mean_knots` out.")
    if regions is not None and not center:
        raise ValueError("With `center=False` there are no means. Leave `regions` out.")
    if weight_function is not None and not callable(weight_function):
        raise ValueError("`weight_function` must be a function, like `lambda u: jnp.exp(-u)`.")
    if not refine and sites.shape[1] > 2:
        warn(
            "The paper's repair gives valid covariances in a plane only, so these predictions "
            "may be poor. Use `refine=True`."
        )
    if share is None:
        share = _REFINED_SHARE if refine else _PUBLISHED_SHARE
    reach, upto = (
        None if x is None else check_scalar(x, name, y)
        for name, x in (("max_distance", max_distance), ("weight_distance", weight_distance))
    )
    if refine:
        sites, times, time_range, reach = without_gradient((sites, times, time_range, reach))
    request = FunctionalRequest(
        values=y,
        site_index=index,
        times=times,
        sites=sites,
        max_distance=reach,
        weight_distance=upto,
        weight_function=weight_function,
        taper=None if taper is None else check_taper(taper, y),
        knots=knots,
        knot_spacing=knot_spacing,
        mean_knots=check_curve_knots(mean_knots, "mean_knots", knots),
        nugget_knots=check_curve_knots(nugget_knots, "nugget_knots", knots),
        variance_knots=check_curve_knots(variance_knots, "variance_knots", knots),
        components=rank,
        max_components=max_rank,
        share=check_share(share, y),
        time_range=time_range,
        regions=None if regions is None else check_regions(regions, len(sites)),
        center=bool(center),
        refine=bool(refine),
        metric=metric,
    )
    with factorising(0):
        model = estimate(request)
    if weight_function and known(lambda status: status == Status.INVALID_INPUT, model.status):
        raise ValueError(
            "`weight_function` must be finite and non-negative, and somewhere positive within Δ. "
            "If it is, the values are too extreme for their dtype: rescale them."
        )
    if known(lambda status: status == Status.NOT_CONVERGED, model.status):
        warn(_UNREFINED if refine else _IMPOSSIBLE)
    else:
        report(model.status, too_few=_TOO_FEW)
    if trim and known(lambda rank: rank < request.max_components, model.rank):
        return trimmed(model, int(model.rank))
    return model
