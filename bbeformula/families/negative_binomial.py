"""Counts with the variance ``mu + dispersion mu^2``, and the log link."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaln

from bbeformula.arrays import Floats
from bbeformula.families.family import DISPERSION, Parameter, Parameters
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.poisson import Counts, draw_counts


class NegativeBinomialLikelihood(Likelihood):
    """A row of weight ``w`` counts as ``w`` rows."""

    parameters = ("dispersion",)
    has_dispersion: ClassVar[bool] = True
    longest_fall = 8.0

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


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    name = "negative-binomial"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DISPERSION,)

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return NegativeBinomialLikelihood(y, weights)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        dispersion = parameters["dispersion"]
        size, logs = 1 / dispersion, np.log1p(dispersion * self.link.inverse(eta))
        coefficient = -betaln(value + 1, size) - np.log(value + size)
        return coefficient + value * (eta + np.log(dispersion) - logs) - size * logs

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        dispersion = parameters["dispersion"]
        return betainc(1 / dispersion, value + 1, 1 / (1 + dispersion * self.link.inverse(eta)))

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        dispersion = parameters["dispersion"]
        mean = self.link.inverse(eta)
        return mean + dispersion * mean**2

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        dispersion = parameters["dispersion"]
        return draw_counts(rng.gamma(1 / dispersion, dispersion * self.link.inverse(eta)), rng)
