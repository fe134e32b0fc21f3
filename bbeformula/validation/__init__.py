"""Cross-validation of one model, and comparison of several on the same folds."""

from bbeformula.validation.comparison import Comparison
from bbeformula.validation.cross_validation import CrossValidation, cross_validate

__all__ = ["Comparison", "CrossValidation", "cross_validate"]
