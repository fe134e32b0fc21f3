"""Symmetric band matrices, stored as ``band[j, d] = matrix[j + d, j]``.

A Cholesky factor L is stored likewise, but with the reciprocals of its diagonal.
"""

import math

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.compiler import compiled
from bbeformula.linalg.chebyshev import chebyshev_nodes, interpolate
from bbeformula.linalg.lapack import band_cholesky

#: A pivot this far below its diagonal entry is rounding error: the matrix is singular.
SMALLEST_PIVOT = 1e-13
_WIDTH_FOR_LAPACK = 33  # from which it works in blocks
_NUDGE = 1.02


@compiled
def factor_sum(
    base: Floats, first: Floats, a: float, second: Floats, b: float, smallest_pivot: float
) -> tuple[Floats, float]:
    """Return the factor and log determinant of ``base + a first + b second``; NaN if singular."""
    size, width = first.shape
    band = np.empty((size, width))
    for j in range(size):
        for d in range(width):
            band[j, d] = base[j, d] + a * first[j, d] + b * second[j, d]
    if not (band_cholesky(band) if width >= _WIDTH_FOR_LAPACK else _factor_narrow(band)):
        return band, np.nan

    log_det, product = 0.0, 1.0
    for j in range(size):
        pivot = band[j, 0] ** 2
        if not pivot > smallest_pivot * (base[j, 0] + a * first[j, 0] + b * second[j, 0]):
            return band, np.nan
        band[j, 0] = 1 / band[j, 0]
        product *= pivot
        if not 1e-150 < product < 1e150:
            log_det, product = log_det + math.log(product), 1.0
    return band, log_det + math.log(product)


@compiled
def _factor_narrow(band: Floats) -> bool:
    size, width = band.shape
    for j in range(size):
        if not band[j, 0] > 0:
            return False
        reach, inverse = min(width, size - j), 1 / math.sqrt(band[j, 0])
        for d in range(reach):
            band[j, d] *= inverse
        for d in range(1, reach):
            entry, below = band[j, d], np.uint64(j + d)
            for e in range(reach - d):
                band[below, e] -= entry * band[j, np.uint64(d + e)]
    return True


@compiled
def log_dets(first: Floats, second: Floats, log_b: Floats) -> Floats:
    """Return the log determinant of ``first + b second`` for each ``b``."""
    values = np.empty(len(log_b))
    for i in range(len(log_b)):
        values[i] = factor_sum(first, first, 0.0, second, math.exp(log_b[i]), SMALLEST_PIVOT)[1]
    return values


@compiled
def log_dets_near(first: Floats, second: Floats, log_b: Floats, tolerance: float) -> Floats:
    """Interpolate `log_dets` where that saves work and no node is singular."""
    lower, upper = np.inf, -np.inf
    for value in log_b:
        lower, upper = min(lower, value), max(upper, value)
    if upper - lower < 1e-12:
        return np.full(len(log_b), log_dets(first, second, log_b[:1])[0])
    nodes = chebyshev_nodes(lower, upper, len(first), tolerance)
    if len(nodes) < len(log_b):
        between = interpolate(nodes, log_dets(first, second, nodes), log_b)
        if math.isfinite(between[0]):
            return between
    return log_dets(first, second, log_b)


@compiled
def traces(own: Floats, first: Floats, a: Floats, second: Floats, b: Floats) -> Floats:
    """Return the trace of ``own`` over ``own + a first + b second``, for each a and b.

    It is the slope of the log determinant as the other two shrink.
    """
    values = np.empty(len(a))
    for i in range(len(a)):
        more = factor_sum(own, first, a[i] * _NUDGE, second, b[i] * _NUDGE, 0.0)[1]
        less = factor_sum(own, first, a[i] / _NUDGE, second, b[i] / _NUDGE, 0.0)[1]
        values[i] = len(own) - (more - less) / (2 * math.log(_NUDGE))
    return values


@compiled
def times_tridiagonal(diagonal: Floats, beside: Floats, vector: Floats) -> Floats:
    """Multiply by a symmetric matrix, which is diagonal if ``beside`` is empty."""
    product = np.empty(len(vector))
    for j in range(len(vector)):
        product[j] = diagonal[j] * vector[j]
    for j in range(len(beside)):
        product[j] += beside[j] * vector[np.uint64(j + 1)]
    for j in range(len(beside)):
        product[np.uint64(j + 1)] += beside[j] * vector[j]
    return product


@compiled
def solve_forward(factor: Floats, rows: Floats) -> None:
    """Apply the inverse of L to each row, in place."""
    size, width = factor.shape
    for j in range(size):
        below = min(width, size - j) - 1
        for row in range(len(rows)):
            value = rows[row, j] * factor[j, 0]
            rows[row, j] = value
            for d in range(below):
                rows[row, np.uint64(j + 1 + d)] -= value * factor[j, np.uint64(1 + d)]


@compiled
def solve_backward(factor: Floats, vector: Floats) -> None:
    """Apply the inverse of L' to a vector, in place."""
    size, width = factor.shape
    for j in range(size - 1, -1, -1):
        known = 0.0
        for d in range(min(width, size - j) - 1):
            known += factor[j, np.uint64(1 + d)] * vector[np.uint64(j + 1 + d)]
        vector[j] = (vector[j] - known) * factor[j, 0]


@compiled
def congruence(transform: Floats, band: Floats, width: int) -> Floats:
    """Return T A T' as a band, given that it is this narrow."""
    size, total = len(band), np.zeros((len(transform), width))
    for j in range(len(transform)):
        for i in range(size):
            if transform[j, i] != 0:  # as few are
                for other in range(max(0, i + 1 - band.shape[1]), min(size, i + band.shape[1])):
                    value = transform[j, i] * band[min(i, other), abs(i - other)]
                    for d in range(min(width, len(transform) - j)):
                        total[j, d] += value * transform[np.uint64(j + d), np.uint64(other)]
    return total


@compiled
def quadratic_form(band: Floats, vector: Floats) -> float:
    """Return v'Av."""
    size, width = band.shape
    total = 0.0
    for j in range(size):
        beside = 0.0
        for d in range(min(width, size - j) - 1):
            beside += band[j, np.uint64(1 + d)] * vector[np.uint64(j + 1 + d)]
        total += vector[j] * (band[j, 0] * vector[j] + 2 * beside)
    return total
