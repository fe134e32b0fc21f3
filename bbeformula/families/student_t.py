"""Numbers with heavy-tailed noise, and the identity link."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, stdtr

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.family import SIGMA, Parameter, Parameters
from bbeformula.families.gaussian import AdditiveNoise
from bbeformula.families.location_scale import DF


@dataclass(frozen=True)
class StudentT(AdditiveNoise):
    name = "student-t"
    has_heavy_tails = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return SIGMA, DF

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        df = parameters["df"]
        spread = df * self.dispersion(parameters) / weights
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * spread) / 2
        return constant - (df + 1) / 2 * np.log1p((value - eta) ** 2 / spread)

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return stdtr(
            parameters["df"], (value - eta) / np.sqrt(self.dispersion(parameters) / weights)
        )

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        """The reciprocal of Fisher's information, since the true variance may be infinite."""
        df = parameters["df"]
        return self.dispersion(parameters) / weights * (df + 3) / (df + 1)

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        scale = np.sqrt(self.dispersion(parameters) / weights)
        return eta + scale * rng.standard_t(parameters["df"], eta.shape)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        if (tied := np.count_nonzero(y == (median := np.median(y)))) >= len(y) / 2:
            raise DataError(
                f"{name!r} is {median:.10g} in {tied:,} of {len(y):,} rows. Student's t would take "
                "all the others for outliers, and have a scale of zero. Use another family, or "
                "fit those rows apart."
            )
