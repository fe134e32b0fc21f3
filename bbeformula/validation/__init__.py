"""Cross-validation of one model, and comparison of several on the same folds."""

from bbeformula.validation.cross_validation import Comparison, CrossValidation

__all__ = ["Comparison", "CrossValidation"]
