"""What the sampler asks of a response that is not Gaussian."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from bbeformula.arrays import Floats


class Likelihood(ABC):
    """The log likelihood of given rows in the linear predictor ``eta``, offsets included.

    It is concave in ``eta``. The derivatives are by row, and take any leading axes. ``dispersion``
    is 1, and is ignored, unless the family has one.
    """

    has_dispersion: ClassVar[bool] = False

    def __init__(self, y: Floats, weights: Floats) -> None:
        self.y, self.weights, self.weighted_y = y, weights, weights * y

    @abstractmethod
    def start(self) -> Floats:
        """Return a finite ``eta`` that fits each row roughly."""

    @abstractmethod
    def value(self, eta: Floats, dispersion: float) -> float:
        """Return the total, up to a term that is free of both arguments."""

    @abstractmethod
    def slope(self, eta: Floats, dispersion: float) -> Floats: ...

    @abstractmethod
    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        """Return minus the second derivative."""

    def log_prior(self, log_dispersion: float) -> float:
        """The log density of log(dispersion) when its square root is Exponential(1)."""
        return log_dispersion / 2 - math.exp(log_dispersion / 2)
