"""The likelihood of AR(1) noise, with its correlation and sigma integrated out.

The correlation ``phi`` at the median lag has a prior proportional to ``1 - phi^2``, and may be
negative only if the lags are whole and that one is 1. The prior of sigma is flat.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import expit

from bbeformula.arrays import Floats, normalise_logs
from bbeformula.families.likelihood import Likelihood, Moments, Quadratic

# The integral over phi is a trapezoid rule in the logit of its place within its range.
_WIDEST = np.arange(-12, 20.1, 0.25)
_STEPS = np.arange(-40, 41)
_STEP = 0.5  # in standard deviations
_FINER = 8  # for drawing it
_LAGS_PER_OCTAVE = 256  # to which uneven ones are rounded, so that they are few
_WEAK = 1e-3  # a correlation that the quadratic ignores


class Autoregression(Likelihood):
    """Centred rows in order, with the lag from each to the next. ``sigma`` is the marginal sd."""

    parameters = ("sigma", "rho")

    def __init__(self, y: Floats, weights: Floats, lags: Floats) -> None:
        super().__init__(y, weights)
        self._root = np.sqrt(weights)
        is_whole, finite = (lags == np.rint(lags)).all(), np.sort(lags[np.isfinite(lags)])
        self._median = float(finite[(len(finite) - 1) // 2])
        self._least = -1.0 if is_whole and self._median == 1 else 0.0
        powers = lags / self._median
        if not is_whole or len(np.unique(finite)) > _LAGS_PER_OCTAVE:
            self._least = 0.0
            powers = np.exp2(np.rint(np.log2(powers) * _LAGS_PER_OCTAVE) / _LAGS_PER_OCTAVE)
        self._powers, self._kinds, self._counts = np.unique(
            powers, return_inverse=True, return_counts=True
        )
        self._tabulate(_WIDEST)

    def start(self) -> Floats:
        return np.zeros(len(self.y))

    def value(self, eta: Floats, dispersion: float) -> float:
        return normalise_logs(self._log_posterior(eta)[0])[1]

    def slope(self, eta: Floats, dispersion: float) -> Floats:
        (diagonal, links), residuals = self._precision(eta), self.y - eta
        slope = diagonal * residuals
        slope[:-1] += links * residuals[1:]
        slope[1:] += links * residuals[:-1]
        return slope

    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        return self._precision(eta)[0]

    def quadratic(self, moments: Moments) -> Quadratic:
        both = zip(*(self._precision(eta, _WEAK) for eta in moments.examples), strict=True)
        diagonal, links = (np.mean(each, axis=0) for each in both)
        return Quadratic(self.y, np.zeros(len(self.y)), diagonal, links)

    def typical_dispersion(self, examples: Sequence[Floats]) -> float:
        """The chain moves none. The variance of a level shows when the quadratic has settled."""
        precisions = map(self._precision, examples)
        return 1 / sum(float(diagonal.sum() + 2 * links.sum()) for diagonal, links in precisions)

    def near(self, moments: Moments) -> Self:
        return copy.copy(self).zoom(moments.examples[0])

    def zoom(self, eta: Floats) -> Self:
        """Narrow the rule, in place, until it resolves the posterior of phi given ``eta``."""
        step = _WIDEST[1] - _WIDEST[0]
        while True:
            shares = normalise_logs(self._log_posterior(eta)[0])[0]
            mean = shares @ self._nodes
            wanted = _STEP * np.sqrt(shares @ (self._nodes - mean) ** 2)
            if not wanted < 0.8 * step or step < 1e-6:
                return self
            step = max(wanted, step / 8)
            self._tabulate(mean + step * _STEPS)

    def report(self, eta: Floats, dispersion: float, rng: np.random.Generator) -> tuple[float, ...]:
        logs, squares = self._log_posterior(eta)
        totals = np.exp(np.interp(self._finer, self._nodes, logs - logs.max())).cumsum()
        cell = (self._finer[1] - self._finer[0]) * (rng.random() - 0.5)
        node = self._finer[totals.searchsorted(rng.random() * totals[-1])] + cell
        variance = np.interp(node, self._nodes, squares) / rng.chisquare(len(self.y) - 1)
        phi = self._least + (1 - self._least) * expit(node)
        return variance**0.5, phi ** (1 / self._median)

    def _tabulate(self, nodes: Floats) -> None:
        """Compute, for each node and each distinct lag, all that does not depend on ``eta``."""
        self._nodes = nodes
        self._finer = np.linspace(nodes[0], nodes[-1], _FINER * len(nodes))
        phi = self._least + (1 - self._least) * expit(nodes)
        self._correlations = phi[:, None] ** self._powers
        with np.errstate(divide="ignore"):
            innovations = -np.expm1(2 * np.log(np.abs(phi))[:, None] * self._powers)
        self._of_levels = self._correlations / (1 + self._correlations)
        self._of_steps = self._correlations / innovations
        log_prior = np.log((1 + phi) * expit(nodes) * expit(-nodes) ** 2)
        self._log_weights = log_prior - np.log(innovations) @ self._counts / 2

    def _log_posterior(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return it at each node, and the sum of squares that it rests on."""
        residuals = self._root * (self.y - eta)
        squares, steps = residuals**2, (residuals[1:] - residuals[:-1]) ** 2
        total = self._of_steps @ self._by_lag(steps) + squares.sum()
        total -= self._of_levels @ self._by_lag(squares[1:] + squares[:-1])
        return self._log_weights - (len(self.y) - 1) / 2 * np.log(total), total

    def _by_lag(self, values: Floats) -> Floats:
        if len(self._powers) == 1:
            return values.sum(keepdims=True)
        return np.asarray(np.bincount(self._kinds, values), dtype=float)

    def _precision(self, eta: Floats, weak: float = 0.0) -> tuple[Floats, Floats]:
        """Return the diagonal and the links of the noise's expected precision."""
        logs, squares = self._log_posterior(eta)
        shares = normalise_logs(logs)[0]
        precisions = shares * (len(self.y) - 1) / squares
        links, levels = precisions @ self._of_steps, precisions @ self._of_levels
        if weak:
            is_strong = shares @ np.abs(self._correlations) > weak
            links, levels = links * is_strong, levels * is_strong
        diagonal, added = np.full(len(self.y), precisions.sum()), (links - levels)[self._kinds]
        diagonal[1:] += added
        diagonal[:-1] += added
        return self.weights * diagonal, -links[self._kinds] * self._root[1:] * self._root[:-1]
