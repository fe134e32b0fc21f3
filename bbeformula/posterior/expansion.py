"""Many spline functions, in many bases, evaluated together in one compiled loop."""

import math
from collections.abc import Sequence

import numpy as np

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints
from bbeformula.splines import Margin
from bbeformula.splines.marginal_basis import marginal_basis


class Expansion:
    """Functions on one range, each of which belongs to a column of a table.

    Parameters
    ----------
    bases
        Pairs of the margins and their sizes.
    coefficients
        For each basis in turn, a flattened array with a column for each function in it.
    counts
        How many functions each basis has.
    targets
        The column of the table that each function is added to.
    """

    def __init__(
        self,
        bases: Sequence[tuple[Sequence[Margin], Sequence[int]]],
        coefficients: Floats,
        counts: Ints,
        targets: Ints,
    ) -> None:
        self.margins = bases[0][0]
        numbers: dict[tuple[int, Margin, int], int] = {}
        factors = [
            [
                numbers.setdefault((axis, margin, size), len(numbers))
                for axis, (margin, size) in enumerate(zip(*basis, strict=True))
            ]
            for basis in bases
        ]
        self._marginals = [(axis, marginal_basis(margin, size)) for axis, margin, size in numbers]
        self._sizes = np.array([each.size for _, each in self._marginals])
        self._terms = np.array([each.degree + 1 for _, each in self._marginals])
        self._functions: tuple[Ints, Floats, Ints, Ints]
        self._functions = np.array(factors), coefficients, counts, targets

    def add_to(
        self,
        table: Floats,
        x: Floats,
        by: Floats | None = None,
        derivative: Sequence[int] | None = None,
    ) -> None:
        """Add ``by`` times the functions, or their derivatives, at the rows ``x`` to the table."""
        active = np.arange(len(x)) if by is None else np.flatnonzero(by)
        if not len(active):
            return
        margins = self.margins
        orders = derivative or (0,) * len(margins)
        units = math.prod((m.upper - m.lower) ** k for m, k in zip(margins, orders, strict=True))
        scales = (np.ones(len(x)) if by is None else by[active]) / units
        unit = np.array([margin.to_unit(x[active, axis]) for axis, margin in enumerate(margins)])
        shape = len(self._marginals), len(active), self._terms.max()
        columns, values = np.empty(shape, np.int64), np.empty(shape)
        for m, (axis, basis) in enumerate(self._marginals):
            terms = slice(basis.degree + 1)
            columns[m, :, terms], values[m, :, terms] = basis.rows(unit[axis], orders[axis])
        compiled.add_functions(
            table, active, scales, columns, values, self._sizes, self._terms, *self._functions
        )
