"""Successes out of trials, with the logit link."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood


class BinomialLikelihood(Likelihood):
    """``y`` is the share of successes, and the weights are the trials."""

    def start(self) -> Floats:
        return np.log((self.weighted_y + 0.5) / (self.weights - self.weighted_y + 0.5))

    def value(self, eta: Floats, dispersion: float) -> float:
        # Several times faster than logaddexp. It overflows, to minus infinity, only beyond 709.
        return float(self.weighted_y @ eta - self.weights @ np.log(1 + np.exp(eta)))

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        return self.weighted_y - self.weights / (1 + np.exp(-eta))

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        return self.weights / (2 + 2 * np.cosh(eta))
