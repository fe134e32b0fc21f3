"""Equally weighted mixtures of normal distributions, one component per posterior draw.

``means`` has shape (rows, draws), and ``variances`` that shape or a single row for all.
"""

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from bbeformula.arrays import Floats

# The expansion stands alone where the means explain little of the variance and its corrections
# are small. Its error is then below 0.002 standard deviations, far less than the draws' own.
_MAX_SHARE_OF_MEANS = 0.2
_MAX_CORRECTION = 0.01
# After a Newton step of this many component standard deviations, about its square is left.
_LAST_STEP = 0.02
_MAX_STEPS = 60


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
    from bbeformula.results.kernels import moments

    centre, between, within, skewness, kurtosis = moments(means, variances)
    total = between + within

    z = ndtri(alpha / 2)
    skew_term = skewness * (z**2 - 1) / 6
    tail_term = kurtosis * (z**3 - 3 * z) / 24 - skewness**2 * (2 * z**3 - 5 * z) / 36
    # Not the terms themselves, which vanish at some z however far from normal the shape is.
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
            starts[rough] = _solve(z, side, centre[rough], means, sds, starts[rough])
    return centre + sides * lower


def _solve(
    z: float, side: float, centres: Floats, means: Floats, sds: Floats, start: Floats
) -> Floats:
    """Find where each mixture's probit is ``z``, by Newton's method inside a shrinking bracket."""
    from bbeformula.results.kernels import bracket, lower_tails

    low, high = bracket(z, side, centres, means, sds)
    tolerance = np.broadcast_to(_LAST_STEP * sds.mean(axis=1), len(means))
    roots = np.clip(start, low, high)
    active = np.arange(len(roots))
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        at = roots[active]
        probability, density = lower_tails(at, active, side, centres, means, sds)
        probit = ndtri(np.minimum(probability, 1))
        with np.errstate(all="ignore"):  # between far-apart components; the bracket takes over
            step = (z - probit) * np.exp(-0.5 * probit**2) / density
        low, high = np.where(probit < z, at, low), np.where(probit < z, high, at)
        done = abs(step) <= tolerance
        inside = (low < at + step) & (at + step < high)
        roots[active] = np.where(done | inside, at + step, (low + high) / 2)
        active, low, high, tolerance = (array[~done] for array in (active, low, high, tolerance))
    return roots
