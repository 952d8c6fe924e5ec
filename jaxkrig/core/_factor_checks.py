"""Checks of the options that the factor families share."""

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._checks import check_count, check_scalar
from ._names import argument_name
from ._results import Status
from .runtime import is_split, known

AnyArray = Array | np.ndarray


def check_rank(
    rank: object,
    max_rank: object,
    usual: int,
    highest: int,
    why: str,
    *,
    lowest: int = 1,
    names: tuple[str, str] = ("rank", "max_rank"),
) -> tuple[Int[Array, ""] | None, int]:
    """The rank, which may be traced or None, and the size of the arrays that hold its factors.

    The size is `max_rank` if that is given, else the rank if that is, and else `usual`. Neither may
    pass `highest`, for the reason `why`.
    """
    if max_rank is not None:
        highest, why = check_count(max_rank, names[1], 1, highest, why), ""
    if rank is None:
        return None, usual if max_rank is None else highest
    if not isinstance(rank, Tracer):
        rank = check_count(rank, names[0], lowest, highest, why)
        return jnp.asarray(rank).astype(int), max(rank, 1) if max_rank is None else highest
    if max_rank is None:
        raise ValueError(
            f"A traced `{names[0]}` cannot fix an array's size. Pass `{names[1]}` too."
        )
    whole = jnp.asarray(rank).astype(int)
    return jnp.where(whole == rank, whole, -1), highest  # a fraction is out of every range


def check_share(share: ArrayLike, like: Array) -> Float[Array, ""]:
    """A share of the variance, as an array of `like`'s dtype."""
    scalar = check_scalar(share, "share", like)
    if known(lambda share: share > 1, scalar):
        raise ValueError(f"`share` is {share}. Pass a share of the variance, like 0.9.")
    return scalar


def check_partitions(
    partitions: ArrayLike, count: int
) -> tuple[int | Bool[Array, "partition site"], int, int]:
    """Partitions of `count` sites, and bounds on the sizes of the smaller and the larger half."""
    if np.ndim(partitions) == 0:
        return check_count(partitions, "partitions", 1), count // 2, count - count // 2
    # A NumPy array stays one, so that even under a trace its halves' sizes are known.
    first = partitions if isinstance(partitions, np.ndarray) else jnp.asarray(partitions)
    if first.dtype != bool or first.ndim != 2 or first.shape[1] != count or not len(first):
        raise ValueError(
            f"`partitions` has shape {first.shape} and dtype {first.dtype}. Pass a count, or a "
            f"boolean array of shape (partition, {count}) that is True for the first half."
        )
    if known(lambda m: (m.all(axis=1) | ~m.any(axis=1)).any(), first):
        raise ValueError("A partition has an empty half. Give each row both True and False.")
    balanced = known(lambda m: (np.abs(2 * m.sum(axis=1) - count) <= 1).all(), first)
    return jnp.asarray(first), count // 2, count - count // 2 if balanced else count


def check_site_regression(
    covariates: Float[Array, "#time #site covariate"],
) -> Float[Array, "#time #site covariate"]:
    """Refuse a covariate that a regression at each site cannot use."""
    if known(_varies_by_site_alone, covariates):
        raise ValueError(
            "A covariate varies between sites but not in time, so a regression at each site "
            "cannot tell it from that site's level. Leave it out."
        )
    return covariates


def _varies_by_site_alone(z: Float[AnyArray, "time site covariate"]) -> Bool[ArrayLike, ""]:
    return ((z == z[:1]).all(axis=(0, 1)) & (z[0] != z[0, :1]).any(axis=0)).any()


def is_valid_panel(
    y: Float[Array, "..."],
    sites: Float[Array, "site dim"],
    covariates: Float[Array, "#time #site covariate"],
    metric: str,
    gaps: bool,
) -> Bool[Array, ""]:
    """Whether a panel, its sites and its covariates would pass the checks that tracing skips."""
    valid = ~jnp.any(jnp.isinf(y) if gaps else ~jnp.isfinite(y)) & jnp.all(jnp.isfinite(sites))
    valid &= jnp.all(jnp.isfinite(covariates)) & ~jnp.asarray(_varies_by_site_alone(covariates))
    return valid & jnp.all(jnp.abs(sites[:, 1]) <= 90) if metric == "great_circle" else valid


def is_within(option: Array | None, low: ArrayLike, high: ArrayLike = np.inf) -> Bool[Array, ""]:
    """Whether an option, which may be traced, is None or is finite and from `low` to `high`."""
    if option is None:
        return jnp.array(True)
    return jnp.all(jnp.isfinite(option) & (option >= low) & (option <= high))


def conditioned_status(
    status: Int[Array, ""], y: Float[Array, "..."], *covariates: Float[Array, "..."]
) -> Int[Array, ""]:
    """A model's `status` on new data: `INVALID_INPUT` if they fail checks that tracing skips."""
    flawed = jnp.any(jnp.isinf(y))
    for z in covariates:
        flawed |= ~jnp.all(jnp.isfinite(z))
    return jnp.where(flawed, int(Status.INVALID_INPUT), status)


def may_have_gaps(y: Float[Array, "..."], complete: bool) -> bool:
    """Whether the handling of gaps must be compiled. `complete` is a promise that `y` has none."""
    if isinstance(y, Tracer):
        return not complete
    gaps = bool(jnp.isnan(y).any()) if is_split(y) else known(lambda y: np.isnan(y).any(), y)
    if gaps and complete:
        raise ValueError(f"{argument_name('y')} has gaps. Leave out `complete=True`.")
    return gaps
