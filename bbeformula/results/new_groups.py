"""The density of a response whose group is new, with that group's intercept integrated out."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from bbeformula.arrays import Floats
from bbeformula.families import Family, Parameters

_NODES, _WEIGHTS = hermegauss(15)
_MAX_STEPS = 100
_LONGEST_STEP = 1.5
_WIDEST_DIFFERENCE = 0.25
_CLOSE = 0.05  # in standard deviations of the integrand


def integrated_log_density(
    family: Family,
    value: Floats,
    eta: Floats,
    variance: Floats,
    parameters: Parameters,
    weights: Floats,
) -> Floats:
    """Return the log of the mean of the density when ``eta`` has normal noise of this variance.

    A large count pins the intercept down far more closely than its prior does, so simulated
    intercepts would miss it. Gauss-Hermite quadrature is centred on the integrand instead, whose
    mode Newton's method finds from differences over about one standard deviation.
    ``value`` and ``weights`` have shape (rows, 1).
    """

    def log_integrand(at: Floats) -> Floats:
        return family.log_density(value, at, parameters, weights) - (at - eta) ** 2 / variance / 2

    mode, sd = eta.copy(), np.sqrt(variance)
    for _ in range(_MAX_STEPS):
        width = np.minimum(sd, _WIDEST_DIFFERENCE)
        below, middle, above = (log_integrand(mode + side * width) for side in (-1, 0, 1))
        curvature = np.maximum((2 * middle - below - above) / width**2, 1 / variance)
        step, sd = (above - below) / (2 * width * curvature), curvature**-0.5
        mode += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if ((np.abs(step) < _CLOSE * sd) & (width < 2 * sd)).all():
            break
    terms = [
        np.log(weight) + node**2 / 2 + log_integrand(mode + node * sd)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    ]
    return logsumexp(terms, axis=0) + np.log(sd / np.sqrt(2 * np.pi * variance))
