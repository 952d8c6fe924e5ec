"""The mixture of Matérn terms that both default models learn."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.geometry import chords
from ...core.stats import matern
from ._network import Locations

SMOOTHNESS = (0.5, 1.5, 2.5)
TERMS = len(SMOOTHNESS)


class MaternMixture(NamedTuple):
    """Three Matérn terms, of smoothness 1/2, 3/2 and 5/2, and a nugget, before they get sills.

    A place has a position s and the values b(s) of some radial basis functions. Term m is

        k_m(s, s′) = a_m(s) a_m(s′) M_m(r_m ‖g_m(s) − g_m(s′)‖),

    with the warp g_m(s) = s A_m + b(s) W_m and the amplitude a_m(s) = exp(b(s) α_m). The sills set
    the smoothness and the scales of the sum. `Nested` has a matrix of them among its variables, and
    the model of panels has one set for each band of its data.

    Attributes:
        stretches: The matrices A_m, or one for all terms, which then share their distances.
        shifts: The matrices W_m, likewise.
        rates: The reciprocal ranges r_m.
        log_amplitudes: The coefficients α_m of each term, and last the nugget's.
    """

    stretches: Float[Array, "warp axis axis"]
    shifts: Float[Array, "warp knot axis"]
    rates: Float[Array, " term"]
    log_amplitudes: Float[Array, "knot part"]

    def terms(self, a: Locations, b: Locations) -> list[Float[Array, "a b"]]:
        """Each term's covariance k_m between two sets of places."""
        warped_a, size_a = self._warped(a), self.amplitudes(a)
        warped_b, size_b = (warped_a, size_a) if b is a else (self._warped(b), self.amplitudes(b))
        distances = list(map(chords, warped_a, warped_b)) * (TERMS // len(self.stretches))
        return [
            size_a[m, :, None] * matern(distances[m] * self.rates[m], smoothness) * size_b[m]
            for m, smoothness in enumerate(SMOOTHNESS)
        ]

    def amplitudes(self, places: Locations) -> Float[Array, "part place"]:
        """The amplitude a_m(s) of each term, and last the nugget's."""
        return jnp.exp(places.radial @ self.log_amplitudes).T

    def _warped(self, places: Locations) -> Float[Array, "warp place axis"]:
        return places.position @ self.stretches + places.radial @ self.shifts
