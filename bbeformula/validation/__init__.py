"""Cross-validation of one model, and comparison of several on the same folds."""

from bbeformula.validation.cross_validation import CrossValidation, cross_validate
from bbeformula.validation.table import Comparison

__all__ = ["Comparison", "CrossValidation", "cross_validate"]
