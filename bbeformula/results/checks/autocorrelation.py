"""The correlation of neighbouring values within short windows, beyond a polynomial in each.

Durbin and Watson's ratio has exact moments in each window, whatever the noise's variance there.
So their sum is near normal, and a jump or a spike sways one window only.
"""

from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.results.checks.polynomials import remainder

_WINDOW = 16
_CORRELATIONS = np.linspace(0, 0.95, 20)


class Autocorrelation(NamedTuple):
    """By how many standard errors it exceeds that of independent noise, and its AR(1) estimate."""

    z: float
    rho: float


def windows(series: Ints) -> Ints:
    """Cut sorted series into windows of one length; return positions, shape (windows, length)."""
    lengths = np.bincount(series)
    typical = int(np.median(lengths[series]))
    size = typical // max(1, round(typical / _WINDOW))
    within = np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]
    return np.flatnonzero(within < lengths[series] // size * size).reshape(-1, size)


def autocorrelation(values: Floats, polynomials: Floats) -> Autocorrelation:
    """Measure it in what each window's orthonormal polynomials leave of its values."""
    _, size, fitted = polynomials.shape
    left, freedom = remainder(polynomials, values), size - fitted
    squares = np.maximum((left**2).sum(axis=1), np.finfo(float).tiny)
    ratios = (left[:, 1:] * left[:, :-1]).sum(axis=1) / squares

    lags = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    projections = np.eye(size) - polynomials @ polynomials.transpose(0, 2, 1)
    forms = projections @ ((lags == 1) / 2) @ projections
    means = np.einsum("wii->w", forms) / freedom
    variances = 2 * (np.einsum("wij,wij->w", forms, forms) / freedom - means**2) / (freedom + 2)

    covariances = _CORRELATIONS[:, None, None] ** lags
    lagged, total = (np.tensordot(covariances, x.mean(axis=0)) for x in (forms, projections))
    pooled = np.average(ratios, weights=np.minimum(squares, 4 * np.median(squares)))
    error = np.sqrt(variances.sum()) / len(values)
    rho = np.interp(pooled, lagged / total, _CORRELATIONS)
    return Autocorrelation(float((ratios - means).mean() / error), float(rho))
