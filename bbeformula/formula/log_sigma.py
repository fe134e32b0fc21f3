"""Refusing a formula for sigma whose flat priors would leave no posterior."""

import numpy as np

from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.design import Design
from bbeformula.formula.rank import dependent_columns, spans
from bbeformula.formula.rows import Rows

_ROUNDING = 1e-9


def check_log_sigma(design: Design, rows: Rows, of_mean: Rows) -> None:
    """Each linear coefficient of log sigma needs rows that scatter. ``design`` is that of sigma."""
    if not design.linear_names or not spans(rows.linear, np.broadcast_to(1.0, len(rows))):
        raise FormulaError(
            f"sigma={design.formula!r} needs an intercept, or a factor in its place, since sigma "
            "has the unit of the response. Remove the 0 or -1."
        )
    if len(design.linear_names) == 1:
        return
    assert of_mean.y is not None
    y, both = of_mean.y - of_mean.offset, np.hstack([of_mean.linear, rows.linear])
    both /= np.linalg.norm(both, axis=0)
    residuals = y - both @ np.linalg.lstsq(both, y)[0]
    scatters = np.abs(residuals) > _ROUNDING * np.abs(y - y.mean()).max()
    if not scatters.any() or scatters.sum() <= rows.linear.shape[1]:
        lacking = np.arange(len(design.linear_names))
    else:
        lacking = dependent_columns(rows.linear[scatters])
    if len(lacking):
        raise DataError(
            f"The rows that decide {design.linear_names[lacking[-1]]} do not scatter: there is "
            "only one, or the response is the same in all, so their sigma could be zero. Merge "
            "that level with another, or put its factor in re() in the formula for sigma."
        )
