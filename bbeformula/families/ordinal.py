"""Ordered levels with proportional odds: ``P(y <= j) = expit(threshold_j - eta)``."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import expit, log_expit, logit

from bbeformula.arrays import Floats, Mask
from bbeformula.densities import exponential
from bbeformula.families.family import Family, Parameter, Parameters
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.links import Link, Logit

# Between two thresholds. Under a flat prior, a fold that lacks an outer level has no posterior.
MEAN_GAP = 5.0
_GAP = Parameter("gap", prior=(exponential(0, 1 / MEAN_GAP),))

_FAR = 300.0
_WHOLE_NUMBER = re.compile(r"(-?\d{1,15})(?:\.0)?")


class OrdinalLikelihood(Likelihood):
    """``y`` is the position of the level, and a row of weight ``w`` counts as ``w`` rows.

    The sampler keeps an intercept in ``eta``, and moves the logarithms of the gaps between the
    thresholds. Their mean is zero when each is weighted by about its information, so that a gap
    can move while the intercept stays.
    """

    name = "ordinal"

    def __init__(self, y: Floats, weights: Floats, names: list[str]) -> None:
        super().__init__(y, weights)
        self.names, self.which = names, y.astype(np.int64)
        self.parameters = (_GAP,) * (len(names) - 1)
        self.frequencies = np.bincount(self.which, weights, len(names) + 1).astype(float)
        padded = self.frequencies + weights.mean() / 2  # a fold may lack a level
        shares = padded / padded.sum()
        below = shares.cumsum()
        information = below[:-1] * (1 - below[:-1]) * (shares[:-1] + shares[1:])
        self.values = np.r_[1, 1 - information.cumsum() / information.sum()]
        self._middles = logit(below - shares / 2)

    def thresholds(self, parameters: Floats) -> Floats:
        """Return the centred thresholds along the last axis."""
        gaps = np.exp(parameters)
        first = -(gaps @ self.values[1:-1])[..., None]
        return np.concatenate([first, gaps], axis=-1).cumsum(axis=-1)

    def start(self) -> Floats:
        return (self._middles - np.median(self._middles[self.which]))[self.which]

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        ends = np.r_[-np.inf, self.thresholds(parameters), np.inf]
        return self.weights * sum(Logit().slope(ends[self.which + i] - eta) for i in (0, 1))

    def report(self, draws: Floats) -> dict[str, Floats]:
        return dict(zip(self.names, self.thresholds(draws).T, strict=True))


@dataclass(frozen=True, eq=False)
class MeanLevel(Link):
    """Leads from ``eta`` to the mean of the levels' ``numbers``, given the thresholds."""

    name = "logit"

    numbers: Floats
    thresholds: Floats

    @property
    def varies(self) -> bool:
        return self.thresholds.shape[1] > 1

    def __call__(self, mean: Floats) -> Floats:
        eta = np.zeros_like(mean) + self.thresholds.mean(axis=0)
        for step in _FAR / 2.0 ** np.arange(1, 45):
            eta += np.where(self.inverse(eta) < mean, step, -step)
        return eta

    def inverse(self, eta: Floats) -> Floats:
        steps = zip(np.diff(self.numbers), self.thresholds, strict=True)
        return self.numbers[0] + sum(step * Logit().inverse(eta - at) for step, at in steps)

    def slope(self, eta: Floats) -> Floats:
        steps = zip(np.diff(self.numbers), self.thresholds, strict=True)
        return np.sum([step * Logit().slope(eta - at) for step, at in steps], axis=0)


@dataclass(frozen=True)
class Ordinal(Family):
    """An observation is its level's number; see `numbers`. A weight counts copies of its row."""

    name = "ordinal"
    link = Logit()
    is_discrete = has_levels = True
    peaks_at_mean = False
    ends = "only its lowest level", "only its highest level"

    levels: tuple[str, ...] = ()

    @cached_property
    def _own_numbers(self) -> list[int] | None:
        matches = list(filter(None, map(_WHOLE_NUMBER.fullmatch, self.levels)))
        numbers = [int(match[1]) for match in matches]
        is_rising = all(a < b for a, b in pairwise(numbers))
        return numbers if is_rising and len(numbers) == len(self.levels) else None

    @property
    def numbers(self) -> Floats:
        """The levels themselves if they are rising whole numbers, and otherwise 0, 1, 2, ..."""
        return np.array(self._own_numbers or range(len(self.levels)), dtype=float)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        pairs = pairwise(self._own_numbers or self.levels)
        return tuple(Parameter(f"threshold[{a}|{b}]", lower=-np.inf) for a, b in pairs)

    def with_levels(self, levels: tuple[str, ...]) -> Self:
        return replace(self, levels=levels)

    def from_codes(self, codes: Floats) -> Floats:
        return np.where(codes < 0, np.nan, self.numbers[codes.clip(0).astype(np.int64)])

    def mean_link(self, parameters: Parameters) -> Link:
        return MeanLevel(self.numbers, self._thresholds(parameters))

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        codes = np.searchsorted(self.numbers, y).astype(float)
        return OrdinalLikelihood(codes, weights, [x.name for x in self.parameters])

    def _thresholds(self, parameters: Parameters) -> Floats:
        return np.array([parameters[x.name] for x in self.parameters])

    def _threshold_above(self, value: Floats, parameters: Parameters) -> Floats:
        """Return the threshold between the levels up to ``value`` and the others."""
        ends = np.pad(self._thresholds(parameters), [(1, 1), (0, 0)], constant_values=np.inf)
        ends[0] = -np.inf
        return ends[np.searchsorted(self.numbers, value, side="right"), np.arange(ends.shape[1])]

    def probabilities(self, eta: Floats, parameters: Parameters) -> Floats:
        """Return the probability of each level, along a new first axis."""
        thresholds, inverse = self._thresholds(parameters), Logit().inverse
        chances = np.ones((len(self.levels), *np.broadcast_shapes(eta.shape, thresholds[0].shape)))
        # As products, which keep the digits of a rare level at either end.
        for i, at in enumerate(thresholds):
            chances[i] *= inverse(at - eta)
            chances[i + 1] *= inverse(eta - at)
            if i:
                chances[i] *= -np.expm1(thresholds[i - 1] - at)
        return chances

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        lower, upper = (self._threshold_above(x, parameters) for x in (value - 0.5, value))
        return log_expit(upper - eta) + log_expit(eta - lower) + np.log(-np.expm1(lower - upper))

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return expit(self._threshold_above(value, parameters) - eta)

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        mean, chances = self.mean_link(parameters).inverse(eta), self.probabilities(eta, parameters)
        return np.sum([p * (x - mean) ** 2 for x, p in zip(self.numbers, chances, strict=True)], 0)

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        latent = eta + rng.logistic(size=eta.shape)
        return self.numbers[sum(latent > at for at in self._thresholds(parameters))]

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        """The levels were checked when they were learned, on the rows of all the folds."""

    def usable(self, weights: Floats) -> Mask:
        return np.ones(weights.shape, dtype=bool)

    def copies(self, weights: Floats) -> Floats:
        return weights

    def escapes(self, y: Floats) -> Floats:
        return (y == self.numbers[-1]) * 1.0 - (y == self.numbers[0])
