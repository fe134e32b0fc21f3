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
