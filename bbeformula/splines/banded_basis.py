"""A tensor-product basis on given data: its banded Gram and penalty matrices.

A symmetric matrix is stored as ``band[j, d] = matrix[j + d, j]``, whose transpose is LAPACK's
lower band storage.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from bbeformula.arrays import Floats, Ints, chunks
from bbeformula.splines.kernels import add_cell_moments, add_squares, scatter_pairs, sort_into_cells
from bbeformula.splines.marginal_basis import MarginalBasis, marginal_basis
from bbeformula.splines.smooth import Smooth

# Where functions are left out, a patch around a lone point has more straight directions than
# observations. This little of a first-difference penalty pins them down.
_SLOPE_WEIGHT_ON_DATA_DOMAIN = 1e-3
_ROWS_PER_PASS = 8_192


class BandedBasis:
    """What a pass over the rows learns about the basis B with the given sizes.

    Parameters
    ----------
    unit : (n, p)
        The inputs, in the unit cube.
    weights : (n, 1)
        The diagonal of W.
    columns : (n, c)
        Columns, already weighted, to multiply by B'.

    Attributes
    ----------
    positions
        Place in band order of each tensor-product function, -1 if it is left out; shape ``sizes``.
    gram : (J, width)
        B'WB as a band.
    products : (J, c)
        ``B' columns``.
    totals : (J,)
        B'W1.
    """

    def __init__(
        self, smooth: Smooth, sizes: Sequence[int], unit: Floats, weights: Floats, columns: Floats
    ) -> None:
        self.smooth = smooth
        self.sizes = tuple(sizes)
        self.margins = [marginal_basis(*pair) for pair in zip(smooth.margins, sizes, strict=True)]

        squares, singles = _moments(self.margins, unit, weights, columns)
        pair_lists, pair_maps = zip(*(margin.pairs for margin in self.margins), strict=True)
        pair_sums = _contract(squares, pair_maps)[..., 0]
        products = _contract(singles, [margin.from_moments for margin in self.margins])

        self.positions = self._arrange(pair_lists, pair_sums)
        kept = self.positions >= 0
        self.size = int(kept.sum())
        self.products = np.empty((self.size, columns.shape[1]))
        self.products[self.positions[kept]] = products[kept]
        self.gram = np.zeros((self.size, self._band_width()))
        self.totals = np.zeros(self.size)
        scatter_pairs(
            pair_sums.ravel(),
            np.concatenate(pair_lists),
            np.array(pair_sums.shape),
            np.array(self.sizes),
            self.positions.ravel(),
            self.gram,
            self.totals,
        )

    @property
    def nbytes(self) -> int:
        return self.gram.nbytes + self.products.nbytes + self.positions.nbytes

    def penalty(self, weights: Floats | None = None) -> Floats:
        """Sum, over inputs, the squared differences of the coefficients along each, as a band."""
        band = np.zeros_like(self.gram)
        for axis, margin in enumerate(self.smooth.margins):
            weight = 1.0 if weights is None else weights[axis]
            self._add_differences(band, {axis: margin.penalty_order}, weight)
            if self.size < self.positions.size:
                self._add_differences(band, {axis: 1}, weight * _SLOPE_WEIGHT_ON_DATA_DOMAIN)
        return band

    def thin_plate_penalty(self, slope_weight: float) -> Floats:
        """Blend all squared second differences, mixed ones too, with squared first differences."""
        band = np.zeros_like(self.gram)
        if self.size < self.positions.size:
            slope_weight = max(slope_weight, _SLOPE_WEIGHT_ON_DATA_DOMAIN)
        for axis in range(len(self.sizes)):
            self._add_differences(band, {axis: 1}, slope_weight)
            self._add_differences(band, {axis: 2}, 1 - slope_weight)
            for other in range(axis):
                self._add_differences(band, {other: 1, axis: 1}, 2 * (1 - slope_weight))
        return band

    def to_grid(self, coefficients: Floats) -> Floats:
        """Reorder (m, J) coefficients from band order to C order, with zeros for the left out."""
        on_grid = coefficients.take(self.positions.ravel(), axis=1)
        return (
            on_grid if self.size == self.positions.size else on_grid * (self.positions.ravel() >= 0)
        )

    def _add_differences(self, band: Floats, orders: dict[int, int], weight: float) -> None:
        """Add the squares of the differences that have these orders along these axes."""
        members, stencil = self.positions[..., None], np.array([math.sqrt(weight)])
        for axis, order in orders.items():
            members = members.take(self.margins[axis].differences(order), axis=axis)
            members = np.moveaxis(members, axis + 1, -1)
            stencil = np.outer(stencil, np.diff(np.eye(order + 1), order, axis=0)).ravel()
            members = members.reshape(*members.shape[:-2], len(stencil))
        add_squares(np.ascontiguousarray(members.reshape(-1, len(stencil))), stencil, band)

    def _arrange(self, pair_lists: Sequence[Ints], pair_sums: Floats) -> Ints:
        positions = np.zeros(self.sizes, dtype=np.int64)
        for axis in self.smooth.nesting(np.array(self.sizes)):
            along_axis = (-1,) + (1,) * (len(self.sizes) - 1 - axis)
            positions = positions * self.sizes[axis] + self.margins[axis].rank.reshape(along_axis)
        if self.smooth.domain == "box":
            return positions
        diagonal = np.ix_(*(pairs[:, 0] == pairs[:, 1] for pairs in pair_lists))
        touched = pair_sums[diagonal] > 0
        closed_up = np.searchsorted(np.sort(positions[touched]), positions)
        return np.where(touched, closed_up, -1)

    def _band_width(self) -> int:
        reach = max(max(2, margin.penalty_order) / margin.degree for margin in self.smooth.margins)
        subdiagonals = math.ceil(self.smooth.bandwidth(np.array(self.sizes)) * max(1.0, reach))
        return min(self.size, subdiagonals + 1)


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
