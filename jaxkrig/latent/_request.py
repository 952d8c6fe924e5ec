"""The checks on the arguments of `fit`, `tune` and `cv_loss`."""

import dataclasses
from types import SimpleNamespace
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..core import (
    as_float,
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_panel,
    check_partitions,
    check_rank,
    check_scalar,
    check_site_regression,
    check_sites,
    is_valid_panel,
    is_within,
    may_have_gaps,
)
from ..core.geometry import canonical_order, random_halves
from ..core.runtime import check_memory, is_split, known
from ..core.stats import SMOOTHERS, Smoother, regression_mean, site_regression
from ._loadings import Eigenproblem, Weights, inverse_distance
from ._panel import Covariates, ResidualPanel
from ._splits import SCHEMES, divide_and_conquer, whole_network

MIN_SITES = 4  # two in each half
MIN_TIMES = 3
RATIO_MAX_RANK = 10  # each extra column costs time, and the ratio rule seldom chooses more

_MOST_WHOLE = 4000  # sites: with more, matrices of sites × sites take gigabytes
_BLOCK, _REPEATS = 256, 4  # the default q and partitions for more sites; more change little
_GAP_BLOCK = 128  # neighbours enough to krige a gap, and few enough to factorise at every time


class LatentRequest(eqx.Module):
    """Checked data and options. A `rank`, `tau` or `bandwidth` of None is still to be chosen."""

    y: Float[Array, "time site"]
    sites: Float[Array, "site dim"]
    covariates: Covariates
    key: PRNGKeyArray | None
    rank: Int[Array, ""] | None
    tau: Float[Array, ""] | None
    bandwidth: Float[Array, ""] | None
    penalised: Bool[Array, ""]
    partitions: int | Bool[Array, "partition site"]
    weights: Weights
    gap_floor: Float[Array, ""] | None
    max_rank: int
    half_size: int
    lags: int
    gaps: bool
    metric: str
    smoother: str
    block_size: int | None
    scheme: str
    rank_rule: str
    covariance: Float[Array, "site site"] | None
    loadings: Float[Array, "site factor"] | None
    tuned: bool = False

    @property
    def largest_matrix(self) -> int:
        """The order of the largest matrix factorised, in kriging gaps or in the eigensolver."""
        gaps = _GAP_BLOCK if self.block_size else len(self.sites)
        return max(self.gaps * gaps, 8 * self.max_rank)

    def panel(self) -> ResidualPanel:
        """Fit the regression at each site and, if there may be gaps, krige them."""
        y, sites, z = self.y, self.sites, self.covariates
        seen = ~jnp.isnan(y)
        seen &= jnp.sum(seen, axis=0) > 1 + z.shape[2]
        order = canonical_order(sites, y, self.metric)
        beta = site_regression(jnp.where(seen, y, 0), seen, z)
        x = jnp.where(seen, y - regression_mean(beta, z), 0)
        block = min(2 * self.block_size, _GAP_BLOCK) if self.block_size else len(sites)
        panel = ResidualPanel(
            sites, order, beta, x, 0 * x, seen, self.gap_floor, self.metric, block
        )
        if not self.gaps:
            return panel
        x, variance = panel.impute(x, seen)
        return dataclasses.replace(panel, residuals=x, gap_variance=variance)

    def problem(self) -> tuple[Eigenproblem, Smoother]:
        """The eigenproblem, with its partitions drawn, and the kernel smoother over the sites."""
        panel = self.panel()
        if not isinstance(self.partitions, int):
            splits = whole_network(self.partitions)
        else:
            draw = check_key(self.key, "to draw the partitions"), panel.order, panel.present
            if self.block_size is None:
                splits = whole_network(random_halves(*draw, self.partitions))
            else:
                splits = divide_and_conquer(
                    *draw, repeats=self.partitions, block_size=self.block_size, scheme=self.scheme
                )
        smoother = Smoother(self.sites, panel.present, self.metric, self.smoother)
        # Tuning and blocks solve hundreds of eigenproblems, so each stops at a lower accuracy.
        brief = self.tuned or self.block_size is not None
        settings = self.lags, self.gaps, self.half_size, brief
        return Eigenproblem(panel, splits, *settings, self.covariance, self.loadings), smoother

    def is_valid(self) -> Bool[Array, ""]:
        """The checks on values that `check_request` cannot make while tracing."""
        valid = is_valid_panel(self.y, self.sites, self.covariates, self.metric, self.gaps)
        for option in self.tau, self.gap_floor, None if callable(self.weights) else self.weights:
            valid &= is_within(option, 0)
        valid &= is_within(self.covariance, -np.inf) & is_within(self.loadings, -np.inf)
        positive = is_within(self.bandwidth, float(jnp.finfo(self.y.dtype).tiny))
        return valid & positive & is_within(self.rank, int(self.rank_rule != "test"), self.max_rank)


def ratio_limit(half_size: int, times: int, most: int = RATIO_MAX_RANK) -> int:
    """The largest rank to compare: the paper's p* = min(p₁, p₂) / 2, and half of the times."""
    return max(1, min(most, half_size // 2, (times - 1) // 2))


def check_request(given: SimpleNamespace, default_max_rank: int = RATIO_MAX_RANK) -> LatentRequest:
    """Check the arguments of `fit`, which documents them."""
    key, partitions, block_size = given.key, given.partitions, given.block_size
    sites = check_sites(given.sites, given.metric)
    y = check_panel(given.y, sites, min_times=MIN_TIMES, min_sites=MIN_SITES)
    times, count = y.shape
    z = check_site_regression(check_covariates(given.covariates, y.shape, y))
    gaps = may_have_gaps(y, given.complete)
    check_choice(given.smoother, "smoother", SMOOTHERS)
    check_choice(given.scheme, "scheme", SCHEMES)
    check_choice(given.rank_rule, "rank_rule", ("ratio", "test"))
    if block_size is None and count > _MOST_WHOLE and np.ndim(partitions) == 0:
        block_size, partitions = _BLOCK, min(check_count(partitions, "partitions", 1), _REPEATS)
    if block_size is not None:
        block_size = check_count(block_size, "block_size", 2, count // 2, ", half of the sites")
        if np.ndim(partitions):
            raise ValueError("`block_size` draws its own partitions. Pass a count as `partitions`.")
    members = count if block_size is None else 2 * block_size
    partitions, smaller, larger = check_partitions(partitions, members)
    if isinstance(partitions, int):
        key = check_key(key, "to draw the partitions")

    highest = min(smaller, times - 1)
    why = f", since the smaller half has {smaller} sites and there are {times} times"
    usual = ratio_limit(smaller, times, default_max_rank)
    covariance, loadings = _check_stages(given, y)
    rank, tau = given.rank, given.tau
    if loadings is not None:
        rank, tau = loadings.shape[1] if rank is None else rank, 0.0
        if loadings.shape[1] < highest:
            highest, why = loadings.shape[1], ", the columns of `loadings`"
    # The ratio rule needs one eigenvalue more than the rank.
    highest = max(highest - (rank is None), 1)
    rank, max_rank = check_rank(rank, given.max_rank, usual, highest, why)
    splits = partitions if isinstance(partitions, int) else len(partitions)
    whole = 20 * splits * max_rank * count + (3 + 20 * gaps) * count**2
    entries = 8 * y.size + (whole if block_size is None else 2 * splits * max_rank * count)
    check_memory(
        entries * y.itemsize / (len(y.devices()) if is_split(y) else 1),
        f"Fitting {times:,} times at {count:,} sites",
        "Use fewer `partitions`, a `block_size`, or a shorter period",
    )
    bandwidth, gap_floor = given.bandwidth, given.gap_floor
    tau = None if tau is None else check_scalar(tau, "tau", y, zero=True)
    return LatentRequest(
        y=y,
        sites=sites,
        covariates=z,
        key=key,
        rank=rank,
        tau=tau,
        bandwidth=None if bandwidth is None else check_scalar(bandwidth, "bandwidth", y),
        penalised=jnp.asarray(not known(lambda tau: tau == 0, tau)),
        partitions=partitions,
        weights=_check_weights(given.weights, count),
        gap_floor=None if gap_floor is None else check_scalar(gap_floor, "gap_floor", y, zero=True),
        max_rank=max_rank,
        half_size=larger,
        lags=check_count(given.lags, "lags", 0, times - 2, ", two fewer than the times"),
        gaps=gaps,
        metric=given.metric,
        smoother=given.smoother,
        block_size=block_size,
        scheme=given.scheme,
        rank_rule=given.rank_rule,
        covariance=covariance,
        loadings=None if loadings is None else loadings[:, :max_rank],
    )


def _check_stages(given: SimpleNamespace, y: Array) -> tuple[Array | None, Array | None]:
    """The `covariance` and the `loadings`, of which a user may give one."""
    count, stages = y.shape[1], []
    for name, columns in (("covariance", count), ("loadings", None)):
        matrix = getattr(given, name)
        stages.append(matrix := None if matrix is None else as_float(matrix, name, y))
        if matrix is None:
            continue
        fits = matrix.ndim == 2 and matrix.shape == (count, columns or matrix.shape[1] or 1)
        if not fits or known(lambda m: not np.isfinite(m).all(), matrix):
            shape = f"({count}, {columns or 'factor'})"
            raise ValueError(f"`{name}` must be a finite matrix of shape {shape}, one row a site.")
    unused = given.covariance is not None or given.lags or known(bool, given.tau)
    if given.loadings is not None and unused:
        raise ValueError(
            "`loadings` replace the eigenanalysis. Leave out `covariance`, `lags` and `tau`."
        )
    return stages[0], stages[1]


def _check_weights(weights: Weights | ArrayLike | None, count: int) -> Weights:
    if weights is None or callable(weights):
        return cast(Weights, weights or inverse_distance)
    matrix = as_float(weights, "weights")
    if matrix.shape != (count, count) or known(
        lambda w: not (np.isfinite(w) & (w >= 0)).all(), matrix
    ):
        raise ValueError(
            "`weights` must be a function of distance, or a finite, non-negative matrix of "
            f"shape {(count, count)}."
        )
    return matrix
