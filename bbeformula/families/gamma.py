"""Positive numbers with the variance ``dispersion mu^2``, and the log link."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammainc, gammaln

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.family import DISPERSION, Family, Parameter, Parameters, refuse_rows
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.links import Log


class GammaLikelihood(Likelihood):
    """A row of weight ``w`` is the mean of ``w`` observations: its shape is ``w / dispersion``."""

    parameters = ("dispersion",)
    has_dispersion: ClassVar[bool] = True
    longest_fall = 8.0
    needs_noise = True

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
        advice = (
            "The gamma family needs positive numbers. Model whether the response is positive "
            'with family="binomial", and its size on the rows where it is.'
        )
        refuse_rows(name, y, y <= 0, "zero or negative", advice)
        if np.ptp(y) == 0:
            raise DataError(f"{name!r} is {y[0]:.10g} in every row, so it has no dispersion.")
