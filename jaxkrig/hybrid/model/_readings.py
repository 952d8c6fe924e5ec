"""A user's data on their way into a structure: screened, cut at their last value, and padded."""

from types import ModuleType

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core import as_float
from ...core.runtime import Numbers, compiled, crop, known, on_host, pad, round_up
from ...observation import quantile
from .._data import Panel
from .._structure import Observations
from ..mean import Covariates


def padded_sites(count: int) -> int:
    """The sites that a dense fit is padded to. The steps are fine, since its cost is cubic."""
    return round_up(count, least=48, step=16, per_doubling=16)


def padded_newcomers(count: int, large: bool) -> int:
    """The number of new sites that programs work on. A `large` network has no memory to spare."""
    return count if large else round_up(count, least=8, step=8, per_doubling=4)


def observations(
    y: Panel, covariates: Covariates, start: ArrayLike, sites: int, large: bool, noise: Panel | None
) -> Observations:
    """Checked data, padded to so many `sites`, and in time unless the network is `large`."""
    times = len(y) if large else round_up(len(y), least=128, step=64, per_doubling=8)
    offset, length = (on_host(lambda _, n: n.astype(int), n) for n in (start, len(y)))
    z, size = pad_covariates(covariates, times, sites), (times, sites)
    noise = noise if noise is None else pad(noise, size, 0.0)
    return Observations(pad(y, size, np.nan), z, offset, length, noise)


def pad_covariates(z: Covariates, *sizes: int) -> Float[Array, "_ _ covariate"]:
    """Covariates with the axes that they vary along lengthened to `sizes`."""
    return pad(z, [1 if old == 1 else new for old, new in zip(z.shape, sizes, strict=False)])


def rows_with_data(y: Float[Array, " time *rest"]) -> int:
    """The rows of `y` up to its last value. They are all its rows if it is traced, or empty."""
    if not known(lambda y: np.isnan(y[-1]).all() and not np.isnan(y).all(), y):
        return len(y)
    return 1 + int(np.flatnonzero(~np.isnan(np.asarray(y)).reshape(len(y), -1).all(axis=1))[-1])


def parted_in_time(z: Covariates, length: int, times: int) -> tuple[Covariates, Covariates | None]:
    """The covariates of the first `length` of so many `times`, and those of any later ones."""
    if length == times:
        return z, None
    later = on_host(lambda xp, z: xp.broadcast_to(z, (times, *z.shape[1:]))[length:], z)
    return crop(z, [min(len(z), length)]), later


def check_errors(errors: ArrayLike | None, y: Float[Array, " time *rest"]) -> Array | None:
    """A user's `measurement_error` as variances with the shape of `y`, which are 0 in its gaps."""
    if errors is None:
        return None
    sd = as_float(errors, "measurement_error", y)
    if sd.ndim > y.ndim or any(
        a not in (1, b) for a, b in zip(sd.shape[::-1], y.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"`measurement_error` has shape {sd.shape}. Pass one number, or an array that "
            f"broadcasts to the data's shape, {y.shape}."
        )
    sd = on_host(lambda xp, sd, y: xp.where(xp.isnan(y), 0, sd), sd, y)
    if known(lambda sd: not (np.isfinite(sd) & (sd >= 0)).all(), sd):
        raise ValueError(
            "`measurement_error` is a standard deviation, so it must be finite and not negative "
            "wherever there is a value. Pass 0 for a value that is exact."
        )
    return on_host(lambda _, sd: sd**2, sd)


def excess_noise(variances: Panel, usual: Float[Array, " site"] | None) -> Panel:
    """The `variances` of measurement errors beyond each site's `usual` one, if it has any."""
    if usual is None:
        return variances
    return on_host(lambda xp, v, usual: xp.maximum(v - xp.nan_to_num(usual), 0), variances, usual)


@compiled(numpy=True)
def usual_noise(
    xp: ModuleType, y: Float[Numbers, "time site"], variances: Float[Numbers, "time site"]
) -> tuple[Float[Numbers, " site"], Float[Numbers, "time site"]]:
    """Each site's usual variance of measurement errors, and the values that a fit learns from.

    The fit learns the usual variance along with the nugget. It leaves out a value whose variance
    exceeds its site's median by more than a typical squared step in time.
    """
    variances = xp.where(xp.isnan(y), np.nan, variances)
    middle, step = (quantile(xp, x.T, 0.5) for x in (variances, xp.diff(y, axis=0) ** 2))
    kept = ~xp.isnan(y) & ~(variances - middle > step)
    counts = xp.sum(kept, axis=0).astype(y.dtype)
    usual = xp.sum(xp.where(kept, variances, 0), axis=0) / xp.maximum(counts, 1)
    return xp.where(counts > 0, usual, np.nan), xp.where(kept, y, np.nan)
