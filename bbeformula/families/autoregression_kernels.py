"""The compiled loops of the AR(1) likelihood."""

import math
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled


class Series(NamedTuple):
    """The responses, the roots of their weights, and which distinct lag follows each."""

    y: Floats
    root: Floats
    kinds: Ints


class Rule(NamedTuple):
    """All that does not depend on the residuals, for each distinct lag and each node.

    Two neighbours add ``of_steps`` times their squared difference to the sum of squares, and take
    ``of_levels`` times their own squares from it.
    """

    of_steps: Floats
    of_levels: Floats
    log_weights: Floats


class Integral(NamedTuple):
    """The log likelihood, with each node's share of it and sum of squares."""

    log_total: float
    shares: Floats
    squares: Floats


@compiled
def innovations_of(
    series: Series, columns: Floats, correlations: Floats, scales: Floats, first: float
) -> Floats:
    (_, root, kinds), white = series, np.empty(columns.shape)
    own, before = np.empty(len(kinds)), np.empty(len(kinds))
    for i in range(len(kinds)):
        own[i] = scales[kinds[i]] * root[i + 1]
        before[i] = scales[kinds[i]] * root[i] * correlations[kinds[i]]
    for j in range(len(columns)):
        white[j, 0] = first * root[0] * columns[j, 0]
        for i in range(len(kinds)):
            white[j, np.uint64(i + 1)] = (
                own[i] * columns[j, np.uint64(i + 1)] - before[i] * columns[j, i]
            )
    return white


@compiled
def integrate(series: Series, rule: Rule, eta: Floats) -> Integral:
    (y, root, kinds), (of_steps, of_levels, log_weights) = series, rule
    steps, levels = np.zeros(len(of_steps)), np.zeros(len(of_steps))
    before = root[0] * (y[0] - eta[0])
    plain = before**2
    for row in range(1, len(y)):
        residual = root[row] * (y[row] - eta[row])
        steps[kinds[row - 1]] += (residual - before) ** 2
        levels[kinds[row - 1]] += residual**2 + before**2
        plain, before = plain + residual**2, residual
    squares, shares = np.full(len(log_weights), plain), np.empty(len(log_weights))
    for kind in range(len(steps)):
        for node in range(len(squares)):
            squares[node] += (
                of_steps[kind, node] * steps[kind] - of_levels[kind, node] * levels[kind]
            )
    top, total = -np.inf, 0.0
    for node in range(len(squares)):
        shares[node] = log_weights[node] - (len(y) - 1) / 2 * math.log(squares[node])
        top = max(top, shares[node])
    for node in range(len(squares)):
        shares[node] = math.exp(shares[node] - top)
        total += shares[node]
    for node in range(len(squares)):
        shares[node] /= total
    return Integral(top + math.log(total), shares, squares)


@compiled
def expected_precision(
    series: Series, rule: Rule, eta: Floats, weak: float
) -> tuple[Floats, Floats]:
    """Return the diagonal and the links of the noise's expected precision, less ``weak`` links."""
    (y, root, kinds), (_, shares, squares) = series, integrate(series, rule, eta)
    steps, levels, plain = np.zeros(len(rule.of_steps)), np.zeros(len(rule.of_steps)), 0.0
    for node in range(len(shares)):
        shares[node] *= (len(y) - 1) / squares[node]
        plain += shares[node]
    for kind in range(len(steps)):
        for node in range(len(shares)):
            steps[kind] += shares[node] * rule.of_steps[kind, node]
            levels[kind] += shares[node] * rule.of_levels[kind, node]
        if abs(steps[kind]) < weak * plain and abs(levels[kind]) < weak * plain:
            steps[kind] = levels[kind] = 0.0
    diagonal, links = np.full(len(y), plain), np.empty(len(kinds))
    for row in range(len(links)):
        diagonal[row] += steps[kinds[row]] - levels[kinds[row]]
        diagonal[row + 1] += steps[kinds[row]] - levels[kinds[row]]
        links[row] = -steps[kinds[row]] * root[row] * root[row + 1]
    for row in range(len(y)):
        diagonal[row] *= root[row] ** 2
    return diagonal, links
