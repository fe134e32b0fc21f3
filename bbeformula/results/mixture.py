"""Equally weighted mixtures of normal distributions, one component per posterior draw.

``means`` and ``variances`` have shape (rows, draws), or broadcast to it.
"""

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

# The expansion stands alone where the means explain little of the variance and its corrections
# are small. Its error is then below 0.002 standard deviations, far less than the draws' own.
_MAX_SHARE_OF_MEANS = 0.2
_MAX_CORRECTION = 0.01
# After a Newton step of this many component standard deviations, about its square is left.
_LAST_STEP = 0.02
_MAX_STEPS = 60


def normal_log_density(y: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each component's log density at its row's ``y``, shape (rows, draws)."""
    return -0.5 * ((y[:, None] - means) ** 2 / variances + np.log(2 * np.pi * variances))


def log_density(y: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each row's log density at ``y``."""
    return logsumexp(normal_log_density(y, means, variances), axis=1) - np.log(means.shape[1])


def cdf(y: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each row's distribution function at ``y``."""
    return ndtr((y[:, None] - means) / np.sqrt(variances)).mean(axis=1)


def interval(means: np.ndarray, variances: np.ndarray, alpha: float) -> np.ndarray:
    """Return the ``alpha / 2`` and ``1 - alpha / 2`` quantiles, shape (2, rows).

    Most rows are so nearly normal that the Cornish-Fisher expansion in the mixture's exact
    cumulants settles them. For the others it is the start of Newton's method.
    """
    centre = means.mean(axis=1)
    deviations = means - centre[:, None]
    variances = np.broadcast_to(variances, means.shape)
    between, within = _mean_product(deviations, deviations), variances.mean(axis=1)
    total = between + within
    squares = deviations**2
    third = _mean_product(squares, deviations) + 3 * _mean_product(deviations, variances)
    fourth = (
        _mean_product(squares, squares)
        + 6 * _mean_product(squares, variances)
        + 3 * _mean_product(variances, variances)
    )
    skewness, kurtosis = third / total**1.5, fourth / total**2 - 3

    z = ndtri(alpha / 2)
    skew_term = skewness * (z**2 - 1) / 6
    tail_term = kurtosis * (z**3 - 3 * z) / 24 - skewness**2 * (2 * z**3 - 5 * z) / 36
    # Not the terms themselves, which vanish at some z however far from normal the shape is.
    reach = max(abs(z), 2)
    correction = abs(skewness) * reach**2 / 6 + abs(kurtosis) * reach**3 / 48
    rough = (between > _MAX_SHARE_OF_MEANS * total) | (correction > _MAX_CORRECTION)
    deviations, sds = deviations[rough], np.sqrt(variances[rough])

    limits = []
    for side in (1, -1):  # the upper limit is the lower one of the mirrored mixture
        lower = (z + side * skew_term + tail_term) * np.sqrt(total)
        lower[rough] = _solve(z, side * deviations, sds, start=lower[rough])
        limits.append(centre + side * lower)
    return np.array(limits)


def _mean_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right) / left.shape[1]


def _solve(z: float, means: np.ndarray, sds: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Find where each mixture's probit is ``z``, by Newton's method inside a shrinking bracket."""
    component_quantiles = means + z * sds
    low, high = component_quantiles.min(axis=1), component_quantiles.max(axis=1)
    tolerance = _LAST_STEP * sds.mean(axis=1)
    roots = np.clip(start, low, high)
    active = np.arange(len(roots))
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        at = roots[active]
        standardised = (at[:, None] - means) / sds
        probit = ndtri(ndtr(standardised).mean(axis=1))
        density = (np.exp(-0.5 * standardised**2) / sds).mean(axis=1)
        with np.errstate(all="ignore"):  # between far-apart components; the bracket takes over
            step = (z - probit) * np.exp(-0.5 * probit**2) / density
        low, high = np.where(probit < z, at, low), np.where(probit < z, high, at)
        done = abs(step) <= tolerance
        inside = (low < at + step) & (at + step < high)
        roots[active] = np.where(done | inside, at + step, (low + high) / 2)
        active, means, sds, low, high, tolerance = (
            array[~done] for array in (active, means, sds, low, high, tolerance)
        )
    return roots
