"""Checked data, padded to sizes that share their programs."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core.runtime import on_host, pad, round_up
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
    y: Panel, covariates: Covariates, start: ArrayLike, sites: int, large: bool
) -> Observations:
    """Checked data, padded to so many `sites`, and in time unless the network is `large`."""
    times = len(y) if large else round_up(len(y), least=128, step=64, per_doubling=8)
    counts = (on_host(lambda _, n: n.astype(int), n) for n in (start, len(y)))
    z = pad_covariates(covariates, times, sites)
    return Observations(pad(y, (times, sites), np.nan), z, *counts)


def pad_covariates(z: Covariates, *sizes: int) -> Float[Array, "_ _ covariate"]:
    """Covariates with the axes that they vary along lengthened to `sizes`."""
    return pad(z, [1 if old == 1 else new for old, new in zip(z.shape, sizes, strict=False)])
