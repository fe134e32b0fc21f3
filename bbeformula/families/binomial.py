"""Successes out of trials, with the logit link, and what the beta-binomial shares with them."""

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
class Trials(Family):
    """``y`` is the share of successes, and a row's weight is its number of trials."""

    link = Logit()
    is_discrete = True
    has_trials = True

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        self.usable(weights)
        advice = (
            "A binomial response is 0 or 1, or a share of the trials that weights= gives. For "
            f"counts, write cbind({name}, trials - {name}); for two other codes, C({name})."
        )
        refuse_rows(name, y, (y < 0) | (y > 1), "outside 0 to 1", advice)
        advice = (
            "Give the trials behind each share as weights=. If the shares were rounded, write "
            f"cbind(round({name} * trials), trials - round({name} * trials)). For shares "
            'that are not of trials, use family="beta".'
        )
        # Shares may have been written with six digits, or held in single precision.
        is_off = np.abs(y - self.observed(y, weights) / weights) > 1e-6
        refuse_rows(name, y, is_off, "not a whole number of successes over its trials", advice)

    def usable(self, weights: Floats) -> Mask:
        advice = (
            f"In the {self.name} family, a row's weight is its number of trials. Other weights "
            "need the binomial family and a response of 0 or 1."
        )
        refuse_rows("weights", weights, is_fractional(weights), "not a whole number", advice)
        return weights >= 0

    def trials(self, weights: Floats) -> Floats:
        return weights

    def escapes(self, y: Floats) -> Floats:
        return (y == 1) * 1.0 - (y == 0)


@dataclass(frozen=True)
class Binomial(Trials):
    """``prior_trials`` imagined trials, half of them successes, are spread evenly over the rows.

    Any such trials make the prior on the linear predictor proper, so that separation does no harm.
    """

    name = "binomial"
    if_overdispersed = "beta-binomial"

    prior_trials: float = 0.0

    def with_weights(self, weights: Floats | None) -> Family:
        are_trials = weights is None or not is_fractional(weights).any()
        return self if are_trials else Bernoulli(self.prior_trials)

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        extra = self.prior_trials / len(y)
        successes = self.observed(y, weights) * self.copies(weights) + extra / 2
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

    def escapes(self, y: Floats) -> Floats:
        return np.zeros_like(y) if self.prior_trials else super().escapes(y)


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """One trial to a row, which counts as often as its weight says. That need not be whole."""

    name = "bernoulli"

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        return super().log_density(value, eta, parameters, self.trials(weights))

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return super().cdf(value, eta, parameters, self.trials(weights))

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return super().variance(eta, parameters, self.trials(weights))

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        return super().simulate(eta, parameters, self.trials(weights), rng)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        advice = (
            "Weights that are not a whole number of trials need a binary response. For a share, "
            'give its trials as weights= in family="binomial", or use family="beta".'
        )
        refuse_rows(name, y, (y != 0) & (y != 1), "neither 0 nor 1", advice)

    def usable(self, weights: Floats) -> Mask:
        return np.ones(weights.shape, dtype=bool)

    def trials(self, weights: Floats) -> Floats:
        return np.ones_like(weights)

    def copies(self, weights: Floats) -> Floats:
        return weights
