"""The values at which the linear columns are held when one term is shown through the link."""

from bbeformula.arrays import Floats
from bbeformula.formula.design import Design
from bbeformula.formula.rows import Rows

ALL_ROWS = ""


def baselines(design: Design, rows: Rows) -> dict[str, Floats]:
    """Return the columns' means under `ALL_ROWS`, and one variant by label for each level's curve.

    In that variant, the terms of nothing but the ``by`` factor are at the curve's own level.
    """
    held = {ALL_ROWS: rows.linear.mean(axis=0)}
    for curve, by in zip(design.smooths, rows.by, strict=True):
        if curve.code is not None and curve.multiplier is not None and by is not None:
            terms = [x for x in design.linear.terms if {*x.columns} <= {*curve.multiplier.columns}]
            own = [at for term in terms for at in term.positions]
            held[curve.label] = held[ALL_ROWS].copy()
            held[curve.label][own] = rows.linear[by != 0][:, own].mean(axis=0)
    return held
