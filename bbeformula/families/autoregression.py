"""The likelihood of AR(1) noise, with its correlation and sigma integrated out.

The correlation ``phi`` at the median lag has a prior proportional to ``1 - phi^2``, and may be
negative only if the lags are whole and that one is 1. The prior of sigma is flat.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled
from bbeformula.families.likelihood import Likelihood, Moments, Quadratic
from bbeformula.linalg.bands import times_tridiagonal

# The integral over phi is a trapezoid rule in the logit of its place within its range.
_WIDEST = np.arange(-12, 20.1, 0.25)
_STEPS = np.arange(-40, 41)
_STEP = 0.5  # in standard deviations
_FINER = 8  # for drawing it
_LAGS_PER_OCTAVE = 256  # to which uneven ones are rounded, so that they are few
_WEAK = 1e-3  # a correlation that the quadratic ignores


class _Series(NamedTuple):
    """The responses, the roots of their weights, and which distinct lag follows each."""

    y: Floats
    root: Floats
    kinds: Ints


class _Rule(NamedTuple):
    """All that does not depend on the residuals, for each distinct lag and each node.

    Two neighbours add ``of_steps`` times their squared difference to the sum of squares, and take
    ``of_levels`` times their own squares from it.
    """

    of_steps: Floats
    of_levels: Floats
    log_weights: Floats


class _Integral(NamedTuple):
    """The log likelihood, with each node's share of it and sum of squares."""

    log_total: float
    shares: Floats
    squares: Floats


class Autoregression(Likelihood):
    """Centred rows in order, with the lag from each to the next. ``sigma`` is the marginal sd."""

    parameters = ("sigma", "rho")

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
        self._series = _Series(np.array(y), np.sqrt(weights), kinds)
        self._tabulate(_WIDEST)

    def start(self) -> Floats:
        return np.zeros(len(self.y))

    def value(self, eta: Floats, dispersion: float) -> float:
        return _integrate(self._series, self._rule, eta).log_total

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        diagonal, links = _precision(self._series, self._rule, eta, 0.0)
        return times_tridiagonal(diagonal, links, self.y - eta)

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        return _precision(self._series, self._rule, eta, 0.0)[0]

    def quadratic(self, moments: Moments) -> Quadratic:
        return Quadratic(self.y, np.zeros(len(self.y)), *self._mean_precision(moments.examples))

    def typical_dispersion(self, examples: Sequence[Floats]) -> float:
        """The chain moves none. The variance of a level shows when the quadratic has settled."""
        diagonal, links = self._mean_precision(examples)
        return 1 / float(diagonal.sum() + 2 * links.sum())

    def near(self, moments: Moments) -> Self:
        return copy.copy(self).zoom(moments.examples[0])

    def zoom(self, eta: Floats) -> Self:
        """Narrow the rule, in place, until it resolves the posterior of phi given ``eta``."""
        step = _WIDEST[1] - _WIDEST[0]
        while True:
            shares = _integrate(self._series, self._rule, eta).shares
            mean = shares @ self._nodes
            wanted = _STEP * np.sqrt(shares @ (self._nodes - mean) ** 2)
            if not wanted < 0.8 * step or step < 1e-6:
                return self
            step = max(wanted, step / 8)
            self._tabulate(mean + step * _STEPS)

    def report(self, eta: Floats, dispersion: float, rng: np.random.Generator) -> tuple[float, ...]:
        _, shares, squares = _integrate(self._series, self._rule, eta)
        totals = np.exp(np.interp(self._finer, self._nodes, np.log(shares + 1e-300))).cumsum()
        cell = (self._finer[1] - self._finer[0]) * (rng.random() - 0.5)
        node = self._finer[totals.searchsorted(rng.random() * totals[-1])] + cell
        variance = np.interp(node, self._nodes, squares) / rng.chisquare(len(self.y) - 1)
        phi = self._least + (1 - self._least) * expit(node)
        return variance**0.5, phi ** (1 / self._median)

    def _mean_precision(self, examples: Sequence[Floats]) -> list[Floats]:
        precisions = (_precision(self._series, self._rule, eta, _WEAK) for eta in examples)
        return [np.mean(each, axis=0) for each in zip(*precisions, strict=True)]

    def _tabulate(self, nodes: Floats) -> None:
        self._nodes = nodes
        self._finer = np.linspace(nodes[0], nodes[-1], _FINER * len(nodes))
        phi = self._least + (1 - self._least) * expit(nodes)
        correlations = phi ** self._powers[:, None]
        with np.errstate(divide="ignore"):
            innovations = -np.expm1(2 * np.log(np.abs(phi)) * self._powers[:, None])
        log_prior = np.log((1 + phi) * expit(nodes) * expit(-nodes) ** 2)
        log_weights = log_prior - self._counts @ np.log(innovations) / 2
        self._rule = _Rule(
            correlations / innovations, correlations / (1 + correlations), log_weights
        )


@compiled
def _integrate(series: _Series, rule: _Rule, eta: Floats) -> _Integral:
    (y, root, kinds), (of_steps, of_levels, log_weights) = series, rule
    steps, levels = np.zeros(len(of_steps)), np.zeros(len(of_steps))
    before = root[0] * (y[0] - eta[0])
    plain = before**2
    for row in range(1, len(y)):
        residual = root[row] * (y[row] - eta[row])
        steps[kinds[row - 1]] += (residual - before) ** 2
        levels[kinds[row - 1]] += residual**2 + before**2
        plain, before = plain + residual**2, residual
    squares, shares = np.full(len(log_weights), plain), np.empty(len(log_weights))
    for kind in range(len(steps)):
        for node in range(len(squares)):
            squares[node] += (
                of_steps[kind, node] * steps[kind] - of_levels[kind, node] * levels[kind]
            )
    top, total = -np.inf, 0.0
    for node in range(len(squares)):
        shares[node] = log_weights[node] - (len(y) - 1) / 2 * math.log(squares[node])
        top = max(top, shares[node])
    for node in range(len(squares)):
        shares[node] = math.exp(shares[node] - top)
        total += shares[node]
    for node in range(len(squares)):
        shares[node] /= total
    return _Integral(top + math.log(total), shares, squares)


@compiled
def _precision(series: _Series, rule: _Rule, eta: Floats, weak: float) -> tuple[Floats, Floats]:
    """Return the diagonal and the links of the noise's expected precision, less ``weak`` links."""
    (y, root, kinds), (_, shares, squares) = series, _integrate(series, rule, eta)
    steps, levels, plain = np.zeros(len(rule.of_steps)), np.zeros(len(rule.of_steps)), 0.0
    for node in range(len(shares)):
        shares[node] *= (len(y) - 1) / squares[node]
        plain += shares[node]
    for kind in range(len(steps)):
        for node in range(len(shares)):
            steps[kind] += shares[node] * rule.of_steps[kind, node]
            levels[kind] += shares[node] * rule.of_levels[kind, node]
        if abs(steps[kind]) < weak * plain and abs(levels[kind]) < weak * plain:
            steps[kind] = levels[kind] = 0.0
    diagonal, links = np.full(len(y), plain), np.empty(len(kinds))
    for row in range(len(links)):
        diagonal[row] += steps[kinds[row]] - levels[kinds[row]]
        diagonal[row + 1] += steps[kinds[row]] - levels[kinds[row]]
        links[row] = -steps[kinds[row]] * root[row] * root[row + 1]
    for row in range(len(y)):
        diagonal[row] *= root[row] ** 2
    return diagonal, links
