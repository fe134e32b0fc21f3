"""Numbers with heavy-tailed noise, and the identity link."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln, stdtr

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.family import Family
from bbeformula.families.links import Identity


@dataclass(frozen=True)
class StudentT(Family):
    """A row of weight ``w`` has the scale ``sigma / sqrt(w)``.

    The results put their draws in ``df``, which broadcasts like the dispersion.
    """

    name = "student-t"
    link = Identity()
    parameters = ("sigma", "df")
    has_additive_noise = True
    has_heavy_tails = True

    df: Any = field(default=None, compare=False, repr=False)

    def likelihood(self, y: Floats, weights: Floats) -> None:
        return None

    def log_density(
        self, value: Floats, eta: Floats, dispersion: Floats, weights: Floats
    ) -> Floats:
        spread = self.df * dispersion / weights
        constant = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - np.log(np.pi * spread) / 2
        return constant - (self.df + 1) / 2 * np.log1p((value - eta) ** 2 / spread)

    def cdf(self, value: Floats, eta: Floats, dispersion: Floats, weights: Floats) -> Floats:
        return stdtr(self.df, (value - eta) / np.sqrt(dispersion / weights))

    def variance(self, eta: Floats, dispersion: Floats, weights: Floats) -> Floats:
        """The true one may be infinite. This is that of a normal row that tells as much."""
        return dispersion / weights * (self.df + 3) / (self.df + 1)

    def simulate(
        self, eta: Floats, dispersion: Floats, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return eta + np.sqrt(dispersion / weights) * rng.standard_t(self.df, eta.shape)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        if (tied := np.count_nonzero(y == (median := np.median(y)))) >= len(y) / 2:
            raise DataError(
                f"{name!r} is {median:.10g} in {tied:,} of {len(y):,} rows. Student's t would take "
                "all the others for outliers, and have a scale of zero. Use another family, or "
                "fit those rows apart."
            )
