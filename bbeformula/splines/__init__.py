"""Spline bases, their tensor products, and banded Gram and penalty matrices."""

from bbeformula.splines.margin import Margin
from bbeformula.splines.smooth import Smooth

__all__ = ["Margin", "Smooth"]
