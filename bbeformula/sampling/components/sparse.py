"""Bases as SciPy's sparse matrices, for the sums that cell moments cannot give."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from bbeformula.arrays import Floats
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.splines.kernels import multiply_rows


def design_matrix(component: Component, recipe: Recipe) -> csr_array:
    """Evaluate at the rows, uncentred, a basis that has no parent."""
    rows, positions = component.data.rows, recipe.positions.ravel()
    columns = np.zeros((rows, 1), np.int64)
    values = np.ones((rows, 1)) if component.by is None else component.by[:, None].copy()
    for margin, unit in zip(recipe.margins, component.unit, strict=True):
        columns, values = multiply_rows(columns, values, *margin.rows(unit.copy()), margin.size)
    starts = np.arange(0, values.size + 1, values.shape[1])
    entries = values.ravel(), positions[columns.ravel()].clip(0), starts
    return csr_array(entries, shape=(rows, positions.max() + 1))


def as_band(matrix: Floats | csr_array, width: int = 1) -> Floats:
    """Store a symmetric matrix as a band that is at least this wide."""
    entries = coo_array(matrix)
    kept = (entries.row >= entries.col) & (entries.data != 0)
    columns, depths = entries.col[kept], (entries.row - entries.col)[kept]
    band = np.zeros((matrix.shape[0], max(width, depths.max(initial=0) + 1)))
    band[columns, depths] = entries.data[kept]
    return band


def as_dense(band: Floats) -> Floats:
    """Return the symmetric matrix that a band stands for."""
    size, width = band.shape
    skewed = np.zeros((size, size + width + 1))
    skewed[:, :width] = band  # read with rows one shorter, row j begins at column j
    upper = skewed.ravel()[: size * (size + width)].reshape(size, -1)[:, :size]
    return upper + np.triu(upper, 1).T
