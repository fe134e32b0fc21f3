"""Successes out of trials, with the logit link."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, expit

from bbeformula.arrays import Floats, Mask
from bbeformula.families.family import Family, Parameters, is_fractional, refuse_rows
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.links import Logit


class BinomialLikelihood(Likelihood):
    """``y`` is the share of successes, and the weights are the trials."""

    name = "binomial"

    def start(self) -> Floats:
        return np.log((self.weights * self.y + 0.5) / (self.weights * (1 - self.y) + 0.5))

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        return self.weights / (2 + 2 * np.cosh(eta))


@dataclass(frozen=True)
class Binomial(Family):
    """``prior_trials`` imagined trials, half of them successes, are spread evenly over the rows.

    Any such trials make the prior on the linear predictor proper, so that separation does no harm.
    """

    name = "binomial"
    link = Logit()
    is_discrete = True
    has_trials = True

    prior_trials: float = 0.0

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        extra = self.prior_trials / len(y)
        successes = self.observed(y, weights) + extra / 2
        return BinomialLikelihood(successes / (weights + extra), weights + extra)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        coefficient = -betaln(value + 1, weights - value + 1) - np.log1p(weights)
        logs = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
        return coefficient + (value * eta - weights * logs)

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        below = betainc(np.maximum(weights - value, 1), value + 1, expit(-eta))
        return np.where(value < weights, below, 1.0)

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return weights * self.link.slope(eta)

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.binomial(np.rint(weights).astype(np.int64), self.link.inverse(eta)).astype(float)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        self.usable(weights)
        advice = (
            "A binomial response is 0 or 1, or a share of the trials that weights= gives. For "
            f"counts, write cbind({name}, trials - {name}); for two other codes, C({name})."
        )
        refuse_rows(name, y, (y < 0) | (y > 1), "outside 0 to 1", advice)
        advice = (
            "Give the trials behind each share as weights=. If the shares were rounded, write "
            f"cbind(round({name} * trials), trials - round({name} * trials))."
        )
        # Shares may have been written with six digits, or held in single precision.
        is_off = np.abs(y - self.observed(y, weights) / weights) > 1e-6
        refuse_rows(name, y, is_off, "not a whole number of successes over its trials", advice)

    def usable(self, weights: Floats) -> Mask:
        advice = "In the binomial family, a row's weight is its number of trials."
        refuse_rows("weights", weights, is_fractional(weights), "not a whole number", advice)
        return weights >= 0

    def trials(self, weights: Floats) -> Floats:
        return weights

    def escapes(self, y: Floats) -> Floats:
        return np.zeros_like(y) if self.prior_trials else (y == 1) * 1.0 - (y == 0)
