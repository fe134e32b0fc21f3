"""One term of a model on its own: its grid, and rows in which every other term is switched off.

A partial effect is then just a prediction at those rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, OptionError, suggest
from bbeformula.formula import Axis, as_frame, column_names

if TYPE_CHECKING:
    from bbeformula.formula import LinearTerm, Rows, SmoothTerm
    from bbeformula.model import BBEModel

Orders = tuple[int, ...]

MAX_GRID_ROWS = 1_000_000
_GRID_POINTS = {1: 200, 2: 50, 3: 15}  # per input; 8 for more inputs
# One-sided differences, so that no step leaves the domain of a transform such as np.log.
_STENCILS = ((1,), (-11 / 6, 3, -3 / 2, 1 / 3), (35 / 12, -26 / 3, 19 / 2, -14 / 3, 11 / 12))
_RELATIVE_STEP = 1e-3


@dataclass(frozen=True)
class SmoothEffect:
    """One curve, or all the curves of a smooth by a factor."""

    model: BBEModel
    label: str
    curves: tuple[int, ...]

    @property
    def term(self) -> SmoothTerm:
        return self.model._design.smooths[self.curves[0]]

    @property
    def names(self) -> list[str]:
        return [numeric.name for numeric in self.term.inputs]

    continuous = names

    @property
    def is_coefficient(self) -> bool:
        """Whether this is a varying coefficient rather than a part of the mean."""
        return self.term.by is not None and self.term.level is None

    def split(self) -> list[SmoothEffect]:
        """Return each curve on its own."""
        smooths = self.model._design.smooths
        return [SmoothEffect(self.model, smooths[i].label, (i,)) for i in self.curves]

    def training_positions(self) -> np.ndarray:
        """Return the training rows that bear on this term."""
        by = self.model._rows.by[self.curves[0]]
        if by is None or len(self.curves) > 1:
            return np.arange(len(self.model._rows))
        return np.flatnonzero(by)

    def levels(self, rows: Rows) -> pd.DataFrame:
        """Return the level of each row's curve; no column if there is just one curve."""
        if len(self.curves) == 1:
            return pd.DataFrame(index=range(len(rows)))
        levels = pd.Series([curve.level for curve in self.model._design.smooths], dtype=object)
        return pd.DataFrame({self.term.by: levels.take(self._curve_of(rows)).tolist()})

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        margins = self.term.smooth.margins
        points = points or _GRID_POINTS.get(len(margins), 8)
        axes = [np.linspace(margin.lower, margin.upper, points) for margin in margins]
        curve, *columns = _cross([np.array(self.curves), *axes])
        frame = pd.DataFrame(
            {
                numeric.name: numeric.axis.from_numbers(column)
                for numeric, column in zip(self.term.inputs, columns, strict=True)
            }
        )
        rows = _blank(self.model, len(frame))
        rows = self._switch_on(rows, np.column_stack(columns), curve, orders)
        return pd.concat([frame, self.levels(rows)], axis=1), rows

    def at(self, new: Any, orders: Orders) -> Rows:
        frame = as_frame(new)
        factor = self.term.multiplier
        if len(self.curves) > 1 and factor and not set(factor.columns) <= set(column_names(frame)):
            raise DataError(
                f"{self.label} has a curve for each level of {self.term.by}, which the new data "
                f"lack. Add that column, or ask for one curve, such as {self.term.label!r}."
            )
        return self.isolate(self.model._design.encode_term(self.label, frame), orders)

    def at_inputs(self, x: np.ndarray, orders: Orders) -> Rows:
        """Return the rows of the first curve at inputs that are already numbers."""
        return self._switch_on(_blank(self.model, len(x)), x, np.array(self.curves[0]), orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        x = rows.inputs[self.curves[0]]
        return self._switch_on(_switch_off(rows), x, self._curve_of(rows), orders)

    def _curve_of(self, rows: Rows) -> np.ndarray:
        curve = np.full(len(rows), self.curves[0])
        for other in self.curves[1:]:
            curve[rows.by[other] != 0] = other
        return curve

    def _switch_on(self, rows: Rows, x: np.ndarray, curve: np.ndarray, orders: Orders) -> Rows:
        inputs, by = list(rows.inputs), list(rows.by)
        for i in self.curves:
            inputs[i], by[i] = x, np.broadcast_to(curve == i, len(x)).astype(float)
        # A varying coefficient is the centred curve plus the coefficient of its ``by`` column.
        if self.is_coefficient and not any(orders):
            rows.linear[:, self._main_effect()] = 1
        return replace(rows, inputs=tuple(inputs), by=tuple(by))

    def _main_effect(self) -> np.ndarray:
        training = self.model._rows
        return np.all(training.linear.T == training.by[self.curves[0]], axis=1)


@dataclass(frozen=True)
class LinearEffect:
    """The columns of one linear term times their coefficients."""

    model: BBEModel
    label: str
    is_coefficient = False

    @property
    def term(self) -> LinearTerm:
        return self.model._design.linear_terms[self.label]

    @property
    def names(self) -> list[str]:
        return list(self.term.columns)

    @property
    def continuous(self) -> list[str]:
        """The columns that are not factors, nor so coarse that each value has its own effect."""
        data, levels = self.model.data, len(self.term.positions) + 1
        return [
            n for n in self.names if data[n].dtype.kind in "iufmM" and data[n].nunique() > levels
        ]

    def training_positions(self) -> np.ndarray:
        return np.arange(len(self.model._rows))

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        continuous = self.continuous
        points = points or _GRID_POINTS.get(len(continuous), 8)
        axes = []
        for name in self.names:
            values = self.model.data[name]
            if name in continuous:
                axis = Axis.of(values)
                lower, upper = axis.to_numbers([values.min(), values.max()])
                axes.append(axis.from_numbers(np.linspace(lower, upper, points)))
            else:
                axes.append(pd.Index(values.drop_duplicates().sort_values()))
        columns = dict(zip(self.names, _cross(axes), strict=True))
        frame = pd.DataFrame(columns, index=None if columns else [0])  # the intercept has none
        return frame, self.at(frame, orders)

    def at(self, new: Any, orders: Orders) -> Rows:
        frame = as_frame(new)
        rows = self.model._design.encode_term(self.label, frame)
        if any(orders):
            rows = replace(rows, linear=self._differentiate(frame[rows.complete], orders))
        return self.isolate(rows, orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        isolated, positions = _switch_off(rows), list(self.term.positions)
        isolated.linear[:, positions] = rows.linear[:, positions]
        return isolated

    def _differentiate(self, frame: pd.DataFrame, orders: Orders) -> np.ndarray:
        moved = {name: order for name, order in zip(self.names, orders, strict=True) if order}
        steps = {name: self._steps(name, frame[name]) for name in moved}
        total: Any = 0
        for stencil in product(*(enumerate(_STENCILS[order]) for order in moved.values())):
            shifted, weight = frame.copy(), np.ones(len(frame))
            for (name, order), (count, coefficient) in zip(moved.items(), stencil, strict=True):
                shifted[name] = frame[name].to_numpy(float) + count * steps[name]
                weight = weight * coefficient / steps[name] ** order
            linear = self.model._design.encode_term(self.label, shifted).linear
            total = total + weight[:, None] * linear
        return total

    def _steps(self, name: str, values: pd.Series) -> np.ndarray:
        """Return small steps toward the middle of the data, smaller still near a pole at zero."""
        training = self.model.data[name]
        if training.dtype.kind not in "iuf":
            raise OptionError(f"{self.label} has no derivative in {name}, which is not a number.")
        x, lower, upper = values.to_numpy(float), float(training.min()), float(training.max())
        scale = np.minimum(upper - lower, np.maximum(x, lower)) if lower > 0 else upper - lower
        return _RELATIVE_STEP * scale * np.where(x < (lower + upper) / 2, 1, -1)


@dataclass(frozen=True)
class GroupEffect:
    """The random intercepts of one ``re()`` term."""

    model: BBEModel
    label: str
    position: int

    @property
    def names(self) -> list[str]:
        return [self.model._design.groups[self.position].name]

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        levels = self.model._design.groups[self.position].levels
        rows = _blank(self.model, len(levels))
        rows = replace(rows, codes=(np.arange(len(levels)),) * len(rows.codes))
        return pd.DataFrame({self.names[0]: levels}), self.isolate(rows, orders)

    def at(self, new: Any, orders: Orders) -> Rows:
        return self.isolate(self.model._design.encode_term(self.label, new), orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        if any(orders):
            raise OptionError(f"{self.label} has levels, so it has no derivative.")
        isolated = _switch_off(rows)
        isolated.codes[self.position][:] = rows.codes[self.position]
        return isolated


Effect = SmoothEffect | LinearEffect | GroupEffect


def all_effects(model: BBEModel) -> dict[str, Effect]:
    """Return every term by its label, and every single curve by its own."""
    design = model._design
    effects: dict[str, Effect] = {}
    for position, curve in enumerate(design.smooths):
        siblings = tuple(i for i, other in enumerate(design.smooths) if other.term == curve.term)
        effects[curve.term] = SmoothEffect(model, curve.term, siblings)
        effects[curve.label] = SmoothEffect(model, curve.label, (position,))
    for position, group in enumerate(design.groups):
        effects[group.label] = GroupEffect(model, group.label, position)
    return effects | {label: LinearEffect(model, label) for label in design.linear_terms}


def find_effect(model: BBEModel, label: str) -> Effect:
    """Return the term with this label, however it is spaced."""
    effects = all_effects(model)
    by_key = {"".join(known.split()): effect for known, effect in effects.items()}
    effect = effects.get(str(label)) or by_key.get("".join(str(label).split()))
    if effect is None:
        raise OptionError(
            f"The model has no term {label!r}.{suggest(label, effects)} "
            f"Its terms are: {', '.join(effects)}."
        )
    return effect


def _cross(axes: Sequence[Any]) -> list[Any]:
    """Return every combination of the axes' values, the last varying fastest."""
    shape = [len(axis) for axis in axes]
    if math.prod(shape) > MAX_GRID_ROWS:
        raise OptionError(
            f"The grid would have {math.prod(shape):,} rows, and the limit is {MAX_GRID_ROWS:,}. "
            "Ask for fewer points, or give the rows that you want as new."
        )
    return [axis[i.ravel()] for axis, i in zip(axes, np.indices(shape), strict=True)]


def _blank(model: BBEModel, count: int) -> Rows:
    rows = model._rows.take(np.zeros(count, dtype=int))
    return _switch_off(replace(rows, index=pd.RangeIndex(count)))


def _switch_off(rows: Rows) -> Rows:
    """Return rows whose prediction is zero: no curve is active and no group is known."""
    zeros = np.zeros(len(rows))
    return replace(
        rows,
        offset=zeros,
        linear=np.zeros(rows.linear.shape),
        by=(zeros,) * len(rows.by),
        codes=tuple(np.full(len(rows), -1) for _ in rows.codes),
    )
