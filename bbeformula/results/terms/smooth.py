"""A smooth term on its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula import Rows, SmoothTerm, as_frame, column_names
from bbeformula.records import Fit, Outline
from bbeformula.results.terms.grids import Orders, blank_rows, cross, default_points, switch_off

_ROUNDING = 1e-6  # as a share of a column's range


@dataclass(frozen=True)
class SmoothEffect:
    """One curve, or all the curves of a smooth by a factor."""

    fit: Fit
    label: str
    curves: tuple[int, ...]

    @property
    def term(self) -> SmoothTerm:
        return self.fit.design.smooths[self.curves[0]]

    @property
    def names(self) -> list[str]:
        return [numeric.name for numeric in self.term.inputs]

    continuous = names

    @property
    def is_coefficient(self) -> bool:
        """Whether this is a varying coefficient rather than a part of the mean."""
        return self.term.by is not None and self.term.level is None

    def split(self) -> list["SmoothEffect"]:
        """Return each curve on its own."""
        smooths = self.fit.design.smooths
        return [SmoothEffect(self.fit, smooths[i].label, (i,)) for i in self.curves]

    def training_positions(self) -> np.ndarray:
        """Return the training rows that bear on this term."""
        by = self.fit.rows.by[self.curves[0]]
        if by is None or len(self.curves) > 1:
            return np.arange(len(self.fit.rows))
        return np.flatnonzero(by)

    def levels(self, rows: Rows) -> pd.DataFrame:
        """Return the level of each row's curve; no column if there is just one curve."""
        if len(self.curves) == 1:
            return pd.DataFrame(index=range(len(rows)))
        levels = pd.Series([curve.level for curve in self.fit.design.smooths], dtype=object)
        return pd.DataFrame({self.term.by: levels.take(self._curve_of(rows)).tolist()})

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        margins = self.term.smooth.margins
        points = points or default_points(len(margins))
        axes = [np.linspace(margin.lower, margin.upper, points) for margin in margins]
        curve, *columns = cross([np.array(self.curves), *axes])
        frame = pd.DataFrame(
            {
                numeric.name: numeric.axis.from_numbers(column)
                for numeric, column in zip(self.term.inputs, columns, strict=True)
            }
        )
        rows = blank_rows(self.fit, len(frame))
        rows = self._switch_on(rows, np.column_stack(columns), curve, orders)
        return pd.concat([frame, self.levels(rows)], axis=1), rows

    def at(self, new: Any, orders: Orders) -> Rows:
        frame = as_frame(new, self.fit.design.predictor_columns)
        factor = self.term.multiplier
        if len(self.curves) > 1 and factor and not set(factor.columns) <= set(column_names(frame)):
            raise DataError(
                f"{self.label} has a curve for each level of {self.term.by}, which the new data "
                f"lack. Add that column, or ask for one curve, such as {self.term.label!r}."
            )
        return self.isolate(self.fit.design.encode_term(self.label, frame), orders)

    def at_inputs(self, x: np.ndarray, orders: Orders) -> Rows:
        """Return the rows of the first curve at inputs that are already numbers."""
        return self._switch_on(blank_rows(self.fit, len(x)), x, np.array(self.curves[0]), orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        x = rows.inputs[self.curves[0]]
        return self._switch_on(switch_off(rows), x, self._curve_of(rows), orders)

    def main_effect(self) -> np.ndarray:
        """Return the slope of each linear column that is a line in ``by``, as ``scale(z)`` is."""
        if isinstance(self.fit.data, Outline):
            return self.fit.data.slopes[self.term.label]
        linear, by = self.fit.rows.linear, self.fit.rows.by[self.curves[0]]
        assert by is not None
        low, high = by.argmin(), by.argmax()
        if by[low] == by[high]:
            return np.zeros(linear.shape[1])
        slopes = (linear[high] - linear[low]) / (by[high] - by[low])
        for at in np.flatnonzero(slopes):
            rise = linear[:, at] - linear[low, at]
            if abs(rise - slopes[at] * (by - by[low])).max() > _ROUNDING * abs(rise[high]):
                slopes[at] = 0
        return slopes

    def _curve_of(self, rows: Rows) -> np.ndarray:
        curve = np.full(len(rows), self.curves[0])
        for other in self.curves[1:]:
            curve[rows.by[other] != 0] = other
        return curve

    def _switch_on(self, rows: Rows, x: np.ndarray, curve: np.ndarray, orders: Orders) -> Rows:
        inputs, by = list(rows.inputs), list(rows.by)
        for i in self.curves:
            inputs[i], by[i] = x, np.broadcast_to(curve == i, len(x)).astype(float)
        # A varying coefficient is the centred curve plus the slope of its ``by``'s main effect.
        if self.is_coefficient and not any(orders):
            rows.linear[:] = self.main_effect()
        return replace(rows, inputs=tuple(inputs), by=tuple(by))
