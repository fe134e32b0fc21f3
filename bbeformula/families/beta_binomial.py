"""Successes out of trials, where each row's probability has the law of the beta family."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, expit, gammaln, log_expit, softmax

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.beta import BetaCurvature, shapes
from bbeformula.families.binomial import Trials
from bbeformula.families.family import DISPERSION, Parameter, Parameters
from bbeformula.families.likelihood import Likelihood, normal_rule

_MOST_TERMS = 200  # of a tail that is summed
_NODES = 12


class BetaBinomialLikelihood(BetaCurvature):
    """``y`` is the number of successes, and the weights are the trials."""

    name = "beta-binomial"

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, weights)
        self.count_distinct(self.weights)

    def start(self) -> Floats:
        return np.log((self.y + 0.5) / (self.weights - self.y + 0.5))


@dataclass(frozen=True)
class BetaBinomial(Trials):
    name = "beta-binomial"
    peaks_at_mean = False
    has_slow_cdf = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DISPERSION,)

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return BetaBinomialLikelihood(self.observed(y, weights), np.rint(weights))

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        return _log_probability(value, weights, *shapes(eta, 1 / parameters["dispersion"]))

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        given = value, weights, *shapes(eta, 1 / parameters["dispersion"])
        successes, trials, a, b = np.broadcast_arrays(*given)
        # At most k successes are the opposite of at most n - k - 1 failures, which may be fewer.
        turned = 2 * successes >= trials
        k = np.where(turned, trials - successes - 1, successes)
        a, b, tail = np.where(turned, b, a), np.where(turned, a, b), np.zeros(k.shape)
        for own, method in (((k >= 0) & (k < _MOST_TERMS), _sum), (k >= _MOST_TERMS, _integral)):
            tail[own] = method(k[own], trials[own], a[own], b[own])
        return np.where(turned, 1 - tail, tail).clip(0, 1)

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        dispersion = parameters["dispersion"]
        return weights * self.link.slope(eta) * (1 + weights * dispersion) / (1 + dispersion)

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        chances = rng.beta(*shapes(eta, 1 / parameters["dispersion"]))
        return rng.binomial(np.rint(weights).astype(np.int64), chances).astype(float)

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        super().check(name, y, weights)
        if weights.max() < 1.5:
            raise DataError(
                f"Every row of {name!r} is a single trial, which cannot show a dispersion. Use "
                'family="binomial", with re() for any groups that the rows fall in.'
            )
        if not ((y > 0) & (y < 1)).any() and np.ptp(y):
            raise DataError(
                f"No row of {name!r} has both successes and failures, so the best dispersion is "
                'infinite. Use family="binomial", without the trials.'
            )


def _log_rising(x: Floats, k: Floats) -> Floats:
    """Return ``lgamma(x + k) - lgamma(x)``, which keeps its digits however large x is."""
    some = np.maximum(k, 1)
    return np.where(k > 0, gammaln(some) - betaln(x, some), 0.0)


def _log_probability(k: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    coefficient = -betaln(k + 1, n - k + 1) - np.log1p(n)
    return coefficient + _log_rising(a, k) + _log_rising(b, n - k) - _log_rising(a + b, n)


def _sum(k: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    """Add up the probabilities of 0 to k successes, each from the one before."""
    term = np.exp(_log_rising(b, n) - _log_rising(a + b, n))
    total = term.copy()
    for j in range(int(k.max(initial=0))):
        left = np.maximum(n - j, 1)
        term *= (j < k) * left * (a + j) / ((j + 1) * (b + (left - 1)))
        total += term
    return total


def _integral(k: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    """Return the chance that the row's probability is below the (k + 1)th of n uniform numbers.

    Both are beta. The narrower is near normal on the logit scale, and the other's distribution
    function is averaged over it by Gauss-Hermite quadrature.
    """
    swapped = 1 / a + 1 / b < 1 / (k + 1) + 1 / (n - k)
    (c, d), wider = np.where(swapped, [[a, b], [k + 1, n - k]], [[k + 1, n - k], [a, b]])
    weights, nodes = np.array(normal_rule(_NODES)).T[:, :, None]
    logits = np.log(c / d) + nodes * np.sqrt(1 / c + 1 / d)
    logs = np.log(weights) + nodes**2 / 2 + c * log_expit(logits) + d * log_expit(-logits)
    below = (softmax(logs, axis=0) * betainc(*wider, expit(logits))).sum(axis=0)
    return np.where(swapped, 1 - below, below)
