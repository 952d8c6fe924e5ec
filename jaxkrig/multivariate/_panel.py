"""The data as the eigenanalysis needs them: the regression of (1) removed, and time last."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import divide, epsilon, masked_mean, root
from ..core.runtime import only_if
from ..core.stats import regression_mean, site_regression

Values = Float[Array, "time site variable"]
Covariates = Float[Array, "#time #site covariate"]
Coefficients = Float[Array, "coefficient site variable"]
# With time last, a half of the sites is a block of rows and every sum is one matrix product.
Cube = Float[Array, "site variable time"]
Mask = Bool[Array, "site variable #time"]


class Regression(eqx.Module):
    """Each series' coefficients, and the unit in which each variable's residuals are modelled."""

    coefficients: Coefficients
    known: Bool[Array, "site variable"]  # whether a series had more values than coefficients
    unit: Float[Array, " variable"]

    @property
    def present(self) -> Bool[Array, " site"]:
        """Which sites take part in the fit."""
        return jnp.any(self.known, axis=1)

    def detrend(self, y: Values, covariates: Covariates, gaps: bool) -> tuple[Cube, Mask]:
        """The residuals of any data in `unit`s, 0 in the gaps, and their mask."""

        def transposed() -> Cube:
            x = y - expected(self.coefficients, covariates)
            x = x if gaps else x / self.unit
            return x.reshape(len(y), -1).T.reshape(*self.known.shape, -1)

        x = only_if(self.known, transposed)
        if not gaps:
            return x, self.known[..., None]
        seen = ~jnp.isnan(x) & self.known[..., None]
        # A NaN that was divided before it is masked would reach the unit's gradient.
        return jnp.where(seen, x, 0) / self.unit[:, None], seen


def expected(coefficients: Coefficients, covariates: Covariates) -> Float[Array, "#time site _"]:
    """The regression's mean for every variable."""
    return jax.vmap(regression_mean, (2, None), 2)(coefficients, covariates)


def regress(y: Values, covariates: Covariates, *, gaps: bool, standardise: bool) -> Regression:
    """Least squares for each series. Unless standardised, the variables share one unit."""
    (times, sites, variables), count = y.shape, covariates.shape[2]
    series = y.reshape(times, -1)
    seen = ~jnp.isnan(series if gaps else series[:1])
    known = jnp.sum(seen, axis=0) * (times // len(seen)) > 1 + count
    z = covariates if covariates.shape[1] == 1 else jnp.repeat(covariates, variables, axis=1)
    coefficients = site_regression(jnp.where(seen, series, 0) if gaps else series, seen & known, z)
    coefficients, known = coefficients.reshape(-1, sites, variables), known.reshape(sites, -1)

    # Dividing by this unit keeps fourth powers from overflowing. One time gives it well enough.
    rows = slice(None if gaps or standardise else 1)
    unscaled = Regression(coefficients, known, jnp.ones_like(y[0, 0]))
    x, seen = unscaled.detrend(y[rows], covariates[rows], gaps)
    unit = jax.lax.stop_gradient(jnp.max(jnp.max(jnp.abs(x), axis=2), axis=0))
    if standardise:
        unit *= root(masked_mean(masked_mean(divide(x, unit[:, None]) ** 2, seen, 2), known, 0))
        # A variable that its regression explains exactly leaves rounding errors, not a signal.
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(coefficients[0]), axis=0))
        unit = jnp.where(unit > 10 * epsilon(y) * size, unit, size)
    else:
        unit = jnp.full_like(unit, jnp.max(unit))
    unit = jnp.where(unit > 0, unit, 1)
    return Regression(coefficients, known, unit)
