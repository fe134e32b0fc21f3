"""SciPy's BLAS and LAPACK, for compiled code. Arrays are in C order, and are changed in place."""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from bbeformula.arrays import Floats
from bbeformula.compiler import compiled


def _routine(library: str, name: str, arguments: int) -> Any:
    """Link by name, since code that holds an address cannot be cached."""
    symbol = f"bbeformula_{name}"
    add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dsyrk = _routine("blas", "dsyrk", 10)
_dtrsm = _routine("blas", "dtrsm", 11)
_dpbtrf = _routine("lapack", "dpbtrf", 6)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dsytd2 = _routine("lapack", "dsytd2", 8)

# Fortran sees each array transposed: its upper triangle is our lower one.
_LEFT = _LOWER = np.frombuffer(b"L", np.uint8)
_UPPER = np.frombuffer(b"U", np.uint8)
_TRANSPOSED = np.frombuffer(b"T", np.uint8)
_NOT_UNIT = np.frombuffer(b"N", np.uint8)
_ONE = np.ones(1)
_FEW_ROWS = 4


@compiled
def _integers(first: int, second: int, third: int) -> tuple[Any, Any, Any, Any]:
    """Return arrays that start with these numbers, and one for LAPACK's status."""
    numbers = np.empty(4, np.int32)
    numbers[0], numbers[1], numbers[2], numbers[3] = first, second, third, 0
    return numbers, numbers[1:], numbers[2:], numbers[3:]


@compiled
def cholesky(matrix: Floats) -> bool:
    """Factor the lower triangle, and tell whether the matrix is positive definite."""
    size, _, _, status = _integers(len(matrix), 0, 0)
    _dpotrf(_UPPER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, status.ctypes)
    return status[0] == 0


@compiled
def band_cholesky(band: Floats) -> bool:
    """Factor a band, and tell whether its matrix is positive definite."""
    size, below, width, status = _integers(len(band), band.shape[1] - 1, band.shape[1])
    _dpbtrf(_LOWER.ctypes, size.ctypes, below.ctypes, band.ctypes, width.ctypes, status.ctypes)
    return status[0] == 0


@compiled
def add_gram(rows: Floats, weight: float, total: Floats) -> None:
    """Add ``weight`` times the inner products of the rows to the lower triangle of ``total``."""
    if len(rows) <= _FEW_ROWS or not rows.size:  # a call would take longer
        for i in range(len(rows)):
            for other in range(i + 1):
                inner = 0.0
                for j in range(rows.shape[1]):
                    inner += rows[i, j] * rows[other, j]
                total[i, other] += weight * inner
        return
    count, length, _, _ = _integers(len(rows), rows.shape[1], 0)
    alpha = np.empty(1)
    alpha[0] = weight
    _dsyrk(
        _UPPER.ctypes, _TRANSPOSED.ctypes, count.ctypes, length.ctypes, alpha.ctypes,
        rows.ctypes, length.ctypes, _ONE.ctypes, total.ctypes, count.ctypes,
    )  # fmt: skip


@compiled
def solve_lower(lower: Floats, rows: Floats) -> None:
    """Apply to each row the inverse of the leading square of ``lower`` that is as wide."""
    size, count, stride, _ = _integers(rows.shape[1], len(rows), len(lower))
    if rows.size:
        _dtrsm(
            _LEFT.ctypes, _UPPER.ctypes, _TRANSPOSED.ctypes, _NOT_UNIT.ctypes, size.ctypes,
            count.ctypes, _ONE.ctypes, lower.ctypes, stride.ctypes, rows.ctypes, size.ctypes,
        )  # fmt: skip


@compiled
def tridiagonalise(matrix: Floats) -> tuple[Floats, Floats]:
    """Rotate all coordinates but the last; return the diagonal and the entries beside it.

    The lower triangle is read, and spoilt.
    """
    size, _, _, status = _integers(len(matrix), 0, 0)
    diagonal, beside, work = np.empty(len(matrix)), np.empty(len(matrix)), np.empty(len(matrix))
    _dsytd2(
        _UPPER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, diagonal.ctypes, beside.ctypes,
        work.ctypes, status.ctypes,
    )  # fmt: skip
    return diagonal, beside
