"""Numbers with normal noise, and the identity link."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from bbeformula.arrays import Floats
from bbeformula.families.family import Family
from bbeformula.families.links import Identity, Link, Log


@dataclass(frozen=True)
class Gaussian(Family):
    """A row of weight ``w`` has the variance ``sigma^2 / w``."""

    name = "gaussian"
    link: ClassVar[Link] = Identity()
    parameters: ClassVar[tuple[str, ...]] = ("sigma",)
    has_additive_noise = True

    def likelihood(self, y: Floats, weights: Floats) -> None:
        return None

    def log_density(
        self, value: Floats, eta: Floats, dispersion: Floats, weights: Floats
    ) -> Floats:
        variance = dispersion / weights
        return -0.5 * ((value - eta) ** 2 / variance + np.log(2 * np.pi * variance))

    def cdf(self, value: Floats, eta: Floats, dispersion: Floats, weights: Floats) -> Floats:
        return ndtr((value - eta) / np.sqrt(dispersion / weights))

    def variance(self, eta: Floats, dispersion: Floats, weights: Floats) -> Floats:
        return dispersion / weights

    def simulate(
        self, eta: Floats, dispersion: Floats, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return eta + np.sqrt(dispersion / weights) * rng.standard_normal(eta.shape)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        """Every finite number is in range."""


@dataclass(frozen=True)
class LogSigma(Gaussian):
    """Stands for the family in the formula for sigma, so that its effects know their link."""

    link = Log()
    parameters = ()
