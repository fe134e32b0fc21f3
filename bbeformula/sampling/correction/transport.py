"""Carries a term's noise over to another basis, so that the function changes little.

Each function's noise is thought of as white noise on the unit cube, averaged over that function's
cell of an even grid. The new noise is drawn given the old, so it is standard normal too, and the
move is reversible.
"""

from functools import lru_cache

import numpy as np

from bbeformula.arrays import Floats, Ints


def transport(noise: Floats, old: Ints, new: Ints, rng: np.random.Generator) -> Floats:
    """``old`` and ``new`` are the places of the two bases' functions in band order, by grid."""
    if old.ndim != new.ndim:
        old, new = np.arange(len(noise)), np.arange(new.size)
    grid = noise[old]
    for size in reversed(new.shape):
        grid = _along_last(grid, size, rng).transpose(-1, *range(grid.ndim - 1))
    carried = np.empty(new.size)
    carried[new] = grid
    return carried


def _along_last(noise: Floats, size: int, rng: np.random.Generator) -> Floats:
    if noise.shape[-1] == size:
        return noise
    cells, old_starts, old_shares, new_starts, new_shares = _pieces(noise.shape[-1], size)
    white = rng.standard_normal((*noise.shape[:-1], len(cells)))
    white += old_shares * (noise - np.add.reduceat(old_shares * white, old_starts, -1))[..., cells]
    return np.add.reduceat(new_shares * white, new_starts, -1)


@lru_cache(maxsize=4096)
def _pieces(old: int, new: int) -> tuple[Ints, Ints, Floats, Ints, Floats]:
    """Cut the interval at both grids: each piece's old cell, and how either grid averages them."""
    old_cuts, new_cuts = np.arange(old) * new, np.arange(new) * old
    cuts = np.union1d(old_cuts, new_cuts)
    lengths = np.diff(cuts, append=old * new)
    of_old = cuts.searchsorted(old_cuts), np.sqrt(lengths / new)
    return cuts // new, *of_old, cuts.searchsorted(new_cuts), np.sqrt(lengths / old)
