"""The fitted functional model."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from ..core import Prediction, Status, as_float, check_count, check_sites
from ..core.geometry import KDTree, arcs, chord_of, chords, embed
from ..core.linalg import divide, root
from ..core.runtime import compiled, each_replicate, known, map_blocks, one_replicate
from ..core.stats import GroupSums, NormalIntervals, effect_posterior
from ..core.storage import Saveable
from ._pairs import TensorSpline
from ._process import Process, krige_scores
from ._readings import Curve, CurveScales, ScaledReadings
from ._regions import Members, RegionMeans, Regions, check_regions
from ._request import check_readings, is_sound
from ._spatial import RepairedSpectrum

Given = Real[ArrayLike, "..."]
GivenPlaces = Real[ArrayLike, "place dim"]
Targets = Float[Array, "place dim"]

NEIGHBOURS = 32
# A normal variable's variance is π/2 times the square of its mean absolute deviation, the unit.
_OVERALL_VARIANCE = jnp.pi / 2


class SplineEstimates(NamedTuple):
    """The paper's estimates before any repair: R̂ (8), the Ĉ_j (12) and Γ̂ (13)."""

    tensor: TensorSpline
    spatial: Float[Array, "distance component"]
    same_site: Curve


class FunctionalModel(eqx.Module, Saveable, NormalIntervals):
    """A model of curves at sites, as returned by `fit`.

    Components are orthonormal over the time range scaled to [0, 1]. Outside that range every
    function keeps its value at the nearer end.

    Attributes:
        rank: The number of components.
        knots: The interior knots in space and in time.
        max_distance: Δ, the distance up to which pairs of sites were used.
        eigenvalues: The ω̂_j of (11), for the refined covariance if there is one.
        sites: The coordinates that the model was fitted on.
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    rank: Int[Array, ""]
    knots: tuple[Int[Array, ""], Int[Array, ""]]
    max_distance: Float[Array, ""]
    eigenvalues: Float[Array, " basis"]
    sites: Float[Array, "site dim"]
    status: Int[Array, ""]
    _scales: CurveScales
    _mean: Curve
    _sparsity: Curve
    _basis: Curve
    _components: Float[Array, "basis component"]
    _process: Process
    _estimates: SplineEstimates | None
    _sums: GroupSums
    _metric: str = eqx.field(static=True)
    _regions: RegionMeans | None = None
    _omega: Float[Array, "basis basis"] | None = None  # (10), for an unrefined model

    @property
    def time_range(self) -> Float[Array, "*batch 2"]:
        """The first and the last time."""
        return self._scales.span

    @property
    def regions(self) -> Bool[Array, "*batch site region"] | None:
        """Which region each of `sites` is in, if the model has regions."""
        return self._regions and self._regions.current

    @property
    def noise_variance(self) -> Float[Array, "*batch"]:
        """σ², the variance of the measurement errors (16)."""
        return each_replicate(lambda m: m._process.noise * m._scales.unit**2, self)

    @property
    def variances(self) -> Float[Array, "*batch component"]:
        """The variances C_j(0) of the components' scores."""
        return each_replicate(lambda m: m.spatial_covariance(0.0), self)

    @property
    def nugget_variances(self) -> Float[Array, "*batch basis"]:
        """The eigenvalues of the nugget's covariance, with any negative ones set to 0."""
        return each_replicate(
            lambda m: jnp.sum(m._process.nugget_root**2, 0) * m._scales.unit**2, self
        )

    @one_replicate
    def mean(self, t: Given) -> Float[Array, "..."]:
        """The mean curve μ(t) of (22).

        Args:
            t: Times, of any shape.

        Returns:
            The mean, in the shape of `t`.
        """
        return _mean(self, _check(t, "t"))

    @one_replicate
    def region_means(self, t: Given) -> Float[Array, "... region"]:
        """The mean curve of each region. One without readings has the overall `mean`.

        Args:
            t: Times, of any shape.

        Returns:
            The means, in the shape of `t` with a last axis for the region.
        """
        self._region_count()
        return _region_means(self, _check(t, "t"))

    @one_replicate
    def weighted_covariance(self, t1: Given, t2: Given) -> Float[Array, "..."]:
        """Ω(t₁, t₂) = ∫ R(u, t₁, t₂) W(u) du of (10), whose eigenfunctions are the components.

        A refined model, or one saved by an early release, gives Σ ω_j ψ_j(t₁) ψ_j(t₂) up to `rank`.

        Args:
            t1: The first times.
            t2: The second times.

        Returns:
            Ω, in the shape to which `t1` and `t2` broadcast.
        """
        return _weighted_covariance(self, _check(t1, "t1"), _check(t2, "t2"))

    @one_replicate
    def components(self, t: Given) -> Float[Array, "... component"]:
        """The principal components ψ_j(t) of (11).

        Args:
            t: Times, of any shape.

        Returns:
            Their values, in the shape of `t` with a last axis for the component.
        """
        return _curves(self, _check(t, "t"), self._components)

    @one_replicate
    def nugget_components(self, t: Given) -> Float[Array, "... basis"]:
        """The principal components of the functional nugget U.

        Args:
            t: Times, of any shape.

        Returns:
            Their values, in the shape of `t` with a last axis in the order of `nugget_variances`.
        """
        shapes = self._process.nugget_root
        return _curves(self, _check(t, "t"), divide(shapes, root(jnp.sum(shapes**2, axis=0))))

    @one_replicate
    def covariance(
        self, u: Given, t1: Given, t2: Given, *, repaired: bool = False
    ) -> Float[Array, "..."]:
        """The covariance R(u, t₁, t₂) of X at two places and two times.

        Args:
            u: The distances between the places.
            t1: The times at the first place.
            t2: The times at the second place.
            repaired: For an unrefined model, True gives the valid covariance (20), and False the
                estimate (8) up to Δ and 0 beyond.

        Returns:
            The covariances, in the shape to which `u`, `t1` and `t2` broadcast.
        """
        arguments = _check(u, "u", 0.0), _check(t1, "t1"), _check(t2, "t2")
        return _covariance(self, *arguments, bool(repaired))

    @one_replicate
    def spatial_covariance(
        self, u: Given, *, repaired: bool = True
    ) -> Float[Array, "... component"]:
        """The spatial covariance functions C_j(u) of the scores.

        Args:
            u: Distances, of any shape.
            repaired: For an unrefined model, True gives the valid covariances (19), and False (12).

        Returns:
            The covariances, in the shape of `u` with a last axis for the component.
        """
        return _spatial_covariance(self, _check(u, "u", 0.0), bool(repaired))

    @one_replicate
    def nugget_covariance(self, t1: Given, t2: Given) -> Float[Array, "..."]:
        """The nugget's covariance Λ(t₁, t₂).

        For an unrefined model it is (14), which need not be positive definite.

        Args:
            t1: The first times.
            t2: The second times.

        Returns:
            The covariances, in the shape to which `t1` and `t2` broadcast.
        """
        return _nugget_covariance(self, _check(t1, "t1"), _check(t2, "t2"))

    @one_replicate
    def predict(
        self,
        new_sites: GivenPlaces,
        times: Real[ArrayLike, " time"],
        *,
        neighbours: int = NEIGHBOURS,
        signal: bool = False,
        regions: Regions | None = None,
    ) -> Prediction:
        """The curves X(s, t) at new sites, by kriging their scores (23).

        Args:
            new_sites: Coordinates with shape (new site, dim).
            times: The times at which to evaluate the curves.
            neighbours: How many of the nearest sites each curve is kriged from.
            signal: True gives the variance of the error in X(s, t), and False that of a new
                reading, which adds the nugget and the noise.
            regions: The new sites' regions, as for `fit`; by default those of the nearest sites.

        Returns:
            The mean and variance, each with shape (time, new site).
        """
        targets, count = self._check_sites(new_sites), check_count(neighbours, "neighbours", 1)
        return _predict(
            self, targets, _check_times(times), count, bool(signal), self._members(regions, targets)
        )

    @one_replicate
    def smooth(
        self, times: Real[ArrayLike, " time"], *, neighbours: int = NEIGHBOURS, signal: bool = False
    ) -> Prediction:
        """The curves X + U at the model's sites, with each site's nugget included.

        Args:
            times: The times at which to evaluate the curves.
            neighbours: How many of the nearest sites each curve is estimated from.
            signal: True gives the variance of the curve's error, and False that of a new reading,
                which adds the noise.

        Returns:
            The mean and variance, each with shape (time, site).
        """
        count = check_count(neighbours, "neighbours", 1)
        return _smooth(self, _check_times(times), count, bool(signal))

    @one_replicate
    def scores(
        self, sites: GivenPlaces | None = None, *, neighbours: int = NEIGHBOURS
    ) -> Prediction:
        """The kriged scores ξ_j(s) of (23).

        Args:
            sites: Coordinates with shape (site, dim); by default the model's sites.
            neighbours: How many of the nearest sites the scores are kriged from.

        Returns:
            The scores and their errors' variances, each with shape (site, component).
        """
        targets = self.sites if sites is None else self._check_sites(sites)
        return _scores(self, targets, check_count(neighbours, "neighbours", 1))

    @one_replicate
    def condition(
        self,
        values: Real[ArrayLike, " reading"],
        site_index: Int[ArrayLike, " reading"],
        times: Real[ArrayLike, " reading"],
        sites: GivenPlaces | None = None,
        *,
        regions: Regions | None = None,
    ) -> "FunctionalModel":
        """Apply the fitted model to other readings, without refitting.

        Args:
            values: One for each reading. NaN means missing.
            site_index: The row of `sites` for each reading.
            times: The time of each reading, within `time_range`.
            sites: Coordinates with shape (site, dim); by default the model's sites.
            regions: Their regions, as for `fit`. By default other sites take the nearest's.

        Returns:
            A model with the same mean and covariances, which predicts from these readings.
        """
        checked = self.sites if sites is None else self._check_sites(sites)
        readings = check_readings(values, site_index, times, len(checked), self.time_range)
        same = sites is None and regions is None
        return _condition(
            self, *readings, checked, self.regions if same else self._members(regions, checked)
        )

    def _region_count(self) -> int:
        if self._regions is None:
            raise ValueError("The model has one mean for all sites. Fit it with `regions`.")
        return self._regions.members.shape[1]

    def _members(self, regions: Regions | None, places: Targets) -> Members | None:
        """The regions of some places: those given, or else those of the nearest sites fitted."""
        if regions is not None:
            return check_regions(regions, len(places), self._region_count())
        return self._regions and _nearest_regions(self, places)

    def _check_sites(self, sites: ArrayLike) -> Targets:
        return check_sites(sites, self._metric, "new_sites", self.sites.shape[1])


def leading(
    process: Process, estimates: SplineEstimates, pick: Float[Array, "component chosen"]
) -> tuple[Process, SplineEstimates]:
    """The paper's estimates for the components that the columns of a 0/1 matrix pick."""
    spatial = process.spatial
    assert isinstance(spatial, RepairedSpectrum)
    return (
        process._replace(
            loadings=process.loadings @ pick, spatial=spatial._replace(masses=spatial.masses @ pick)
        ),
        estimates._replace(spatial=estimates.spatial @ pick),
    )


def trimmed(model: FunctionalModel, rank: int) -> FunctionalModel:
    """`model` without the zeros that pad its components."""
    process, estimates, components = model._process, model._estimates, model._components
    if estimates is not None:
        pick = jnp.eye(components.shape[1], rank, dtype=components.dtype)
        process, estimates = leading(process, estimates, pick)
    return dataclasses.replace(
        model, _components=components[:, :rank], _process=process, _estimates=estimates
    )


def _check(x: Given, name: str, least: float = -jnp.inf) -> Float[Array, "..."]:
    x = as_float(x, name)
    if known(lambda x: not ((x >= least) & (abs(x) < jnp.inf)).all(), x):
        raise ValueError(f"`{name}` must hold finite{', non-negative' * (least == 0)} numbers.")
    return x


def _check_times(times: Given) -> Float[Array, " time"]:
    times = _check(times, "times")
    if times.ndim != 1:
        raise ValueError(f"`times` has shape {times.shape}. Pass a flat list of times.")
    return times


@compiled
def _condition(
    model: FunctionalModel,
    values: Array,
    site: Array,
    times: Array,
    sites: Targets,
    members: Members | None,
) -> FunctionalModel:
    data = ScaledReadings.of(values, site, times, len(sites), model._scales).less(model._mean)
    sound = is_sound(values, site, times, sites, model.time_range, model._metric)
    status = jnp.where(sound, model.status, int(Status.INVALID_INPUT))
    regions = model._regions and model._regions._replace(current=members)
    sums = (regions.removed(data) if regions else data).sums_on(model._basis)
    return dataclasses.replace(model, sites=sites, status=status, _sums=sums, _regions=regions)


@compiled
def _nearest_regions(model: FunctionalModel, places: Targets) -> Members:
    assert model._regions is not None
    return model._regions.nearest(places, model._metric)


@compiled
def _region_means(
    model: FunctionalModel, t: Float[Array, "*shape"]
) -> Float[Array, "*shape region"]:
    assert model._regions is not None
    departures = model._regions.departures(model._scales.scaled(t))
    return _mean(model, t)[..., None] + model._scales.unit * departures


@compiled
def _weighted_covariance(model: FunctionalModel, t1: Array, t2: Array) -> Float[Array, "..."]:
    omega, components = model._omega, model._components
    if omega is None:
        omega = components * model.eigenvalues[: components.shape[1]] @ components.T
    return jnp.sum(_curves(model, t1, omega) * model._basis(model._scales.scaled(t2)), axis=-1)


@compiled
def _mean(model: FunctionalModel, t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return model._scales.level + model._scales.unit * model._mean(model._scales.scaled(t))


@compiled
def _curves(model: FunctionalModel, t: Float[Array, "..."], coefficients: Array) -> Array:
    return model._basis(model._scales.scaled(t)) @ coefficients


def _mixing(model: FunctionalModel) -> Float[Array, "component field"]:
    """The matrix that takes the independent fields to the scores."""
    return model._components.T @ model._process.loadings


def _scaled_distance(model: FunctionalModel, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Distances in units of Δ. A refined model measures them along chords."""
    apart = u if model._estimates else chord_of(u, model._metric)
    return (apart / model.max_distance).astype(model._scales.unit.dtype)


@compiled
def _spatial_covariance(model: FunctionalModel, u: Float[Array, "..."], repaired: bool) -> Array:
    estimates, unit, share = model._estimates, model._scales.unit, _scaled_distance(model, u)
    if estimates is None or repaired:
        return unit**2 * model._process.spatial(share) @ _mixing(model).T ** 2
    return unit**2 * (share <= 1)[..., None] * (estimates.tensor.space(share) @ estimates.spatial)


@compiled
def _covariance(
    model: FunctionalModel, u: Array, t1: Array, t2: Array, repaired: bool
) -> Float[Array, "..."]:
    scales, share = model._scales, _scaled_distance(model, u)
    if model._estimates is None or repaired:
        one, two = (_curves(model, t, model._process.loadings) for t in (t1, t2))
        return scales.unit**2 * jnp.sum(model._process.spatial(share) * one * two, axis=-1)
    space, time, coefficients = model._estimates.tensor
    bases = space(share), time(scales.scaled(t1)), time(scales.scaled(t2))
    return (
        scales.unit**2
        * (share <= 1)
        * jnp.einsum("...u,uab,...a,...b->...", bases[0], coefficients, *bases[1:])
    )


@compiled
def _nugget_covariance(model: FunctionalModel, t1: Array, t2: Array) -> Float[Array, "..."]:
    scales = model._scales
    if model._estimates is None:
        one, two = (_curves(model, t, model._process.nugget_root) for t in (t1, t2))
        return scales.unit**2 * jnp.sum(one * two, axis=-1)
    same_site = model._estimates.same_site(scales.scaled(t1), scales.scaled(t2))
    return scales.unit**2 * same_site - _covariance(
        model, jnp.zeros_like(scales.unit), t1, t2, False
    )


def _krige(
    model: FunctionalModel, targets: Targets, neighbours: int
) -> tuple[Float[Array, "place field"], Float[Array, "place field field"]]:
    """The fields' means and error covariances. The paper's predictor looks no farther than Δ."""
    process, metric, dtype = model._process, model._metric, model._scales.unit.dtype
    positions = embed(model.sites, metric)
    tiles, likelihood = (
        KDTree(positions, model._sums.counts > 0, 64),
        process.likelihood(model._sums),
    )
    covariances = process.spatial.tabulated()

    def at(position: Float[Array, " axis"]) -> tuple[Array, Array]:
        near, real = tiles.nearest(position, neighbours)
        places = jnp.concatenate([position[None], positions[near]])
        apart = chords(places, places)
        apart = arcs(apart, metric) if model._estimates else apart
        apart = (apart / model.max_distance).astype(dtype)
        real &= (apart[0, 1:] <= 1) | (model._estimates is None)
        joint = covariances(apart)
        return krige_scores(likelihood.of(near, real), joint[1:, 1:], joint[1:, 0], joint[0, 0])

    entries = 3 * (neighbours * process.loadings.shape[1]) ** 2 + len(tiles.members)
    return map_blocks(jax.vmap(at), embed(targets, metric), entries_per_row=entries)


def _in_time(
    model: FunctionalModel,
    times: Float[Array, " time"],
    shapes: Float[Array, "time part"],
    mean: Float[Array, "place part"],
    covariance: Float[Array, "place part part"],
    extra: Float[Array, "*#time"] | float,
    members: Members | None,
) -> Prediction:
    """Curves at `times`, whose coefficients on `shapes` have this `mean` and `covariance`."""
    pairs = (shapes[:, :, None] * shapes[:, None]).reshape(len(times), shapes.shape[1] ** 2)
    variance = jnp.maximum(pairs @ covariance.reshape(len(mean), pairs.shape[1]).T, 0)
    scales, t = model._scales, model._scales.scaled(times)
    # At times with no readings near, splines can swing wildly, so the overall level takes over.
    coverage = (1 - model._sparsity(t)[:, None]) ** 2
    variance += jnp.asarray(extra)[..., None]
    curves = model._mean(t)[:, None] + shapes @ mean.T
    if model._regions is not None and members is not None:
        curves += model._regions.departures(t) @ members.T.astype(curves.dtype)
    return Prediction(
        scales.level + scales.unit * coverage * curves,
        scales.unit**2 * (coverage**2 * variance + (1 - coverage**2) * _OVERALL_VARIANCE),
    )


@compiled
def _predict(
    model: FunctionalModel,
    targets: Targets,
    times: Float[Array, " time"],
    neighbours: int,
    signal: bool,
    members: Members | None,
) -> Prediction:
    process = model._process
    extra = jnp.sum(_curves(model, times, process.nugget_root) ** 2, axis=1) + process.noise
    shapes = _curves(model, times, process.loadings)
    return _in_time(
        model, times, shapes, *_krige(model, targets, neighbours), extra * (not signal), members
    )


@compiled
def _smooth(
    model: FunctionalModel, times: Float[Array, " time"], neighbours: int, signal: bool
) -> Prediction:
    process, sums = model._process, model._sums
    scores, errors = _krige(model, model.sites, neighbours)
    # Given the scores, the nugget is a random-effects regression on the site's residuals.
    spread, _ = effect_posterior(process.nugget_root, sums.gram / process.noise)
    carried = process.loadings - spread @ sums.gram @ process.loadings / process.noise
    mean = carried @ scores[..., None] + spread @ sums.moment[..., None] / process.noise
    shapes = model._basis(model._scales.scaled(times))
    covariance = carried @ errors @ carried.mT + spread
    return _in_time(
        model, times, shapes, mean[..., 0], covariance, process.noise * (not signal), model.regions
    )


@compiled
def _scores(model: FunctionalModel, targets: Targets, neighbours: int) -> Prediction:
    (mean, errors), mixing = _krige(model, targets, neighbours), model._scales.unit * _mixing(model)
    return Prediction(mean @ mixing.T, jnp.maximum(jnp.sum(mixing @ errors * mixing, axis=2), 0))
