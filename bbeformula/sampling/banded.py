"""Cholesky factors of many band matrices at once."""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from bbeformula.arrays import Floats, Ints

# A pivot this far below its diagonal entry is rounding error: the matrix is singular.
_SMALLEST_PIVOT = 1e-13


class BandedCholesky:
    """Factor a stack of bands, (matrices, J, width), in place.

    The stack is itself one band matrix, so each operation is a single LAPACK call. A matrix that
    is not positive definite gets a ``log_det`` of NaN.
    """

    def __init__(self, bands: Floats, smallest_pivot: float = _SMALLEST_PIVOT) -> None:
        count, size, width = bands.shape
        floor = smallest_pivot * bands[:, :, 0]
        self._factor = bands.reshape(count * size, width).T
        start = 0
        while start < count:
            failed_at = dpbtrf(self._factor[:, start * size :], lower=1, overwrite_ab=1)[1]
            if failed_at == 0:
                break
            start += (failed_at - 1) // size
            bands[start], bands[start, :, 0], floor[start] = 0.0, 1.0, np.nan
            start += 1
        pivots = bands[:, :, 0] ** 2
        self.log_det: Floats = np.log(np.where(pivots > floor, pivots, np.nan)).sum(axis=1)

    def forward(self, right: Floats) -> Floats:
        """Apply the inverse of L to ``right``, (columns, matrices, J)."""
        return self._solve(right, "N")

    def backward(self, right: Floats) -> Floats:
        """Apply the inverse of L' to ``right``, (matrices, J)."""
        return self._solve(right, "T")

    def last_pivot(self) -> Floats:
        """Return each matrix's last Schur complement."""
        size = self._factor.shape[1] // len(self.log_det)
        return self._factor[0, size - 1 :: size] ** 2

    def _solve(self, right: Floats, transpose: str) -> Floats:
        stacked = right.reshape(-1, self._factor.shape[1]).T
        return dtbtrs(self._factor, stacked, "L", transpose)[0].T.reshape(right.shape)


def to_bands(matrices: Floats) -> Floats:
    """Store dense symmetric matrices, of which the upper triangles are read, as full bands."""
    count, size, _ = matrices.shape
    entries, inside = _band_entries(size, size)
    return matrices.reshape(count, -1).take(entries, axis=1) * inside


def to_upper(band: Floats) -> Floats:
    """Return the upper triangle of a band matrix."""
    size, width = band.shape
    entries, inside = _band_entries(size, width)
    upper = np.zeros((size, size))
    np.add.at(upper.ravel(), entries, band * inside)
    return upper


def quadratic_form(band: Floats, vectors: Floats) -> Floats:
    """Return v'Av for each row v of ``vectors``."""
    padded = np.zeros((len(vectors), sum(band.shape) - 1))
    padded[:, : len(band)] = vectors
    step = padded.strides
    following = np.ndarray((len(vectors), *band.shape), float, padded, 0, (*step, step[1]))
    upper = np.einsum("jd,mjd->mj", band, following)
    return ((2 * upper - band[:, 0] * vectors) * vectors).sum(axis=1)


@lru_cache(maxsize=64)
def _band_entries(size: int, width: int) -> tuple[Ints, Floats]:
    rows = np.arange(size)[:, None]
    columns = rows + np.arange(width)
    return rows * size + np.minimum(columns, size - 1), (columns < size).astype(float)
