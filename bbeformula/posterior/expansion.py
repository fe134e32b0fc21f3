"""Many spline functions, in many bases, evaluated together in one compiled loop."""

import math
from collections.abc import Sequence

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled, vectorised
from bbeformula.splines import Margin
from bbeformula.splines.kernels import evaluate_pieces
from bbeformula.splines.marginal_basis import marginal_basis

# These rows' results and one basis's coefficients stay in the processor's cache together.
_ROWS_PER_BATCH = 16


class Expansion:
    """Functions on one range, each of which belongs to a column of a table.

    Parameters
    ----------
    bases
        Pairs of the margins and their sizes.
    coefficients
        For each basis in turn, a flattened array with a column for each function in it.
    counts
        How many functions each basis has.
    targets
        The column of the table that each function is added to.
    """

    def __init__(
        self,
        bases: Sequence[tuple[Sequence[Margin], Sequence[int]]],
        coefficients: Floats,
        counts: Ints,
        targets: Ints,
    ) -> None:
        self.margins = bases[0][0]
        numbers: dict[tuple[int, Margin, int], int] = {}
        factors = [
            [
                numbers.setdefault((axis, margin, size), len(numbers))
                for axis, (margin, size) in enumerate(zip(*basis, strict=True))
            ]
            for basis in bases
        ]
        marginals = [marginal_basis(margin, size) for _, margin, size in numbers]
        shapes = [
            (axis, size, *marginal.functions.shape)
            for (axis, _, size), marginal in zip(numbers, marginals, strict=True)
        ]
        self._marginals = (
            np.array(shapes),
            np.concatenate([marginal.breaks for marginal in marginals]),
            np.concatenate([marginal.functions.ravel() for marginal in marginals]),
            np.concatenate([marginal.powers.ravel() for marginal in marginals]),
        )
        self._functions: tuple[Ints, Floats, Ints, Ints]
        self._functions = np.array(factors), coefficients, counts, targets

    def add_to(
        self,
        table: Floats,
        x: Floats,
        by: Floats | None = None,
        derivative: Sequence[int] | None = None,
    ) -> None:
        """Add ``by`` times the functions, or their derivatives, at the rows ``x`` to the table."""
        active = np.arange(len(x)) if by is None else np.flatnonzero(by)
        if not len(active):
            return
        margins = self.margins
        orders = derivative or (0,) * len(margins)
        units = math.prod((m.upper - m.lower) ** k for m, k in zip(margins, orders, strict=True))
        scales = (np.ones(len(x)) if by is None else by[active]) / units
        unit = np.array([margin.to_unit(x[active, axis]) for axis, margin in enumerate(margins)])
        shapes = self._marginals[0]
        columns, values = _marginal_rows(unit, np.array(orders, dtype=np.int64), *self._marginals)
        _add_functions(table, active, scales, columns, values, shapes, *self._functions)


@compiled
def _marginal_rows(
    unit: Floats, orders: Ints, shapes: Ints, breaks: Floats, functions: Ints, powers: Floats
) -> tuple[Ints, Floats]:
    """Evaluate each marginal basis, as columns and values of shape (marginals, rows, terms)."""
    shape = len(shapes), unit.shape[1], shapes[:, 3].max()
    columns, values = np.empty(shape, np.int64), np.empty(shape)
    for m in range(len(shapes)):
        axis, cells, terms = shapes[m, 0], shapes[m, 2], shapes[m, 3]
        entries = cells * terms
        own_columns, own_values = evaluate_pieces(
            unit[axis],
            breaks[: cells + 1],
            functions[:entries].reshape(cells, terms),
            powers[: entries * terms].reshape(cells, terms, terms),
            orders[axis],
        )
        for row in range(shape[1]):
            for a in range(terms):
                columns[m, row, a], values[m, row, a] = own_columns[row, a], own_values[row, a]
        breaks, functions, powers = (
            breaks[cells + 1 :],
            functions[entries:],
            powers[entries * terms :],
        )
    return columns, values


@vectorised
def _add_functions(
    table: Floats,
    rows: Ints,
    scales: Floats,
    columns: Ints,
    values: Floats,
    shapes: Ints,
    factors: Ints,
    coefficients: Floats,
    counts: Ints,
    targets: Ints,
) -> None:
    """Multiply each row of each tensor-product basis by that basis's coefficients."""
    most = values.shape[2] ** factors.shape[1] + 3
    starts, weights = np.empty(most, np.uint64), np.empty(most)
    sums = np.empty(counts.max())
    for batch in range(0, len(rows), _ROWS_PER_BATCH):
        first_coefficient = first_target = 0
        for basis in range(len(factors)):
            count = stride = counts[basis]
            for row in range(batch, min(batch + _ROWS_PER_BATCH, len(rows))):
                # The row's entries grow by one input at a time, from the last, which runs fastest.
                starts[0], weights[0], entries, stride = first_coefficient, scales[row], 1, count
                for axis in range(factors.shape[1] - 1, -1, -1):
                    m = factors[basis, axis]
                    for a in range(shapes[m, 3] - 1, -1, -1):
                        shift, value = np.uint64(columns[m, row, a] * stride), values[m, row, a]
                        for old in range(np.uint64(entries)):
                            new = np.uint64(a * entries) + old
                            starts[new], weights[new] = starts[old] + shift, weights[old] * value
                    entries, stride = entries * shapes[m, 3], stride * shapes[m, 1]
                for spare in range(entries, entries + -entries % 4):
                    starts[spare], weights[spare] = starts[0], 0.0

                # Unsigned indices need no check for negative ones, so these loops are vectorised.
                for e in range(0, entries, 4):
                    i, j, k, n = starts[e], starts[e + 1], starts[e + 2], starts[e + 3]
                    t, u, v, w = weights[e], weights[e + 1], weights[e + 2], weights[e + 3]
                    for f in range(np.uint64(count)):
                        four = t * coefficients[i + f] + u * coefficients[j + f]
                        four += v * coefficients[k + f] + w * coefficients[n + f]
                        sums[f] = sums[f] + four if e else four
                line, first = np.uint64(rows[row]), np.uint64(first_target)
                for f in range(np.uint64(count)):
                    table[line, np.uint64(targets[first + f])] += sums[f]
            first_coefficient += stride
            first_target += count
