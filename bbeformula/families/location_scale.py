"""The likelihoods of a location and a scale that both have terms.

``eta`` is twice as long as the data: the locations, and then the logarithms of the scales. The two
halves carry separate information, so they can pass for rows of their own. The prior is flat in the
geometric mean of sigma, which keeps the posterior proper when the terms could interpolate.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import ClassVar

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood, normal_rule

_LEAST_LOG_SCALE = -100.0  # keeps its exponential finite
_DF_SHAPE, _DF_RATE = 2.0, 0.1  # of a gamma prior, cut off below 1


class NormalLocationScale(Likelihood):
    """A row of weight ``w`` has the variance ``sigma^2 / w``. ``y`` is centred and scaled."""

    needs_noise = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, weights)
        self._root = np.sqrt(weights)

    def start(self) -> Floats:
        """The scale starts wide, or a narrow peak in the curve would pass for outliers."""
        scale = max(1.0, float(np.quantile(np.abs(self._root * self.y), 0.99)))
        return np.repeat([0.0, math.log(scale)], len(self.y))

    def value(self, eta: Floats, dispersion: float) -> float:
        residuals, _ = self._standardise(eta)
        return self._of_scales(eta) - float(residuals @ residuals) / 2

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        residuals, precision = self._standardise(eta)
        return np.append(residuals * precision, residuals**2 - 1 + 1 / len(self.y))

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        """That of a scale is half observed, half expected: either alone overrates some rows."""
        residuals, precision = self._standardise(eta)
        return np.append(precision**2, residuals**2 + 1)

    def shifts(self, sd: Floats) -> Iterator[tuple[float, Floats]]:
        for (one, first), (other, second) in product(normal_rule(3), repeat=2):
            yield one * other, sd * np.repeat([first, second], len(self.y))

    def _standardise(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the residuals in units of their scales, and the reciprocals of those."""
        location, log_scale = eta[: len(self.y)], eta[len(self.y) :]
        precision = self._root * np.exp(-np.maximum(log_scale, _LEAST_LOG_SCALE))
        return (self.y - location) * precision, precision

    def _of_scales(self, eta: Floats) -> float:
        return -float(eta[len(self.y) :].mean()) * (len(self.y) - 1)


class StudentLocationScale(NormalLocationScale):
    """Student's t with ``df = 1 + dispersion``.

    The scale in ``eta`` is ``sigma (df + 1) / df``, whose estimate does not move with that of df.
    """

    has_dispersion: ClassVar[bool] = True
    parameters = ("df",)

    def value(self, eta: Floats, dispersion: float) -> float:
        df, rows = 1 + dispersion, len(self.y)
        residuals, _ = self._standardise(eta)
        kernel = np.log1p(residuals**2 * ((df + 1) ** 2 / df**3)).sum()
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df) / 2
        of_df = rows * constant + (rows - 1) * math.log1p(1 / df)
        return self._of_scales(eta) + of_df - (df + 1) / 2 * float(kernel)

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        residuals, precision, weight = self._weigh(eta, 1 + dispersion)
        pull = weight * residuals
        return np.append(pull * precision, pull * residuals - 1 + 1 / len(self.y))

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        """An outlier's is negative. Its size serves instead, so that a step does not overshoot."""
        df = 1 + dispersion
        residuals, precision, weight = self._weigh(eta, df)
        share = weight * df / (df + 1)
        of_location = weight * np.maximum(np.abs(2 * share - 1), 1 / 3) * precision**2
        return np.append(of_location, weight * residuals**2 * share + df / (df + 3))

    def log_prior(self, log_dispersion: float) -> float:
        df = 1 + math.exp(log_dispersion)
        return (_DF_SHAPE - 1) * math.log(df) - _DF_RATE * df + log_dispersion

    def report(self, eta: Floats, dispersion: float, rng: np.random.Generator) -> tuple[float, ...]:
        return (1 + dispersion,)

    def _weigh(self, eta: Floats, df: float) -> tuple[Floats, Floats, Floats]:
        """Return `_standardise` for sigma itself, and the weight that each row keeps."""
        residuals, precision = (each * (1 + 1 / df) for each in self._standardise(eta))
        return residuals, precision, (df + 1) / (df + residuals**2)
