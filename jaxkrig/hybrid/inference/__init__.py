"""What a fitted panel says of its mean and its covariance, and its residuals and trends."""

from ._kriged import band_weights, from_other_sites, trend_of
from ._summary import PanelSummary, summarise_panel
