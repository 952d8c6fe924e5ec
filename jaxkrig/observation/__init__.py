"""From a latent Gaussian to an observation, for `field` and `hybrid` alike.

A model supplies Gaussian means and variances on a transformed scale. This package has all that lies
between those and the data: the transform, the bounds, the distribution of a new observation, and
the screening of odd values. It is internal, apart from what the two models hand to their users.
"""

from ._bounds import beyond_bounds, check_bounds, check_share_beyond, natural_bounds
from ._candidates import KINDS, Candidates
from ._distribution import DEPTHS, Distribution, depth_weights
from ._estimates import Estimates, reported, student_estimates, student_quantile
from ._families import SIZES, Measurements, draw_counts, size_of
from ._hurdle import Hurdle
from ._knee import learn_knee
from ._model import TASKS, AbstractModel, ErrorCovariance, stacked, variables_of
from ._neighbours import latest_rows, neighbours_of, next_rows, quantile
from ._outliers import Outliers, Reason, warn_of_findings
from ._predictive import Predictive
from ._residuals import Residuals, residuals_of
from ._scale import Scale
from ._screen import Screen
from ._shape import nearness, share_on_bounds, shared_near_bound
from ._survey import SurveyDistribution
from ._transform import ASINH, LOG, TRANSFORMS, Transform, check_domain, check_transforms
