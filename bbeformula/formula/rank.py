"""Finding columns that are linear combinations of one another."""

from typing import Any

import numpy as np

# Far below the 1e-10 that separates x + 1.7e9 from the intercept, and far above rounding.
_SINGULAR = 1e-13
_INVOLVED = 1e-8
_BLOCK_ROWS = 8_192


def dependent_columns(*parts: np.ndarray) -> np.ndarray:
    """Return the positions of some collinear columns among ``parts`` set side by side, if any."""
    rows = len(parts[0])
    stride = rows // _BLOCK_ROWS
    # Columns that are independent on a sample of the rows are independent.
    if stride > 1 and not len(dependent_columns(*(part[::stride] for part in parts))):
        return np.empty(0, dtype=int)
    triangle: Any = np.column_stack([part[:0] for part in parts])
    for start in range(0, rows, _BLOCK_ROWS):
        block = np.column_stack([part[start : start + _BLOCK_ROWS] for part in parts])
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    sizes = np.abs(triangle).max(axis=0, initial=0.0)
    if len(sizes) == 0 or not sizes.all():
        return np.flatnonzero(sizes == 0)[:1]
    _, singular, directions = np.linalg.svd(triangle / sizes)
    null = directions[np.count_nonzero(singular > _SINGULAR * singular[0]) :]
    return np.flatnonzero((np.abs(null) > _INVOLVED).any(axis=0))


def spans(matrix: np.ndarray, column: np.ndarray) -> bool:
    """Whether ``column`` is a linear combination of the columns of ``matrix``."""
    if any(np.array_equal(own, column) for own in matrix.T):
        return True
    return matrix.shape[1] in dependent_columns(matrix, column)
