"""The checks on the arguments of `fit` and `cv_loss`."""

from collections.abc import Sequence
from types import SimpleNamespace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..core import (
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_partitions,
    check_rank,
    check_scalar,
    check_share,
    check_site_regression,
    check_sites,
    check_variables,
    is_valid_panel,
    is_within,
    may_have_gaps,
)
from ..core.runtime import check_memory
from ..core.stats import SMOOTHERS
from ._dynamics import DYNAMICS
from ._panel import Covariates, Values
from ._surface import Surface, default_knots, knots_for

RANK_RULES = ("ratio", "variance", "sites", "test")
MIN_SITES = 4
MIN_TIMES = 4

Pair = Sequence[ArrayLike | None] | ArrayLike | None

_MAX_RANKS = (10, 8)  # imputing costs the cube of their product at every time
_MAX_SPLINES = 2000  # their Gram matrix is decomposed in full
_HALF = ", half of the times"


class MultivariateRequest(eqx.Module):
    """Checked data and options. A rank or `penalty` of None is still to be chosen."""

    y: Values
    sites: Float[Array, "site dim"]
    covariates: Covariates
    key: PRNGKeyArray | None
    ranks: tuple[Int[Array, ""] | None, Int[Array, ""] | None]
    max_ranks: tuple[int, int]
    rank_rule: str
    share: Float[Array, ""]
    partitions: int | Bool[Array, "partition site"]
    half_size: int
    knots: tuple[int, ...]
    chooses_knots: bool  # whether the data choose the number of knots, up to `knots`
    penalty: Float[Array, ""] | None
    smoother: str
    bandwidth: Float[Array, ""] | None
    dynamics: str
    lags: tuple[int, ...]
    period: int  # 0 for none
    arima_order: Int[Array, " 6"] | None
    standardise: bool
    metric: str
    gaps: bool

    def is_valid(self) -> Bool[Array, ""]:
        """The checks on values that `check_request` cannot make while tracing."""
        y = self.y if self.gaps else self.y[:1]  # without gaps, a later NaN shows in the means
        valid = is_valid_panel(y, self.sites, self.covariates, self.metric, self.gaps)
        for rank, most in zip(self.ranks, self.max_ranks, strict=True):
            valid &= is_within(rank, 1, most)
        if not isinstance(self.partitions, int):
            valid &= is_within(jnp.sum(self.partitions, axis=1), 1, len(self.sites) - 1)
        valid &= is_within(self.bandwidth, float(jnp.finfo(self.y.dtype).tiny))
        return valid & is_within(self.penalty, 0) & (self.share > 0) & (self.share <= 1)

    def surface(self, present: Bool[Array, " site"], fitted: Bool[Array, " site"]) -> Surface:
        """Splines over the `fitted` sites, with the knots that suit all those `present`."""
        used = knots_for(present, self.penalty, len(self.knots)) if self.chooses_knots else None
        return Surface(self.sites, fitted, self.knots, self.metric, used)


def check_request(given: SimpleNamespace) -> MultivariateRequest:
    """Check the arguments of `fit`, which documents them."""
    key, rank_rule, penalty = given.key, given.rank_rule, given.penalty
    dynamics, period, arima_order = given.dynamics, given.period, given.arima_order
    sites = check_sites(given.sites, given.metric)
    y = check_variables(given.y, sites, min_times=MIN_TIMES, min_sites=MIN_SITES)
    times, count, variables = y.shape
    z = check_site_regression(check_covariates(given.covariates, (times, count), y))
    gaps = may_have_gaps(y, given.complete)
    check_choice(dynamics, "dynamics", DYNAMICS)
    lags = _check_order(given.order, times)
    if dynamics == "arima" and lags != (1,):
        raise ValueError("`order` is for the autoregressions. Fix an ARIMA's with `arima_order`.")
    if dynamics != "arima" and (period is not None or arima_order is not None):
        raise ValueError(
            '`period` and `arima_order` are for dynamics="arima". Pass that, or give an '
            "autoregression a seasonal lag, as in order=(1, 12)."
        )
    period = 0 if period is None else check_count(period, "period", 2, times // 2, _HALF)
    check_choice(rank_rule, "rank_rule", RANK_RULES)
    check_choice(given.smoother, "smoother", ("spline", *SMOOTHERS))
    if (bandwidth := given.bandwidth) is not None and given.smoother == "spline":
        raise ValueError(
            '`bandwidth` is a kernel\'s. Pass smoother="constant" or "linear" with it.'
        )
    partitions, smaller, larger = check_partitions(given.partitions, count)
    if isinstance(partitions, int) or rank_rule == "sites":
        key = check_key(key, "to split the sites")

    # The paper compares up to half of the eigenvalues.
    usual = smaller // 2, -(-variables // 2) if rank_rule == "ratio" else variables
    limits = (smaller, ", the sites in the smaller half"), (variables, ", the number of variables")
    pairs = _pair(given.ranks, "ranks"), _pair(given.max_ranks, "max_ranks")
    (d, most_d), (r, most_r) = (
        check_rank(rank, most, max(min(default, cap), 1), *limit, names=("ranks", "max_ranks"))
        for rank, most, default, cap, limit in zip(*pairs, usual, _MAX_RANKS, limits, strict=True)
    )
    entries = (6 + 8 * gaps) * y.size + 4 * count**2 + gaps * times * (most_d * most_r) ** 2
    check_memory(
        entries * y.itemsize,
        f"Fitting {times:,} times at {count:,} sites",
        "Use fewer sites or times, or lower `max_ranks`",
    )
    return MultivariateRequest(
        y=y,
        sites=sites,
        covariates=z,
        key=key,
        ranks=(d, r),
        max_ranks=(most_d, most_r),
        rank_rule=rank_rule,
        share=check_share(given.share, y),
        partitions=partitions,
        half_size=larger,
        knots=_check_knots(given.knots, *sites.shape),
        chooses_knots=given.knots is None,
        penalty=None if penalty is None else check_scalar(penalty, "penalty", y, zero=True),
        smoother=given.smoother,
        bandwidth=None if bandwidth is None else check_scalar(bandwidth, "bandwidth", y),
        dynamics=dynamics,
        lags=lags,
        period=period,
        arima_order=None if arima_order is None else _check_arima_order(arima_order, period),
        standardise=bool(given.standardise),
        metric=given.metric,
        gaps=gaps,
    )


def _pair(value: Pair, name: str) -> tuple[ArrayLike | None, ArrayLike | None]:
    try:
        first, second = (None, None) if value is None else value  # pyright: ignore[reportGeneralTypeIssues]
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` is {value!r}. Pass a pair: one for the sites and one for the variables."
        ) from None
    return first, second


def _check_knots(knots: int | Sequence[int] | None, count: int, dim: int) -> tuple[int, ...]:
    if knots is not None and np.shape(knots) not in ((), (dim,)):
        raise ValueError(f"`knots` is {knots!r}. Pass one count, or one for each of {dim} axes.")
    each = np.broadcast_to(default_knots(count, dim) if knots is None else knots, dim).tolist()
    each = tuple(check_count(k, "knots", 0) for k in each)
    splines = np.prod(np.add(each, 4.0))
    if splines > _MAX_SPLINES:
        raise ValueError(
            f"These knots in {dim} dimensions make {splines:.0f} splines, and at most "
            f"{_MAX_SPLINES} are fitted. Use fewer knots or coordinates."
        )
    return each


def _check_order(order: int | Sequence[int], times: int) -> tuple[int, ...]:
    if np.ndim(order) == 0:
        return tuple(range(1, check_count(order, "order", 1, times // 2, _HALF) + 1))
    if not (lags := np.ravel(order).tolist()):
        raise ValueError("`order` is empty. Pass a count of lags, or lags such as (1, 12).")
    return tuple(sorted({check_count(lag, "order", 1, times // 2, _HALF) for lag in lags}))


def _check_arima_order(order: Sequence[int], period: int) -> Int[Array, " 6"]:
    if np.ndim(order) == 1 and len(order) in (3, 6):
        orders = [check_count(n, "arima_order", 0) for n in (*order, 0, 0, 0)][:6]
        (p, d, q), (seasonal_p, seasonal_d, seasonal_q) = orders[:3], orders[3:]
        if any(orders[3:]) and not period:
            raise ValueError("`arima_order` has a seasonal part. Pass its `period` too.")
        if p + d <= 2 and max(d, q, seasonal_p + seasonal_d, seasonal_q) <= 1:
            return jnp.array(orders)
    raise ValueError(
        f"`arima_order` is {order!r}. Pass (p, d, q) or (p, d, q, P, D, Q), with p + d at most 2 "
        "and d, q, P + D and Q at most 1."
    )
