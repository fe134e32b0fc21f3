"""Posterior predictive distributions, which are mixtures with one component per draw.

For normal components, ``means`` has shape (rows, draws), and ``variances`` that shape or a single
row for all. The distribution functions of other families are slow, so draws that are alike are
first merged, which moves a tail probability by less than the draws' own error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import gammaincinv, logsumexp, ndtr, ndtri

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.families import Family, Parameters

# Cornish-Fisher suffices where the means explain little of the variance and its corrections
# are small. Its error is then below 0.002 standard deviations, far less than the draws' own.
_MAX_SHARE_OF_MEANS = 0.2
_MAX_CORRECTION = 0.01
# After a Newton step of this many component standard deviations, about its square is left.
_LAST_STEP = 0.02
_MAX_STEPS = 200

# The numbers of strata of the family's first parameter, and of the linear predictor within each.
_STRATA = {False: (1, 96), True: (7, 24)}
_FEWER_STRATA = 3, 14  # where each costs a sum of many terms
# A search ends once its bracket holds less than this share of the tail's probability.
_TOLERANCE = 0.004
_SMALLEST, _LARGEST = 1e-300, 1e150


def normal_log_density(y: Floats, means: Floats, variances: Floats) -> Floats:
    """Return each component's log density at its row's ``y``, shape (rows, draws)."""
    return -0.5 * ((y[:, None] - means) ** 2 / variances + np.log(2 * np.pi * variances))


def log_density(y: Floats, means: Floats, variances: Floats) -> Floats:
    """Return each row's log density at ``y``."""
    return logsumexp(normal_log_density(y, means, variances), axis=1) - np.log(means.shape[1])


def cdf(y: Floats, means: Floats, variances: Floats) -> Floats:
    """Return each row's distribution function at ``y``."""
    return ndtr((y[:, None] - means) / np.sqrt(variances)).mean(axis=1)


def interval(means: Floats, variances: Floats, alpha: float) -> Floats:
    """Return the ``alpha / 2`` and ``1 - alpha / 2`` quantiles, shape (2, rows).

    Most rows are so nearly normal that the Cornish-Fisher expansion in the mixture's exact
    cumulants settles them. For the others it is the start of Newton's method.
    """
    centre, between, within, skewness, kurtosis = compiled.moments(means, variances)
    total = between + within

    z = ndtri(alpha / 2)
    skew_term = skewness * (z**2 - 1) / 6
    tail_term = kurtosis * (z**3 - 3 * z) / 24 - skewness**2 * (2 * z**3 - 5 * z) / 36
    # Bound the two terms, since each vanishes at some z however far from normal the shape is.
    reach = max(abs(z), 2)
    correction = abs(skewness) * reach**2 / 6 + abs(kurtosis) * reach**3 / 48
    rough = (between > _MAX_SHARE_OF_MEANS * total) | (correction > _MAX_CORRECTION)

    # The upper limit is the lower one of the mirrored mixture.
    sides = np.array([[1.0], [-1.0]])
    lower = (z + sides * skew_term + tail_term) * np.sqrt(total)
    if rough.any():
        if not rough.all():
            means, variances = means[rough], variances[rough] if len(variances) > 1 else variances
        sds = np.sqrt(variances)
        for side, starts in zip(sides.flat, lower, strict=True):
            starts[rough] = _normal_quantiles(z, side, centre[rough], means, sds, starts[rough])
    return centre + sides * lower


def _normal_quantiles(
    z: float, side: float, centres: Floats, means: Floats, sds: Floats, start: Floats
) -> Floats:
    """Find where each mixture's probit is ``z``, by Newton's method on that probit."""
    ends = compiled.bracket(z, side, centres, means, sds)
    tolerance = np.broadcast_to(_LAST_STEP * sds.mean(axis=1), len(means))
    search = _Search(float(ndtr(z)), np.clip(start, *ends), ends)
    for rows, at in search:
        probability, density = compiled.lower_tails(at, rows, side, centres, means, sds)
        low, high = search.narrow(probability)
        probit = ndtri(np.minimum(probability, 1))
        with np.errstate(all="ignore"):  # between far-apart components; the bracket takes over
            step = (z - probit) * np.exp(-0.5 * probit**2) / density
        done, inside = abs(step) <= tolerance[rows], (low < at + step) & (at + step < high)
        search.move(np.where(done | inside, at + step, (low + high) / 2), done)
    return search.points


class _Search:
    """The search for one quantile of each row's distribution, inside a shrinking bracket.

    Iterating yields the rows that are still open, with their points. The caller gives the
    distribution function there to `narrow`, and then the next points to `move`.

    Attributes
    ----------
    ends, cdfs : (2, rows)
        Each bracket, and the distribution function at its ends.
    """

    def __init__(self, probability: float, points: Floats, ends: Floats) -> None:
        self.probability, self.points, self.ends = probability, points, ends
        self.cdfs = np.repeat([[0.0], [1.0]], len(points), axis=1)
        self._open = np.arange(len(points))

    def __iter__(self) -> Iterator[tuple[Ints, Floats]]:
        for _ in range(_MAX_STEPS):
            if not len(self._open):
                return
            yield self._open, self.points[self._open]

    def narrow(self, cdf: Floats) -> Floats:
        """Move one end of each open bracket to its point, and return those brackets."""
        end = (cdf >= self.probability).astype(np.int64), self._open
        self.ends[end], self.cdfs[end] = self.points[self._open], cdf
        return self.ends[:, self._open]

    def move(self, points: Floats, done: Mask) -> None:
        self.points[self._open] = points
        self._open = self._open[~done]

    def close(self, rows: Ints, at: float) -> None:
        """Settle some rows without a search."""
        self.ends[:, rows], self._open = at, np.setdiff1d(self._open, rows)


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
        is_discrete, largest = self.family.is_discrete, self.family.largest

        def allowed(at: Floats, low: Floats, high: Floats) -> Floats:
            at = at.clip(_SMALLEST, min(largest, _LARGEST))
            return np.rint(at).clip(low + 1, high - 1) if is_discrete else at

        guess, stride = self._guess(probability)
        ends = np.repeat([[-1.0 if is_discrete else 0.0], [largest]], len(guess), axis=1)
        search = _Search(probability, allowed(guess, *ends), ends)
        if not is_discrete:  # zero may have enough probability of its own
            search.close(np.flatnonzero(self.cdf(0 * guess) >= probability), 0.0)
        tolerance = _TOLERANCE * min(probability, 1 - probability)
        for rows, at in search:
            low, high = search.narrow(self.cdf(at, rows))
            is_open = (search.cdfs[1, rows] - search.cdfs[0, rows] > tolerance) | np.isinf(high)
            least = 1 if is_discrete else _SMALLEST + 1e-15 * low
            is_open &= (high - low > least) & (low < _LARGEST)
            below, factor = low.clip(0), np.exp(stride[rows])
            outward = np.where(np.isinf(high), below * factor, high / factor)
            middle = np.sqrt(below * high.clip(max=_LARGEST))
            points = np.where((below > 0) & np.isfinite(high), middle, outward)
            search.move(allowed(points, low, high), ~is_open)
            stride = np.minimum(3 * stride, 50)
        return search.ends[1]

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
    outer, inner = _FEWER_STRATA if family.has_slow_cdf else _STRATA[bool(np.ptp(first))]
    order = np.argsort(first, kind="stable")
    strata = [order[start:stop] for start, stop in pairwise(_cuts(len(order), outer, reach=2.8))]
    etas, sizes = [], []
    for members in strata:
        cuts, ranked = _cuts(len(members), inner, reach=3.5), eta.take(members, axis=1)
        ranked.sort(axis=1)
        sizes.append(np.diff(cuts))
        etas.append(np.add.reduceat(ranked, cuts[:-1], axis=1) / sizes[-1])
    typical = {
        x.name: np.repeat([x.typical(parameters[x.name][i]) for i in strata], list(map(len, sizes)))
        for x in family.parameters
    }
    shares, merged = np.concatenate(sizes) / len(order), np.hstack(etas)
    if family.has_slow_cdf:  # so few strata would lose a share of the variance that matters
        mean = eta.mean(axis=1, keepdims=True)
        left = np.maximum((merged - mean) ** 2 @ shares, _SMALLEST)
        merged = (
            mean + (merged - mean) * np.sqrt(np.minimum(eta.var(axis=1), 2 * left) / left)[:, None]
        )
    return Condensed(family, merged, typical, shares, weights[:, None])


def _cuts(count: int, strata: int, reach: float) -> Ints:
    """Cut ranks at normal scores that are evenly spaced from ``-reach`` to ``reach``."""
    inner = count * ndtr(np.linspace(-reach, reach, strata + 1)[1:-1])
    return np.unique(np.rint([0, *inner, count]).astype(np.int64))
