"""Sums over the rows for a tensor-product basis, from polynomial moments in each knot cell."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from bbeformula.arrays import Floats, chunks
from bbeformula.splines.kernels import add_cell_moments, sort_into_cells
from bbeformula.splines.marginal_basis import MarginalBasis

_ROWS_PER_PASS = 8_192


def sum_over_rows(
    margins: Sequence[MarginalBasis], unit: Floats, weights: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """Return the entries of B'WB, by each margin's overlapping pairs, and ``B' columns``."""
    squares, singles = _moments(margins, unit, weights, columns)
    pair_sums = _contract(squares, [margin.pairs[1] for margin in margins])[..., 0]
    return pair_sums, _contract(singles, [margin.from_moments for margin in margins])


def _moments(
    margins: Sequence[MarginalBasis], unit: Floats, weights: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """Cell moments of the weights to twice the degree, and of the columns to the degree."""
    cells = np.array([len(margin.functions) for margin in margins])
    degrees = np.array([margin.degree for margin in margins])
    breaks = np.ones((len(margins), cells.max() + 1))
    for axis, margin in enumerate(margins):
        breaks[axis, : cells[axis] + 1] = margin.breaks

    all_terms = 2 * degrees + 1, degrees + 1
    sums = [
        np.zeros((cells.prod(), values.shape[1] * terms[:-1].prod(), terms[-1]))
        for values, terms in zip((weights, columns), all_terms, strict=True)
    ]
    for rows in chunks(len(unit), _ROWS_PER_PASS):
        by_cell = sort_into_cells(unit[rows], breaks, cells)
        for values, terms, moments in zip((weights, columns), all_terms, sums, strict=True):
            add_cell_moments(*by_cell, values[rows], terms, moments)

    p = len(margins)
    by_input = [*(axis for i in range(p) for axis in (i, p + 1 + i)), p]
    squares, singles = (
        moments.reshape(*cells, -1, *terms).transpose(by_input).reshape(*(cells * terms), -1)
        for terms, moments in zip(all_terms, sums, strict=True)
    )
    return squares, singles


def _contract(moments: Floats, maps: Sequence[csr_array]) -> Floats:
    """Apply one map along each leading axis."""
    shape = [*(matrix.shape[0] for matrix in maps), moments.shape[-1]]
    for matrix in maps:
        moments = (matrix @ moments.reshape(matrix.shape[1], -1)).T
    return np.moveaxis(moments.reshape(shape[-1], *shape[:-1]), 0, -1)
