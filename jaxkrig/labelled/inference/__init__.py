"""A fitted model's summary, residuals, trends and kriging weights, under the user's labels.

`survey` and `panel` are imported apart, so that no other method waits for their families to load.
"""

from ._families import family_summary
from ._labels import label_trend, label_weights, reading_table, residual_table, years_per_step
from ._report import ModelSummary
from ._tables import reference_columns, span
