"""The entry point of the default model."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from ..core import (
    Status,
    check_count,
    check_covariates,
    check_key,
    check_panel,
    check_sites,
    check_variables,
    report,
    variable_name,
)
from ..core.linalg import without_derivative
from ..core.runtime import check_memory, compiled, constant, counted, crop, factorising, known, pad
from ..observation import (
    Scale,
    Screen,
    Transform,
    check_bounds,
    check_domain,
    check_transforms,
    learn_knee,
    neighbours_of,
    variables_of,
)
from ._calibration import calibrations
from ._data import MIN_SITES, MIN_TIMES, summarise
from ._short import shrunk_means
from ._structure import Fit, Observations, Posterior
from .dense import fit_dense
from .large import fit_large
from .mean import Records, Waves, first_records, seasonal_waves
from .model import (
    HybridModel,
    JointModel,
    check_errors,
    excess_noise,
    observations,
    padded_sites,
    parted_in_time,
    rows_with_data,
    usual_noise,
)
from .time import MAX_RANK, Orders

_MOST_DENSE = 1500  # sites; time grows with their cube, and memory with their square
_LEAST_LARGE = 128  # a patch and its rim
_FIXED_SITES = (
    "The default model has no gradient in `sites`, on which all that it learns depends. Pass "
    "`jax.lax.stop_gradient(sites)`, or use `field` or `latent`, which have one."
)

Bounds = Sequence[float | int | None] | None

_summarise = compiled(summarise, effort="least")


def fit(
    y: Real[ArrayLike, "time site *variable"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray,
    covariates: Real[ArrayLike, "#time #site covariate"] | None = None,
    metric: str = "euclidean",
    periods: Sequence[int | float] = (),
    transform: str | Sequence[str | None] | None = None,
    rank: int | None = None,
    large: bool | None = None,
    bounds: Bounds | Sequence[Bounds] = None,
    robust: bool = True,
    measurement_error: ArrayLike | None = None,
) -> HybridModel | JointModel:
    """Fit a mean, latent factors, a spatial field with nuggets, and dynamics in time.

    On the transformed scale, the value at time t and site s is

        g(yₜ(s)) = μ(s) + zₜ(s)ᵀβ(s) + xₜ(s),

    where zₜ holds seasonal harmonics and covariates. The anomalies xₜ follow an autoregression in
    time, whose latent factors let patterns travel. Each part reaches new places by kriging.

    How much each part counts is learned from withheld sites, values and times, so nothing needs
    setting. Under `grad` what was learned counts as constant: derivatives are those of
    `model.condition(y)`, and one in `sites` is refused.

    Args:
        y: Values with shape (time, site), equally spaced in time. NaN means missing. Several
            variables have shape (time, site, variable), and give a `JointModel`.
        sites: Coordinates with shape (site, dim).
        key: Draws what is withheld.
        covariates: Shape (time, site, covariate), where the time or the site axis may have
            length 1.
        metric: "euclidean", or "great_circle" for (longitude, latitude).
        periods: The lengths in steps of cycles that the data may have, such as (12,) for
            months. Each is kept as far as the data show it.
        transform: "log" or "sqrt" models that function of `y`, and keeps every result
            non-negative. By default amounts learn asinh(y / c) if it makes their estimates better,
            which "none" prevents. Several variables may have one each.
        rank: The number of latent factors; by default 20, or fewer for a small panel. Those
            that do not help are shrunk away.
        large: Works through each site's neighbours, in memory and time that grow linearly. By
            default it does so past 1,500 sites.
        bounds: The least and the greatest possible value, with None for an open end. Every result
            keeps to them. By default data that are plainly amounts have (0, None), and
            (None, None) says that they have none. Several variables may have a pair each.
        robust: Leaves out lone spikes and stuck sensors, and converts known mistakes of units.
            Anything else that only one site saw is kept as that site's own: its series follows, the
            map farther off does not, and intervals nearby widen. `reasons` lists them.
        measurement_error: The known standard deviation of each value's error, as a number or an
            array that broadcasts to `y`. Results are of values without it.

    Returns:
        A `HybridModel`, or for several variables a `JointModel`. Under `jit` or `vmap`, a failure
        sets its `status` and raises no error.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> from jaxkrig import hybrid
        >>> rng = np.random.default_rng(0)
        >>> sites = rng.uniform(size=(8, 2))
        >>> y = rng.normal(size=(24, 1)) + sites[:, 0] + 0.1 * rng.normal(size=(24, 8))
        >>> model = hybrid.fit(y, sites, key=jax.random.key(0))
        >>> lower, upper = model.interval(model.forecast(3))
        >>> lower.shape, bool((lower < upper).all())
        ((3, 8), True)
    """
    sites = without_derivative(check_sites(sites, metric), _FIXED_SITES)
    several = np.ndim(y) == 3
    check = check_variables if several else check_panel
    y = check(y, sites, min_times=MIN_TIMES, min_sites=MIN_SITES)
    columns, count = (variables_of(y), y.shape[2]) if several else ([y], 1)
    names = check_transforms(transform, count)
    transforms = [Transform.named(name) for name in names]
    kinds = np.array([g.kind for g in transforms])
    check_domain(y, Transform(kinds) if several else transforms[0])  # pyright: ignore[reportArgumentType]
    limits = check_bounds(bounds, count)
    z = check_covariates(covariates, y.shape[:2], y)
    errors, length = check_errors(measurement_error, y), rows_with_data(y)
    each_error = [errors] * count if errors is None or not several else variables_of(errors)
    z, empty_rows = parted_in_time(z, length, len(y))
    periods = tuple(np.asarray(periods, float).ravel().tolist())
    if not all(2 <= period < np.inf for period in periods):
        raise ValueError(f"`periods` is {periods}. Give each cycle's length in steps, at least 2.")
    most = _most_factors(len(y), len(sites))
    rank = None if rank is None else check_count(rank, "rank", 1, most, " for this panel")
    key = check_key(key, "to draw what is withheld")

    large = len(sites) > _MOST_DENSE if large is None else bool(large)
    if large and len(sites) < _LEAST_LARGE:
        raise ValueError(f"`large=True` needs {_LEAST_LARGE} sites. Leave it out.")
    entries = 7 * y.size if large else (100 + 40 * count) * len(sites) ** 2 + 40 * y.size
    remedy = "Fit a shorter period or fewer sites" if large else "Pass `large=True`, or fit less"
    check_memory(entries * y.itemsize, f"Fitting {len(y):,} times at {len(sites):,} sites", remedy)

    one_cycle = all(length < 2 * period for period in periods)

    def fit_one(index: int) -> HybridModel:
        y, transform, noise = columns[index], transforms[index], each_error[index]
        near, explained = neighbours_of(y, sites, metric, large), bool(z.shape[2])
        screen = Screen.of(y, near if robust else None, transform, limits[index], explained)
        trusted = crop(screen.cleaned(y, transform), [length])
        width, usual, knee = len(sites) if large else padded_sites(len(sites)), None, None
        given = fixed = observations(trusted, z, 0, width, large, None)
        if noise is not None:
            usual, learnable = usual_noise(constant(trusted), noise := crop(noise, [length]))
            given = observations(trusted, z, 0, width, large, excess_noise(noise, usual))
            fixed = observations(learnable, z, 0, width, large, None)
        elif names[index] is None:
            knee = learn_knee(constant(trusted), near)
            knee = None if known(np.isinf, knee) else knee
        ranks = (rank or min(MAX_RANK, _most_factors(*x.shape)) for x in (trusted, given.y))
        orders = Orders.of(periods, (length, len(given.y)), tuple(ranks), y)
        records = first_records(constant(fixed.y))
        short = not known(lambda weights: not weights.any(), records.shrinkage)
        options = metric, seasonal_waves(periods, length), transform, knee, large, short
        fitted = _fit_one(given, fixed, pad(sites, (width,)), orders, records, key, *options)
        (status, order, structure, _, withheld, x, shares), scale, posterior = fitted
        enclosed = bool(np.isfinite(limits[index] or np.inf).all())
        learned = calibrations(withheld, x, given.length, scale, screen.bounds, enclosed)
        report(status)
        parts = status, order, scale, structure, learned, shares, y, posterior, screen
        return HybridModel(*parts, one_cycle, _empty_rows=empty_rows, _noise=usual)._with_extremes()

    def named(index: int) -> HybridModel:
        """One variable's model, with that variable's name in any error or warning."""
        prefix = f"{variable_name(index)}: " if several else ""
        try:
            model = fit_one(index)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") if several else error from None
        model._screen.warn(prefix)
        return model

    with factorising(0 if large else len(sites)):
        if several:
            return JointModel([named(i) for i in counted(range(count), "variables", count)])
        return named(0)


def _most_factors(times: int, sites: int) -> int:
    return min(sites // 2, times // 4)


@compiled(in_parts=True)
def _fit_one(
    given: Observations,
    fixed: Observations,
    sites: Float[Array, "site dim"],
    orders: Orders,
    records: Records,
    key: PRNGKeyArray,
    metric: str,
    waves: Waves,
    transform: Transform,
    knee: Float[Array, ""] | None,
    large: bool,
    short: bool,
) -> tuple[Fit, Scale, Posterior]:
    """Learn one variable's structure from `fixed` data, then condition on the `given` ones."""
    fixed, sites = constant((fixed, sites))
    summary = _summarise(
        fixed.y, fixed.length, sites, fixed.covariates, metric, waves, transform, knee
    )
    if known(lambda status: status >= Status.TOO_FEW_VALUES, summary.status):
        report(summary.status)
    fit = (fit_large if large else fit_dense)(fixed, summary, orders, key)
    coefficients = fit.structure.coefficients
    if short and fit.anomalies is not None:  # most data are spared this program
        coefficients, records = shrunk_means(
            fit.structure, fixed, fit.order, fit.anomalies, records
        )
    structure = dataclasses.replace(fit.structure, coefficients=coefficients, records=records)
    fit = fit._replace(structure=structure, anomalies=None)
    posterior, status = structure.condition(given, summary.scale, fit.order, fit.status)
    return fit._replace(status=status), summary.scale, posterior
