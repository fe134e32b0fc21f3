"""Counts whose variance is their mean, with the log link, and what other counts share with them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammaln

from bbeformula.arrays import Floats, Mask
from bbeformula.families.family import Family, Parameters, is_fractional, refuse_rows
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.links import Log

_LARGEST_RATE = 1e15  # NumPy refuses rates near 1e19; here the noise is in the eighth digit


class PoissonLikelihood(Likelihood):
    """A row of weight ``w`` counts as ``w`` rows."""

    name = "poisson"

    def start(self) -> Floats:
        return np.log(self.y + 0.5)

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        return self.weights * np.exp(eta)


@dataclass(frozen=True)
class Counts(Family):
    """Whole numbers from zero up. A weight is the number of times that its row was observed."""

    link = Log()
    is_discrete = True

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        need = f"The {self.name} family needs counts"
        advice = f"{need}. If that is a code for a missing value, replace it by NaN."
        refuse_rows(name, y, y < 0, "negative", advice)
        advice = (
            f"{need}. For a rate, model the count and add offset(np.log(exposure)); for "
            'amounts, use family="gamma", or family="tweedie" if some are zero.'
        )
        refuse_rows(name, y, is_fractional(y), "not a whole number", advice)

    def usable(self, weights: Floats) -> Mask:
        return np.ones(weights.shape, dtype=bool)

    def copies(self, weights: Floats) -> Floats:
        return weights

    def escapes(self, y: Floats) -> Floats:
        return np.where(y < 0.5, -1.0, 0.0)


def draw_counts(rates: Floats, rng: np.random.Generator) -> Floats:
    """Draw Poisson counts, however large the rates."""
    counts = rng.poisson(np.minimum(rates, _LARGEST_RATE))
    return np.where(rates < _LARGEST_RATE, counts, np.rint(rates))


@dataclass(frozen=True)
class Poisson(Counts):
    name = "poisson"
    if_overdispersed = "negative-binomial"

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return PoissonLikelihood(y, weights)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        return value * eta - self.link.inverse(eta) - gammaln(value + 1)

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return gammaincc(value + 1, self.link.inverse(eta))

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return self.link.inverse(eta)

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return draw_counts(self.link.inverse(eta), rng)
