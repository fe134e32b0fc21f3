"""Beyond its knots, a function follows its secant over the last fifth of their range.

Its slope there is uncertain by half of the change from the fifth before.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bbeformula.arrays import Floats

if TYPE_CHECKING:
    from bbeformula.posterior.expansion import Expansion

_SECANT = 0.2
# Weights on the values at the end of the range, and at one and two fifths inside it.
_END, _RISE, _DOUBT = np.array([[1.0, 0.0, 0.0], [1.0, -1.0, 0.0], [0.5, -1.0, 0.5]])


def add_continued(
    functions: "Expansion",
    doubts: Floats,
    table: Floats,
    x: Floats,
    by: Floats | None,
    derivative: Sequence[int] | None = None,
) -> None:
    """Do as `Expansion.add_to`, but follow secants, along one input after another.

    ``doubts`` (inputs, 2, columns) has a standard normal number for each input, end and column.
    """
    orders = list(derivative or [0] * len(functions.margins))
    by = np.ones(len(x)) if by is None else by
    for axis, margin in enumerate(functions.margins):
        step = _SECANT * (margin.upper - margin.lower)
        ends = [] if margin.kind == "cc" else [(margin.lower, -step), (margin.upper, step)]
        for (end, outwards), doubt in zip(ends, doubts[axis], strict=False):
            steps = (x[:, axis] - end) / outwards
            if not len(rows := np.flatnonzero((steps > 0) & (by != 0))):
                continue
            inner, inner_orders = x[rows], [*orders[:axis], 0, *orders[axis + 1 :]]
            of_slope = [steps[rows, None], 1 / outwards, 0.0][min(orders[axis], 2)]
            for i in range(len(_END)):
                inner[:, axis], values = end - i * outwards, np.zeros((len(rows), table.shape[1]))
                add_continued(functions, doubts, values, inner, by[rows], inner_orders)
                values *= _END[i] * (not orders[axis]) + of_slope * (_RISE[i] + _DOUBT[i] * doubt)
                table[rows] += values
            by = np.where(steps > 0, 0.0, by)
    functions.add_to(table, x, by, orders)
