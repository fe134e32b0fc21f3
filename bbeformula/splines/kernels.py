"""The compiled loops over rows and over band entries."""

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled, vectorised

_BATCH = 256


@compiled
def b_spline_pieces(knots: Floats, degree: int) -> Floats:
    """Return a `MarginalBasis`'s pieces, by de Boor's recursion on the polynomials themselves."""
    pieces = np.zeros((len(knots) - 2 * degree - 1, degree + 1, degree + 1))
    for cell in range(len(pieces)):
        left, right, own = knots[cell + degree], knots[cell + degree + 1], pieces[cell]
        own[0, 0] = 1.0
        for order in range(1, degree + 1):
            for a in range(order - 1, -1, -1):  # each function feeds itself and the next
                start, end = knots[cell + degree + a + 1 - order], knots[cell + degree + a + 1]
                for i in range(order - 1, -1, -1):
                    share = own[a, i] / (end - start)
                    own[a + 1, i] += (left - start) * share
                    own[a + 1, i + 1] += (right - start) * share
                    own[a, i] = (end - left) * share
                    own[a, i + 1] += (end - right) * share
    return pieces


@compiled
def _locate(point: float, breaks: Floats, cells: int) -> tuple[int, float]:
    """Return the cell nearest to a point, and the point's place in it (0 to 1 if inside)."""
    cell = int(min(max(point, 0.0), 1.0) * cells)
    cell = min(cell, cells - 1)
    if not breaks[cell] <= point <= breaks[cell + 1]:  # the guess is right for equal spacing
        cell, above = 0, cells
        while above - cell > 1:
            middle = (cell + above) // 2
            if breaks[middle] <= point:
                cell = middle
            else:
                above = middle
    return cell, (point - breaks[cell]) / (breaks[cell + 1] - breaks[cell])


@compiled
def evaluate_pieces(
    unit: Floats, breaks: Floats, functions: Ints, powers: Floats, derivative: int
) -> tuple[Ints, Floats]:
    """Evaluate piecewise polynomials or a derivative, continued linearly beyond the ends."""
    cells, terms = functions.shape
    columns = np.empty((len(unit), terms), np.int64)
    values = np.empty((len(unit), terms))
    monomials = np.zeros(terms)
    for row in range(len(unit)):
        cell, t = _locate(unit[row], breaks, cells)
        inside = min(max(t, 0.0), 1.0)
        beyond = t - inside
        if derivative == 0:
            power = monomials[0] = 1.0
            for i in range(1, terms):
                monomials[i] = power * (inside + i * beyond)
                power *= inside
        else:
            power = 0.0 if derivative > 1 and beyond != 0 else 1.0
            for i in range(derivative, terms):
                monomials[i] = power
                for step in range(derivative):
                    monomials[i] *= (i - step) / (breaks[cell + 1] - breaks[cell])
                power *= inside
        for a in range(terms):
            total = 0.0
            for i in range(terms):
                total += powers[cell, a, i] * monomials[i]
            columns[row, a] = functions[cell, a]
            values[row, a] = total
    return columns, values


@compiled
def multiply_rows(
    columns: Ints, values: Floats, inner_columns: Ints, inner_values: Floats, inner_size: int
) -> tuple[Ints, Floats]:
    """Form the row-wise Kronecker product of two sets of sparse rows."""
    rows, outer = columns.shape
    inner = inner_columns.shape[1]
    new_columns = np.empty((rows, outer * inner), np.int64)
    new_values = np.empty((rows, outer * inner))
    for row in range(rows):
        for a in range(outer):
            for b in range(inner):
                entry = a * inner + b
                new_columns[row, entry] = columns[row, a] * inner_size + inner_columns[row, b]
                new_values[row, entry] = values[row, a] * inner_values[row, b]
    return new_columns, new_values


@compiled
def sort_into_cells(unit: Floats, breaks: Floats, cells: Ints) -> tuple[Ints, Ints, Floats]:
    """Sort rows by knot cell: where each cell starts, the order, and the sorted places (p, n)."""
    rows, inputs = unit.shape
    where, places = np.zeros(rows, np.int64), np.empty((inputs, rows))
    for axis in range(inputs):
        own, count = breaks[axis], cells[axis]
        for row in range(rows):
            cell, places[axis, row] = _locate(unit[row, axis], own, count)
            where[row] = where[row] * count + cell

    starts = np.zeros(cells.prod() + 2, np.int64)
    for row in range(rows):
        starts[where[row] + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    order, sorted_places = np.empty(rows, np.int64), np.empty((inputs, rows))
    for row in range(rows):
        order[starts[where[row] + 1]] = row
        starts[where[row] + 1] += 1
    for axis in range(inputs):
        for row in range(rows):
            sorted_places[axis, row] = places[axis, np.uint64(order[row])]
    return starts[:-1], order, sorted_places


@vectorised
def add_cell_moments(
    starts: Ints, order: Ints, places: Floats, values: Floats, terms: Ints, moments: Floats
) -> None:
    """Add, per cell, each column of values times every product of Bernstein monomials.

    ``moments`` is (cells, columns times the terms of all inputs but the last, its terms). Every
    inner loop runs along a batch of one cell's rows, so that it is vectorised.
    """
    products, grown = np.empty((moments.shape[1], _BATCH)), np.empty((moments.shape[1], _BATCH))
    monomials = np.empty((terms.max(), _BATCH))
    for cell in range(len(moments)):
        for first in range(starts[cell], starts[cell + 1], _BATCH):
            members = order[first : min(first + _BATCH, starts[cell + 1])]
            rows, length = len(members), values.shape[1]
            for c in range(length):
                for r in range(rows):
                    products[c, r] = values[np.uint64(members[r]), c]
            for axis in range(len(terms) - 1):
                size = terms[axis]
                _fill_monomials(places[axis, first : first + rows], size, monomials)
                for a in range(length):
                    for i in range(size):
                        for r in range(rows):
                            grown[a * size + i, r] = products[a, r] * monomials[i, r]
                products, grown, length = grown, products, length * size
            _fill_monomials(places[-1, first : first + rows], terms[-1], monomials)
            for a in range(length):
                for i in range(terms[-1]):
                    total = 0.0
                    for r in range(rows):
                        total += products[a, r] * monomials[i, r]
                    moments[cell, a, i] += total


@compiled
def _fill_monomials(t: Floats, count: int, monomials: Floats) -> None:
    """Put ``t**i * (1 - t)**(count - 1 - i)`` into row i."""
    if count == 4:  # the two cases of cubic splines, in one sweep over the rows
        for r in range(len(t)):
            u, v = t[r], 1 - t[r]
            monomials[0, r], monomials[1, r] = v**3, u * v**2
            monomials[2, r], monomials[3, r] = u**2 * v, u**3
    elif count == 7:
        for r in range(len(t)):
            u, v = t[r], 1 - t[r]
            monomials[0, r], monomials[1, r], monomials[2, r] = v**6, u * v**5, u**2 * v**4
            monomials[3, r] = u**3 * v**3
            monomials[4, r], monomials[5, r], monomials[6, r] = u**4 * v**2, u**5 * v, u**6
    else:
        for i in range(count):
            for r in range(len(t)):
                monomials[i, r] = t[r] ** i * (1 - t[r]) ** (count - 1 - i)


@compiled
def scatter_pairs(
    sums: Floats,
    pairs: Ints,
    pair_counts: Ints,
    sizes: Ints,
    positions: Ints,
    band: Floats,
    totals: Floats,
) -> None:
    """Fill a band, and its row totals, from sums over one unordered pair of functions per input.

    ``sums`` is in C order of the inputs' pairs, which ``pairs`` lists one input after another.
    """
    # Every ordered pair of functions of all inputs but the last, as (entry of sums, i, j).
    outer = np.zeros((1, 3), np.int64)
    first = 0
    for axis in range(len(sizes) - 1):
        grown = np.empty((2 * len(outer) * pair_counts[axis], 3), np.int64)
        used = 0
        for old in range(len(outer)):
            for pair in range(pair_counts[axis]):
                for flip in range(1 if pairs[first + pair, 0] == pairs[first + pair, 1] else 2):
                    grown[used, 0] = outer[old, 0] * pair_counts[axis] + pair
                    grown[used, 1] = outer[old, 1] * sizes[axis] + pairs[first + pair, flip]
                    grown[used, 2] = outer[old, 2] * sizes[axis] + pairs[first + pair, 1 - flip]
                    used += 1
        outer = grown[:used]
        first += pair_counts[axis]

    for old in range(len(outer)):
        entry, i, j = outer[old, 0], outer[old, 1], outer[old, 2]
        for pair in range(pair_counts[-1]):
            left, right = pairs[first + pair, 0], pairs[first + pair, 1]
            if left == right and i > j:  # its mirror image comes too
                continue
            row, column = positions[i * sizes[-1] + left], positions[j * sizes[-1] + right]
            if row >= 0 and column >= 0:
                value = sums[entry * pair_counts[-1] + pair]
                band[min(row, column), abs(row - column)] = value
                totals[row] += value
                if row != column:
                    totals[column] += value


@compiled
def add_squares(members: Ints, stencil: Floats, band: Floats) -> None:
    """Add to a band the square of the stencil on each row of members that has none left out."""
    for row in range(len(members)):
        whole = True
        for a in range(len(stencil)):
            whole &= members[row, a] >= 0
        if whole:
            for a in range(len(stencil)):
                for b in range(len(stencil)):
                    offset = members[row, b] - members[row, a]
                    if offset >= 0:
                        band[members[row, a], offset] += stencil[a] * stencil[b]
