"""A tensor-product basis on given data: its banded Gram and penalty matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints, chunks
from bbeformula.splines.marginal_basis import MarginalBasis
from bbeformula.splines.smooth import Smooth

# Where functions are left out, a patch around a lone point has more straight directions than
# observations. This little of a first-difference penalty pins them down.
_SLOPE_WEIGHT_ON_DATA_DOMAIN = 1e-3
_ROWS_PER_PASS = 8_192  # which stay in the processor's cache while they are sorted into cells


@dataclass(frozen=True, eq=False)
class BandedBasis:
    """What the rows say about a basis B. Matrices are stored as bands: see `arrays.as_band`.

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

    smooth: Smooth
    margins: Sequence[MarginalBasis]
    positions: Ints
    gram: Floats
    products: Floats
    totals: Floats

    @classmethod
    def from_rows(
        cls,
        smooth: Smooth,
        margins: Sequence[MarginalBasis],
        unit: Floats,
        weights: Floats,
        columns: Floats,
    ) -> Self:
        """Pass over inputs in the unit cube (n, p), the diagonal of W (n, 1) and columns (n, c)."""
        return cls.from_sums(smooth, margins, *sum_over_rows(margins, unit, weights, columns))

    @classmethod
    def from_sums(
        cls, smooth: Smooth, margins: Sequence[MarginalBasis], pair_sums: Floats, on_grid: Floats
    ) -> Self:
        """Arrange what `sum_over_rows` returns."""
        pairs = [margin.pairs[0] for margin in margins]
        positions, width = _arrange(smooth, margins)
        if smooth.domain == "data":
            touched = pair_sums[np.ix_(*(each[:, 0] == each[:, 1] for each in pairs))] > 0
            closed_up = np.searchsorted(np.sort(positions[touched]), positions)
            positions = np.where(touched, closed_up, -1)
        kept = positions >= 0
        size = int(kept.sum())
        products = np.empty((size, on_grid.shape[-1]))
        products[positions[kept]] = on_grid[kept]
        gram, totals = np.zeros((size, min(size, width))), np.zeros(size)
        sums = np.ascontiguousarray(pair_sums).reshape(-1, len(pairs[-1]))
        by_last = positions.reshape(-1, margins[-1].size)
        compiled.scatter_pairs(sums, ordered_pairs(margins[:-1]), pairs[-1], by_last, gram, totals)
        return cls(smooth, margins, positions, gram, products, totals)

    def coarsen(self, smooth: Smooth, margins: Sequence[MarginalBasis], transform: Floats) -> Self:
        """Return, without another pass over the rows, the basis that is ``transform`` times this.

        ``margins`` must span it, though it may have fewer functions than their product.
        """
        positions, width = _arrange(smooth, margins)
        gram = compiled.congruence(transform, self.gram, min(width, len(transform)))
        products, totals = transform @ self.products, transform @ self.totals
        return type(self)(smooth, margins, positions, gram, products, totals)

    def planes(self) -> Floats:
        """Write in this multilinear basis the fewest functions that sum to one and span planes."""
        corners = np.indices(self.sizes)[np.array(self.sizes) > 1].reshape(-1, self.positions.size)
        slopes = corners[:, self.positions.ravel().argsort()] / len(corners)
        return np.ascontiguousarray(np.vstack([1 - slopes.sum(axis=0), slopes]))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.positions.shape

    @property
    def size(self) -> int:
        return len(self.gram)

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
        if weight == 0:
            return
        members, stencil = self.positions[..., None], _stencil(*orders.values())
        for axis, order in orders.items():
            members = members.take(self.margins[axis].differences(order), axis=axis)
            others = [each for each in range(members.ndim) if each != axis + 1]
            members = members.transpose(*others, axis + 1)
            members = members.reshape(*members.shape[:-2], math.prod(members.shape[-2:]))
        members = np.ascontiguousarray(members.reshape(-1, len(stencil)))
        compiled.add_squares(members, math.sqrt(weight) * stencil, band)


@cache
def _stencil(*orders: int) -> Floats:
    return reduce(np.kron, [np.diff(np.eye(order + 1), order, axis=0)[0] for order in orders])


def _arrange(smooth: Smooth, margins: Sequence[MarginalBasis]) -> tuple[Ints, int]:
    """Return the band order of all the functions, and the width of their Gram and penalty."""
    sizes = [margin.size for margin in margins]
    positions = np.zeros(sizes, dtype=np.int64)
    for axis in smooth.nesting(sizes):
        along_axis = (-1,) + (1,) * (len(sizes) - 1 - axis)
        positions = positions * sizes[axis] + margins[axis].rank.reshape(along_axis)
    reach = max(max(2, margin.penalty_order) / margin.degree for margin in smooth.margins)
    subdiagonals = math.ceil(smooth.bandwidth(sizes) * max(1.0, reach))
    return positions, min(positions.size, subdiagonals + 1)


def ordered_pairs(margins: Sequence[MarginalBasis]) -> Ints:
    """List the overlapping products of these margins: the number of the pair, and both of them."""
    table = np.zeros((1, 3), np.int64)
    for margin in margins:
        pairs = margin.pairs[0]
        own = np.column_stack([np.arange(len(pairs)), pairs])
        own = np.vstack([own, own[pairs[:, 0] < pairs[:, 1]][:, [0, 2, 1]]])
        table = (table[:, None] * [len(pairs), margin.size, margin.size] + own).reshape(-1, 3)
    return table


def sum_over_rows(
    margins: Sequence[MarginalBasis], unit: Floats, weights: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """Return the entries of B'WB, by each margin's overlapping pairs, and ``B' columns``.

    Within a knot cell, they depend on the rows only through polynomial moments.
    """
    squares, singles = _moments(margins, unit, weights, columns)
    pair_sums = contract(squares, [margin.pairs[1] for margin in margins])[..., 0]
    return pair_sums, contract(singles, [margin.from_moments for margin in margins])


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
        by_cell = compiled.sort_into_cells(unit[rows], breaks, cells)
        for values, terms, moments in zip((weights, columns), all_terms, sums, strict=True):
            compiled.add_cell_moments(*by_cell, values[rows], terms, moments)

    p = len(margins)
    by_input = [*(axis for i in range(p) for axis in (i, p + 1 + i)), p]
    squares, singles = (
        moments.reshape(*cells, -1, *terms).transpose(by_input).reshape(*(cells * terms), -1)
        for terms, moments in zip(all_terms, sums, strict=True)
    )
    return squares, singles


def contract(moments: Floats, maps: Sequence[csr_array]) -> Floats:
    """Apply one map along each leading axis."""
    shape = [*(matrix.shape[0] for matrix in maps), moments.shape[-1]]
    for matrix in maps:
        moments = (matrix @ moments.reshape(matrix.shape[1], -1)).T
    return np.moveaxis(moments.reshape(shape[-1], *shape[:-1]), 0, -1)
