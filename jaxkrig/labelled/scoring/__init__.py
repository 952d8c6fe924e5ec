"""Cross-validation and scores."""

from ._cross_validate import cross_validate
from ._summarise import summarise
