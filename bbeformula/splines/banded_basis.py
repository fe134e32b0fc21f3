"""A tensor-product basis on given data: its banded Gram and penalty matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Self

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.linalg.bands import congruence
from bbeformula.splines.kernels import add_squares, scatter_pairs
from bbeformula.splines.marginal_basis import MarginalBasis
from bbeformula.splines.moments import sum_over_rows
from bbeformula.splines.smooth import Smooth

# Where functions are left out, a patch around a lone point has more straight directions than
# observations. This little of a first-difference penalty pins them down.
_SLOPE_WEIGHT_ON_DATA_DOMAIN = 1e-3


@dataclass(frozen=True, eq=False)
class BandedBasis:
    """What the rows say about a basis B. Matrices are stored as in `linalg.bands`.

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
        pair_sums, on_grid = sum_over_rows(margins, unit, weights, columns)
        pairs = [margin.pairs[0] for margin in margins]
        positions, width = _arrange(smooth, margins)
        if smooth.domain == "data":
            touched = pair_sums[np.ix_(*(each[:, 0] == each[:, 1] for each in pairs))] > 0
            closed_up = np.searchsorted(np.sort(positions[touched]), positions)
            positions = np.where(touched, closed_up, -1)
        kept = positions >= 0
        size = int(kept.sum())
        products = np.empty((size, columns.shape[1]))
        products[positions[kept]] = on_grid[kept]
        gram, totals = np.zeros((size, min(size, width))), np.zeros(size)
        counts, sizes = np.array(pair_sums.shape), np.array(positions.shape)
        scatter_pairs(
            pair_sums.ravel(), np.concatenate(pairs), counts, sizes, positions.ravel(), gram, totals
        )
        return cls(smooth, margins, positions, gram, products, totals)

    def coarsen(self, smooth: Smooth, margins: Sequence[MarginalBasis], transform: Floats) -> Self:
        """Return, without another pass over the rows, the basis that is ``transform`` times this.

        ``margins`` must span it, though it may have fewer functions than their product.
        """
        positions, width = _arrange(smooth, margins)
        gram = congruence(transform, self.gram, min(width, len(transform)))
        products, totals = transform @ self.products, transform @ self.totals
        return type(self)(smooth, margins, positions, gram, products, totals)

    def planes(self) -> Floats:
        """Write in this multilinear basis the fewest functions that sum to one and span planes."""
        corners = np.indices(self.sizes)[np.array(self.sizes) > 1].reshape(-1, self.size)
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
        add_squares(members, math.sqrt(weight) * stencil, band)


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
