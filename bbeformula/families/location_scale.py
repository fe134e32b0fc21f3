"""The likelihoods of a location and a scale that both have terms.

``eta`` is twice as long as the data: the locations, and then the logarithms of the scales. The two
halves carry separate information, so they can pass for rows of their own.

The prior is flat in the sigma of the rows' average precision. It weighs as much as one row. Where
the terms could pass through some rows, it keeps their sigma from sinking without limit.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.densities import Factor
from bbeformula.families.likelihood import Likelihood, Parameter, normal_rule


def _one_more_than_exp(values: Floats) -> Floats:
    return 1 + np.exp(values)


# Gamma with shape 2 and rate 0.1, cut off below 1: with x = log(df - 1), df e^(-df / 10) e^x.
DF = Parameter(
    "df",
    "Df of the noise",
    typical=np.median,
    prior=(Factor(power=1.0, tail=-1.0, rate=0.1),),
    from_real=_one_more_than_exp,
)


class NormalLocationScale(Likelihood):
    """A row of weight ``w`` has the variance ``sigma^2 / w``. ``y`` is centred and scaled."""

    name = "normal-location-scale"
    needs_noise = True
    is_additive = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, np.sqrt(weights))

    def start(self) -> Floats:
        """The scale starts wide, or a narrow peak in the curve would pass for outliers."""
        scale = max(1.0, float(np.quantile(np.abs(self.weights * self.y), 0.99)))
        return np.repeat([0.0, math.log(scale)], len(self.y))

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        """That of a scale is half observed, half expected: either alone overrates some rows."""
        residuals, precision = self._standardise(eta)
        return np.append(precision**2, residuals**2 + 1)

    def shifts(self, sd: Floats) -> Iterator[tuple[float, Floats]]:
        for (one, first), (other, second) in product(normal_rule(3), repeat=2):
            yield one * other, sd * np.repeat([first, second], len(self.y))

    def _standardise(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the residuals in units of their scales, and the reciprocals of those."""
        location, log_scale = eta.reshape(2, -1)
        precision = self.weights * np.exp(np.minimum(-log_scale, 100.0))
        return (self.y - location) * precision, precision


class StudentLocationScale(NormalLocationScale):
    """The scale in ``eta`` is ``sigma (df + 1) / df``, whose estimate does not move with df's."""

    name = "student-location-scale"
    parameters = (DF,)

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        """An outlier's is negative. Its size serves instead, so that a step does not overshoot."""
        df = DF.from_real(parameters)
        residuals, precision = (each * (1 + 1 / df) for each in self._standardise(eta))
        weight = (df + 1) / (df + residuals**2)
        share = weight * df / (df + 1)
        of_location = weight * np.maximum(np.abs(2 * share - 1), 1 / 3) * precision**2
        return np.append(of_location, weight * residuals**2 * share + df / (df + 3))
