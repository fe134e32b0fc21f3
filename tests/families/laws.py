"""Distributions that scipy.stats lacks, written out by their definitions, and data from them."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp

LEVELS = ["poor", "fair", "good", "best"]
MODELS = {
    "tweedie": ("catch", {"family": "tweedie", "weights": "w"}),
    "beta": ("cover", {"family": "beta", "weights": "w"}),
    "beta-binomial": ("cbind(dead, n - dead)", {"family": "beta-binomial"}),
    "ordinal": ("grade", {"family": "ordinal", "weights": "w"}),
    "bernoulli": ("sick", {"family": "binomial", "weights": "w"}),
}


class Tweedie:
    """A Poisson number of gamma amounts, summed over that number up to ``terms``."""

    def __init__(self, mean, dispersion, power, terms=60):
        rate = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape = (2 - power) / (power - 1)
        self.scale = dispersion * (power - 1) * mean ** (power - 1)
        self.count, self.rate = stats.poisson(rate), rate
        self.j = np.arange(1, terms).reshape(-1, *[1] * np.ndim(rate))

    def logpdf(self, y):
        sums = stats.gamma.logpdf(np.where(y > 0, y, 1), self.j * self.shape, scale=self.scale)
        return np.where(y > 0, logsumexp(self.count.logpmf(self.j) + sums, axis=0), -self.rate)

    def cdf(self, y):
        sums = stats.gamma.cdf(y, self.j * self.shape, scale=self.scale)
        return np.exp(-self.rate) + (self.count.pmf(self.j) * sums).sum(axis=0)

    def rvs(self, rng):
        return rng.gamma(self.count.rvs(random_state=rng) * self.shape, self.scale)


class Ordinal:
    """``eta`` has the draws along its last axis, and ``thresholds`` has shape (draws, cuts)."""

    def __init__(self, eta, thresholds):
        self.eta = eta
        self.ends = np.c_[np.full(len(thresholds), -np.inf), thresholds, [np.inf] * len(thresholds)]

    def cdf(self, code):
        return expit(self.ends.T[np.ravel(code).astype(int) + 1] - self.eta)

    def logpdf(self, code):
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(code) - self.cdf(code - 1))


def law_of(name, eta, draws, rows):
    """Return the distribution of these rows under each draw; ``eta`` has shape (rows, draws)."""
    weights, trials = rows[["w"]].to_numpy(), rows[["n"]].to_numpy()
    if name == "ordinal":
        return Ordinal(eta, draws.filter(like="threshold").to_numpy())
    if name == "bernoulli":
        return stats.bernoulli(expit(eta))
    dispersion = draws["dispersion"].to_numpy()
    if name == "tweedie":
        return Tweedie(np.exp(eta), dispersion / weights, draws["power"].to_numpy())
    a, b = expit(eta) / dispersion, expit(-eta) / dispersion
    return stats.beta(weights * a, weights * b) if name == "beta" else stats.betabinom(trials, a, b)


def observed(name, rows):
    """Return the observations as a column of numbers."""
    column = {"beta-binomial": "dead"}.get(name, MODELS[name][0])
    return np.c_[rows[column].cat.codes if name == "ordinal" else rows[column]]


def simulated(rows=200, seed=0):
    """Return a frame with a response of each family, on one linear predictor."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.random(rows),
            "g": rng.choice(["a", "b"], rows),
            "site": rng.integers(12, size=rows),
            "known": rng.normal(0, 0.3, rows),
            "n": rng.integers(1, 30, rows),
            "w": rng.uniform(0.7, 1.3, rows),
        }
    )
    eta = np.sin(5 * frame.x) + 0.7 * (frame.g == "b") + frame.known
    eta = (eta + rng.normal(0, 0.5, 12)[frame.site]).to_numpy()
    mean, weights = expit(eta), frame.w.to_numpy()
    codes = np.digitize(eta + rng.logistic(size=rows), [-1, 0.5, 2])
    return frame.assign(
        catch=1000 * Tweedie(np.exp(eta), 1.5 / weights, 1.4).rvs(rng),
        cover=rng.beta(8 * weights * mean, 8 * weights * (1 - mean)),
        dead=rng.binomial(frame.n, rng.beta(5 * mean, 5 * (1 - mean))),
        grade=pd.Categorical.from_codes(codes, LEVELS, ordered=True),
        sick=rng.binomial(1, mean),
    )
