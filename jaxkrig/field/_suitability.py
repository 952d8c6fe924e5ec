"""Warnings of a given covariance that cannot suit the data, judged by leaving values out."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core import warn
from ..core.geometry import spread
from ..core.linalg import divide, masked_mean
from ..core.runtime import at_hand, compiled
from ._structure import FieldPosterior, FieldStructure

_PROBES, _LEAST_PROBES = 64, 10
_FLAT = 0.01  # the share of the sill that the other values explain, at the best placed probe
_WILD = 4  # standard errors, which most probes must miss by


def warn_if_unsuited(structure: FieldStructure, posterior: FieldPosterior) -> None:
    """Outside tracing, warn of a range too short to reach a neighbour, or of a missing nugget."""
    if not (at_hand(posterior.finite) and at_hand(posterior.z)):
        return
    flat, wild = _symptoms(structure, posterior)
    if flat:
        warn(
            "The covariance's range is so short that no value informs another, so the map is flat "
            "between them. Give the range in the coordinates' units, which for longitude and "
            "latitude are kilometres, or leave `covariance` out."
        )
    if wild:
        warn(
            "The values are far rougher than this covariance allows, so estimates may run wild "
            "between them. Add a nugget, as in `covariance + field.Nugget(sill)`."
        )


@compiled(effort="least")
def _symptoms(
    structure: FieldStructure, posterior: FieldPosterior
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    covariance, system, z = structure.covariance, posterior.system, posterior.z
    points, seen, _, noise = system.survey
    probes = spread(jnp.arange(len(z)), seen, _PROBES)
    kriged, real = system.from_others(covariance, z[:, None], probes), seen[probes]
    total = covariance._variance(points.subset(probes)) + noise[probes]
    nugget = covariance._nugget(points.subset(probes)) + noise[probes]
    # An unknown trend adds about this much to each variance, even where the range is long.
    unknown = 1 + len(system.coefficients) / jnp.maximum(jnp.sum(seen) - 1, 1).astype(z.dtype)
    explained = divide(total - kriged.variance / unknown, total - nugget)
    flat = jnp.all(~real | ((explained < _FLAT) & (total > 2 * nugget)))
    variance = masked_mean((z - masked_mean(z, seen)) ** 2, seen)
    expected = kriged.variance * jnp.maximum(divide(variance, total), 1)  # if the sill is too low
    rough = (system.estimate(kriged) - z[probes]) ** 2 > _WILD**2 * expected
    wild = jnp.all(~real | (nugget <= 0)) & (2 * jnp.sum(real & rough) > jnp.sum(real))
    enough = jnp.sum(real) >= _LEAST_PROBES
    return enough & flat, enough & wild
