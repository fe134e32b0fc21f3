"""Positive numbers with the variance ``dispersion mu^2``, and the log link."""

from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood


class GammaLikelihood(Likelihood):
    """A row of weight ``w`` is the mean of ``w`` observations: its shape is ``w / dispersion``."""

    has_dispersion: ClassVar[bool] = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, weights)
        self._distinct, self._frequencies = np.unique(weights, return_counts=True)
        self._log_y = np.log(y)

    def start(self) -> Floats:
        return self._log_y

    def value(self, eta: Floats, dispersion: float) -> float:
        excess, shapes = self._log_y - eta, self._distinct / dispersion
        of_shapes = self._frequencies @ (shapes * np.log(shapes) - gammaln(shapes))
        return float(of_shapes + self.weights @ (excess - np.exp(excess)) / dispersion)

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        return self.curvature(eta, dispersion) - self.weights / dispersion

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        return self.weights / dispersion * np.exp(self._log_y - eta)
