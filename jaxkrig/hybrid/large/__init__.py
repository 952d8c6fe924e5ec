"""The default model for many sites, in time and memory that grow linearly with their number.

No matrix of sites × sites is formed. Means and gaps are found in patches of neighbouring sites, and
places are kriged from their nearest sites. Two even samples stand for the whole network: the
anchors, whose joint dynamics drive forecasts, and the probes, at which errors are measured.
"""

from ._fit import fit_large
