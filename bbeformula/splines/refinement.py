"""One basis of one input that spans several others, so that a pass over the rows serves all."""

import math
from functools import lru_cache

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import compiled
from bbeformula.splines.marginal_basis import MarginalBasis, on_breaks

_ROUNDING = 1e-12


@lru_cache(maxsize=64)
def refine(*bases: MarginalBasis) -> MarginalBasis:
    """Return the B-splines that have the knots of all these bases.

    Their degree must be the same, but for that of a constant.
    """
    breaks = np.sort(np.concatenate([basis.breaks for basis in bases]))
    distinct = breaks[np.diff(breaks, prepend=-1.0) > _ROUNDING * breaks]
    return on_breaks("bs", max(basis.degree for basis in bases), distinct)


@lru_cache(maxsize=256)
def express(coarse: MarginalBasis, fine: MarginalBasis) -> Floats:
    """Return the matrix whose rows write the coarse functions, in band order, in the fine ones."""
    if coarse.size == 1:
        return np.ones((1, fine.size))
    transform = np.zeros((coarse.size, fine.size))
    _add_blossoms(
        coarse.breaks, coarse.rank[coarse.functions], coarse.pieces, fine.breaks, transform
    )
    return transform


@compiled
def _add_blossoms(
    breaks: Floats, functions: Ints, pieces: Floats, fine: Floats, transform: Floats
) -> None:
    """A B-spline's coefficient is the blossom, at its inner knots, of any piece that it covers."""
    degree, last = pieces.shape[1] - 1, len(fine) - 1
    cell, weights = 0, np.empty(degree + 1)
    for function in range(last + degree):
        widest = max(0, function - degree)  # from which the other knots are least far
        for other in range(widest, min(function + 1, last)):
            if fine[other + 1] - fine[other] > fine[widest + 1] - fine[widest]:
                widest = other
        while breaks[cell + 1] < (fine[widest] + fine[widest + 1]) / 2:
            cell += 1

        weights[0] = 1.0
        for count in range(1, degree + 1):
            knot = fine[min(max(function + count - degree, 0), last)]
            t = (knot - breaks[cell]) / (breaks[cell + 1] - breaks[cell])
            weights[count] = 0.0
            for i in range(count, 0, -1):
                weights[i] = ((count - i) * (1 - t) * weights[i] + i * t * weights[i - 1]) / count
            weights[0] *= 1 - t
        for a in range(degree + 1):
            total = 0.0
            for i in range(degree + 1):
                total += pieces[cell, a, i] * weights[i]
            transform[functions[cell, a], function] += total if math.fabs(total) > _ROUNDING else 0
