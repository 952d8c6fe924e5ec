"""What a fit is asked for."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .._bends import Hinges
from ..covariance import AbstractCovariance


class FieldRequest(NamedTuple):
    """The checked options of a fit.

    Attributes:
        kinds: Each variable's transform, or −1 for one that is to be chosen.
        masses: The bounds at which each variable is censored, with NaN where it is not.
        hinges: The terms by which the covariates' effects bend, if any were found.
        period: The length of the seasonal cycle of repeat visits, if they have one.
    """

    covariance: AbstractCovariance | None
    mean: Float[Array, " variable"] | None
    degree: int
    metric: str
    kinds: Int[Array, " variable"] | None = None
    family: str = "gaussian"
    masses: Float[Array, "2 variable"] | None = None
    hinges: Hinges | None = None
    period: Float[Array, ""] | None = None

    @property
    def likelihood(self) -> tuple[str, Float[Array, "2 variable"] | None]:
        """How readings depend on the latent field: the `family` and the `masses`."""
        return self.family, self.masses
