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
from bbeformula.interface.comparing import compare
from bbeformula.interface.model import BBEModel, fit, load
from bbeformula.interface.results import BBEResults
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

__version__ = "0.3.0"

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
