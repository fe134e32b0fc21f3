"""A set of structures that differ only in their basis sizes and in the shape of their penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.splines import Margin, Smooth


@dataclass(frozen=True, eq=False)
class StructureFamily:
    """The product of some sizes for each input and some values for each shape coordinate.

    Attributes
    ----------
    smooth
        The smooth with the range, kind and degree of this family's splines.
    axes
        The sorted values of each coordinate.
    log_weight
        What is added to the prior's ``log_structure`` within this family.
    most_functions
        The largest product of the sizes.
    knot_quantiles
        For a curve, rising levels and the quantiles there. Knots lie at evenly spaced levels.
    curved
        Whether these are splines, and not the constant or the planes.
    converges
        Whether tau and lambda mean the same at every size, so that large bases fit alike.
    exhausts_data
        Whether a basis larger than the largest could fit the rows no better.
    """

    smooth: Smooth
    axes: Sequence[Ints]
    log_weight: float = 0.0
    most_functions: float = math.inf
    knot_quantiles: tuple[Floats, Floats] | None = None
    curved: bool = True
    converges: bool = False
    exhausts_data: bool = False

    def margins(self, sizes: Sequence[int]) -> tuple[Margin, ...]:
        """Return the margins of the basis with these sizes."""
        if self.knot_quantiles is None:
            return self.smooth.margins
        (margin,), (size,) = self.smooth.margins, sizes
        knots = np.interp(np.linspace(0, 1, margin.cells(size) + 1), *self.knot_quantiles)
        return (replace(margin, quantiles=tuple(knots.tolist())),)
