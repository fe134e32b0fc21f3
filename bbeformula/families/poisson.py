"""Counts whose variance is their mean, with the log link."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood


class PoissonLikelihood(Likelihood):
    """A row of weight ``w`` counts as ``w`` rows."""

    def start(self) -> Floats:
        return np.log(self.y + 0.5)

    def value(self, eta: Floats, dispersion: float) -> float:
        return float(self.weighted_y @ eta - self.weights @ np.exp(eta))

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        return self.weighted_y - self.curvature(eta, dispersion)

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        return self.weights * np.exp(eta)
