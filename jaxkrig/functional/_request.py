"""The checks on the arguments of `fit`."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core import as_float, check_count, check_finite, check_scalar, check_sites
from ..core.linalg import without_derivative
from ..core.runtime import known

MIN_SITES = 3

_MAX_COEFFICIENTS = 10_000  # whose normal equations take 0.8 GB

Design = tuple[Array, Array, Array | None, Array | None]
Pair = Sequence[ArrayLike] | ArrayLike
Weight = Callable[[Array], ArrayLike]


class FunctionalRequest(eqx.Module):
    """Checked data and options. An option that is None is still to be chosen."""

    values: Float[Array, " reading"]
    site_index: Int[Array, " reading"]
    times: Float[Array, " reading"]
    sites: Float[Array, "site dim"]
    max_distance: Float[Array, ""] | None
    weight_distance: Float[Array, ""] | None
    weight_function: Weight | None
    taper: Float[Array, " 2"] | None
    knots: tuple[int, int] | None
    knot_spacing: str
    mean_knots: int | None
    nugget_knots: int | None
    variance_knots: int | None
    components: Int[Array, ""] | None
    max_components: int
    share: Float[Array, ""]
    time_range: Float[Array, " 2"] | None
    regions: Bool[Array, "site region"] | None
    center: bool
    refine: bool
    metric: str

    def is_valid(self) -> Bool[Array, ""]:
        """The checks on options that `fit` cannot make while tracing."""
        lengths = [x for x in (self.max_distance, self.weight_distance) if x is not None]
        checks = [(self.share > 0) & (self.share <= 1)]
        if self.time_range is not None:
            lengths.append(self.time_range[1] - self.time_range[0])
        if self.regions is not None:
            checks.append(jnp.all(jnp.sum(self.regions, axis=1) == 1))
        if self.taper is not None:
            lengths.append(self.taper[1])
            checks.append((self.taper[0] >= 0) & (self.taper[0] <= self.taper[1]))
        return jnp.all(jnp.stack(checks + [jnp.isfinite(x) & (x > 0) for x in lengths]))


def is_sound(
    values: Float[Array, " reading"],
    index: Int[Array, " reading"],
    times: Float[Array, " reading"],
    sites: Float[Array, "site dim"],
    span: Float[Array, " 2"],
    metric: str,
) -> Bool[Array, ""]:
    """The checks on readings and sites that cannot be made while tracing."""
    inside = (index >= 0) & (index < len(sites)) & (times >= span[0]) & (times <= span[1])
    sound = jnp.isnan(values) | (inside & jnp.isfinite(values) & jnp.isfinite(times))
    on_earth = metric != "great_circle" or jnp.all(jnp.abs(sites[:, 1]) <= 90)
    return jnp.all(sound) & jnp.all(jnp.isfinite(sites)) & on_earth


def without_gradient(design: Design) -> Design:
    """The sites, times, span and Δ, marked so that differentiating in them raises an error."""
    return without_derivative(
        design,
        "A refined fit has no gradient in `sites`, `times`, `time_range` or `max_distance`, since "
        "its descent has none. Pass `refine=False`, or hold the covariances fixed: fit first, and "
        "differentiate `model.condition(values, site_index, times, sites)`.",
    )


def check_used_sites(
    sites: Float[Array, "..."], values: Array, index: Array, metric: str
) -> Float[Array, "site dim"]:
    """Checked coordinates. A site without readings only pads a data set, and may be NaN."""
    if sites.ndim == 2:
        used = jnp.zeros(len(sites), bool).at[index].max(~jnp.isnan(values))
        sites = jnp.where(used[:, None] | jnp.isfinite(sites), sites, 0)
    return check_sites(sites, metric)


def check_taper(taper: Pair, like: Array) -> Float[Array, " 2"]:
    """The taper's distances (D1, D2), which are equal for w₁."""
    taper = as_float(taper, "taper")
    pair = jnp.stack([taper, taper]) if taper.ndim == 0 else taper
    pair = check_span(pair, "taper", like, "a distance D, or (D1, D2)", empty=True)
    check_scalar(pair[0], "taper", like, zero=True)
    check_scalar(pair[1], "taper", like)
    return pair


def check_readings(
    values: ArrayLike,
    site_index: ArrayLike,
    times: ArrayLike,
    sites: int,
    time_range: Float[Array, " 2"] | None,
) -> tuple[Float[Array, " reading"], Int[Array, " reading"], Float[Array, " reading"]]:
    """Flat arrays in which every value has one of the `sites`, and a time within any range."""
    values, times = as_float(values, "values"), as_float(times, "times")
    index = jnp.asarray(np.asarray(site_index) if hasattr(site_index, "to_numpy") else site_index)
    if values.ndim != 1 or not values.size or not values.shape == index.shape == times.shape:
        raise ValueError(
            f"`values`, `site_index` and `times` have shapes {values.shape}, {index.shape} and "
            f"{times.shape}. Pass flat arrays with one entry for each reading."
        )
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError("`site_index` must hold integers: the row of `sites` for each reading.")
    check_finite(values, "values", ["reading"])
    span = (-np.inf, np.inf) if time_range is None else tuple(time_range)
    _check_within(values, index, (0, sites - 1), "site_index", "Give it a row of `sites`")
    _check_within(values, times, span, "times", "Give it a time within `time_range`")
    return values, index.astype(int), times


def _check_within(
    values: Array, x: Array, bounds: Sequence[ArrayLike], name: str, remedy: str
) -> None:
    def wrong(values: np.ndarray, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return ~np.isnan(values) & ~(np.isfinite(x) & (x >= low) & (x <= high))

    if known(lambda *arrays: wrong(*map(np.asarray, arrays)).any(), values, x, *bounds):
        reading = int(np.argmax(wrong(*map(np.asarray, (values, x, *bounds)))))
        raise ValueError(f"`{name}` is {x[reading]} at reading {reading}. {remedy}, or drop it.")


def check_span(span: Pair, name: str, like: Array, form: str, *, empty: bool) -> Float[Array, " 2"]:
    """Two increasing numbers, or equal ones if the span may be `empty`."""
    pair = as_float(span, name, like)
    if pair.shape != (2,) or known(
        lambda p: not np.isfinite(p).all() or not (p[0] < p[1] or (empty and p[0] == p[1])), pair
    ):
        raise ValueError(f"`{name}` is {span}. Pass {form}, in increasing order.")
    return pair


def check_curve_knots(count: int | None, name: str, knots: tuple[int, int] | None) -> int | None:
    """A curve's number of knots: `count`, or else that of `knots` in time, or None for BIC."""
    if count is None:
        return knots and knots[1]
    return check_count(count, name, 0, int(_MAX_COEFFICIENTS**0.5) - 4)


def check_knots(knots: Sequence[int]) -> tuple[int, int]:
    """The checked numbers of knots in space and in time."""
    if np.shape(knots) != (2,):
        raise ValueError(f"`knots` is {knots!r}. Pass a pair: the counts in space and in time.")
    space, time = (check_count(k, "knots", 0) for k in knots)
    if (space + 4) * (time + 4) ** 2 > _MAX_COEFFICIENTS:
        raise ValueError(
            f"These knots give {(space + 4) * (time + 4) ** 2} coefficients, and at most "
            f"{_MAX_COEFFICIENTS} are fitted. Use fewer in time."
        )
    return space, time
