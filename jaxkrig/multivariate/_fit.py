"""The entry points: `fit` and `cv_loss`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from ..core import arguments_of, check_folds, report, warn
from ..core.runtime import factorising, known
from ._estimate import cross_validated, estimate
from ._model import MultivariateModel
from ._request import MIN_SITES, MultivariateRequest, check_request
from ._structure import FOLDS


def fit(
    y: Real[ArrayLike, "time site variable"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray | None = None,
    ranks: Sequence[ArrayLike | None] | ArrayLike | None = None,
    partitions: ArrayLike = 1,
    knots: int | Sequence[int] | None = None,
    dynamics: str = "mar",
    order: int | Sequence[int] = 1,
    period: int | None = None,
    arima_order: Sequence[int] | None = None,
    penalty: ArrayLike | None = None,
    rank_rule: str = "ratio",
    share: ArrayLike = 0.9,
    max_ranks: Sequence[int | None] | None = None,
    covariates: Real[ArrayLike, "#time #site covariate"] | None = None,
    metric: str = "euclidean",
    standardise: bool = False,
    smoother: str = "spline",
    bandwidth: ArrayLike | None = None,
    complete: bool = False,
) -> MultivariateModel:
    """Fit y_t(s) = C(s)′z_t(s) + B X_t′ a(s) + ε_t(s), after Chen, Yun, Chen and Yao.

    The d × r matrix X_t carries all that the sites and variables share. The noise ε drops out of
    the covariances between two halves of the sites, which give both loading spaces. The residuals
    from the regression are assumed stationary in time, but not in space.

    Args:
        y: Values with shape (time, site, variable), equally spaced in time. NaN means missing.
        sites: Coordinates with shape (site, dim).
        key: Draws the partitions. It is not needed when they are given.
        ranks: (d, r), the numbers of site and variable factors. None, for the pair or for either
            one, follows `rank_rule`.
        partitions: How many random splits to average, or a boolean (partition, site) array
            that is True for the first half.
        knots: The interior knots of the cubic splines on every axis, or on each. By default there
            is about a spline for each site with data, or for every four if `penalty` is 0,
            up to 150.
        dynamics: "mar" for the matrix autoregression (30), "var" for the vector one (29), or
            "arima" for an ARIMA on each entry of Z_t, as in section 7.
        order: An autoregression's number of lags, or the lags themselves, such as (1, 2, 12).
        period: The steps in an ARIMA's season, such as 12 for months. None means no season.
        arima_order: (p, d, q) or (p, d, q, P, D, Q) for every entry. None chooses each entry's
            by AICc.
        penalty: The weight of the splines' roughness; 0 is the paper's least squares. None
            chooses it for each function by leaving out one site at a time.
        rank_rule: "ratio" for (24), "variance" for the ranks that reach `share`, or "sites" for
            those that best predict withheld sites. "test" keeps the eigenvalues that exceed those
            of data whose sites are shifted apart in time, and may find no factor.
        share: For that rule, the share of the sum of (20)'s or (23)'s eigenvalues.
        max_ranks: The largest ranks considered, which fix the arrays' sizes. By default they are
            10 and 8, or less for a small panel. Traced `ranks` need them.
        covariates: Shape (time, site, covariate), where the site axis may have length 1. Every
            series has an intercept besides.
        metric: "euclidean", or "great_circle" for (longitude, latitude).
        standardise: Gives every variable's residuals the variance 1 for the analysis, as unlike
            units need. Results are in the data's own units either way.
        smoother: What carries the signal to new sites: "spline" for (28), or Table 3's competitor,
            a Gaussian kernel with a local "constant" or "linear" fit.
        bandwidth: That kernel's standard deviation. None chooses it by leaving out one site at a
            time.
        complete: Promises that `y` has no gaps, which spares a traced call from compiling their
            handling.

    Returns:
        The fitted model.

    Example:
        >>> import jax
        >>> from jaxkrig import multivariate
        >>> data = multivariate.simulate(jax.random.key(0), times=120, sites=100, variables=10)
        >>> model = multivariate.fit(data.y, data.sites, key=jax.random.key(1))
        >>> [int(rank) for rank in model.ranks], model.forecast(2).mean.shape
        ([3, 2], (2, 100, 10))
    """
    request = check_request(arguments_of(fit, **locals()))
    with factorising(request.half_size):
        model = dataclasses.replace(estimate(request), _y=request.y)
    report(model.status)
    _warn_of_few_data(model, request)
    return model


def _warn_of_few_data(model: MultivariateModel, request: MultivariateRequest) -> None:
    """Warn if part of the model rests on so few data that its variances cannot be trusted."""
    lags, times = len(request.lags), len(request.y) - max(request.lags)
    if request.dynamics == "var" and known(lambda d, r: 2 * lags * d * r > times, *model.ranks):
        warn(
            f"{times} times are few for a vector autoregression of these ranks, whose forecasts "
            'may explode. Use dynamics="mar" or lower `ranks`.'
        )
    if known(lambda observed: (observed.sum(axis=0) < MIN_SITES).any(), model._regression.known):
        warn(
            f"A variable is observed at fewer than {MIN_SITES} sites, so its level elsewhere is a "
            "guess, with too small a variance. Leave it out, or use it at its own sites only."
        )


def cv_loss(
    y: Real[ArrayLike, "time site variable"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray | None = None,
    ranks: Sequence[ArrayLike] | ArrayLike,
    penalty: ArrayLike | None = None,
    folds: ArrayLike = FOLDS,
    **options: Any,
) -> Float[Array, ""]:
    """The mean squared error of predicting each fold of sites' residuals from the other sites.

    It is differentiable in `penalty`, the data and the sites. Folds and partitions that `key` draws
    depend on the sites' order along an axis, so the loss jumps when one site passes another. To
    learn coordinates, give `folds` and `partitions` as arrays.

    Args:
        y: Values with shape (time, site, variable), equally spaced in time. NaN means missing.
        sites: Coordinates with shape (site, dim).
        key: Draws the folds and the partitions. It is not needed when both are given.
        ranks: (d, r), the numbers of site and variable factors.
        penalty: The weight of the splines' roughness, as for `fit`.
        folds: How many to draw; or each site's fold as a whole number, where a negative one is
            never withheld; or a boolean (fold, site) array that is True for the sites withheld.
        **options: The other options of `fit`, such as `partitions`.

    Returns:
        The mean over the withheld values, in the data's units squared unless standardised.
    """
    options.update(key=key, ranks=ranks, penalty=penalty)
    request = check_request(arguments_of(fit, y=y, sites=sites, **options))
    if any(rank is None for rank in request.ranks):
        raise ValueError('`cv_loss` scores given `ranks`; `fit(rank_rule="sites")` finds them.')
    if request.smoother != "spline":
        raise ValueError(
            "`cv_loss` scores the splines. Score a kernel with `jaxkrig.cross_validate`."
        )
    return cross_validated(request, check_folds(folds, len(request.sites), "site"))
