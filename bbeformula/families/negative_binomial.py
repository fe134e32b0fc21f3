"""Counts with the variance ``mu + dispersion mu^2``, and the log link."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaincc, gammaln

from bbeformula.arrays import Floats
from bbeformula.families.family import DISPERSION, Parameter, Parameters
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.poisson import Counts, draw_counts


class NegativeBinomialLikelihood(Likelihood):
    """A row of weight ``w`` counts as ``w`` rows."""

    name = "negative-binomial"
    parameters = (DISPERSION,)
    longest_fall = 8.0

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, weights)
        self.count_distinct(self.y, self.weights)

    def start(self) -> Floats:
        return np.log(self.y + 0.5)

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        mean, dispersion = np.exp(eta), DISPERSION.from_real(parameters)
        return self.weights * (1 + dispersion * self.y) * mean / (1 + dispersion * mean) ** 2


def _log(value: Floats, less_one: Floats) -> Floats:
    """Return the logarithm from whichever of the two has kept its digits."""
    return np.where(
        value < 0.5, np.log(np.maximum(value, 1e-300)), np.log1p(np.maximum(less_one, -0.5))
    )


def _stirling_error(n: Floats) -> Floats:
    """Return ``log(n!)`` less Stirling's formula for it."""
    small, inverse = np.minimum(n, 50), 1 / np.maximum(n, 50)
    direct = gammaln(small + 1) - (small + 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2
    return np.where(n < 50, direct, inverse / 12 * (1 - inverse**2 / 30 * (1 - inverse**2 / 3.5)))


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
        """Use Loader's (2000) saddle-point form, in which no two huge terms cancel."""
        size, mean = 1 / parameters["dispersion"], self.link.inverse(eta)
        count = np.maximum(value, 1)
        total, excess = count + size, (count - mean) / (size + mean)
        ratio = total / (size + mean)
        of_mean = size * _log(ratio, excess) + count * _log(
            ratio * mean / count, -excess * size / count
        )
        stirling = _stirling_error(total) - _stirling_error(size) - _stirling_error(count)
        positive = of_mean + stirling - np.log(2 * np.pi * count * total / size) / 2
        return np.where(value > 0, positive, -size * np.log1p(mean / size))

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        dispersion = parameters["dispersion"]
        size, after, odds = np.broadcast_arrays(
            1 / dispersion, value + 1, dispersion * self.link.inverse(eta)
        )
        # Near the Poisson, 1 + odds rounds the odds away. The complement keeps them, but is slow.
        is_small = odds < 1e-4
        cdf = np.asarray(betainc(size, after, 1 / (1 + odds)))
        cdf[is_small] = betaincc(after[is_small], size[is_small], (odds / (1 + odds))[is_small])
        return cdf

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        dispersion = parameters["dispersion"]
        mean = self.link.inverse(eta)
        return mean + dispersion * mean**2

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        dispersion = parameters["dispersion"]
        return draw_counts(rng.gamma(1 / dispersion, dispersion * self.link.inverse(eta)), rng)
