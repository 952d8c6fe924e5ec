"""Checks of the arrays that every entry point takes, and their padding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import as_float, check_finite, check_sites
from ..core.runtime import known, on_host, pad, round_up
from ..observation import Measurements, Transform
from ._points import Layout


class FieldData(NamedTuple):
    """Checked values, with their points. Padded values are NaN, and change no result."""

    y: Float[Array, "point variable"]
    errors: Float[Array, "point variable"] | None  # standard deviations of measurement error
    layout: Layout
    censored: Int[Array, "point variable"] | None = None  # −1 below the value, and 1 above it
    sizes: Float[Array, "point variable"] | None = None  # the exposures or trials of counts

    @property
    def indirect(self) -> bool:
        """Whether the values are counts, or some may be limits."""
        return self.censored is not None or self.sizes is not None

    def padded(self, count: int | None = None) -> "FieldData":
        """The data padded to `count` points, or to one of a few sizes that share their programs."""
        size = [count or padded_size(len(self.y))]
        return FieldData(pad(self.y, size, np.nan), *jax.tree.map(lambda x: pad(x, size), self[1:]))

    def sides(self, masses: Float[Array, "2 variable"] | None) -> Int[Array, "point variable"]:
        """The side on which each value is censored: as marked, or by lying on one of `masses`."""
        sides = jnp.zeros(self.y.shape, "int8") if self.censored is None else self.censored
        if masses is None:
            return sides
        return jnp.where(self.y == masses[0], -1, jnp.where(self.y == masses[1], 1, sides))

    def measurements(
        self,
        seen: Bool[Array, "point variable"],
        transform: Transform,
        family: str,
        masses: Float[Array, "2 variable"] | None = None,
        unit: Float[Array, " variable"] | int = 1,
    ) -> Measurements:
        """What the `seen` values say of a latent field, which is measured in some `unit`."""
        y, ones = self.y, jnp.ones_like(self.y)
        values = transform.inward(y, seen) / unit if self.sizes is None else jnp.where(seen, y, 0)
        noise, sides = transform.noise(y, self.errors, seen) / unit**2, seen * self.sides(masses)
        sizes = ones if self.sizes is None else jnp.where(seen, self.sizes, 1)
        parts = values, noise, sides, sizes, transform.centre * ones
        values, noise, sides, sizes, centres = map(jnp.ravel, parts)
        return Measurements(values, noise, sides, sizes, centres, family)


def padded_size(count: int) -> int:
    """The size to pad `count` points to. It passes no power of two, which would deepen a tree."""
    return round_up(count, least=64, step=32, per_doubling=8)


def check_data(
    values: Any, points: Any, times: Any, covariates: Any, errors: Any, metric: str
) -> FieldData:
    """Check the arrays that `fit` takes, and cast them all to the dtype of the `values`."""
    y = as_float(values, "values")
    layout = check_layout(points, times, covariates, metric, y)
    if y.ndim not in (1, 2) or len(y) != len(layout.times) or not y.size:
        raise ValueError(
            f"`values` has shape {y.shape}, and there are {len(layout.times)} points. Pass "
            "(point,) or (point, variable), with at least one. Panels go to `jaxkrig.hybrid.fit`."
        )
    check_finite(y, "values", ("point", "variable"))
    y = _columns(y)
    if errors is None:
        return FieldData(y, None, layout)
    errors = per_value(errors, "measurement_error", y)
    if known(lambda x, y: not (np.isnan(y) | (np.isfinite(x) & (x >= 0))).all(), errors, y):
        raise ValueError(
            "`measurement_error` is missing or negative for some value. Give each a standard "
            "deviation, which is 0 for one that is exact."
        )
    return FieldData(y, errors, layout)


def per_value(
    given: Any, name: str, y: Float[Array, "point variable"]
) -> Float[Array, "point variable"]:
    """An argument with one number, or one for each point or value, in the shape of `y`."""
    x = as_float(given, name, y)
    if x.shape not in ((), y.shape[:1], y.shape):
        raise ValueError(
            f"`{name}` has shape {x.shape}. Pass one number, or one for each point or value."
        )
    return on_host(lambda xp, x: xp.broadcast_to(x.T, y.shape[::-1]).T, x)


def check_layout(
    points: Any, times: Any, covariates: Any, metric: str, like: Array | None, name: str = "points"
) -> Layout:
    """Check coordinates, times and covariates, and cast them to the dtype of `like` if given."""
    coordinates = check_sites(_columns(as_float(points, name, like)), metric, name)
    count = len(coordinates)

    def checked(given: Any, name: str, most_columns: int | float) -> Float[Array, "point column"]:
        columns = np.zeros((count, 0)) if given is None else given
        if np.dtype(getattr(columns, "dtype", float)).kind in "mM":
            raise ValueError(f"`{name}` holds dates. Pass numbers, or use `jaxkrig.fit`.")
        columns = _columns(as_float(columns, name, coordinates))
        if columns.ndim != 2 or len(columns) != count or columns.shape[1] > most_columns:
            raise ValueError(
                f"`{name}` has shape {columns.shape}. Pass a row for each of {count} points."
            )
        if known(lambda x: not np.isfinite(x).all(), columns):
            row = int(np.argmin(np.isfinite(columns).all(axis=1)))
            raise ValueError(f"Row {row} of `{name}` is not finite. Fill it, or drop that point.")
        return columns

    return Layout(
        coordinates, checked(times, "times", 1), checked(covariates, "covariates", np.inf)
    )


def with_sites(data: FieldData, sites: Any) -> FieldData:
    """The `data` with the checked numbers of their `sites`, if there are any."""
    if sites is None:
        return data
    numbers = sites if isinstance(sites, jax.Array) else np.asarray(sites)
    if (
        numbers.shape != data.y.shape[:1]
        or numbers.dtype.kind not in "iu"
        or known(lambda x: x.min() < 0, numbers)
    ):
        raise ValueError(
            f"`sites` must be a whole number from 0 up for each of {len(data.y)} points."
        )
    if data.y.shape[1] > 1 or not data.layout.times.shape[1]:
        raise ValueError("`sites` is for one variable with `times`. Pass those, or leave it out.")
    return data._replace(
        layout=data.layout._replace(sites=on_host(lambda _, x: x.astype("int32"), numbers))
    )


def check_alike(new: Layout, old: Layout) -> Layout:
    """Refuse `new` points whose coordinates, times or covariates have other columns than `old`."""
    for name, given, wanted in zip(
        ("points", "times", "covariates"), new[:3], old[:3], strict=True
    ):
        if given.shape[1] != wanted.shape[1]:
            raise ValueError(
                f"The model's `{name}` have {wanted.shape[1]} columns, and these have "
                f"{given.shape[1]}. Pass the same ones as to `fit`."
            )
    return new


def check_mean(mean: Any, like: Array, variables: int) -> Float[Array, " variable"]:
    """Check a known mean, and give each variable a copy if it is one number."""
    means = as_float(mean, "mean", like)
    if means.shape not in ((), (variables,)) or known(lambda x: not np.isfinite(x).all(), means):
        raise ValueError(f"`mean` is {mean}. Pass one finite number, or one for each variable.")
    return on_host(lambda xp, x: xp.broadcast_to(x, (variables,)), means)


def _columns(x: Array) -> Array:
    return on_host(lambda _, x: x[:, None], x) if x.ndim == 1 else x
