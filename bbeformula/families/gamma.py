"""Positive numbers with the variance ``dispersion mu^2``, and the log link."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaln

from bbeformula.arrays import Floats
from bbeformula.families.family import (
    DISPERSION,
    Family,
    Parameter,
    Parameters,
    refuse_constant,
    refuse_rows,
)
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.links import Log


class GammaLikelihood(Likelihood):
    """A row of weight ``w`` is the mean of ``w`` observations: its shape is ``w / dispersion``."""

    name = "gamma"
    parameters = (DISPERSION,)
    longest_fall = 8.0
    needs_noise = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(np.log(y), weights)
        self.count_distinct(self.weights)

    def start(self) -> Floats:
        return self.y

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        return self.weights / DISPERSION.from_real(parameters) * np.exp(self.y - eta)


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    link = Log()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DISPERSION,)

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return GammaLikelihood(y, weights)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        shape, excess = weights / parameters["dispersion"], np.log(value) - eta
        of_shape = shape * np.log(shape) - gammaln(shape)
        return of_shape + shape * (excess - self.link.inverse(excess)) - np.log(value)

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        shape = weights / parameters["dispersion"]
        return gammainc(shape, shape * value / self.link.inverse(eta))

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return parameters["dispersion"] / weights * self.link.inverse(eta) ** 2

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        shape = weights / parameters["dispersion"]
        return rng.gamma(shape, self.link.inverse(eta) / shape)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        advice = "The gamma family needs positive numbers."
        code = "If that is a code for a missing value, replace it by NaN."
        refuse_rows(name, y, y < 0, "negative", f"{advice} {code}")
        refuse_rows(name, y, y == 0, "zero", f'{advice} Use family="tweedie", which allows zeros.')
        refuse_constant(name, y)
