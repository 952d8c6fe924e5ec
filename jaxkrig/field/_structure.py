"""What was learned or given, and the programs that apply it to data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..core import Prediction
from ..core.linalg import cholesky, diagonal, divide, masked_mean, root
from ._design import TrendDesign
from ._distribution import Distribution
from ._inputs import FieldData
from ._points import Layout, Points
from ._screen import STANDS_OUT, screen
from ._transform import Transform
from .covariance import AbstractCovariance
from .solve import AbstractSystem, ExactSystem, Kriged, NeighbourSystem, draw, jitter, with_diagonal


class FieldPosterior(NamedTuple):
    """Data on the model's scale, with their kriging equations."""

    z: Float[Array, " reading"]
    system: AbstractSystem
    suspect: Bool[Array, ""]  # whether some value may be an outlier
    finite: Bool[Array, ""]


class FieldStructure(eqx.Module):
    """The covariance, the trend and the transform."""

    form: AbstractCovariance
    # A file keeps only the name of a user's own module, so its arrays are listed here.
    parameters: list[Array]
    design: TrendDesign
    transform: Transform
    ridge: Float[Array, " term"]
    learned: bool = eqx.field(static=True)

    def __init__(
        self,
        covariance: AbstractCovariance,
        design: TrendDesign,
        transform: Transform,
        ridge: Float[Array, " term"],
        learned: bool,
    ):
        self.parameters = list(filter(_is_number, jax.tree.leaves(covariance)))
        self.form, self.design, self.transform = covariance, design, transform
        self.ridge, self.learned = ridge, learned

    @property
    def covariance(self) -> AbstractCovariance:
        """The form, with the parameters."""
        own = iter(self.parameters)
        return jax.tree.map(lambda x: next(own) if _is_number(x) else x, self.form)

    def condition(
        self,
        data: FieldData,
        left_out: Bool[Array, "point variable"],
        neighbours: tuple[int, int] | None,
    ) -> FieldPosterior:
        """Solve for kriging from all values, or from so many near and far `neighbours`."""
        seen = ~jnp.isnan(data.y) & ~left_out
        z = self.transform.inward(data.y, seen).ravel()
        noise = self.transform.noise(data.y, data.errors, seen)
        survey = self.design.survey(data.layout, seen, noise)
        if neighbours is not None:
            constants = self.design.constants
            system = NeighbourSystem.of(
                self.covariance, survey, z, self.ridge, constants, neighbours
            )
            return FieldPosterior(
                z,
                system,
                jnp.array(True),
                jnp.isfinite(z @ z + jnp.sum(system.coefficient_covariance)),
            )
        system = ExactSystem.of(self.covariance, survey, z, self.ridge, self.learned)
        pull = system.kriging.contrast @ z
        scores = divide(jnp.abs(pull), root(diagonal(system.kriging.contrast)))
        suspect = jnp.max(scores) > STANDS_OUT * masked_mean(scores, survey.seen)
        return FieldPosterior(z, system, suspect, jnp.isfinite(pull @ z))

    def outliers(self, posterior: FieldPosterior) -> Bool[Array, "point variable"]:
        """The values that nothing around them bears out."""
        found = screen(self.covariance, posterior.system, posterior.z) & posterior.suspect
        return found.reshape(-1, self.design.variables)

    def predict(self, posterior: FieldPosterior, law: Distribution, layout: Layout) -> Prediction:
        """New readings of every variable, with shape (point, variable)."""
        targets = self.design.targets(layout)
        kriged = posterior.system.krige(self.covariance, posterior.z[:, None], *targets)
        if kriged.variance.dtype == jnp.float32:  # whose rounding can eat into the nugget
            nugget = self.covariance._nugget(targets[0])
            kriged = kriged._replace(variance=jnp.maximum(kriged.variance, nugget))
        return law.moments(self.transform, self._gaussian(posterior, kriged))

    def from_others(
        self, posterior: FieldPosterior, law: Distribution, rows: Int[Array, " row"]
    ) -> Prediction:
        """Each reading of some rows of the data, from all the other readings."""
        variables = self.design.variables
        index = (rows[:, None] * variables + jnp.arange(variables)).ravel()
        kriged = posterior.system.from_others(self.covariance, posterior.z[:, None], index)
        return law.moments(self.transform, self._gaussian(posterior, kriged))

    def sample(
        self,
        posterior: FieldPosterior,
        law: Distribution,
        layout: Layout,
        count: int,
        key: PRNGKeyArray,
        exact: bool,
    ) -> Float[Array, "draw point variable"]:
        """The estimates, plus the errors that kriging makes on unconditional fields."""
        (targets, trend), system = self.design.targets(layout), posterior.system
        points, seen, _, noise = system.survey
        new, dtype = len(trend), trend.dtype
        # Listing the data last keeps every draw the same when they are padded.
        normal = jax.random.normal(key, (trend.shape[1] + new + len(seen), count), dtype)
        slopes, normal = jnp.split(normal, [trend.shape[1]])
        real, noise = jnp.pad(seen, (new, 0), constant_values=True), jnp.pad(noise, (new, 0))
        fields = draw(self.covariance, targets.join(points), real, noise, normal, exact)
        columns = jnp.column_stack([posterior.z, fields[new:]])
        kriged = system.krige(self.covariance, columns, targets, trend)
        errors = fields[:new] - kriged.values[:, 1:]
        errors += kriged.bias @ _square_root(system.coefficient_covariance) @ slopes
        errors = errors.T.reshape(count, -1, self.design.variables)
        return law.draws(self.transform, self._gaussian(posterior, kriged), errors)

    def errors(
        self, posterior: FieldPosterior, layout: Layout, around: int
    ) -> tuple[Float[Array, "variable point point"], Float[Array, "variable point"]]:
        """The covariance of each variable's errors at some points, and apart from it the nugget."""
        (targets, trend), count = self.design.targets(layout), self.design.variables
        joint = posterior.system.error_covariance(self.covariance, targets, trend, around)
        each = jnp.stack([joint[own::count, own::count] for own in range(count)])
        nugget = self.covariance._nugget(targets).reshape(-1, count).T
        return with_diagonal(each, -nugget), nugget

    def residuals(self, posterior: FieldPosterior, variable: int) -> tuple[Array, Points, Array]:
        """One variable's values less their trend, with their readings and their own variances."""
        (points, seen, trend, noise), z = posterior.system.survey, posterior.z
        own = jnp.arange(variable, len(z), self.design.variables)
        rest = jnp.where(seen, z - trend @ posterior.system.coefficients, jnp.nan)
        return rest[own], points.subset(own), noise[own]

    def _gaussian(self, posterior: FieldPosterior, kriged: Kriged) -> Prediction:
        parts = posterior.system.estimate(kriged), kriged.variance
        return Prediction(*(x.reshape(-1, self.design.variables) for x in parts))


def _is_number(x: object) -> bool:
    return isinstance(x, float) or eqx.is_array(x)


def _square_root(matrix: Float[Array, "term term"]) -> Float[Array, "term term"]:
    if len(matrix) <= 1:
        return root(matrix)
    size = root(diagonal(matrix))
    unit, floor = divide(1, size), jitter(len(size), size) + (size == 0)
    return size[:, None] * cholesky(with_diagonal(matrix * unit * unit[:, None], floor))[0]
