"""Bayesian spline regression from a formula, with the knots and the smoothness inferred."""

from bbeformula.errors import (
    BBEError,
    BBEWarning,
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    FormulaError,
    OptionError,
    PriorWarning,
    StorageError,
)
from bbeformula.model import BBEModel, fit
from bbeformula.priors import (
    Adaptive,
    AnisotropicPSpline,
    BetaPrime,
    PenaltyInduced,
    PSpline,
    Ridge,
    Robust,
    ZellnerSiow,
)
from bbeformula.results import BBEResults
from bbeformula.storage import load
from bbeformula.validation import compare

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "AnisotropicPSpline",
    "BBEError",
    "BBEModel",
    "BBEResults",
    "BBEWarning",
    "BetaPrime",
    "ConvergenceWarning",
    "DataError",
    "ExtrapolationWarning",
    "FormulaError",
    "OptionError",
    "PSpline",
    "PenaltyInduced",
    "PriorWarning",
    "Ridge",
    "Robust",
    "StorageError",
    "ZellnerSiow",
    "__version__",
    "compare",
    "fit",
    "load",
]
