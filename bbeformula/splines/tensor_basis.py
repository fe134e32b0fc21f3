"""A tensor product of marginal bases, evaluated as sparse rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from bbeformula.arrays import Floats, Ints
from bbeformula.splines.kernels import multiply_rows
from bbeformula.splines.marginal_basis import marginal_basis
from bbeformula.splines.smooth import Smooth


@dataclass(frozen=True)
class SparseRows:
    """Some rows of a design matrix that has equally many entries in every row."""

    columns: Ints  # (n, entries)
    values: Floats  # (n, entries)
    width: int

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.values.nbytes

    def times(self, coefficients: Floats) -> Floats:
        """Multiply by a vector or a matrix of coefficients."""
        return self._matrix @ coefficients

    def transpose_times(self, column: Floats) -> Floats:
        return self._matrix.T @ column

    @cached_property
    def _matrix(self) -> csr_array:
        starts = np.arange(0, self.columns.size + 1, self.columns.shape[1])
        shape = (len(self.columns), self.width)
        return csr_array((self.values.ravel(), self.columns.ravel(), starts), shape)


class Points:
    """Points in the unit cube, at which bases of many sizes are evaluated.

    Tensor-product functions are numbered in C order: the last input runs fastest.
    """

    def __init__(
        self, smooth: Smooth, unit: Floats, derivative: Sequence[int] | None = None
    ) -> None:
        self._smooth = smooth
        self._unit = unit
        self._derivative = derivative or (0,) * len(smooth.margins)
        self._margin_rows: dict[tuple[int, int], tuple[Ints, Floats]] = {}

    def rows(self, sizes: Sequence[int]) -> SparseRows:
        """Evaluate the basis with these sizes."""
        columns, values = self._margin(0, sizes[0])
        for axis, size in enumerate(sizes[1:], start=1):
            columns, values = multiply_rows(columns, values, *self._margin(axis, size), size)
        return SparseRows(columns, values, math.prod(sizes))

    def _margin(self, axis: int, size: int) -> tuple[Ints, Floats]:
        if (axis, size) not in self._margin_rows:
            basis = marginal_basis(self._smooth.margins[axis], size)
            self._margin_rows[axis, size] = basis.rows(self._unit[:, axis], self._derivative[axis])
        return self._margin_rows[axis, size]
