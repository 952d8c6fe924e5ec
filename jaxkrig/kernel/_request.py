"""The checks on the arguments of `fit` and `cv_loss`."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core import argument_name, as_float, check_choice, check_count
from ..core.linalg import cholesky
from ..core.runtime import known
from ._covariances import LagBandwidths
from ._kernels import Kernel
from ._pairs import PAIRS
from ._structure import LEARNED, STRUCTURES, PairFunction, PairStructure
from ._survey import FOLDS, check_survey, is_sound

LANDMARKS = 144  # 12 by 12 in a plane, which is finer than most surveys resolve

Numbers = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]


class KernelRequest(eqx.Module):
    """Checked data and options. An option that is None is still to be chosen."""

    y: Float[Array, "time slot"]
    locations: Float[Array, "time slot dim"]
    bandwidth: Float[Array, " axis"] | None
    lag_bandwidths: LagBandwidths | None
    mean_bandwidth: Float[Array, " dim"] | None
    structure: PairStructure
    kernel: Kernel
    pairs: str
    center: bool
    step_levels: bool | None
    refine: bool
    landmarks: int
    binned: bool | None
    metric: str

    def is_valid(self) -> Bool[Array, ""]:
        """The checks on values that `check_request` cannot make while tracing."""
        widths = jax.tree.leaves((self.bandwidth, self.lag_bandwidths, self.mean_bandwidth))
        checks = [jnp.all(jnp.isfinite(h) & (h > 0)) for h in widths]
        checks += [jnp.all(jnp.isfinite(w)) for w in jax.tree.leaves(self.structure)]
        sound = is_sound(self.y, self.locations, self.metric) & self.kernel.is_valid()
        return jnp.all(jnp.stack([sound, *checks]))


def check_request(given: SimpleNamespace) -> KernelRequest:
    """Check the arguments of `fit`, which documents them."""
    bandwidth, mean_bandwidth, weights = given.bandwidth, given.mean_bandwidth, given.weights
    y, locations = check_survey(given.y, given.locations, given.metric, ("time", "slot"))
    if y.shape[1] < 2 or not len(y):
        raise ValueError(
            f"{argument_name('y')} has shape {y.shape}. Covariances need steps with two "
            "observations."
        )
    check_choice(given.pairs, "pairs", PAIRS)
    dim = locations.shape[2]
    checked = _check_structure(given, dim, y)
    if (bandwidth is None or (checked.name in LEARNED and weights is None)) and len(y) < FOLDS:
        raise ValueError(
            f"Tuning withholds blocks of time, and needs {FOLDS} steps. Pass `bandwidth`."
        )

    # A nonstationary H has two places, which share their bandwidths.
    copies = 1 + (checked.name == "nonstationary")
    axes = 1 if checked.name in LEARNED else checked.axes(locations) // copies

    def on_axes(value: Numbers, name: str) -> Float[Array, " axis"]:
        return jnp.tile(check_bandwidth(value, name, axes, y), copies)

    if not isinstance(given.lag_bandwidths, Mapping | None):
        raise ValueError("`lag_bandwidths` must map lags to bandwidths, like {1: 0.2, 2: 0.3}.")
    why = ", within the times fitted; lag 0 has `bandwidth`"
    lagged = {
        check_count(lag, "lag", 1, len(y) - 1, why): on_axes(value, f"lag_bandwidths[{lag}]")
        for lag, value in (given.lag_bandwidths or {}).items()
    }
    # The mean shares a bandwidth that is a length in the places' own units.
    if mean_bandwidth is None and bandwidth is not None:
        lengths = checked.name.endswith("stationary") or as_float(bandwidth, "bandwidth").ndim == 0
        mean_bandwidth = bandwidth if lengths else None
    bandwidth = None if bandwidth is None else on_axes(bandwidth, "bandwidth")
    if mean_bandwidth is not None:
        mean_bandwidth = check_bandwidth(mean_bandwidth, "mean_bandwidth", dim, y)
    # A given bandwidth selects the paper's estimator, which has no step levels.
    chosen = given.step_levels is None and bandwidth is None
    return KernelRequest(
        y=y,
        locations=locations,
        bandwidth=bandwidth,
        lag_bandwidths=lagged or None,
        mean_bandwidth=mean_bandwidth,
        structure=checked,
        kernel=Kernel.checked(given.kernel, given.order, given.ridge, given.threshold, y),
        pairs=given.pairs,
        center=bool(given.center),
        step_levels=None if chosen else bool(given.step_levels),
        refine=bool(given.refine),
        landmarks=check_count(given.landmarks, "landmarks", 2, 4096),
        binned=None if given.binned is None else bool(given.binned),
        metric=given.metric,
    )


def check_bandwidth(value: Numbers, name: str, axes: int, like: Array) -> Float[Array, " axis"]:
    """A positive number for each axis."""
    widths = as_float(value, name, like)
    if widths.shape not in ((), (1,), (axes,)) or known(
        lambda h: not (np.isfinite(h) & (h > 0)).all(), widths
    ):
        raise ValueError(
            f"`{name}` is {value}. Pass one positive number, or one for each of {axes} axes."
        )
    return jnp.broadcast_to(widths, axes)


def _check_structure(given: SimpleNamespace, dim: int, like: Array) -> PairStructure:
    structure = cast("str | PairFunction", given.structure)
    weights, terms, space = given.weights, given.terms, given.space_dims
    if not callable(structure):
        check_choice(structure, "structure", STRUCTURES)
    name = "custom" if callable(structure) else structure
    if (weights is not None and name not in LEARNED) or (terms is not None and name != "index"):
        raise ValueError(
            '`weights` are for structure="anisotropic" or "index", and `terms` for the latter.'
        )
    if name == "varying_coefficient":
        space = check_count(space, "space_dims", 1, dim - 1, ", so that some axes are covariates")
    function = structure if callable(structure) else terms
    checked = PairStructure(None, name, function, int(space), given.metric == "great_circle")
    if weights is None:
        return checked
    weights = as_float(weights, "weights", like)
    shape = (dim, dim) if name == "anisotropic" else (checked.axes(jnp.zeros(dim, like.dtype)),)
    if weights.shape == shape and name == "anisotropic":
        weights = cholesky((weights + weights.T) / 2)[0].T
    if weights.shape != shape or known(lambda w: not np.isfinite(w).all(), weights):
        raise ValueError(
            f"`weights` must have shape {shape}, and a matrix must be positive definite."
        )
    return PairStructure(weights, name, checked.function, checked.space, checked.on_earth)
