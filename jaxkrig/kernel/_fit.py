"""The entry points of the linear predictor: `fit` and `cv_loss`."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, ArrayLike, Float, Real

from ..core import argument_name, arguments_of, check_count, check_folds, report
from ..core.runtime import factorising
from ._estimate import cross_validated, estimate, refitted
from ._model import KernelModel
from ._request import LANDMARKS, Numbers, check_request
from ._structure import PairFunction
from ._survey import FOLDS

TOO_FEW = "Too few steps have observations to pair. Supply more, or use longer steps."


def fit(
    y: Real[ArrayLike, "time slot"],
    locations: Real[ArrayLike, "time slot dim"],
    *,
    bandwidth: Numbers | None = None,
    structure: str | PairFunction = "nonstationary",
    pairs: str = "all",
    center: bool = True,
    kernel: str = "gaussian",
    order: int = 2,
    ridge: ArrayLike = 0.0,
    threshold: ArrayLike = 0.0,
    mean_bandwidth: Numbers | None = None,
    step_levels: bool | None = None,
    refine: bool = True,
    weights: Numbers | None = None,
    terms: PairFunction | None = None,
    space_dims: int = 2,
    landmarks: int = LANDMARKS,
    binned: bool | None = None,
    metric: str = "euclidean",
    lag_bandwidths: Mapping[int, Numbers] | None = None,
) -> KernelModel:
    """Fit Y_t(u) = μ(u) + Φ_t(u) + V at places that change, after Johannes and Subba Rao.

    The covariance of Φ is a kernel regression (4.5) of the products of two observations on a
    function H of their places. Φ is assumed stationary in time.

    Args:
        y: Values with shape (time, slot), at equally spaced steps. Unused slots are NaN.
        locations: Shape (time, slot, dim). Axes may be covariates as well as coordinates.
        bandwidth: One number, or one for each axis of H; if nonstationary, for each axis of a
            place. It is a Gaussian kernel's standard deviation and Epanechnikov's half-width. None
            tunes it on withheld blocks of time, and counts as a constant under `grad`.
        structure: H: "nonstationary" (u, v), "stationary" u − v, "isotropic" ‖u − v‖,
            "varying_coefficient" (1 + x′x̃, ‖w − w̃‖) for u = (w, x), "anisotropic"
            √((u − v)′A(u − v)), "index" Σ α_k ℓ_k(u, v), or your own function of two places.
        pairs: "all", or the paper's "disjoint" pairs of slots.
        center: Estimates the mean. If False, it is 0.
        kernel: "gaussian" or "epanechnikov".
        order: The kernel's order: 2, 4 or 6.
        ridge: The h added to the density in (3.8).
        threshold: The h of (3.9): where the density is no higher, the estimate is 0.
        mean_bandwidth: By default it is `bandwidth` if that is a length, and else tuned.
        step_levels: Gives each step a level of its own, as ordinary kriging does, which helps when
            all places rise and fall together. True takes the levels out of `covariance` and
            `variance` too. None lets the data choose for the predictor, if `bandwidth` is None.
        refine: Lets a nonstationary model predict with a covariance that starts from (4.5) and
            is improved by the likelihood. `covariance` is (4.5) either way.
        weights: A, or α. None learns them by gradient.
        terms: The ℓ_k of an index, as a function of two places; by default the |u_k − v_k|.
        space_dims: For varying coefficients, the number of axes in w.
        landmarks: The places among which the predictor keeps a nonstationary covariance.
        binned: Whether `mean`, `covariance` and `variance` are binned in up to three dimensions.
            By default they are exact until that gets slow.
        metric: "great_circle" reads the first two axes as longitude and latitude, and works in
            kilometres east and north of the data's centre.
        lag_bandwidths: The b^(s) of (4.5), like {1: 0.2}, for lags that should not use `bandwidth`.
            A refined predictor needs none, so there they change `covariance` only.

    Returns:
        The fitted model.

    Example:
        >>> import jax
        >>> from jaxkrig import kernel
        >>> data = kernel.simulate(jax.random.key(0), times=50, slots=20)
        >>> model = kernel.fit(data.y, data.locations, bandwidth=0.1)
        >>> model.predict(data.y[-1], data.locations[-1], data.locations[0, :5]).mean.shape
        (5,)
    """
    request = check_request(arguments_of(fit, **locals()))
    with factorising(request.landmarks):
        model = estimate(request)
    report(model.status, too_few=TOO_FEW)
    return model


def cv_loss(
    y: Real[ArrayLike, "time slot"],
    locations: Real[ArrayLike, "time slot dim"],
    *,
    bandwidth: Numbers | None,
    refit: bool = False,
    lag: int = 0,
    folds: ArrayLike | None = None,
    **options: Any,
) -> Float[Array, ""]:
    """The mean squared error of (4.6) on withheld steps, by default four blocks of time.

    At up to 32 steps of each fold, every fourth of up to 64 observations is predicted. The loss is
    differentiable in the bandwidths, `weights` and the data. Under a trace, input that a plain
    call refuses makes it NaN.

    Args:
        y: Values with shape (time, slot), at equally spaced steps. Unused slots are NaN.
        locations: Shape (time, slot, dim).
        bandwidth: As for `fit`. None needs `refit`.
        refit: Scores the predictor that `fit` gives, by a whole fit without each block. Otherwise
            only the unrefined covariance is withheld, which is quicker. `refine=True` for a
            nonstationary structure implies it, and so does a `lag`.
        lag: The steps from the values given to those predicted.
        folds: How many blocks of time; or each step's fold as a whole number, where a negative one
            is never withheld; or a boolean (fold, time) array that is True for the steps withheld.
        **options: The other options of `fit`.

    Returns:
        The mean over the values predicted, in the data's units squared.
    """
    given = arguments_of(fit, y=y, locations=locations, bandwidth=bandwidth, **options)
    request = check_request(given)
    lag = check_count(lag, "lag", 0, len(request.y) - 1, ", fewer than the times")
    checked = FOLDS if folds is None else check_folds(folds, len(request.y), "step")
    refined = options.get("refine") and request.structure.name == "nonstationary"
    if not (refit or refined or lag):
        if bandwidth is None:
            raise ValueError(
                "Pass a `bandwidth` to score, or `refit=True` to tune one for each block."
            )
        return cross_validated(request, checked)
    if folds is None and len(request.y) < FOLDS:
        raise ValueError(
            f"{argument_name('y')} has {len(request.y)} steps. Supply {FOLDS}, one for each block."
        )
    with factorising(request.landmarks):
        return refitted(request, checked, lag)
