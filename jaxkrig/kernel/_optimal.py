"""The optimal predictor of section 5: a kernel regression on neighbours' values and places."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Real

from ..core import Prediction, Status, check_choice, check_count, report, worst_status
from ..core.geometry import chords
from ..core.linalg import divide, masked_mean
from ..core.runtime import compiled, constant, each_replicate, map_blocks, one_replicate
from ..core.stats import NormalIntervals, minimise
from ..core.storage import Saveable
from ._covariances import Places
from ._fit import TOO_FEW
from ._kernels import Kernel
from ._model import GivenPlaces, check_places
from ._request import Numbers, check_bandwidth
from ._survey import FOLDS, SlotData, SurveyScales, check_survey, evenly, is_sound, spread_of
from ._tuning import variance_factor

_TRIAL_QUERIES, _TRIAL_CASES = 1000, 3000  # their product is the cost of a step of tuning
_PENALTY = 2e-4  # a weak ridge, for the bandwidths on which the loss hardly depends
# A tiny prior weight, which takes the estimate to the overall mean where no case is near.
_PRIOR = 1e-9


class Cases(NamedTuple):
    """The cases of the regression (5.2): regressors Z, a 0/1 mask of their entries, and y."""

    z: Float[Array, "*case axis"]
    exists: Float[Array, "*case axis"]
    y: Float[Array, "*case"]


def describe(
    near: SlotData, target: Float[Array, " dim"], structure: str
) -> tuple[Float[Array, " axis"], Float[Array, " axis"]]:
    """Z for one target: the neighbours' values, then all places or the distances among them."""
    places, seen = jnp.concatenate([near.places, target[None]]), jnp.append(near.seen, 1)
    if structure == "isotropic":
        a, b = np.triu_indices(len(places), 1)
        geometry, exists = chords(places, places)[a, b], seen[a] * seen[b]
    else:
        geometry, exists = places.ravel(), jnp.repeat(seen, len(target))
    return jnp.concatenate([near.y, geometry]), jnp.concatenate([near.seen, exists])


def nearest(step: SlotData, target: Float[Array, " dim"], count: int) -> SlotData:
    """The `count` observations nearest to `target`, nearest first."""
    step = jax.tree.map(
        lambda x: jnp.pad(x, [(0, max(count - len(x), 0))] + [(0, 0)] * (x.ndim - 1)), step
    )
    squares = jnp.where(step.seen > 0, jnp.sum((step.places - target) ** 2, axis=1), jnp.inf)
    chosen = jax.lax.top_k(-jax.lax.stop_gradient(squares), count)[1]
    return jax.tree.map(lambda x: x[chosen], step)


def collect(data: SlotData, count: int, lag: int, structure: str, groups: str) -> Cases:
    """A case for every observation, or for the last of each of the paper's disjoint groups."""
    steps, slots = data.y.shape

    def case(step: Int[Array, ""], slot: Int[Array, ""]) -> Cases:
        target = jax.tree.map(lambda x: x[step, slot], data)
        before = jax.tree.map(lambda x: x[step - lag], data)
        if groups == "disjoint":
            near = jax.tree.map(lambda x: x[slot - count + jnp.arange(count)], before)
        else:
            others = (jnp.arange(slots) != slot) | (lag > 0)
            near = nearest(before._replace(seen=before.seen * others), target.places, count)
        z, exists = describe(near, target.places, structure)
        return Cases(z, exists * target.seen, target.y)

    chosen = jnp.arange(count, slots, count + 1) if groups == "disjoint" else jnp.arange(slots)
    step, slot = (x.ravel() for x in jnp.meshgrid(jnp.arange(lag, steps), chosen, indexing="ij"))
    return map_blocks(jax.vmap(case), step, slot, entries_per_row=8 * slots)


def _units(scales: SurveyScales, neighbours: int, axes: int) -> Float[Array, " axis"]:
    """The unit of each axis of Z: the neighbours' values are scaled, and the places are not."""
    return jnp.where(np.arange(axes) < neighbours, scales.unit, 1)


def regress(
    cases: Cases,
    usable: Float[Array, "#query case"],
    queries: Cases,
    kernel: Kernel,
    bandwidth: Float[Array, " axis"],
    units: Float[Array, " axis"],
) -> Prediction:
    """Equation (5.2) with (3.8) and (3.9), and the variance about it.

    An entry of a query that does not exist is left out of the kernel. The regularisers are
    densities of Z in the data's own `units`.
    """

    def weigh(z: Float[Array, " axis"], exists: Float[Array, " axis"]) -> Float[Array, " case"]:
        return kernel.weights(cases.z * exists, (z * exists)[None], bandwidth)[:, 0]

    weights = usable * jax.vmap(weigh)(queries.z, queries.exists)
    total, first, second = (
        weights @ jnp.stack([jnp.ones_like(cases.y), cases.y, cases.y**2], axis=1)
    ).T
    limit, total = jnp.max(jnp.abs(cases.y)), jnp.maximum(total, 0)
    ridge, least = kernel.regularisers(units * bandwidth, jnp.sum(usable, axis=1), queries.exists)
    plain = jnp.clip((total > 0) * first / (total + _PRIOR), -limit, limit)
    mean = plain * (total > least) * (total + _PRIOR) / (total + _PRIOR + ridge)
    variance = jnp.clip(second / (total + _PRIOR) - plain**2, 0, limit**2) + (mean - plain) ** 2
    # With few cases near, their own spread says little, and the overall one takes over.
    overall = masked_mean(cases.y**2, jnp.max(usable, axis=0) > 0)
    return Prediction(mean, (total * variance + 2 * overall) / (total + 1))


class OptimalModel(eqx.Module, Saveable, NormalIntervals):
    """The estimate (5.2) of a value's conditional mean, as returned by `fit_optimal`.

    Attributes:
        lag: The steps from the neighbours' values to the one predicted.
        neighbours: How many are used, the paper's m − 1.
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    lag: int = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    status: Int[Array, ""]
    _scales: SurveyScales
    _cases: Cases
    _kernel: Kernel
    _bandwidth: Float[Array, " axis"]
    _variance_factor: Float[Array, ""]
    _structure: str = eqx.field(static=True)
    _dim: int = eqx.field(static=True)

    @property
    def bandwidth(self) -> Float[Array, "*batch axis"]:
        """The bandwidth for each neighbour's value, then for each coordinate or distance."""
        return each_replicate(lambda m: m._bandwidth * m._units, self)

    @property
    def _units(self) -> Float[Array, " axis"]:
        return _units(self._scales, self.neighbours, len(self._bandwidth))

    @one_replicate
    def predict(
        self,
        values: Real[ArrayLike, " slot"],
        locations: Real[ArrayLike, "slot dim"],
        new_locations: GivenPlaces,
        lag: int | None = None,
    ) -> Prediction:
        """The estimate (5.2) at `new_locations`, from the nearest of the `values`.

        Args:
            values: One step's values, with shape (slot,). NaN means missing.
            locations: Their places, with shape (slot, dim).
            new_locations: The places to predict, with shape (place, dim).
            lag: The steps from `values` to the time predicted. If given, it must be the model's.

        Returns:
            The mean and variance at each new place.
        """
        if lag not in (None, self.lag):
            raise ValueError(f"This model predicts at lag {self.lag}. Fit another with lag={lag}.")
        metric = self._scales.metric
        given = check_survey(values, locations, metric, ("slot",), "values", self._dim)
        return _predict(
            self, *given, check_places(new_locations, "new_locations", metric, self._dim)
        )


@compiled
def _predict(model: OptimalModel, y: Array, locations: Array, targets: Places) -> Prediction:
    scales, cases = model._scales, model._cases
    given, usable = scales.survey(y, locations), jnp.min(cases.exists, axis=1)[None]

    def block(targets: Places) -> Prediction:
        z, exists = jax.vmap(
            lambda u: describe(nearest(given, u, model.neighbours), u, model._structure)
        )(targets)
        mean, variance = regress(
            cases, usable, Cases(z, exists, z[:, 0]), model._kernel, model._bandwidth, model._units
        )
        return Prediction(
            scales.level + scales.unit * mean, scales.unit**2 * model._variance_factor * variance
        )

    return map_blocks(block, scales.flatten(targets), entries_per_row=2 * len(cases.y) + y.size)


class _Holdout(NamedTuple):
    """Samples of the cases to learn from and to predict, in different blocks of time."""

    sources: Cases
    usable: Float[Array, "query case"]
    queries: Cases
    scored: Float[Array, " query"]
    units: Float[Array, " axis"]

    @staticmethod
    def of(cases: Cases, units: Float[Array, " axis"]) -> "_Holdout":
        whole = jnp.min(cases.exists, axis=1)
        fold = (jnp.cumsum(whole > 0) - 1) * FOLDS // jnp.maximum(jnp.sum(whole > 0), 1)
        old, new = evenly(whole, _TRIAL_CASES), evenly(whole, _TRIAL_QUERIES)
        sources, queries = (jax.tree.map(lambda x, i=i: x[i], cases) for i in (old, new))
        return _Holdout(
            sources, whole[old] * (fold[new, None] != fold[old]), queries, whole[new], units
        )

    def variance_factor(self, kernel: Kernel, bandwidth: Float[Array, " axis"]) -> Float[Array, ""]:
        """The mean ratio of squared errors to their predicted variances."""
        mean, variance = regress(*self[:3], kernel, bandwidth, self.units)
        ratios = divide((mean - self.queries.y) ** 2, variance)
        return variance_factor(self.scored @ ratios, jnp.sum(self.scored))


def _tuned_bandwidth(cases: Cases, trial: _Holdout, kernel: Kernel) -> Float[Array, " axis"]:
    """The bandwidths with which other blocks of time best predict a sample of the cases."""
    tried = jnp.min(trial.sources.exists, axis=1)
    spread = spread_of(trial.sources.z, tried > 0) * kernel.spread

    def loss(theta: Float[Array, " axis"]) -> tuple[Float[Array, ""], Float[Array, " axis"]]:
        bandwidth, y = spread * jnp.exp(theta), trial.queries.y
        mean = regress(*trial[:3], kernel, bandwidth, trial.units)[0]
        error = divide(trial.scored @ (mean - y) ** 2, trial.scored @ y**2)
        return error + _PENALTY * jnp.sum(theta**2), bandwidth

    starts = [jnp.full_like(spread, start) for start in (-1.2, -0.4)]
    best = minimise(loss, starts, max_evaluations=16, tolerance=2e-4)[1]
    # The fit has more cases than the tuning sample, so its best bandwidth is smaller.
    share = divide(0.75 * jnp.sum(tried), jnp.sum(jnp.min(cases.exists, axis=1)))
    return best * (share + (share == 0)) ** (1 / 8)


@compiled
def _estimate(
    y: Array,
    locations: Array,
    bandwidth: Array | None,
    kernel: Kernel,
    count: int,
    lag: int,
    structure: str,
    groups: str,
    metric: str,
) -> OptimalModel:
    scales = SurveyScales.of(y, locations, True, metric)
    cases = collect(scales.survey(y, locations), count, lag, structure, groups)
    trial = _Holdout.of(cases, _units(scales, count, cases.z.shape[1]))
    if bandwidth is None:
        bandwidth = _tuned_bandwidth(*constant((cases, trial, kernel)))
    else:
        bandwidth = bandwidth / trial.units
    valid = jnp.all(jnp.isfinite(bandwidth) & (bandwidth > 0)) & kernel.is_valid()
    status = worst_status(
        {
            Status.CONSTANT: jnp.all(cases.y == 0),
            Status.TOO_FEW_VALUES: ~jnp.any(jnp.min(cases.exists, axis=1) > 0),
            Status.INVALID_INPUT: ~(is_sound(y, locations, metric) & valid),
        }
    )
    factor, dim = trial.variance_factor(kernel, bandwidth), locations.shape[2]
    return OptimalModel(
        lag, count, status, scales, cases, kernel, bandwidth, factor, structure, dim
    )


def fit_optimal(
    y: Real[ArrayLike, "time slot"],
    locations: Real[ArrayLike, "time slot dim"],
    *,
    neighbours: int = 2,
    lag: int = 0,
    bandwidth: Numbers | None = None,
    structure: str = "isotropic",
    groups: str = "nearest",
    kernel: str = "gaussian",
    order: int = 2,
    metric: str = "euclidean",
    ridge: ArrayLike = 0.0,
    threshold: ArrayLike = 0.0,
) -> OptimalModel:
    """Estimate E[Y_t(u₀) | a few neighbours' values and places], whatever its form (5.2).

    With Z those values and places, it is the kernel regression
    Σ_i Y_i K((Z_i − Z) / b) / Σ_i K((Z_i − Z) / b) over the cases i in the data.

    Args:
        y: Values with shape (time, slot), at equally spaced steps. Unused slots are NaN.
        locations: Shape (time, slot, dim).
        neighbours: How many values to predict from. Each adds dimensions, so keep it small.
        lag: The steps from those values to the one predicted.
        bandwidth: One number, or one for each neighbour's value and then for each entry of the
            geometry. None tunes them on withheld blocks of time.
        structure: The geometry: "isotropic" has the distances among the places (Remark 5.1),
            and "nonstationary" the neighbours' places and then the target's.
        groups: Learns from each observation's "nearest" neighbours, or from the paper's
            "disjoint" groups of consecutive slots.
        kernel: "gaussian" or "epanechnikov".
        order: The kernel's order: 2, 4 or 6.
        metric: "euclidean", or "great_circle" as for `fit`.
        ridge: The h added to the density of Z in (3.8), which shrinks toward the overall mean.
        threshold: The h of (3.9): where that density is no higher, the estimate is that mean.

    Returns:
        The fitted model.

    Example:
        >>> import jax
        >>> from jaxkrig import kernel
        >>> data = kernel.simulate(jax.random.key(0), times=50, slots=20)
        >>> model = kernel.fit_optimal(data.y, data.locations, lag=1, bandwidth=0.5)
        >>> model.predict(data.y[-1], data.locations[-1], data.locations[0, :5]).mean.shape
        (5,)
    """
    y, locations = check_survey(y, locations, metric, ("time", "slot"))
    check_choice(structure, "structure", ("isotropic", "nonstationary"))
    check_choice(groups, "groups", ("nearest", "disjoint"))
    lag = check_count(lag, "lag", 0, len(y) - 1, ", fewer than the times")
    most = y.shape[1] - (lag == 0 or groups == "disjoint")
    count = check_count(neighbours, "neighbours", 1, most, f", since a step has {y.shape[1]} slots")
    geometry = (
        count * (count + 1) // 2 if structure == "isotropic" else (count + 1) * locations.shape[2]
    )
    widths = None
    if bandwidth is not None:
        widths = check_bandwidth(bandwidth, "bandwidth", count + geometry, y)
    checked = Kernel.checked(kernel, order, ridge, threshold, y)
    model = _estimate(y, locations, widths, checked, count, lag, structure, groups, metric)
    report(model.status, too_few=TOO_FEW)
    return model
