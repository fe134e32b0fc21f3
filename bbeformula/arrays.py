"""Array types and the small array helpers that several layers share."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def chunks(length: int, size: int) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of at most ``size``."""
    size = max(1, size)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def thin(count: int, limit: int) -> Ints:
    """Return the positions of all the rows, or of a fixed random sample if there are too many."""
    if count <= limit:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, limit, replace=False))


def group_rows(table: Ints) -> dict[tuple[int, ...], Ints]:
    """Map each distinct row of ``table``, in sorted order, to the positions that hold it."""
    if len(table) == 0:
        return {}
    order = np.lexsort(table.T[::-1]) if table.shape[1] else np.arange(len(table))
    starts = np.flatnonzero(np.diff(table[order], axis=0).any(axis=1)) + 1
    return {tuple(table[rows[0]].tolist()): rows for rows in np.split(order, starts)}


def number_rows(table: Floats) -> Ints:
    """Give equal rows of ``table`` the same number, counting from zero."""
    order = np.lexsort(table.T[::-1])
    numbers = np.zeros(len(table), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(table[order], axis=0).any(axis=1))
    return numbers


def sum_by(codes: Ints, columns: Floats, levels: int) -> Floats:
    """Add up the rows that have the same code."""
    return np.column_stack([np.bincount(codes, column, levels) for column in columns.T])


def normalise_logs(log_weights: Floats) -> tuple[Floats, float]:
    """Return the probabilities that these log weights stand for, and the log of their total."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top + np.log(total))


def as_band(matrix: Floats, width: int = 1) -> Floats:
    """Store a symmetric matrix as ``band[j, d] = matrix[j + d, j]``, at least this wide."""
    size = len(matrix)
    skewed = np.zeros(size * (2 * size + 1))
    skewed[: 2 * size * size].reshape(size, -1)[:, :size] = matrix
    band = skewed.reshape(size, -1)[:, :size]  # read with rows one longer, row j begins at entry j
    deepest = int(np.flatnonzero(band.any(axis=0)).max(initial=0))
    return band[:, : max(width, deepest + 1)].copy()


def as_dense(band: Floats) -> Floats:
    """Return the symmetric matrix that a band stands for."""
    size, width = band.shape
    skewed = np.zeros((size, size + width + 1))
    skewed[:, :width] = band  # read with rows one shorter, row j begins at column j
    upper = skewed.ravel()[: size * (size + width)].reshape(size, -1)[:, :size]
    return upper + np.triu(upper, 1).T


def band_totals(band: Floats) -> Floats:
    """Return the row sums of the symmetric matrix that a band stands for."""
    size, width = band.shape
    rows = np.add.outer(np.arange(size), np.arange(1, width))
    return band.sum(axis=1) + np.bincount(rows.ravel(), band[:, 1:].ravel(), size)[:size]
