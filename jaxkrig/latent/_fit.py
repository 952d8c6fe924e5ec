"""The entry points: `fit`, `tune` and `cv_loss`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from ..core import (
    GivenFolds,
    arguments_of,
    as_float,
    check_choice,
    check_count,
    check_folds,
    check_partitions,
    report,
)
from ..core.runtime import factorising, known
from ._estimate import estimate
from ._holdout import holdout_settings
from ._model import LatentModel
from ._request import LatentRequest, check_request
from ._tuning import FOLDS, SEARCHES, best_settings, withheld_error

_CV_PARTITIONS = 2  # more would lower every candidate's loss by about the same amount
_TUNED_MAX_RANK = 20  # withheld sites reward weak factors that the ratio ignores
_MOST_FOLDED = 1000  # sites: with more, one small fold measures the error nearly as well as five


def fit(
    y: Real[ArrayLike, "time site"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray | None = None,
    rank: ArrayLike | None = None,
    tau: ArrayLike | None = 0.0,
    partitions: ArrayLike = 100,
    lags: int = 0,
    bandwidth: ArrayLike | None = None,
    covariates: Real[ArrayLike, "#time #site covariate"] | None = None,
    metric: str = "euclidean",
    smoother: str = "constant",
    weights: Callable[[Array], Array] | ArrayLike | None = None,
    max_rank: int | None = None,
    block_size: int | None = None,
    scheme: str = "blocks",
    gap_floor: ArrayLike | None = None,
    rank_rule: str = "ratio",
    covariance: Real[ArrayLike, "site site"] | None = None,
    loadings: Real[ArrayLike, "site factor"] | None = None,
    complete: bool = False,
) -> LatentModel:
    """Fit y_t(s) = z_t(s)'β(s) + Σ_j a_j(s) x_tj + ε_t(s), after Huang, Yao and Zhang.

    The sites are split in two, and each half's loadings are the leading eigenvectors of
    ΣΣ' − τL, where Σ is its covariance with the other half and L its graph Laplacian. The
    noise ε drops out of Σ. Estimates are averaged over many random splits. The residuals from
    the regression are assumed stationary in time, but not in space.

    Args:
        y: Values with shape (time, site), equally spaced in time. NaN means missing.
        sites: Coordinates with shape (site, dim).
        key: Draws the partitions. It is not needed when they are given.
        rank: The number of factors. None follows `rank_rule`.
        tau: The weight of the penalty, in the data's units to the fourth power. None chooses
            it on withheld sites, as `tune` does.
        partitions: How many random splits to average, or a boolean (partition, site) array
            that is True for the first half.
        lags: Adds the autocovariances up to this lag, as in Remark 1.
        bandwidth: The standard deviation of the Gaussian kernel that carries the signal to new
            sites. None chooses it by leaving out one site at a time.
        covariates: Shape (time, site, covariate), where the site axis may have length 1. Every
            site has an intercept besides.
        metric: "euclidean", or "great_circle" for (longitude, latitude) and kilometres.
        smoother: "constant" or "linear", the degree of the local fit at a new site.
        weights: The graph's weights, as a function of distance or a (site, site) matrix. The
            default is the paper's 1 / (1 + distance).
        max_rank: The largest rank considered, which fixes the arrays' sizes. By default it is
            10, or less for a small panel. A traced `rank` needs it.
        block_size: The q of section 3.3. If given, only 2q sites are analysed at a time. Past
            4,000 sites it is 256 by default, and then at most 4 `partitions` are drawn.
        scheme: "blocks" or "subsets", the first or second scheme of section 3.3.
        gap_floor: The least eigenvalue of the correlation matrix that kriges gaps (4.15). None
            chooses it on withheld values; 0 is the paper's, for a positive definite matrix.
        rank_rule: "ratio" for the eigenvalue ratio (3.7). "test" keeps the eigenvalues that exceed
            those of data whose sites are shifted apart in time, and may find no factor.
        covariance: Your own estimate of the residuals' covariance between the sites, such as a
            robust one. The eigenanalysis takes it in place of (3.6), and never reads its diagonal.
        loadings: Your own loadings at the sites, in place of the eigenanalysis. Each half takes
            the space that they span in it. `rank` is by default their number of columns.
        complete: Promises that `y` has no gaps, which spares a traced call from compiling their
            handling.

    Returns:
        The fitted model.

    Example:
        >>> import jax
        >>> from jaxkrig import latent
        >>> data = latent.simulate(jax.random.key(0), times=200, sites=100)
        >>> model = latent.fit(data.y, data.sites, key=jax.random.key(1))
        >>> int(model.rank), model.predict(data.sites[:5]).mean.shape
        (3, (200, 5))
    """
    request = check_request(arguments_of(fit, **locals()))
    if request.tau is None:
        request = _tuned(request, None, None, _CV_PARTITIONS, None, withheld_rank=False)
    model = estimate(request)
    report(model.status)
    return model


def tune(
    y: Real[ArrayLike, "time site"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray | None = None,
    rank: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    bandwidth: ArrayLike | None = None,
    partitions: ArrayLike = 100,
    search: str | None = None,
    grid: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    cv_partitions: ArrayLike = _CV_PARTITIONS,
    **options: Any,
) -> LatentModel:
    """`fit`, with the rank d, penalty τ and bandwidth h that best predict withheld sites.

    They minimise the mean of (y_t(s) − ŷ_t(s; d, τ, h))² over the withheld sites s, where ŷ is
    kriged (4.10) from the other sites (section 6.1). Any of the three that is given stays fixed.
    Under `grad`, the chosen τ and bandwidth are differentiated in the data and the sites.

    Args:
        y: Values with shape (time, site), equally spaced in time. NaN means missing.
        sites: Coordinates with shape (site, dim).
        key: Draws the folds and the partitions. Unless `search` is "holdout", the loss that is
            minimised is `cv_loss` with the same key.
        rank: The number of factors. None compares those up to `max_rank`, by default 20 or less
            for a small panel, unless `rank_rule` is "test".
        tau: The weight of the penalty, as for `fit`. None chooses it.
        bandwidth: The standard deviation of the spatial kernel. None chooses it.
        partitions: The partitions of the final fit, as for `fit`.
        search: "gradient" descends in τ and the bandwidth together. "grid" is the paper's
            search: τ over `grid`, at the leave-one-out bandwidth. "holdout" withholds about 400
            sites once, and chooses one setting at a time. None is "gradient", or "holdout" past
            1,000 sites if `folds` is not given.
        grid: The values of τ for the grid search; by default 101 from 0 to 10.
        folds: How many sets the sites are withheld in, by default 5, or the sets themselves, as
            for `cv_loss`.
        cv_partitions: How many partitions to average in each fold, or the partitions themselves.
        **options: The other options of `fit`.

    Returns:
        The model fitted to all the sites with the chosen settings.

    Example:
        >>> import jax
        >>> from jaxkrig import latent
        >>> data = latent.simulate(jax.random.key(0), times=200, sites=100)
        >>> model = latent.tune(data.y, data.sites, key=jax.random.key(1), partitions=4)
        >>> model.predict(data.sites[:5]).mean.shape
        (200, 5)
    """
    if search is not None:
        check_choice(search, "search", SEARCHES)
    if search == "holdout" and folds is not None:
        raise ValueError('search="holdout" withholds one set of sites. Leave `folds` out.')
    options.update(key=key, rank=rank, tau=tau, bandwidth=bandwidth, partitions=partitions)
    request = check_request(arguments_of(fit, y=y, sites=sites, **options), _TUNED_MAX_RANK)
    points = None
    if search == "grid" and tau is None:
        points = as_float(np.linspace(0, 10, 101) if grid is None else grid, "grid")
        if points.ndim != 1 or not points.size or known(lambda g: not (g >= 0).all(), points):
            raise ValueError("`grid` must be a list of non-negative values of tau.")
        points = points.astype(request.y.dtype)
    elif grid is not None:
        raise ValueError('`grid` is for search="grid" with `tau` left open. Pass that, or no grid.')
    model = estimate(_tuned(request, search, folds, cv_partitions, points, withheld_rank=True))
    report(model.status)
    return model


def cv_loss(
    y: Real[ArrayLike, "time site"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray | None = None,
    rank: ArrayLike | None,
    tau: ArrayLike,
    bandwidth: ArrayLike,
    folds: ArrayLike = FOLDS,
    partitions: ArrayLike = _CV_PARTITIONS,
    **options: Any,
) -> Float[Array, ""]:
    """The mean squared error of kriging each fold of sites from the others (section 6.1).

    It is differentiable in `tau`, `bandwidth`, the data and the sites. Folds and partitions that
    `key` draws depend on the sites' order along an axis, so the loss jumps when one site passes
    another. To learn coordinates, give both as arrays.

    Args:
        y: Values with shape (time, site), equally spaced in time. NaN means missing.
        sites: Coordinates with shape (site, dim).
        key: Draws the folds and the partitions. It is not needed when both are given.
        rank: The number of factors. None follows `rank_rule` on all the sites, as in the paper.
        tau: The weight of the penalty, as for `fit`.
        bandwidth: The standard deviation of the spatial kernel.
        folds: How many to draw; or each site's fold as a whole number, where a negative one is
            never withheld; or a boolean (fold, site) array that is True for the sites withheld.
        partitions: How many to draw in each fold, or a boolean (partition, site) array that is
            True for the first half, and serves every fold.
        **options: The other options of `fit`.

    Returns:
        The mean over the withheld values, in the data's units squared.
    """
    if tau is None or bandwidth is None:
        raise ValueError(
            "`cv_loss` scores given values of `tau` and `bandwidth`; `tune` finds them."
        )
    options.update(key=key, rank=rank, tau=tau, bandwidth=bandwidth, partitions=partitions)
    request = check_request(arguments_of(fit, y=y, sites=sites, **options))
    with factorising(request.largest_matrix):
        return withheld_error(request, _check_folds(request, folds))


def _check_folds(request: LatentRequest, given: ArrayLike) -> int | GivenFolds:
    folds = check_folds(given, len(request.sites), "site")
    withheld = folds if isinstance(folds, int) else folds.withheld

    def too_few(y: np.ndarray, rank: np.ndarray | None, withheld: Any, first: Any) -> bool:
        present = np.sum(~np.isnan(y), axis=0) > 1
        if isinstance(withheld, int):
            half = (present.sum() + -present.sum() // withheld) // 2
        elif isinstance(first, int):
            half = np.min(np.sum(present & ~withheld, axis=1)) // 2
        else:
            half = np.min((present & ~withheld).astype(int) @ np.vstack([first, ~first]).T)
        return bool(half < (rank or 1))

    if known(too_few, request.y, request.rank, withheld, request.partitions):
        raise ValueError(
            "With a fold withheld, a half has fewer sites with data than the rank. Lower "
            "`rank`, raise `folds` or supply more sites."
        )
    return folds


def _tuned(
    request: LatentRequest,
    search: str | None,
    folds: ArrayLike | None,
    partitions: ArrayLike,
    grid: Float[Array, " point"] | None,
    *,
    withheld_rank: bool,
) -> LatentRequest:
    """`request` with its rank, τ and bandwidth chosen by cross-validation, unless given."""
    if search is None and folds is None and len(request.sites) > _MOST_FOLDED:
        search = "holdout"
    request = dataclasses.replace(request, tuned=True)
    withheld_rank &= request.rank_rule != "test"
    if np.ndim(partitions) == 0:
        trial = dataclasses.replace(request, partitions=check_count(partitions, "cv_partitions", 1))
    elif request.block_size is None:
        first, _, larger = check_partitions(partitions, len(request.sites))
        trial = dataclasses.replace(request, partitions=first, half_size=larger)
    else:
        raise ValueError("`block_size` draws its own partitions. Pass a count as `cv_partitions`.")
    checked = _check_folds(trial, FOLDS if folds is None else folds)
    with factorising(request.largest_matrix):
        if search == "holdout":
            rank, tau, bandwidth = holdout_settings(trial, withheld_rank)
        else:
            rank, tau, bandwidth = best_settings(trial, checked, grid, withheld_rank)
    return dataclasses.replace(request, rank=rank, tau=tau, bandwidth=bandwidth)
