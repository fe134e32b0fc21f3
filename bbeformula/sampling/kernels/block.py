"""The Cholesky factor of a block: terms whose coefficients are integrated out together.

The first members are the *leads*, which share no row, so that each keeps its own band. The others
and, last, the response border them. Eliminating the leads leaves a dense corner, whose last pivot
is the penalised sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.compiler import ZERO, compiled
from bbeformula.linalg.bands import SMALLEST_PIVOT, factor_sum, solve_backward, solve_forward
from bbeformula.linalg.lapack import add_gram, cholesky
from bbeformula.sampling.kernels.products import cross
from bbeformula.sampling.kernels.store import Store


class Member(NamedTuple):
    """A term with the prior precision ``a P + b G``, and its product with what is to be fitted."""

    basis: int
    penalty: int
    a: float
    b: float
    target: Floats


class Band(NamedTuple):
    """A member's posterior precision, which is ``scale`` times L L' for the ``factor`` L."""

    factor: Floats
    scale: float
    log_det: float


class Lead(NamedTuple):
    """A band, and the inverse of its L applied to each column of the border: (columns, J)."""

    band: Band
    border: Floats


class Corner(NamedTuple):
    """What the leads leave and its factor, as lower triangles; ``log_det`` is the whole block's."""

    matrix: Floats
    factor: Floats
    log_det_of_leads: float
    log_det: float
    squares: float


@compiled
def factor_band(store: Store, member: Member) -> Band:
    penalty, sums = store.penalties[member.penalty], store.sums[member.basis]
    factor, log_det = factor_sum(
        sums.information, penalty, member.a, sums.gram, member.b, SMALLEST_PIVOT
    )
    return Band(factor, 1.0, log_det)


@compiled
def factor_block(
    store: Store, members: list[Member], bands: list[Band], squares: float
) -> tuple[list[Lead], Corner]:
    """Factor a block, given its leads' bands and the sum of squares of what is to be fitted."""
    matrix = border_matrix(store, members, len(bands), squares)
    leads, log_det = [], 0.0
    for i in range(len(bands)):
        lead = make_lead(store, members[i], bands[i], members, len(bands))
        add_gram(lead.border, -1 / lead.band.scale, matrix)
        leads.append(lead)
        log_det += lead.band.log_det
    return leads, factor_corner(matrix, log_det)


@compiled
def replace_lead(corner: Corner, old: Lead, new: Lead) -> Corner:
    """Return the corner that the block would have with another lead."""
    matrix = corner.matrix.copy()
    add_gram(old.border, 1 / old.band.scale, matrix)
    add_gram(new.border, -1 / new.band.scale, matrix)
    return factor_corner(matrix, corner.log_det_of_leads - old.band.log_det + new.band.log_det)


@compiled
def replace_border(
    store: Store, members: list[Member], changed: int, leads: list[Lead], corner: Corner
) -> tuple[list[Lead], Corner]:
    """Return a block's factor once one member of its border is another, redoing only its rows."""
    member, last = members[changed], _width(members, len(leads))
    size, start = len(member.target), last - _width(members, changed)
    end, old_end = start + size, start + size + len(corner.matrix) - 1 - last
    own, column = np.zeros((size, last + 1)), 0
    for i in range(len(leads), len(members)):
        if i != changed:
            place(cross(store, member.basis, members[i].basis), own, ZERO, column)
        column += len(members[i].target)
    _place_precision(store, member, own, ZERO, start)
    for j in range(size):
        own[j, last] = member.target[j]

    new_leads = leads.copy()
    for i in range(len(leads)):
        band, old = leads[i]
        border = np.empty((last + 1, len(band.factor)))
        place(old[:start], border, ZERO, ZERO)
        place(cross(store, member.basis, members[i].basis), border, start, ZERO)
        place(old[old_end:], border, end, ZERO)
        solve_forward(band.factor, border[start:end])
        eliminated = np.dot(border[start:end], border.T)
        for j in range(size):
            for k in range(last + 1):
                own[j, k] -= eliminated[j, k] / band.scale
        new_leads[i] = Lead(band, border)

    matrix, old = np.zeros((last + 1, last + 1)), corner.matrix
    for row in range(last + 1):
        if start <= row < end:
            for k in range(row + 1):
                matrix[row, k] = own[row - start, k]
            continue
        was = old[row if row < start else row - end + old_end]
        for k in range(min(row + 1, start)):
            matrix[row, k] = was[k]
        if row >= end:
            for j in range(size):
                matrix[row, np.uint64(start + j)] = own[j, row]
            for k in range(row + 1 - end):
                matrix[row, np.uint64(end + k)] = was[np.uint64(old_end + k)]
    return new_leads, factor_corner(matrix, corner.log_det_of_leads)


@compiled
def make_lead(store: Store, lead: Member, band: Band, members: list[Member], leads: int) -> Lead:
    border = np.empty((_width(members, leads) + 1, len(lead.target)))
    row = 0
    for i in range(leads, len(members)):
        place(cross(store, members[i].basis, lead.basis), border, row, ZERO)
        row += len(members[i].target)
    for j in range(len(lead.target)):
        border[row, j] = lead.target[j]
    solve_forward(band.factor, border)
    return Lead(band, border)


@compiled
def border_matrix(store: Store, members: list[Member], leads: int, squares: float) -> Floats:
    """Return the lower triangle of the corner, before any lead is eliminated."""
    last = _width(members, leads)
    matrix = np.zeros((last + 1, last + 1))
    matrix[last, last], row = squares, 0
    for i in range(leads, len(members)):
        member, column = members[i], 0
        for earlier in range(leads, i):
            place(cross(store, member.basis, members[earlier].basis), matrix, row, column)
            column += len(members[earlier].target)
        _place_precision(store, member, matrix, row, row)
        for j in range(len(member.target)):
            matrix[last, row + j] = member.target[j]
        row += len(member.target)
    return matrix


@compiled
def _place_precision(store: Store, member: Member, matrix: Floats, row: int, column: int) -> None:
    """Write the lower triangle of a member's posterior precision, from this row and column on."""
    penalty, sums = store.penalties[member.penalty], store.sums[member.basis]
    gram, information = sums.gram, sums.information
    for j in range(len(gram)):
        for d in range(min(gram.shape[1], len(gram) - j)):
            entry = information[j, d] + member.a * penalty[j, d] + member.b * gram[j, d]
            matrix[row + j + d, column + j] = entry


@compiled
def factor_corner(matrix: Floats, log_det_of_leads: float) -> Corner:
    """A singular block gets a ``log_det`` of NaN."""
    factor, log_det, product = matrix.copy(), log_det_of_leads, 1.0
    if len(matrix) == 1:
        factor[0, 0] = math.sqrt(matrix[0, 0])
    elif not cholesky(factor):
        log_det = np.nan
    for j in range(len(matrix) - 1):
        pivot = factor[j, j] ** 2
        product *= pivot if pivot > SMALLEST_PIVOT * matrix[j, j] else np.nan
        if not 1e-150 < product < 1e150:
            log_det, product = log_det + math.log(product), 1.0
    log_det += math.log(product)
    return Corner(matrix, factor, log_det_of_leads, log_det, factor[-1, -1] ** 2)


@compiled
def solve_block(leads: list[Lead], corner: Corner, vector: Floats) -> None:
    """Turn noise of variance sigma^2 into a draw of all the coefficients; zeros into their mean."""
    factor, last = corner.factor, len(corner.factor) - 1
    dense, start = vector[len(vector) - last :], 0
    for j in range(last):
        dense[j] += factor[last, j]
    for j in range(last - 1, -1, -1):
        value = dense[j] = dense[j] / factor[j, j]
        for earlier in range(j):
            dense[earlier] -= value * factor[j, earlier]
    for band, border in leads:
        own, root = vector[start : start + len(band.factor)], math.sqrt(band.scale)
        for j in range(len(own)):
            own[j] = (own[j] * root + border[last, j]) / band.scale
        for column in range(last):
            value = dense[column] / band.scale
            for j in range(len(own)):
                own[j] -= value * border[column, j]
        solve_backward(band.factor, own)
        start += len(own)


@compiled
def place(part: Floats, matrix: Floats, row: int, column: int) -> None:
    """Copy a part into a matrix, from this row and column on."""
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            matrix[np.uint64(row + i), np.uint64(column + j)] = part[i, j]


@compiled
def _width(members: list[Member], leads: int) -> int:
    width = 0
    for i in range(leads, len(members)):
        width += len(members[i].target)
    return width
