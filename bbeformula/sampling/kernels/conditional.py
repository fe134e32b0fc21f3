"""A term's marginal likelihood while the rest of its block keeps its structures and precisions."""

import math
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.compiler import ZERO, compiled
from bbeformula.linalg.bands import SMALLEST_PIVOT, factor_sum, solve_forward
from bbeformula.linalg.lapack import add_gram, solve_lower, tridiagonalise
from bbeformula.sampling.kernels.block import (
    Corner,
    Lead,
    Member,
    factor_band,
    factor_block,
    factor_corner,
    place,
    solve_block,
)
from bbeformula.sampling.kernels.noise import Noise, log_likelihood
from bbeformula.sampling.kernels.products import cross
from bbeformula.sampling.kernels.store import Store


class Members(NamedTuple):
    """A block's members as arrays: bases and penalties, (m, 2); a and b; all the targets."""

    numbers: Ints
    multipliers: Floats
    targets: Floats
    leads: int


@compiled
def _factor(store: Store, given: Members, noise: Noise) -> tuple[list[Lead], Corner]:
    members, start = [], 0
    for i in range(len(given.numbers)):
        basis, penalty = given.numbers[i, 0], given.numbers[i, 1]
        target = given.targets[start : start + len(store.sums[basis].gram)]
        a, b = given.multipliers[i, 0], given.multipliers[i, 1]
        members.append(Member(basis, penalty, a, b, target))
        start += len(target)
    bands = [factor_band(store, members[i]) for i in range(given.leads)]
    return factor_block(store, members, bands, noise.squares)


@compiled
def block_mean(store: Store, given: Members, noise: Noise, mean: Floats) -> float:
    """Turn zeros into the posterior mean of the coefficients; return the log likelihood."""
    leads, corner = _factor(store, given, noise)
    solve_block(leads, corner, mean)
    return log_likelihood(noise, corner.log_det, corner.squares)


@compiled
def eliminate(
    store: Store,
    others: Members,
    overlap: Mask,
    noise: Noise,
    basis: int,
    target: Floats,
    columns: Floats,
) -> float:
    """Integrate the other members out, and return the sum of squares that they leave.

    That takes V'V off the term's precision. ``columns`` gets V's rows, and then the new target.
    V has no rows for the leads that the term does not overlap.
    """
    leads, corner = _factor(store, others, noise)
    last, size, row = len(corner.factor) - 1, len(target), 0
    dense = np.empty((size, last))
    for i in range(others.leads, len(others.numbers)):
        products = cross(store, basis, others.numbers[i, 0])
        place(products, dense, ZERO, row)
        row += products.shape[1]
    left, row = target.copy(), 0
    for i in range(others.leads):
        if not overlap[i]:
            continue
        band, border = leads[i]
        own = np.empty((size, len(band.factor)))
        place(cross(store, basis, others.numbers[i, 0]), own, ZERO, ZERO)
        solve_forward(band.factor, own)
        for j in range(size):
            for column in range(last):
                dense[j, column] -= _inner(own[j], border[column])
            left[j] -= _inner(own[j], border[last])
        place(own.T, columns, row, ZERO)
        row += len(band.factor)
    solve_lower(corner.factor, dense)
    place(dense.T, columns, row, ZERO)
    for j in range(size):
        columns[-1, j] = left[j] - _inner(dense[j], corner.factor[last])
    return corner.squares


@compiled
def profile(
    penalty: Floats, gram: Floats, columns: Floats, noise: Noise, s: Floats, b: Floats
) -> Floats:
    """Return the log likelihood for each ``s = (1 + b) / a`` and each ``b`` in that row of b.

    The precision is ``(1 + b)(P / s + G) - V'V``, so one band serves a row; and once the rest is
    tridiagonal, each ``b`` takes only one step for each row of V.
    """
    values, last = np.empty(b.shape), len(columns) - 1
    for i in range(len(s)):
        factor, of_band = factor_sum(gram, penalty, 1 / s[i], gram, 0.0, SMALLEST_PIVOT)
        solved, inner = columns.copy(), np.zeros((last + 1, last + 1))
        solve_forward(factor, solved)
        add_gram(solved, 1.0, inner)
        diagonal, beside = tridiagonalise(inner)
        for k in range(b.shape[1]):
            share, eliminated, product = 1 / (1 + b[i, k]), 0.0, 1.0
            log_det = of_band + len(gram) * math.log1p(b[i, k])
            for j in range(last):
                pivot = max(1 - share * diagonal[j] - eliminated, 0.0)
                eliminated, product = (share * beside[j]) ** 2 / pivot, product * pivot
                if product < 1e-150:
                    log_det, product = log_det + math.log(product), 1.0
            squares = noise.squares - share * diagonal[last] - eliminated
            values[i, k] = log_likelihood(noise, log_det + math.log(product), squares)
    return values


@compiled
def profile_reweighted(
    penalty: Floats,
    gram: Floats,
    information: Floats,
    columns: Floats,
    noise: Noise,
    a: Floats,
    b: Floats,
) -> Floats:
    """Return the log likelihood for each a and b, if the precision is ``H + a P + b G - V'V``."""
    values = np.empty(a.shape)
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            factor, of_band = factor_sum(
                information, penalty, a[i, k], gram, b[i, k], SMALLEST_PIVOT
            )
            solved, matrix = columns.copy(), np.eye(len(columns))
            solve_forward(factor, solved)
            matrix[-1, -1] = noise.squares
            add_gram(solved, -1.0, matrix)
            corner = factor_corner(matrix, of_band)
            values[i, k] = log_likelihood(noise, corner.log_det, corner.squares)
    return values


@compiled
def _inner(first: Floats, second: Floats) -> float:
    """The inner product over the length of the first."""
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total
