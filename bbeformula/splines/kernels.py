"""The compiled loops over rows and over band entries."""

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled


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
def add_cross_products(
    columns: Ints,
    values: Floats,
    other_columns: Ints,
    other_values: Floats,
    weights: Floats,
    total: Floats,
) -> None:
    """Add A'WB to ``total``, for two sets of sparse rows."""
    for row in range(len(columns)):
        for a in range(columns.shape[1]):
            column, value = np.uint64(columns[row, a]), values[row, a] * weights[row]
            if value != 0:
                for b in range(other_columns.shape[1]):
                    total[column, np.uint64(other_columns[row, b])] += value * other_values[row, b]


@compiled
def cell_moments(unit: Floats, values: Floats, breaks: Floats, cells: Ints, terms: Ints) -> Floats:
    """Sum, per knot cell, each column of values times every product of Bernstein monomials."""
    inputs, count = unit.shape[1], values.shape[1]
    cell_count, per_cell = 1, count
    for axis in range(inputs):
        cell_count *= cells[axis]
        per_cell *= terms[axis]
    moments = np.zeros((cell_count, per_cell))
    product = np.empty(per_cell)
    monomials = np.empty(16)
    for row in range(len(unit)):
        for c in range(count):
            product[c] = values[row, c]
        length, where = count, 0
        for axis in range(inputs):
            cell, t = _locate(unit[row, axis], breaks[axis], cells[axis])
            where = where * cells[axis] + cell
            size = terms[axis]
            power = 1.0
            for i in range(size):
                monomials[i] = power
                power *= t
            power = 1.0
            for i in range(size - 1, -1, -1):
                monomials[i] *= power
                power *= 1 - t
            for a in range(length - 1, -1, -1):
                factor = product[a]
                for i in range(size):
                    product[a * size + i] = factor * monomials[i]
            length *= size
        for a in range(per_cell):
            moments[where, a] += product[a]
    return moments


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
