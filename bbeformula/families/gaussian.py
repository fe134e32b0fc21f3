"""Numbers with normal noise, and the identity link."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from bbeformula.arrays import Floats
from bbeformula.families.family import SIGMA, Family, Parameter, Parameters
from bbeformula.families.links import Identity, Link, Log


@dataclass(frozen=True)
class AdditiveNoise(Family):
    """``eta`` plus noise, whose scale in a row of weight ``w`` is ``sigma / sqrt(w)``."""

    link: ClassVar[Link] = Identity()
    has_additive_noise = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (SIGMA,)

    def dispersion(self, parameters: Parameters) -> Floats:
        return parameters["sigma"] ** 2

    def likelihood(self, y: Floats, weights: Floats) -> None:
        return None


@dataclass(frozen=True)
class Gaussian(AdditiveNoise):
    name = "gaussian"

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        variance = self.dispersion(parameters) / weights
        return -0.5 * ((value - eta) ** 2 / variance + np.log(2 * np.pi * variance))

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return ndtr((value - eta) / np.sqrt(self.dispersion(parameters) / weights))

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return self.dispersion(parameters) / weights

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return eta + np.sqrt(self.dispersion(parameters) / weights) * rng.standard_normal(eta.shape)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        """Every finite number is in range."""


@dataclass(frozen=True)
class Submodel(Gaussian):
    """Stands for the family in the formula for a positive ``parameter``, such as sigma.

    It gives that formula's effects their link and their name.
    """

    link = Log()

    parameter: str

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()
