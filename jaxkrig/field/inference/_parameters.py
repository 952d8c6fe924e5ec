"""A covariance's free parameters about its fitted values, and the quantities to report of it."""

import abc
import collections
import functools
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import expit, logit
from jaxtyping import Array, Bool, Float

from ...core.linalg import diagonal, divide, root
from ...core.stats import matern
from ...observation import Estimates, student_quantile
from ..covariance import (
    SMOOTHNESS,
    TERMS,
    AbstractCovariance,
    Coregional,
    Nested,
    Nugget,
    Revisited,
)
from ..learn import PriorShape

Vector = Float[Array, " parameter"]
Link = Literal["log", "root", "ratio", "share", "correlation", "angle"]

_VAGUE = 10.0  # the prior standard deviation of a logarithm that was fitted without any prior
_SEASON_SD = 2.0
# The correlations at the effective and the half range. The first can rest on a weak, long term that
# the data hardly show, and the second does not.
_FADED = (0.05, 0.5)
_DIRECTIONS = 6  # in which the effective range is found, to fit an ellipse
_HALVINGS = 16  # of the interval of its logarithm, before one step of Newton's method
# With a greater relative error, a 90% interval on these scales spans a factor of 100.
_WIDEST_LOG, _WIDEST_ROOT = 1.4, 1.0
_WIDEST_ANGLE = 17.0  # degrees; with a greater error, the anisotropy itself is in doubt
# The longer a range, the less is known of its logarithm, and so too for its sill. Without a prior,
# intervals on a log scale miss ten times as often above as below. On that of 1 / √x they balance.
_LINKS: dict[str, Link] = {"sill": "root", "range": "root", "angle": "angle", "dip": "angle"}


class Quantity(NamedTuple):
    """A function of the covariance. Its `link` names the scale on which its interval is normal."""

    value: Float[Array, "..."]
    link: Link


class AbstractParameters(eqx.Module):
    """Departures from a fitted covariance, as a vector whose prior is standard normal."""

    covariance: eqx.AbstractVar[AbstractCovariance]

    @abc.abstractmethod
    def zeros(self) -> Vector:
        """The vector of the fitted covariance itself."""

    @abc.abstractmethod
    def moved(self, vector: Vector) -> AbstractCovariance:
        """The covariance that a vector stands for."""

    @abc.abstractmethod
    def quantities(self, vector: Vector) -> dict[str, Quantity]:
        """What is reported of that covariance, by name."""


class GivenParameters(AbstractParameters):
    """The floats of a covariance that the user wrote, as `learn=True` moves them."""

    covariance: AbstractCovariance

    def zeros(self) -> Vector:
        """The vector of the fitted covariance itself."""
        return 0 * ravel_pytree(eqx.filter(self.covariance, eqx.is_inexact_array))[0]

    def moved(self, vector: Vector) -> AbstractCovariance:
        """The covariance that a vector stands for."""
        steps = ravel_pytree(eqx.filter(self.covariance, eqx.is_inexact_array))[1]
        return self.covariance._moved(steps(_VAGUE * vector))

    def quantities(self, vector: Vector) -> dict[str, Quantity]:
        """Each term's parameters. A name that several terms have gets the term's number."""
        each = [_of_term(term) for term in self.moved(vector)._terms]
        counts = collections.Counter(name for term in each for name in term)
        return {
            name + f" of term {number}" * (counts[name] > 1): quantity
            for number, term in enumerate(each, 1)
            for name, quantity in term.items()
        }


def _of_term(term: AbstractCovariance) -> dict[str, Quantity]:
    if isinstance(term, Nugget):
        return {"nugget": Quantity(jnp.asarray(term.sill), "log")}
    if isinstance(term, Coregional):
        # Only the products of the matrix and the inner sill are identified.
        found, matrix = _of_term(term.covariance), jnp.asarray(term.matrix)
        name = next((name for name in ("sill", "nugget") if name in found), "variance")
        size, link = found.get(name, (1, "log"))
        found[name] = Quantity(size * jnp.diag(matrix), link)
        return found | {"correlation": _correlations(matrix)}
    leaves = jax.tree.leaves_with_path(eqx.filter(term, eqx.is_inexact_array))
    named = {jax.tree_util.keystr(path)[1:].replace("_free", "smoothness"): x for path, x in leaves}
    return {name: Quantity(x, _LINKS.get(name, "log")) for name, x in named.items()}


class MixtureParameters(AbstractParameters):
    """The parameters of a learned mixture, with the priors that they were learned under.

    Attributes:
        covariance: The fitted mixture.
        horizontal: One or two unit vectors that span the horizontal: east and north on the Earth.
        shape: Which parameters there are. With no knots, any warp is held as it is.
        isotropic: Whether the mixture was fitted without anisotropy.
    """

    covariance: Nested
    horizontal: Float[Array, "flat axis"]
    shape: PriorShape = eqx.field(static=True)
    isotropic: bool = eqx.field(static=True)

    def __init__(
        self,
        covariance: Nested,
        centre: Float[Array, " axis"],
        shape: PriorShape,
        isotropic: bool = False,
    ):
        self.covariance, self.shape, self.isotropic = covariance, shape, isotropic  # pyright: ignore[reportIncompatibleVariableOverride]
        self.horizontal = jnp.eye(min(shape.flat, 2), shape.axes, dtype=centre.dtype)
        if shape.flat == 3:
            lon, lat = (
                jnp.arctan2(centre[1], centre[0]),
                jnp.arctan2(centre[2], jnp.hypot(*centre[:2])),
            )
            east = jnp.array([-jnp.sin(lon), jnp.cos(lon), 0])
            north = jnp.array([jnp.sin(lat) * -east[1], jnp.sin(lat) * east[0], jnp.cos(lat)])
            self.horizontal = self.horizontal.at[:, :3].set(jnp.stack([east, north]))

    def zeros(self) -> Vector:
        """The vector of the fitted covariance itself."""
        count = sum(math.prod(shape) for shape, _ in self._groups().values())
        return jnp.zeros(count, self.horizontal.dtype)

    def moved(self, vector: Vector) -> Nested:
        """The mixture that a vector stands for, to the first order as `Prior.unpack` has it."""
        groups, shape, fitted = self._groups(), self.shape, self.covariance
        parts = jnp.split(vector, np.cumsum([math.prod(x) for x, _ in groups.values()])[:-1])
        theta = {
            k: sd * x.reshape(size)
            for (k, (size, sd)), x in zip(groups.items(), parts, strict=True)
        }
        sills = fitted.sills * jnp.exp(theta["size"] + theta["mixture"])[:, None, None]
        if shape.variables > 1:  # a congruence keeps each matrix positive semi-definite
            rows, columns = np.tril_indices(shape.variables, -1)
            scales, sd = jnp.exp(theta["scales"] + theta["part_scales"]), root(diagonal(sills))
            mixing = scales[..., None] * jnp.eye(shape.variables, dtype=vector.dtype)
            loadings = (theta["loadings"] + theta["part_loadings"]) * divide(
                sd[:, rows], sd[:, columns]
            )
            mixing = mixing.at[:, rows, columns].set(loadings)
            sills = mixing @ sills @ mixing.mT
        last, stretches = theta["last_ranges"], fitted.stretches
        ranges = theta["ranges"][:, None] + jnp.pad(last[0] + last[1:], ((0, 0), (shape.flat, 0)))
        if not self.isotropic:
            free = theta["stretch"] + theta["term_stretches"]
            stretches += stretches @ (free + free.mT) / 2
        warp = fitted.warp
        if shape.knots and warp is not None:
            bent, reach = jnp.any(warp.amplitudes != 0), jnp.std(warp.basis.knots[:, 0])
            amplitudes = bent * (theta["amplitudes"] + theta["part_amplitudes"])
            shifts = warp.shifts + bent * reach * theta["shifts"]
            warp = warp._replace(shifts=shifts, amplitudes=warp.amplitudes + amplitudes)
        return Nested(sills, stretches * jnp.exp(-ranges)[:, None], warp)

    def quantities(self, vector: Vector) -> dict[str, Quantity]:
        """The total sill, the nugget's share and the effective ranges, and then each term."""
        mixture, shape, flat = self.moved(vector), self.shape, len(self.horizontal)
        sills, total = diagonal(mixture.sills), jnp.sum(mixture.sills, axis=0)
        angles = (
            np.arange(_DIRECTIONS if flat == 2 and not self.isotropic else 1) * np.pi / _DIRECTIONS
        )
        level = (
            np.c_[np.cos(angles), np.sin(angles)][:, :flat].astype(vector.dtype) @ self.horizontal
        )
        others = jnp.eye(shape.axes, dtype=vector.dtype)[shape.flat :]
        rates = root(jnp.sum((jnp.vstack([level, others]) @ mixture.stretches) ** 2, axis=2))
        shares = sills[:TERMS] / jnp.sum(sills[:TERMS], axis=0)
        reach, half = jax.vmap(functools.partial(_distance, shares[:, None], rates[..., None]))(
            jnp.array(_FADED, vector.dtype)
        )
        found = {
            "total sill": Quantity(jnp.diag(total), "log"),
            "nugget share": Quantity(sills[TERMS] / jnp.diag(total), "share"),
            **_ellipse(reach[: len(angles)], angles),
            "half range": _ellipse(half[: len(angles)], angles)["effective range"],
        }
        for axis, along in enumerate(reach[len(angles) :], shape.flat):
            name = "in time" if axis == shape.space else f"along axis {axis + 1}"
            found[f"effective range {name}"] = Quantity(along, "log")
        if shape.variables > 1:
            found["correlation"] = _correlations(total)
        found["nugget"] = Quantity(sills[TERMS], "log")
        for smoothness, sill, stretch in zip(SMOOTHNESS, sills, mixture.stretches, strict=False):
            gram = (on_plane := self.horizontal @ stretch) @ on_plane.T
            area = gram[0, 0] * gram[-1, -1] - (flat == 2) * gram[0, -1] ** 2
            found[f"Matérn {smoothness} sill"] = Quantity(sill, "log")
            found[f"Matérn {smoothness} range"] = Quantity(area**-0.25, "log")
        return found

    def _groups(self) -> dict[str, tuple[tuple[int, ...], float]]:
        """The shape and the prior standard deviation of each group of parameters."""
        held = ("stretch", "term_stretches") * self.isotropic
        groups = self.shape.groups().items()
        return {k: (x.shape, x.prior_sd) for k, x in groups if k not in held} | {
            "size": ((), _VAGUE)
        }


class RevisitedParameters(AbstractParameters):
    """The parameters of the two mixtures of repeat visits, and of any seasonal cycle."""

    covariance: Revisited  # pyright: ignore[reportIncompatibleVariableOverride]
    lasting: MixtureParameters
    changing: MixtureParameters

    def zeros(self) -> Vector:
        """The vector of the fitted covariance itself."""
        seasonal = 0 if self.covariance.season is None else 2
        return jnp.pad(jnp.append(self.lasting.zeros(), self.changing.zeros()), (0, seasonal))

    def moved(self, vector: Vector) -> Revisited:
        """The covariance that a vector stands for."""
        (first, second, rest), season = self._split(vector), self.covariance.season
        if season is not None:
            sill, length = jnp.stack(season[:2]) * jnp.exp(_SEASON_SD * rest)
            season = season._replace(sill=sill, range=length)
        return Revisited(self.lasting.moved(first), self.changing.moved(second), season)

    def quantities(self, vector: Vector) -> dict[str, Quantity]:
        """Those of each mixture but for its single terms, and the season's sill and range."""
        (first, second, _), season = self._split(vector), self.moved(vector).season
        each = {
            "lasting": self.lasting.quantities(first),
            "changing": self.changing.quantities(second),
        }
        found = {
            f"{part} {k}": x for part in each for k, x in each[part].items() if "Matérn" not in k
        }
        if season is not None:
            found["seasonal sill"] = Quantity(season.sill, "log")
            found["seasonal range"] = Quantity(season.range, "log")
        return found

    def _split(self, vector: Vector) -> list[Array]:
        return jnp.split(vector, np.cumsum([len(x.zeros()) for x in (self.lasting, self.changing)]))


def _distance(
    shares: Float[Array, "term 1 variable"],
    rates: Float[Array, "term direction 1"],
    correlation: Float[Array, ""],
) -> Float[Array, "direction variable"]:
    """The distance d in each direction at which Σ share × M(rate × d) equals a `correlation`."""

    def excess(log_distance: Array) -> Array:
        terms = zip(shares, rates * jnp.exp(log_distance), SMOOTHNESS, strict=True)
        return sum(share * matern(x, smoothness) for share, x, smoothness in terms) - correlation

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = jax.lax.stop_gradient(excess(middle)) > 0
        return jnp.where(beyond, middle, ends[0]), jnp.where(beyond, ends[1], middle)

    # Each Matérn correlation is over 0.5 at half its range, and under 0.05 at 7 ranges.
    logs = jax.lax.stop_gradient(0 * shares - jnp.log(rates))
    ends = jnp.min(logs, axis=0) + math.log(0.5), jnp.max(logs, axis=0) + math.log(7)
    near = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[0]
    value, slope = jax.jvp(excess, (near,), (jnp.ones_like(near),))
    return jnp.exp(near - value / jax.lax.stop_gradient(slope))  # which has the root's derivative


def _ellipse(reach: Float[Array, "direction variable"], angles: np.ndarray) -> dict[str, Quantity]:
    """The ellipse 1 / r² = a + b cos 2φ + c sin 2φ that fits the effective ranges r at `angles`."""
    if len(angles) == 1:
        return {"effective range": Quantity(reach[0], "log")}
    waves = np.array([np.ones_like(angles), 2 * np.cos(2 * angles), 2 * np.sin(2 * angles)])
    a, b, c = (waves / len(angles)).astype(reach.dtype) @ reach**-2
    swing = jnp.minimum(root(b**2 + c**2) / a, 1 - 1e-6)
    longest = jnp.degrees(jnp.arctan2(-c, jnp.where(swing > 0, -b, 1))) / 2 % 180
    return {
        "effective range": Quantity((1 - swing**2) ** -0.25 / root(a), "log"),
        "anisotropy ratio": Quantity(root((1 + swing) / (1 - swing)), "ratio"),
        "anisotropy angle": Quantity(longest, "angle"),
    }


def _correlations(matrix: Float[Array, "variable variable"]) -> Quantity:
    """The correlation of each pair of variables, in the order (0, 1), (0, 2), ..., (1, 2), ..."""
    sd, pairs = root(jnp.diag(matrix)), np.triu_indices(len(matrix), 1)
    return Quantity(divide(matrix, jnp.outer(sd, sd))[pairs], "correlation")


def described(
    parameters: AbstractParameters,
    error_covariance: Float[Array, "parameter parameter"],
    level: Float[Array, ""],
) -> tuple[dict[str, Estimates], dict[str, Bool[Array, "..."]]]:
    """Each quantity with its interval by the delta method, and whether the data determine it.

    They do if they at least halve its prior variance, and leave an interval that says something.
    If not, the likelihood is far from quadratic, so the interval is the quantity's whole range.
    """
    links: dict[str, Link] = {}

    def values(vector: Vector) -> tuple[list[Array], list[Array]]:
        found = parameters.quantities(vector)
        links.update({name: x.link for name, x in found.items()})
        return ([x.value for x in found.values()],) * 2  # pyright: ignore[reportReturnType]

    slopes, fitted = jax.jacfwd(values, has_aux=True)(parameters.zeros())
    # `jit` would sort a plain dict.
    estimates, determined = collections.OrderedDict(), collections.OrderedDict()
    score = student_quantile((1 + level) / 2, jnp.inf)
    for (name, link), value, slope in zip(links.items(), fitted, slopes, strict=True):
        if value.shape == (1,):
            value, slope = value[0], slope[0]
        variance = jnp.sum(slope @ error_covariance * slope, axis=-1)
        ends, informative = _interval(link, value, root(variance), score)
        determined[name] = informative & (2 * variance <= jnp.sum(slope**2, axis=-1))
        pairs = zip((root(variance), *ends), (jnp.inf, *_whole_range(link, value)), strict=True)
        estimates[name] = Estimates(value, *(jnp.where(determined[name], *x) for x in pairs))
    return estimates, determined


def _whole_range(link: Link, value: Array) -> tuple[Array | float, Array | float]:
    """The least and the greatest value that a quantity can have."""
    if link == "angle":
        return value - 90, value + 90
    if ends := {"ratio": (1.0, jnp.inf), "share": (0.0, 1.0), "correlation": (-1.0, 1.0)}.get(link):
        return ends
    return jnp.where(value < 0, -jnp.inf, 0), jnp.where(value < 0, 0, jnp.inf)


def _interval(link: Link, value: Array, error: Array, score: Array) -> tuple[list[Array], Array]:
    """The ends of an interval that is normal on the `link`'s scale, and whether it is narrow."""
    if link == "angle":
        return [value - score * error, value + score * error], error <= _WIDEST_ANGLE
    if link == "root":
        step = score * divide(error, value) / 2
        upper = jnp.where(step < 1, value / (1 - step) ** 2, jnp.inf)
        return [value / (1 + step) ** 2, upper], error <= _WIDEST_ROOT * value
    if link in ("log", "ratio"):
        spread = divide(error, jnp.abs(value))
        lower, upper = (
            value * jnp.exp(side * jnp.sign(value) * score * spread) for side in (-1, 1)
        )
        return [jnp.maximum(lower, 1) if link == "ratio" else lower, upper], spread <= _WIDEST_LOG
    least = 0 if link == "share" else -1
    share = jnp.clip((value - least) / (1 - least), 0, 1)
    spread = divide(error / (1 - least), share * (1 - share))
    ends = [least + (1 - least) * expit(logit(share) + side * score * spread) for side in (-1, 1)]
    return ends, spread <= _WIDEST_LOG
