"""The density of a response whose group is new, with that group's intercept integrated out."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from bbeformula.arrays import Floats
from bbeformula.families import Family

_NODES, _WEIGHTS = hermegauss(15)
_MAX_STEPS = 100
_LONGEST_STEP = 1.5
_CLOSE = 0.05  # in standard deviations of the integrand


def integrated_log_density(
    family: Family, y: Floats, eta: Floats, variance: Floats, dispersion: Floats, weights: Floats
) -> Floats:
    """Return the log of the mean of the density when ``eta`` has normal noise of this variance.

    A large count pins the intercept down far more closely than its prior does, so simulated
    intercepts would miss it. Gauss-Hermite quadrature is centred on the integrand instead.
    ``y`` and ``weights`` have shape (rows, 1).
    """
    likelihood = family.likelihood(y[:, 0], (weights / family.copies(weights))[:, 0])
    assert likelihood is not None
    # A likelihood has its rows last, and broadcasts over a dispersion for each draw.
    centre, precision, by_draw = eta.T, 1 / variance.T, dispersion[:, None]
    start = likelihood.start()
    curvature = likelihood.curvature(start, by_draw)  # type: ignore[arg-type]
    mode = (curvature * start + precision * centre) / (curvature + precision)
    for _ in range(_MAX_STEPS):
        slope = likelihood.slope(mode, by_draw) - precision * (mode - centre)  # type: ignore[arg-type]
        curvature = likelihood.curvature(mode, by_draw) + precision  # type: ignore[arg-type]
        mode += np.clip(slope / curvature, -_LONGEST_STEP, _LONGEST_STEP)
        if (slope**2 < _CLOSE**2 * curvature).all():
            break

    value, sd = family.observed(y, weights), curvature.T**-0.5
    terms = []
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        at = mode.T + node * sd
        ratio = np.log(weight) + (node**2 - (at - eta) ** 2 / variance) / 2
        terms.append(ratio + family.log_density(value, at, dispersion, weights))
    return logsumexp(terms, axis=0) + np.log(sd / np.sqrt(2 * np.pi * variance))
