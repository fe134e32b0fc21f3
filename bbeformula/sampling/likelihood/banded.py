"""Cholesky factors of many band matrices at once."""

from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbtrf, dtbtrs

from bbeformula.arrays import Floats, Mask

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
        if width == 1 and (bands > 0).all():  # LAPACK would make a call per entry of a diagonal
            np.sqrt(bands, out=bands)
            start = count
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
        stacked = right.reshape(-1, self._factor.shape[1])
        if len(self._factor) == 1:
            return (stacked * (1 / self._factor)).reshape(right.shape)
        return dtbtrs(self._factor, stacked.T, "L", transpose)[0].T.reshape(right.shape)


def to_bands(matrices: Floats) -> Floats:
    """Store dense symmetric matrices, of which the upper triangles are read, as full bands."""
    count, size, _ = matrices.shape
    padded = np.zeros((count, size * (size + 1)))
    np.multiply(matrices.reshape(count, -1), _upper_triangle(size), out=padded[:, : size * size])
    # In rows one entry longer, each row of a matrix starts at its diagonal.
    return padded.reshape(count, size, size + 1)[:, :, :size].copy()


def to_upper(band: Floats) -> Floats:
    """Return the upper triangle of a band matrix, flattened."""
    size, width = band.shape
    padded = np.zeros((size, size + 1))
    padded[:, :width] = band
    return padded.ravel()[: size * size]


def quadratic_form(band: Floats, vectors: Floats) -> Floats:
    """Return v'Av for each row v of ``vectors``."""
    below = band.shape[1] - 1
    return np.array([v @ dsbmv(below, 1.0, band.T, v, lower=1) for v in vectors])


@lru_cache(maxsize=64)
def _upper_triangle(size: int) -> Mask:
    return np.tri(size, dtype=bool).T.ravel()
