"""Where the rows of one level of a factor ``by`` end, if that is well before the other levels'."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.formula.design import Design
from bbeformula.formula.rows import Rows

# Every level stops a little short by chance, and a grid over all the rows should still serve it.
_CHANCE_SHORTFALL = 0.05


def level_limits(design: Design, rows: Rows) -> dict[str, Floats]:
    """Return the lower and upper limits, shape (2, inputs), of each curve that stops short.

    On a side where it does not, its limit is that of the domain.
    """
    limits, of_term = {}, {}
    for curve, x, by in zip(design.smooths, rows.inputs, rows.by, strict=True):
        if curve.code is None:
            continue
        if curve.term not in of_term:
            of_term[curve.term] = _ends(x)
        own, whole = _ends(x[by != 0]), of_term[curve.term]
        is_short = abs(own - whole) > _CHANCE_SHORTFALL * (whole[1] - whole[0])
        if is_short.any():
            limits[curve.label] = np.where(is_short, own, curve.limits)
    return limits


def _ends(x: Floats) -> Floats:
    return np.array([x.min(axis=0), x.max(axis=0)])
