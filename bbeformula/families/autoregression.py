"""The likelihood of AR(1) noise, with its correlation and sigma integrated out.

The correlation ``phi`` at the median lag has a prior proportional to ``(1 - phi^2)^2``, since
near 1 the noise would pass for any trend. It may be negative only if the lags are whole and that
one is 1. The prior of sigma is flat.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import expit

from bbeformula.arrays import Floats
from bbeformula.families.autoregression_kernels import (
    Rule,
    Series,
    expected_precision,
    innovations_of,
    integrate,
)
from bbeformula.families.likelihood import Likelihood, Moments, Quadratic
from bbeformula.linalg.bands import times_tridiagonal

# The integral over phi is a trapezoid rule. A node is the logit of phi's place within its range.
_WIDEST = np.arange(-12, 20.1, 0.25)
_STEPS = np.arange(-40, 41)
_STEP = 0.5  # in standard deviations
_FINER = 8  # for drawing it
_LAGS_PER_OCTAVE = 256  # to which uneven ones are rounded, so that they are few
_WEAK = 1e-3  # a correlation that the quadratic ignores


class Autoregression(Likelihood):
    """Centred rows in order, with the lag from each to the next. ``sigma`` is the marginal sd."""

    parameters = ("sigma", "rho")
    needs_noise = True

    def __init__(self, y: Floats, weights: Floats, lags: Floats) -> None:
        super().__init__(y, weights)
        is_whole, finite = (lags == np.rint(lags)).all(), np.sort(lags[np.isfinite(lags)])
        self._median = float(finite[(len(finite) - 1) // 2])
        self._least = -1.0 if is_whole and self._median == 1 else 0.0
        powers = lags / self._median
        if not is_whole or len(np.unique(finite)) > _LAGS_PER_OCTAVE:
            self._least = 0.0
            powers = np.exp2(np.rint(np.log2(powers) * _LAGS_PER_OCTAVE) / _LAGS_PER_OCTAVE)
        self._powers, kinds, self._counts = np.unique(
            powers, return_inverse=True, return_counts=True
        )
        self._series = Series(np.array(y), np.sqrt(weights), kinds)
        self.tabulate(_WIDEST)

    def start(self) -> Floats:
        return np.zeros(len(self.y))

    def value(self, eta: Floats, dispersion: float) -> float:
        return integrate(self._series, self._rule, eta).log_total

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        diagonal, links = expected_precision(self._series, self._rule, eta, 0.0)
        return times_tridiagonal(diagonal, links, self.y - eta)

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        return expected_precision(self._series, self._rule, eta, 0.0)[0]

    def quadratic(self, moments: Moments) -> Quadratic:
        return Quadratic(self.y, np.zeros(len(self.y)), *self._mean_precision(moments.examples))

    def typical_dispersion(self, examples: Sequence[Floats]) -> float:
        """The chain moves none. The variance of a level shows when the quadratic has settled."""
        diagonal, links = self._mean_precision(examples)
        return 1 / float(diagonal.sum() + 2 * links.sum())

    def near(self, moments: Moments) -> Self:
        return self if self._is_pinned else copy.copy(self).zoom(moments.examples[0])

    def pinned(self, node: float) -> Self:
        """Return the likelihood at one correlation."""
        return copy.copy(self).tabulate(node + 1e-6 * np.arange(2))

    def covering(self, nodes: Floats) -> Self:
        """Return it with a rule that is as fine, and that reaches as far beyond all these nodes."""
        reach = (self._nodes[-1] - self._nodes[0]) / 2
        ends = np.clip([nodes.min() - reach, nodes.max() + reach], _WIDEST[0], _WIDEST[-1])
        return copy.copy(self).tabulate(np.arange(ends[0], ends[1], self.step))

    def covers(self, node: float) -> bool:
        return bool(self._nodes[0] <= node <= self._nodes[-1])

    @property
    def step(self) -> float:
        """The distance between the nodes."""
        return float(self._nodes[1] - self._nodes[0])

    @property
    def _is_pinned(self) -> bool:
        return len(self._nodes) == 2

    def zoom(self, eta: Floats) -> Self:
        """Narrow the rule, in place, until it resolves the posterior of phi given ``eta``."""
        step = _WIDEST[1] - _WIDEST[0]
        while True:
            shares = integrate(self._series, self._rule, eta).shares
            mean = shares @ self._nodes
            wanted = _STEP * np.sqrt(shares @ (self._nodes - mean) ** 2)
            if not wanted < 0.8 * step or step < 1e-6:
                return self
            step = max(wanted, step / 8)
            self.tabulate(mean + step * _STEPS)

    def report(self, eta: Floats, dispersion: float, rng: np.random.Generator) -> tuple[float, ...]:
        sigma, node = self.draw_noise(eta, rng)
        return sigma, self.rho_at(node)

    def draw_noise(self, eta: Floats, rng: np.random.Generator) -> tuple[float, float]:
        """Draw sigma and the node."""
        _, shares, squares = integrate(self._series, self._rule, eta)
        totals = np.exp(np.interp(self._finer, self._nodes, np.log(shares + 1e-300))).cumsum()
        cell = (self._finer[1] - self._finer[0]) * (rng.random() - 0.5)
        node = self._finer[totals.searchsorted(rng.random() * totals[-1])] + cell
        variance = np.interp(node, self._nodes, squares) / rng.chisquare(len(self.y) - 1)
        return variance**0.5, min(max(node, self._nodes[0]), self._nodes[-1])

    def typical(self, eta: Floats) -> tuple[float, float]:
        """Return the most probable node, and the sd of an innovation there."""
        _, shares, squares = integrate(self._series, self._rule, eta)
        node, variance = float(self._nodes[shares.argmax()]), squares[shares.argmax()] / len(self.y)
        return node, variance**0.5 / self.sigma_at(node, 1.0)

    def rho_at(self, node: float) -> float:
        return self._phi(node) ** (1 / self._median)

    def sigma_at(self, node: float, innovation: float) -> float:
        """Return sigma, given the sd of an innovation at the median lag."""
        return innovation / math.sqrt(1 - self._phi(node) ** 2)

    def whiten(self, columns: Floats, node: float, scale: float) -> tuple[Floats, float]:
        """Return ``scale`` times the innovations of each row of ``columns``, and a log weight.

        That is the node's prior times the determinant.
        """
        correlations, innovations, log_weights = self._at(np.array([node]))
        white = innovations_of(
            self._series, columns, correlations[:, 0], scale / np.sqrt(innovations[:, 0]), scale
        )
        return white, float(log_weights[0])

    def _phi(self, node: Any) -> Any:
        return self._least + (1 - self._least) * expit(node)

    def _mean_precision(self, examples: Sequence[Floats]) -> list[Floats]:
        precisions = (expected_precision(self._series, self._rule, eta, _WEAK) for eta in examples)
        return [np.mean(each, axis=0) for each in zip(*precisions, strict=True)]

    def tabulate(self, nodes: Floats) -> Self:
        """Take these nodes for the rule, in place."""
        correlations, innovations, log_weights = self._at(nodes)
        self._rule = Rule(
            correlations / innovations, correlations / (1 + correlations), log_weights
        )
        self._nodes, self._finer = nodes, np.linspace(nodes[0], nodes[-1], _FINER * len(nodes))
        return self

    def _at(self, nodes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each lag's correlation and innovation variance at each node, and log weights."""
        phi = self._phi(nodes)
        correlations = phi ** self._powers[:, None]
        with np.errstate(divide="ignore"):
            innovations = -np.expm1(2 * np.log(np.abs(phi)) * self._powers[:, None])
        log_prior = np.log((1 + phi) ** 2 * expit(nodes) * expit(-nodes) ** 3)
        return correlations, innovations, log_prior - self._counts @ np.log(innovations) / 2
