"""The links between the mean of a response and its linear predictor ``eta``.

Arrays of draws have shape (rows, draws).
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit, ndtri

from bbeformula.arrays import Floats

_FAR = 300.0  # the square of its exponential is still finite
_STEP, _STEPS = 0.8, 7  # in standard deviations, and to each side


class Link(ABC):
    """An increasing function of the mean. ``name`` is also that of statsmodels' class."""

    name: ClassVar[str]
    is_identity: ClassVar[bool] = False
    is_exponential: ClassVar[bool] = False

    @property
    def varies(self) -> bool:
        """Whether it differs from draw to draw, so that quantiles do not pass through it."""
        return False

    @abstractmethod
    def __call__(self, mean: Floats) -> Floats:
        """Return ``eta``, which is finite even at the ends of the mean's range."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """Return the derivative of the inverse."""

    def moments(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean and sd of the inverse, when each draw has normal noise too."""
        # The trapezoid rule, on a grid that is shifted from draw to draw so that errors cancel.
        nodes = _STEP * (np.arange(-_STEPS, _STEPS)[:, None] + _shuffled_shares(eta.shape[1]))
        masses, sd = np.exp(-(nodes**2) / 2), np.sqrt(variance)
        values = np.hstack([self.inverse(eta + sd * z) for z in nodes])
        masses = masses.ravel() / masses.sum()
        mean = values @ masses
        return mean, np.sqrt((values - mean[:, None]) ** 2 @ masses)


class Identity(Link):
    name = "identity"
    is_identity = True

    def __call__(self, mean: Floats) -> Floats:
        return mean

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def moments(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return eta.mean(axis=1), np.sqrt(eta.var(axis=1) + variance.mean(axis=1))


class Log(Link):
    name = "log"
    is_exponential = True

    def __call__(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, np.exp(-_FAR)))

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -_FAR, _FAR))

    def slope(self, eta: Floats) -> Floats:
        return self.inverse(eta)

    def moments(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        means = self.inverse(eta + variance / 2)
        within = self.inverse(eta + variance) ** 2 * -np.expm1(-variance)
        return means.mean(axis=1), np.sqrt(means.var(axis=1) + within.mean(axis=1))


class Logit(Link):
    name = "logit"

    def __call__(self, mean: Floats) -> Floats:
        return np.clip(logit(mean), -_FAR, _FAR)

    def inverse(self, eta: Floats) -> Floats:
        return 1 / (1 + np.exp(np.minimum(-eta, _FAR)))  # vectorised, unlike expit

    def slope(self, eta: Floats) -> Floats:
        return expit(eta) * expit(-eta)


def normal_scores(draws: int) -> Floats:
    """Deal evenly spaced normal quantiles out to the draws, in a fixed, shuffled order."""
    return ndtri(_shuffled_shares(draws))


def _shuffled_shares(draws: int) -> Floats:
    return (np.random.default_rng(0).permutation(draws) + 0.5) / draws
