"""Posterior predictive distributions of responses that are not negative, and their quantiles.

Each is a mixture with one component per draw. Their distribution functions are slow, so draws that
are alike are first merged, which moves a tail probability by less than the draws' own error.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import gammaincinv, ndtr

from bbeformula.arrays import Floats, Ints
from bbeformula.families import Family, Parameters

# The numbers of strata of the family's first parameter, and of the linear predictor within each.
_STRATA = {False: (1, 96), True: (7, 24)}
# A search ends once its bracket holds less than this share of the tail's probability.
_TOLERANCE = 0.004
_MAX_STEPS = 200
_SMALLEST, _LARGEST = 1e-300, 1e150


@dataclass(frozen=True, eq=False)
class Condensed:
    """A mixture for each row. ``eta`` has shape (rows, components), and ``weights`` (rows, 1)."""

    family: Family
    eta: Floats
    parameters: Parameters
    shares: Floats
    weights: Floats

    def cdf(self, values: Floats, rows: slice | Ints = slice(None)) -> Floats:
        """Return the probability of at most a value, in each of these rows."""
        given = self.eta[rows], self.parameters, self.weights[rows]
        return self.family.cdf(values[:, None], *given) @ self.shares

    def quantile(self, probability: float) -> Floats:
        """Return each row's least value whose `cdf` reaches the probability.

        The search steps out from a guess until it has a bracket, and halves that on a log scale.
        """
        is_discrete, count = self.family.is_discrete, len(self.eta)
        at, stride = self._guess(probability)
        low, high = np.full(count, -1.0 if is_discrete else 0.0), np.full(count, np.inf)
        at_low, at_high = np.zeros(count), np.ones(count)
        tolerance = _TOLERANCE * min(probability, 1 - probability)
        rows = np.arange(count)
        for _ in range(_MAX_STEPS):
            if not len(rows):
                break
            at = at.clip(_SMALLEST, _LARGEST)
            if is_discrete:
                at = np.rint(at).clip(low[rows] + 1, high[rows] - 1)
            found = self.cdf(at, rows)
            reached = found >= probability
            high[rows[reached]], at_high[rows[reached]] = at[reached], found[reached]
            low[rows[~reached]], at_low[rows[~reached]] = at[~reached], found[~reached]

            is_open = (at_high - at_low > tolerance) | np.isinf(high)
            is_open &= (high - low > (1 if is_discrete else _SMALLEST)) & (low < _LARGEST)
            rows = np.flatnonzero(is_open)
            below, above, factor = low[rows].clip(0), high[rows], np.exp(stride[rows])
            outward = np.where(np.isinf(above), below * factor, above / factor)
            middle = np.sqrt(below * above.clip(max=_LARGEST))
            at = np.where((below > 0) & np.isfinite(above), middle, outward)
            stride = np.minimum(3 * stride, 50)
        return high

    def _guess(self, probability: float) -> tuple[Floats, Floats]:
        """Return the quantile of a gamma with the same moments, and a first step in its log."""
        means = self.family.trials(self.weights) * self.family.link.inverse(self.eta)
        mean = np.maximum(means @ self.shares, _SMALLEST**0.25)
        within = self.family.variance(self.eta, self.parameters, self.weights)
        variance = (within + (means - mean[:, None]) ** 2) @ self.shares
        relative = np.clip(variance / mean**2, 1e-20, 10)
        return gammaincinv(1 / relative, probability) * relative * mean, 0.02 * np.sqrt(relative)


def condense(family: Family, eta: Floats, parameters: Parameters, weights: Floats) -> Condensed:
    """Replace each row's draws by the means of strata, which are finest in the tails."""
    first = next(iter(parameters.values()), np.zeros(eta.shape[1]))
    outer, inner = _STRATA[bool(np.ptp(first))]
    order = np.argsort(first, kind="stable")
    strata = [order[start:stop] for start, stop in pairwise(_cuts(len(order), outer, reach=2.8))]
    etas, sizes = [], []
    for members in strata:
        cuts, ranked = _cuts(len(members), inner, reach=3.5), eta.take(members, axis=1)
        ranked.sort(axis=1)
        sizes.append(np.diff(cuts))
        etas.append(np.add.reduceat(ranked, cuts[:-1], axis=1) / sizes[-1])
    means = {
        name: np.repeat([draws[members].mean() for members in strata], list(map(len, sizes)))
        for name, draws in parameters.items()
    }
    shares = np.concatenate(sizes) / len(order)
    return Condensed(family, np.hstack(etas), means, shares, weights[:, None])


def _cuts(count: int, strata: int, reach: float) -> Ints:
    """Cut ranks at normal scores that are evenly spaced from ``-reach`` to ``reach``."""
    inner = count * ndtr(np.linspace(-reach, reach, strata + 1)[1:-1])
    return np.unique(np.rint([0, *inner, count]).astype(np.int64))
