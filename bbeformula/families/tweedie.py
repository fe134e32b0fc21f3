"""Amounts that may be exactly zero, with the variance ``dispersion mu^power`` and the log link.

An observation is the sum of a Poisson number of gamma amounts.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, gammainc, gammaln

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Mask
from bbeformula.densities import beta_prime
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
from bbeformula.families.poisson import draw_counts

# At a power of 1, the density of whole numbers would be infinite.
LEAST_POWER, MOST_POWER = compiled.TWEEDIE_POWERS

_DEPTH = 18.0  # the distribution function leaves out Poisson tails of less than exp(-depth)
_MANY_AMOUNTS = 1e7  # beyond which the gamma with the same moments is within 1e-4


def _power_of(logit: Floats) -> Floats:
    return LEAST_POWER + (MOST_POWER - LEAST_POWER) * expit(logit)


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))


POWER = Parameter(
    "power", "Power", lower=1.0, upper=2.0, prior=(beta_prime(0, 1.0, 1.0),), from_real=_power_of
)
# A change of unit adds a multiple of the power to its logarithm, so that is what is averaged.
_DISPERSION = replace(DISPERSION, typical=_geometric_mean)


class TweedieLikelihood(Likelihood):
    """A row of weight ``w`` is the mean of ``w`` observations.

    The dispersion is sampled, and has its prior, in units of the geometric mean of the positive
    responses and of the mean weight. There it hardly depends on the power.
    """

    name = "tweedie"
    parameters = (_DISPERSION, POWER)
    longest_fall = 8.0
    needs_noise = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        self.unit, self.mean_weight = _geometric_mean(y[y > 0]), weights.mean()
        super().__init__(y / self.unit, weights / self.mean_weight)
        self.setting = math.log(self.unit)
        pairs, counts = np.unique(np.c_[self.y, self.weights][y > 0], axis=0, return_counts=True)
        self.values, self.frequencies = np.log(pairs.T.ravel()), counts.astype(float)

    def start(self) -> Floats:
        return np.log(self.y + 0.1 * min(self.y.mean(), 1)) + self.setting

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        power, eta = _power_of(parameters[1]), eta - self.setting
        of_amount = (power - 1) * self.y * np.exp((1 - power) * eta)
        of_count = (2 - power) * np.exp((2 - power) * eta)
        return self.weights / DISPERSION.from_real(parameters[0]) * (of_amount + of_count)

    def report(self, draws: Floats) -> dict[str, Floats]:
        named = super().report(draws)
        named["dispersion"] *= self.mean_weight * self.unit ** (2 - named["power"])
        return named


@dataclass(frozen=True)
class Tweedie(Family):
    name = "tweedie"
    link = Log()
    has_slow_cdf = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _DISPERSION, POWER

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return TweedieLikelihood(y, weights)

    def _compound(
        self, eta: Floats, parameters: Parameters, weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the expected number of amounts, and the shape and the scale of each."""
        power, mean = parameters["power"], self.link.inverse(eta)
        rate = weights / (parameters["dispersion"] * (2 - power)) * mean ** (2 - power)
        shape = (2 - power) / (power - 1)
        return rate, shape, mean / (rate * shape)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        """At zero it is a log probability. The series is that of ``_core/tweedie.pxi``."""
        rate, shape, scale = self._compound(eta, parameters, weights)
        log_y, power = np.log(np.where(value > 0, value, 1.0)), parameters["power"]
        log_mode = np.log(weights / (parameters["dispersion"] * (2 - power))) + (2 - power) * log_y
        by_draw = np.nan_to_num(log_mode, neginf=0.0).reshape(-1, shape.size).T
        series = compiled.tweedie_series(by_draw, shape.ravel()).T.reshape(log_mode.shape)
        positive = series + (1 + shape) * np.exp(log_mode) - log_y - value / scale
        return np.where(value > 0, positive, np.where(value == 0, 0.0, -np.inf)) - rate

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        rate, shape, scale = self._compound(eta, parameters, weights)
        rate, shape, x = np.broadcast_arrays(rate, shape, value / scale)
        cdf, few, many = np.where(x < 0, 0.0, np.exp(-rate)), x > 0, x > 0
        few[rate > _MANY_AMOUNTS], many[rate <= _MANY_AMOUNTS] = False, False
        cdf[few] = _sum_over_counts(rate[few], shape[few], x[few])
        cdf[many] = gammainc((rate * shape / (1 + shape))[many], (x / (1 + shape))[many])
        return cdf

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return parameters["dispersion"] / weights * self.link.inverse(eta) ** parameters["power"]

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        rate, shape, scale = self._compound(eta, parameters, weights)
        return rng.gamma(draw_counts(rate, rng) * shape, scale)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        advice = (
            "The tweedie family needs amounts from zero up. If that is a code for a missing "
            "value, replace it by NaN."
        )
        refuse_rows(name, y, y < 0, "negative", advice)
        refuse_constant(name, y)

    def has_mass(self, value: Floats) -> Mask:
        return value == 0

    def escapes(self, y: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)


def _sum_over_counts(rate: Floats, shape: Floats, x: Floats) -> Floats:
    """Return the chance that a Poisson number of standard gamma amounts add up to at most x.

    Where the terms change slowly, two to a standard deviation give the same sum.
    """
    stride, reach = np.maximum(1, np.sqrt(rate / (1 + shape)) // 2), np.sqrt(2 * _DEPTH * rate)
    count = np.floor(np.maximum(rate - reach, 0))
    last = np.minimum(
        rate + reach + 2 * _DEPTH / 3, (x + np.sqrt(2 * _DEPTH * x) + 2 * _DEPTH / 3) / shape
    )
    total, at = np.zeros(len(x)), np.arange(len(x))
    while len(at := at[count[at] <= last[at]]):
        j, own = count[at], rate[at]
        total[at] += np.exp(j * np.log(own) - own - gammaln(j + 1)) * gammainc(j * shape[at], x[at])
        count[at] += stride[at]
    return np.minimum(total * stride, 1)
