"""Counts with the variance ``mu + dispersion mu^2``, and the log link."""

import math
from typing import ClassVar

import numpy as np
from scipy.special import betaln

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood


class NegativeBinomialLikelihood(Likelihood):
    """A row of weight ``w`` counts as ``w`` rows."""

    has_dispersion: ClassVar[bool] = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, weights)
        self._counts, which = np.unique(y[y > 0], return_inverse=True)
        self._frequencies = np.bincount(which, weights[y > 0])
        self._total = float(self.weighted_y.sum())

    def start(self) -> Floats:
        return np.log(self.y + 0.5)

    def value(self, eta: Floats, dispersion: float) -> float:
        logs = np.log1p(dispersion * np.exp(eta))
        of_rows = self.weighted_y @ (eta - logs) - self.weights @ logs / dispersion
        of_counts = self._frequencies @ betaln(self._counts, 1 / dispersion)
        return float(of_rows - of_counts + self._total * math.log(dispersion))

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        mean = np.exp(eta)
        return (self.weighted_y - self.weights * mean) / (1 + dispersion * mean)

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        mean = np.exp(eta)
        return (self.weights + dispersion * self.weighted_y) * mean / (1 + dispersion * mean) ** 2
