"""From a latent Gaussian to a reading, for `field` and `hybrid` alike."""

from ._scale import TRANSFORMS, Scale, in_domain, restored, transformed
from ._screen import OUT_OF_BOUNDS, SPIKE, Outliers, Screen, outliers, tell

__all__ = [
    "OUT_OF_BOUNDS",
    "SPIKE",
    "TRANSFORMS",
    "Outliers",
    "Scale",
    "Screen",
    "in_domain",
    "outliers",
    "restored",
    "tell",
    "transformed",
]
