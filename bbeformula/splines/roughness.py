"""A curve's penalty that means the same at every size, and wherever the knots are."""

from functools import lru_cache

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.margin import Margin
from bbeformula.splines.marginal_basis import marginal_basis

# The mean variance of Brownian motion less its mean, and of its integral less its line.
_UNIT_VARIANCE = {1: 1 / 6, 2: 1 / 420}


def polygon_penalty(basis: BandedBasis) -> Floats:
    """Integrate the square of the first or second derivative of the control polygon, as a band.

    The polygon is that of equally spaced knots. With this precision, the part of a curve that is
    penalised has a variance of about one.
    """
    (margin,) = basis.smooth.margins
    return polygon_band(margin.kind, margin.degree, margin.penalty_order, *basis.gram.shape)


@lru_cache(maxsize=128)
def polygon_band(kind: str, degree: int, order: int, size: int, width: int) -> Floats:
    """Return `polygon_penalty` for splines of this kind, and the derivative of this order."""
    splines = marginal_basis(Margin("", 0.0, 1.0, kind, degree), size)
    members = splines.rank[splines.differences(order)]
    places = np.linspace(0, 1, size) if kind == "cr" else np.arange(size + order) / size
    if kind == "bs":  # Greville's abscissae
        knots = np.pad(splines.breaks, degree - 1, "edge")
        places = np.convolve(knots, np.ones(degree) / degree, "valid")
    stencils = np.ones((len(places), 1))
    for _ in range(order):
        widths, places = np.diff(places)[:, None], (places[1:] + places[:-1]) / 2
        padded = np.pad(stencils, ((0, 0), (1, 1)))
        stencils = (padded[1:, :-1] - padded[:-1, 1:]) / widths
    stencils *= np.sqrt(_UNIT_VARIANCE[order] * widths)

    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
    squares, below = stencils[:, :, None] * stencils[:, None], columns >= rows
    band = np.zeros((size, width))
    np.add.at(band, (rows[below], (columns - rows)[below]), squares[below])
    return band
