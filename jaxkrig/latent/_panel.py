"""The data as the eigenanalysis needs them: regression removed (3.15), gaps kriged (4.15)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction
from ..core.geometry import KDTree, embed
from ..core.runtime import only_if
from ..core.stats import krige_gaps, regression_mean

Covariates = Float[Array, "#time #place covariate"]


class ResidualPanel(eqx.Module):
    """The residuals from each site's regression, with the regression's coefficients.

    A site is `present` if it has more values than regression coefficients. The others take no part
    in the fit, which also lets every fold of a cross-validation keep one shape.
    """

    sites: Float[Array, "site dim"]
    order: Int[Array, " site"]
    coefficients: Float[Array, "coefficient site"]
    residuals: Float[Array, "past site"]
    gap_variance: Float[Array, "past site"]
    seen: Bool[Array, "past site"]
    gap_floor: Float[Array, ""] | None
    metric: str = eqx.field(static=True)
    gap_block: int = eqx.field(static=True)

    @property
    def present(self) -> Bool[Array, " site"]:
        """Which sites take part in the fit."""
        return jnp.any(self.seen, axis=0)

    def detrend(
        self, y: Float[Array, "time site"], covariates: Covariates
    ) -> tuple[Float[Array, "time site"], Bool[Array, "time site"]]:
        """The residuals of other data from the same regression, 0 in the gaps, and their mask."""
        seen = ~jnp.isnan(y) & self.present
        return jnp.where(seen, y - regression_mean(self.coefficients, covariates), 0), seen

    def impute(self, x: Float[Array, "time site"], seen: Bool[Array, "time site"]) -> Prediction:
        """Residuals with their gaps kriged (4.15), among up to `gap_block` close sites."""

        def krige_block(members: Int[Array, " member"], real: Bool[Array, " member"]) -> Prediction:
            known = self.residuals[:, members], self.seen[:, members] & real
            return krige_gaps(*known, x[:, members], seen[:, members] & real, self.gap_floor)

        def add(whole: Prediction, tile: tuple[Array, Array]) -> tuple[Prediction, None]:
            at, block = jnp.where(tile[1], tile[0], len(self.order)), krige_block(*tile)
            return jax.tree.map(lambda a, b: a.at[:, at].set(b, mode="drop"), whole, block), None

        def krige() -> Prediction:
            if self.gap_block >= len(self.order):
                ordered = krige_block(self.order, self.present[self.order])
                return jax.tree.map(lambda z: z[:, jnp.argsort(self.order)], ordered)
            tiles = KDTree(embed(self.sites, self.metric), self.present, self.gap_block)
            return jax.lax.scan(add, given, (tiles.members, tiles.real))[0]

        given = Prediction(x, jnp.zeros_like(x))
        return only_if(~seen & self.present, krige, given)
