"""A linear term on its own."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.formula import Axis, LinearTerm, Rows, as_frame
from bbeformula.records import Fit
from bbeformula.results.terms.grids import Orders, cross, default_points, switch_off

# One-sided differences, so that no step leaves the domain of a transform such as np.log.
_STENCILS = ((1,), (-11 / 6, 3, -3 / 2, 1 / 3), (35 / 12, -26 / 3, 19 / 2, -14 / 3, 11 / 12))
_RELATIVE_STEP = 1e-3


@dataclass(frozen=True)
class LinearEffect:
    """The columns of one linear term times their coefficients."""

    fit: Fit
    label: str
    is_coefficient = False

    @property
    def term(self) -> LinearTerm:
        return self.fit.design.linear_terms[self.label]

    @property
    def names(self) -> list[str]:
        return list(self.term.columns)

    @property
    def continuous(self) -> list[str]:
        """The columns that are not factors, nor so coarse that each value has its own effect."""
        return [name for name in self.names if self._is_continuous(self.fit.column(name))]

    @property
    def most_levels(self) -> int:
        """How many values of a column can each have an effect of their own."""
        return len(self.term.positions) + 1

    def training_positions(self) -> np.ndarray:
        return np.arange(len(self.fit.rows))

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        continuous = self.continuous
        points = points or default_points(len(continuous))
        axes = []
        for name in self.names:
            values = self.fit.column(name)
            if name in continuous:
                axis = Axis.of(values)
                lower, upper = axis.to_numbers([values.min(), values.max()])
                axes.append(axis.from_numbers(np.linspace(lower, upper, points)))
            else:
                axes.append(pd.Index(values.drop_duplicates().sort_values()))
        columns = dict(zip(self.names, cross(axes), strict=True))
        frame = pd.DataFrame(columns, index=None if columns else [0])  # the intercept has none
        return frame, self.at(frame, orders)

    def at(self, new: Any, orders: Orders) -> Rows:
        frame = as_frame(new, self.fit.design.predictor_columns)
        rows = self.fit.design.encode_term(self.label, frame)
        if any(orders):
            rows = replace(rows, linear=self._differentiate(frame[rows.complete], orders))
        return self.isolate(rows, orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        isolated, positions = switch_off(rows), list(self.term.positions)
        isolated.linear[:, positions] = rows.linear[:, positions]
        return isolated

    def _is_continuous(self, values: pd.Series) -> bool:
        return values.dtype.kind in "iufmM" and values.nunique() > self.most_levels

    def _differentiate(self, frame: pd.DataFrame, orders: Orders) -> np.ndarray:
        moved = {name: order for name, order in zip(self.names, orders, strict=True) if order}
        steps = {name: self._steps(name, frame[name]) for name in moved}
        total: Any = 0
        for stencil in product(*(enumerate(_STENCILS[order]) for order in moved.values())):
            shifted, weight = frame.copy(), np.ones(len(frame))
            for (name, order), (count, coefficient) in zip(moved.items(), stencil, strict=True):
                shifted[name] = frame[name].to_numpy(float) + count * steps[name]
                weight = weight * coefficient / steps[name] ** order
            linear = self.fit.design.encode_term(self.label, shifted).linear
            total = total + weight[:, None] * linear
        return total

    def _steps(self, name: str, values: pd.Series) -> np.ndarray:
        """Return small steps toward the middle of the data, smaller still near a pole at zero."""
        training = self.fit.column(name)
        if training.dtype.kind not in "iuf" or name not in self.continuous:
            raise OptionError(
                f"{self.label} has no derivative in {name}: only a continuous number has one."
            )
        x, lower, upper = values.to_numpy(float), float(training.min()), float(training.max())
        scale = np.minimum(upper - lower, np.maximum(x, lower)) if lower > 0 else upper - lower
        return _RELATIVE_STEP * scale * np.where(x < (lower + upper) / 2, 1, -1)
