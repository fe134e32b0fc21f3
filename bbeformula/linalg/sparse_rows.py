"""Matrices with equally many entries in every row: ``columns`` and ``values``, (rows, entries)."""

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled


@compiled
def add_product(columns: Ints, values: Floats, vector: Floats, total: Floats) -> None:
    """Add Av to ``total``."""
    for row in range(len(columns)):
        value = 0.0
        for a in range(columns.shape[1]):
            value += values[row, a] * vector[np.uint64(columns[row, a])]
        total[row] += value


@compiled
def add_transposed_product(columns: Ints, values: Floats, vector: Floats, total: Floats) -> None:
    """Add A'v to ``total``."""
    for row in range(len(columns)):
        for a in range(columns.shape[1]):
            total[np.uint64(columns[row, a])] += values[row, a] * vector[row]


@compiled
def add_cross_products(
    columns: Ints,
    values: Floats,
    other_columns: Ints,
    other_values: Floats,
    weights: Floats,
    total: Floats,
) -> None:
    """Add A'WB to ``total``."""
    for row in range(len(columns)):
        for a in range(columns.shape[1]):
            column, value = np.uint64(columns[row, a]), values[row, a] * weights[row]
            if value != 0:
                for b in range(other_columns.shape[1]):
                    total[column, np.uint64(other_columns[row, b])] += value * other_values[row, b]
