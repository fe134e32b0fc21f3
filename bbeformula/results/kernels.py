"""The compiled passes over the draws of each row.

``means`` has shape (rows, draws), and ``variances`` or ``sds`` that shape or a single row for all.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import inlined, vectorised

# The C library's exp and erfc take one number at a time, and would be most of an interval's cost.
# Polynomials can be vectorised, and these give the normal tail to a relative error of 1e-11.
_FAR = 37.0  # standard deviations, beyond which the density is about to underflow
_SQUARINGS = 10
_PIVOT = 5.0


def _tail_over_density(t: Floats) -> Floats:
    """Return ``Phi(-z) exp(z^2 / 2)``, which is smooth in ``t = (z - pivot) / (z + pivot)``."""
    return erfcx(_PIVOT * (1 + t) / (1 - t) / math.sqrt(2)) / 2


_EXP = tuple(1 / math.factorial(power) for power in range(16))
_TAIL: tuple[Any, ...] = tuple(
    Chebyshev.interpolate(_tail_over_density, 19, [-1, (_FAR - _PIVOT) / (_FAR + _PIVOT)])
    .convert(kind=Polynomial)
    .coef.tolist()
)


@vectorised
def mean_and_variance(means: Floats) -> Floats:
    """Return each row's mean and variance, shape (2, rows)."""
    rows, draws = means.shape
    table = np.empty((2, rows))
    for row in range(rows):
        mean = means[row]
        centre, squares = _mean(mean), 0.0
        for draw in range(draws):
            squares += (mean[draw] - centre) ** 2
        table[0, row], table[1, row] = centre, squares / draws
    return table


@vectorised
def lowest(means: Floats, side: float, limits: Floats, needed: int, room: int) -> Floats:
    """Gather each row's values of ``side * means`` below its limit, padded with infinity.

    A row with fewer of them than ``needed``, or more than there is ``room`` for, is all padding.
    """
    rows, draws = means.shape
    table, found = np.full((rows, room), np.inf), np.empty(draws)
    for row in range(rows):
        mean, limit, count = means[row], limits[row], np.uint64(0)
        for draw in range(draws):
            found[count] = value = side * mean[draw]
            count += np.uint64(value < limit)
        if needed <= count <= room:
            for i in range(count):
                table[row, i] = found[i]
    return table


@vectorised
def moments(means: Floats, variances: Floats) -> Floats:
    """Return each mixture's mean, variance between and within components, skewness and kurtosis."""
    rows, draws = means.shape
    table = np.empty((5, rows))
    for row in range(rows):
        mean, variance = means[row], variances[row % len(variances)]
        centre = _mean(mean)
        between = within = third = fourth = 0.0
        for draw in range(draws):
            deviation, own = mean[draw] - centre, variance[draw]
            square = deviation * deviation
            between += square
            within += own
            third += deviation * (square + 3 * own)
            fourth += square * (square + 6 * own) + 3 * own * own
        total = (between + within) / draws
        table[0, row], table[1, row], table[2, row] = centre, between / draws, within / draws
        table[3, row], table[4, row] = third / draws / total**1.5, fourth / draws / total**2 - 3
    return table


@vectorised
def bracket(z: float, side: float, centres: Floats, means: Floats, sds: Floats) -> Floats:
    """Return the least and the greatest of the components' quantiles, as in `lower_tails`."""
    table = np.empty((2, len(means)))
    for row in range(len(means)):
        mean, sd, low, high = means[row], sds[row % len(sds)], np.inf, -np.inf
        for draw in range(len(mean)):
            quantile = side * (mean[draw] - centres[row]) + z * sd[draw]
            if quantile < low:
                low = quantile
            if quantile > high:
                high = quantile
        table[0, row], table[1, row] = low, high
    return table


@vectorised
def lower_tails(
    at: Floats, rows: Ints, side: float, centres: Floats, means: Floats, sds: Floats
) -> Floats:
    """Return the distribution function and ``sqrt(2 pi)`` times the density of some rows.

    Their mixtures are first centred, and mirrored if ``side`` is -1.
    """
    draws = means.shape[1]
    table = np.empty((2, len(rows)))
    scores, bells = np.empty(draws), np.empty(draws)
    for i, row in enumerate(rows):
        mean, sd, centre, point = means[row], sds[row % len(sds)], centres[row], at[i]
        cdf = density = 0.0
        for draw in range(draws):
            precision = 1 / sd[draw]
            scores[draw] = z = (point - side * (mean[draw] - centre)) * precision
            bell = _polynomial(_EXP, min(z * z, _FAR * _FAR) / -(2.0 ** (_SQUARINGS + 1)))
            for _ in range(_SQUARINGS):
                bell *= bell
            bells[draw] = bell
            density += bell * precision
        for draw in range(draws):
            z = min(abs(scores[draw]), _FAR)
            tail = bells[draw] * _polynomial(_TAIL, (z - _PIVOT) / (z + _PIVOT))
            cdf += tail if scores[draw] < 0 else 1 - tail
        table[0, i], table[1, i] = cdf / draws, density / draws
    return table


@inlined
def _mean(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Take four coefficients at a time, so that fewer steps wait for the one before."""
    square, total = x * x, 0.0
    for i in range(len(c) - 4, -1, -4):
        total = total * (square * square) + (
            c[i] + c[i + 1] * x + (c[i + 2] + c[i + 3] * x) * square
        )
    return total
