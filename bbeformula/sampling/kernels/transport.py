"""Carries a term's noise over to another basis, so that the function changes little.

Each function's noise is thought of as white noise on the unit cube, averaged over that function's
cell of an even grid. The new noise is drawn given the old, so it is standard normal too, and the
move is reversible.
"""

import math

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled
from bbeformula.sampling.kernels.store import Store
from bbeformula.sampling.kernels.whitened import Joint


@compiled
def carry(old: Joint, new: Joint, noise: Floats, carried: Floats, rng: np.random.Generator) -> None:
    """Fill in the noise for the new bases, given that for the old."""
    read, written = 0, 0
    for i in range(len(old.members)):
        before, after = old.members[i], new.members[i]
        own = noise[read : read + len(before.target)]
        read += len(own)
        if before.basis != after.basis:
            own = _between(old.store, before.basis, after.basis, own, rng)
        for j in range(len(own)):
            carried[written + j] = own[j]
        written += len(own)


@compiled
def regrid(grid: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Carry each row over to this many cells, and return the result transposed."""
    count = grid.shape[1]
    result, shares = np.zeros((size, len(grid))), np.empty(size)
    for cell in range(count):
        # In units in which this cell is ``size`` long, and a new one ``count``.
        left, right = cell * size, (cell + 1) * size
        touched = range(left // count, (right - 1) // count + 1)
        for other in touched:
            shares[other] = math.sqrt(min(right, (other + 1) * count) - max(left, other * count))
        for row in range(len(grid)):
            lacking = grid[row, cell] * math.sqrt(size)
            for other in touched:
                piece = shares[other] * rng.standard_normal()
                result[other, row] += piece / math.sqrt(count)
                lacking -= piece
            for other in touched:
                result[other, row] += lacking * shares[other] ** 2 / size / math.sqrt(count)
    return result


@compiled
def _between(store: Store, old: int, new: int, noise: Floats, rng: np.random.Generator) -> Floats:
    (old_sizes, old_places), (new_sizes, new_places) = _grid(store, old), _grid(store, new)
    if len(old_sizes) != len(new_sizes):
        return regrid(noise.reshape(1, -1), len(new_places), rng).ravel()
    values = np.empty(len(noise))
    for j in range(len(noise)):
        values[j] = noise[old_places[j]]
    for axis in range(len(old_sizes) - 1, -1, -1):
        values = regrid(values.reshape(-1, old_sizes[axis]), new_sizes[axis], rng).ravel()
    carried = np.empty(len(values))
    for j in range(len(values)):
        carried[new_places[j]] = values[j]
    return carried


@compiled
def _grid(store: Store, basis: int) -> tuple[Ints, Ints]:
    """Return a basis's sizes and its functions' places; one input if they fill no grid."""
    layout, size = store.layouts[basis], len(store.sums[basis].gram)
    if len(layout.positions) != size or not len(layout.margins):
        return np.full(1, size), np.arange(size)
    sizes = layout.margins.copy()
    for axis in range(len(sizes)):
        sizes[axis] = store.pieces[layout.margins[axis]].size
    return sizes, layout.positions
