"""Counts whose variance is their mean, with the log link."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammaln

from bbeformula.arrays import Floats
from bbeformula.families.counts import Counts, draw_counts
from bbeformula.families.family import Parameters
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


@dataclass(frozen=True)
class Poisson(Counts):
    name = "poisson"
    if_overdispersed = "negative-binomial"

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return PoissonLikelihood(y, weights)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        return value * eta - self.link.inverse(eta) - gammaln(value + 1)

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return gammaincc(value + 1, self.link.inverse(eta))

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return self.link.inverse(eta)

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return draw_counts(self.link.inverse(eta), rng)
