"""What a fit knows of one column of its data, even if its rows were not saved."""

from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula import Design
from bbeformula.formula.variables import Factor, Variable
from bbeformula.records import Fit, Outline

_STEPS = 101


def known_values(fit: Fit, name: str) -> pd.Series:
    """Return the training column, or without rows its levels or even steps over its range."""
    values = _values(fit, name)
    if values is None:
        raise DataError(
            f"The model was saved without its rows (data=False), so it does not know the values of "
            f"{name}. Give them with at={{{name!r}: [...]}}."
        )
    return values


def is_factor(fit: Fit, name: str) -> bool:
    """Whether a column holds labels, or numbers that serve as labels."""
    if fit.design.template[name].dtype.kind not in "iufmM":
        return True
    if (values := _values(fit, name)) is None:
        return False
    distinct = values.nunique()

    def labels_it(x: Variable) -> bool:
        return isinstance(x, Factor) and name in x.expression.columns and distinct <= len(x.levels)

    # Groups decide only if nothing else does: in s(year) + re(year), the year is a number.
    readers = [x for x in _fixed_variables(fit.design) if name in x.columns]
    readers = readers or [x for group in fit.design.groups for x in group.factors]
    return distinct <= 2 or any(map(labels_it, readers))


def levels_of(fit: Fit, name: str) -> list[Any]:
    """Return a column's distinct values, in order."""
    return known_values(fit, name).drop_duplicates().sort_values().tolist()


def typical_value(fit: Fit, name: str) -> Any:
    """Return the commonest level or the median; without rows, the value that was saved."""
    if not fit.has_rows:
        return fit.design.template[name].iloc[0]
    values = fit.column(name)
    if is_factor(fit, name):
        return values.mode().iloc[0]
    return values.quantile(0.5, interpolation="lower")


def _values(fit: Fit, name: str) -> pd.Series | None:
    if not isinstance(fit.data, Outline) or name in fit.data.columns:
        return fit.column(name)
    for curve in fit.design.smooths:
        for x, (lower, upper) in zip(curve.inputs, curve.limits.T, strict=True):
            if x.expression.is_column and x.name == name:
                return pd.Series(x.axis.from_numbers(np.linspace(lower, upper, _STEPS)))
    for group in fit.design.groups:
        for factor in group.factors:
            if factor.expression.is_column and factor.name == name:
                return pd.Series(factor.levels)
        if group.smooth and group.along and group.along.name == name:
            (margin,) = group.smooth.margins
            steps = np.linspace(margin.lower, margin.upper, _STEPS)
            return pd.Series(group.along.axis.from_numbers(steps))
    return None


def _fixed_variables(design: Design) -> list[Variable]:
    of_smooths = (x for curve in design.smooths for x in (*curve.inputs, curve.multiplier) if x)
    of_groups = (group.along for group in design.groups if group.along)
    return [*design.linear.variables, *of_smooths, *of_groups, *design.offsets]
