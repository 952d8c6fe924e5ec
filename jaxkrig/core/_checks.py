"""Input checks shared by the families. Values are checked only where the host can see them."""

import inspect
import numbers
from collections.abc import Callable, Collection, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._names import argument_name, variable_name
from .geometry import METRICS
from .runtime import check_process, known, on_host

# Up to this size, a second copy costs less than the program that `jnp.asarray` compiles.
_MOST_COPIED = 2**20


def arguments_of(function: Callable, /, **given: Any) -> SimpleNamespace:
    """Every argument of `function` by name: as `given`, or else its default."""
    bound = inspect.signature(function).bind(**given)
    bound.apply_defaults()
    return SimpleNamespace(**bound.arguments)


def as_float(x: Any, name: str, like: Array | None = None) -> Float[Array, "..."]:
    """`x` as a JAX array of float32 or wider, or of `like`'s dtype. A masked entry becomes NaN."""
    check_process()
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    try:
        x = np.asarray(x) if hasattr(x, "to_numpy") else x
        # The copy keeps a model from changing with the user's array.
        plain = isinstance(x, (np.ndarray, np.generic, float, int)) and np.size(x) <= _MOST_COPIED
        array = jax.device_put(np.array(x)) if plain else jnp.asarray(x)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be an array of numbers. For tables with labels, use `jaxkrig.fit`."
        ) from error
    if jnp.iscomplexobj(array):
        raise ValueError(f"`{name}` is complex. Pass its real or imaginary part.")
    given = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else jnp.result_type(float)
    dtype = jnp.promote_types(given, jnp.float32) if like is None else like.dtype
    if array.dtype == dtype and not array.weak_type:
        return array
    return on_host(lambda _, array: array.astype(dtype), array)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` is {value!r}. Choose one of {', '.join(map(repr, choices))}.")


def check_count(value: Any, name: str, low: int, high: int | None = None, why: str = "") -> int:
    """`value` as a Python int from `low` to `high`. `why` ends the error's message."""
    if isinstance(value, Tracer):
        raise ValueError(
            f"`{name}` fixes an array's size, so it cannot be traced. Pass a Python integer, "
            "and use `eqx.filter_jit` or `static_argnames`."
        )
    if isinstance(value, (jax.Array, np.ndarray)) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or int(value) < low or (high is not None and int(value) > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"`{name}` is {value!r}. Pass a whole number {span}{why}.")
    return int(value)


def check_scalar(value: Any, name: str, like: Array, *, zero: bool = False) -> Float[Array, ""]:
    """A positive number as an array of `like`'s dtype, so that a new value needs no compiling."""
    scalar = as_float(value, name, like)
    if scalar.ndim or known(lambda x: not np.isfinite(x) or x < 0 or not (x or zero), scalar):
        sign = "non-negative" if zero else "positive"
        raise ValueError(f"`{name}` is {value}. Pass one finite, {sign} number.")
    return scalar


def check_level(level: Any, name: str = "level") -> Float[Array, ""]:
    """An interval's probability as a scalar array, refused unless it is between 0 and 1."""
    scalar = as_float(level, name)
    if scalar.ndim or known(lambda p: not 0 < p < 1, scalar):
        raise ValueError(f"`{name}` is {level}. Pass a probability between 0 and 1, like 0.9.")
    return scalar


def check_threshold(threshold: Any, like: Array) -> Float[Array, ""]:
    """An exceedance threshold as a scalar of `like`'s dtype, refused unless it is finite."""
    scalar = as_float(threshold, "threshold", like)
    if scalar.ndim or known(lambda x: not np.isfinite(x), scalar):
        raise ValueError(f"`threshold` is {threshold}. Pass one finite number.")
    return scalar


def check_rows(times: Any, count: int, future: bool = False) -> Int[Array, " row"] | None:
    """Row numbers among `count` times, where negative ones count from the end. None means all.

    With `future`, rows that are not traced may lie past the end.
    """
    if times is None:
        return None
    rows = times if isinstance(times, jax.Array) else np.asarray(times)
    whole = rows.ndim == 1 and len(rows) and jnp.issubdtype(rows.dtype, jnp.integer)
    if not whole or known(
        lambda rows: ((rows < -count) | (rows >= count) & (not future)).any(), rows
    ):
        raise ValueError(f"`times` must list some rows of the data, from 0 to {count - 1}.")
    future = future and known(lambda _: True, rows)
    return on_host(lambda xp, rows: xp.where(future & (rows > 0), rows, rows % count), rows)


def check_key(key: PRNGKeyArray | None, purpose: str) -> PRNGKeyArray:
    """Refuse a missing random key, and say that it is needed for `purpose`."""
    check_process()
    if not isinstance(key, (jax.Array, np.ndarray)):
        raise ValueError(f"A random key is needed {purpose}. Pass `key=jax.random.key(0)`.")
    return key


def check_sites(
    sites: Any, metric: str, name: str = "sites", dim: int | None = None
) -> Float[Array, "site dim"]:
    """Finite coordinates, one row for each place, with `dim` columns if that is given."""
    check_choice(metric, "metric", METRICS)
    sites = as_float(sites, name)
    dim = 2 if metric == "great_circle" else dim
    if sites.ndim != 2 or sites.shape[1] != (dim or max(sites.shape[1], 1)):
        raise ValueError(
            f"`{name}` has shape {sites.shape}. Pass one row for each place, with shape "
            f"(site, {dim or 'dim'})."
        )
    if known(lambda s: not np.isfinite(s).all(), sites):
        row = int(np.argmin(np.isfinite(sites).all(axis=1)))
        raise ValueError(
            f"Row {row} of {argument_name(name)} is not finite. Drop that place or locate it."
        )
    if metric == "great_circle" and known(lambda s: (np.abs(s[:, 1]) > 90).any(), sites):
        raise ValueError(
            f"{argument_name(name)} has latitudes beyond ±90. Pass (longitude, latitude) in "
            'degrees, in that order, or use metric="euclidean" for projected coordinates.'
        )
    return sites


def check_panel(
    y: Any, sites: Float[Array, "site dim"], *, min_times: int = 1, min_sites: int = 1
) -> Float[Array, "time site"]:
    """Values with one column for each site, none of them infinite."""
    return _check_values(as_float(y, "y"), ("time", "site"), len(sites), min_times, min_sites)


def check_variables(
    y: Any,
    sites: Float[Array, "site dim"],
    *,
    min_times: int = 1,
    min_sites: int = 1,
    count: int | None = None,
) -> Float[Array, "time site variable"]:
    """`check_panel` for several variables.

    There must be `count` of them if that is given, and otherwise each must have some data.
    """
    y = _check_values(
        as_float(y, "y"), ("time", "site", "variable"), len(sites), min_times, min_sites
    )
    if y.shape[2] != (count or max(y.shape[2], 1)):
        raise ValueError(f"`y` has {y.shape[2]} variables. Pass {count or 'at least one'}.")
    # Looking at the first values first spares most panels a pass.
    if count is None and known(
        lambda y: np.isnan(y[0]).all(0).any() and np.isnan(y).all((0, 1)).any(), y
    ):
        empty = int(np.argmax(np.isnan(y).all((0, 1))))
        raise ValueError(f"{variable_name(empty)} has no values. Leave it out.")
    return y


def _check_values(
    y: Array, axes: tuple[str, ...], sites: int, min_times: int, min_sites: int
) -> Array:
    if y.ndim != len(axes) or y.shape[1] != sites:
        hint = "Transpose it" if y.ndim == len(axes) and sites in y.shape else "Reshape it"
        raise ValueError(
            f"`y` has shape {y.shape}, but there are {sites} sites. {hint} to ({', '.join(axes)})."
        )
    if len(y) < min_times or sites < min_sites:
        raise ValueError(
            f"{argument_name('y')} has {len(y)} times and {sites} sites. Supply at least "
            f'{min_times} times and {min_sites} sites, or fit a table of them with method="field".'
        )
    check_finite(y, "y", axes)
    return y


def check_finite(x: Float[Array, "..."], name: str, axes: Sequence[str]) -> None:
    """Refuse an infinite value, and say where along `axes` it is."""
    if known(lambda x: np.isinf(x).any(), x):
        where = ", ".join(map("{} {}".format, axes, np.argwhere(np.isinf(x))[0]))
        raise ValueError(
            f"{argument_name(name)} is infinite at {where}. Mark missing values with NaN."
        )


def check_covariates(
    covariates: Any, shape: tuple[int, ...], like: Array, count: int | None = None
) -> Float[Array, "#time #site covariate"]:
    """Covariates for `shape` = (times, sites): `count` of them, if that is given.

    None stands for no covariates. An axis of length 1 is shared, and stays so.
    """
    if covariates is None:
        if count:
            raise ValueError(
                f"The model was fitted with {count} covariates. Pass their values as "
                f"`covariates`, with shape {(*shape, count)}."
            )
        return jax.device_put(np.zeros((1, 1, 0), like.dtype))
    z = as_float(covariates, "covariates", like)
    if count == 0 and z.size:
        raise ValueError("The model was fitted without covariates. Leave `covariates` out.")
    fits = z.ndim == 3 and all(got in (1, want) for got, want in zip(z.shape, shape, strict=False))
    if not fits or (count is not None and z.shape[2] != count):
        raise ValueError(
            f"`covariates` has shape {z.shape}. Pass ({shape[0]}, {shape[1]}, "
            f"{count or 'covariate'}); the time or the site axis may have length 1."
        )
    if known(lambda z: not np.isfinite(z).all(), z):
        time, site, column = np.argwhere(~np.isfinite(z))[0]
        raise ValueError(
            f"Covariate {column} is not finite at time {time}, site {site}. Covariates may have "
            "no gaps: fill them first."
        )
    return z
