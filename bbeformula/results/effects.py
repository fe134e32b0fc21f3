"""Partial effects: one term of a model on its own, with its credible band.

A partial effect is a prediction at rows in which every other term is switched off.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, OptionError, check_whole, suggest
from bbeformula.formula import Axis, GroupTerm, LinearTerm, Rows, SmoothTerm, as_frame, column_names
from bbeformula.formula.design import ALL_ROWS
from bbeformula.formula.groups import OUTSIDE
from bbeformula.records import Fit, Outline
from bbeformula.results import regression
from bbeformula.results.bands import MEAN_COLUMNS, band_frame
from bbeformula.results.exclusion import match_label
from bbeformula.results.extrapolation import apply_extrapolation
from bbeformula.results.prediction import link_to

Derivative = int | Sequence[int] | Mapping[str, int]

MAX_GRID_ROWS = 1_000_000

_ROUNDING = 1e-6  # as a share of a column's range

# One-sided differences, so that no step leaves the domain of a transform such as np.log.
_STENCILS = ((1,), (-11 / 6, 3, -3 / 2, 1 / 3), (35 / 12, -26 / 3, 19 / 2, -14 / 3, 11 / 12))
_RELATIVE_STEP = 1e-3

_POINTS_PER_LEVEL = 25


def default_points(inputs: int) -> int:
    """Return the number of grid points for each of that many inputs."""
    return {1: 200, 2: 50, 3: 15}.get(inputs, 8)


def cross(axes: Sequence[Any]) -> list[Any]:
    """Return every combination of the axes' values, the last varying fastest."""
    shape = [len(axis) for axis in axes]
    if math.prod(shape) > MAX_GRID_ROWS:
        raise OptionError(
            f"The grid would have {math.prod(shape):,} rows, and the limit is {MAX_GRID_ROWS:,}. "
            "Ask for fewer points, or give the rows that you want as new."
        )
    return [axis[i.ravel()] for axis, i in zip(axes, np.indices(shape), strict=True)]


def _switched_off(rows: Rows) -> Rows:
    """Make the prediction at ``rows`` zero: no curve is active and no group is known."""
    zeros, linear = np.zeros(len(rows)), np.zeros(rows.linear.shape)
    codes = tuple(np.full(len(rows), OUTSIDE) for _ in rows.codes)
    return replace(rows, offset=zeros, linear=linear, by=(zeros,) * len(rows.by), codes=codes)


@dataclass(frozen=True)
class Effect(ABC):
    """A term, or its derivative of these ``orders``: one for each of the `names` of its inputs."""

    fit: Fit
    label: str
    orders: tuple[int, ...] = field(default=(), kw_only=True)

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @property
    def continuous(self) -> list[str]:
        return self.names

    @property
    def is_coefficient(self) -> bool:
        """Whether this is a slope or a varying coefficient, rather than a part of the mean."""
        return False

    @abstractmethod
    def grid(self, points: int | None) -> tuple[pd.DataFrame, Rows]:
        """Return a grid over the term's range, and the rows at which it alone is switched on."""

    @abstractmethod
    def isolate(self, rows: Rows) -> Rows:
        """Switch off every other term."""

    def at(self, new: Any) -> Rows:
        return self.isolate(self.fit.design.encode_term(self.label, new))

    def training_positions(self) -> np.ndarray:
        """Return the training rows that bear on this term."""
        return np.arange(len(self.fit.rows))

    def differentiated(self, derivative: Derivative) -> Self:
        """Return the derivative of the term that the option ``derivative`` asks for."""
        names = self.names
        if isinstance(derivative, Mapping):
            derivative = {str(name).strip("`"): order for name, order in derivative.items()}
            names = [name.strip("`") for name in names]
            for name in derivative:
                if name not in names:
                    raise OptionError(f"{self.label} has no input {name!r}.{suggest(name, names)}")
            orders = tuple(derivative.get(name, 0) for name in names)
        elif isinstance(derivative, Sequence):
            orders = tuple(derivative)
        else:
            orders = (0,) * len(names) if derivative == 0 else (derivative,)
        if len(orders) != len(names):
            example = f", such as derivative={{{names[0]!r}: 1}}" if names else ""
            raise OptionError(
                f"{self.label} has {len(names)} inputs, so derivative must say which{example}."
            )
        for order in orders:
            check_whole("derivative", order, 0, 2)
        return replace(self, orders=orders)

    def on_scale(self, rows: Rows, which: str) -> Rows:
        """For the scale of the mean, add the other linear terms at their baseline to its rows."""
        if which != "mean":
            return rows
        if any(self.orders) or self.is_coefficient:
            what = "A derivative" if any(self.orders) else f"The varying coefficient {self.label}"
            raise OptionError(f'{what} is a slope of the linear predictor. Use which="linear".')
        held = self.fit.baselines
        linear = np.tile(held[ALL_ROWS], (len(rows), 1))
        for curve, by in zip(self.fit.design.smooths, rows.by, strict=True):
            if curve.label in held:
                linear[by != 0] = held[curve.label]
        return replace(rows, linear=linear)

    def summarise(
        self, rows: Rows, band: str, alpha: float, which: str, curves: Sequence[np.ndarray] = ()
    ) -> pd.DataFrame:
        """Return the mean, standard error and band at rows where only this term is switched on."""
        link, rows = link_to(self.fit, which), self.on_scale(rows, which)
        blocks = ((at, self._draws(x)) for at, x in regression.blocks(self.fit.posterior, rows))
        return band_frame(blocks, rows.index, band, alpha, link, curves)

    def _draws(self, rows: Rows) -> np.ndarray:
        derivative = self.orders if any(self.orders) else None
        return regression.draws(self.fit.posterior, rows, derivative=derivative)

    def _blank_rows(self, count: int) -> Rows:
        rows = self.fit.design.encode_clean(self.fit.design.template).take(np.zeros(count, int))
        return _switched_off(replace(rows, index=pd.RangeIndex(count)))


@dataclass(frozen=True)
class SmoothEffect(Effect):
    """One curve, or all the curves of a smooth by a factor."""

    curves: tuple[int, ...]

    @property
    def term(self) -> SmoothTerm:
        return self.fit.design.smooths[self.curves[0]]

    @property
    def names(self) -> list[str]:
        return [numeric.name for numeric in self.term.inputs]

    @property
    def is_coefficient(self) -> bool:
        return self.term.by is not None and self.term.level is None

    def split(self) -> list["SmoothEffect"]:
        """Return each curve on its own."""
        smooths = self.fit.design.smooths
        return [replace(self, label=smooths[i].label, curves=(i,)) for i in self.curves]

    def training_positions(self) -> np.ndarray:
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

    def grid(self, points: int | None) -> tuple[pd.DataFrame, Rows]:
        margins = self.term.smooth.margins
        points = points or default_points(len(margins))
        axes = [np.linspace(margin.lower, margin.upper, points) for margin in margins]
        curve, *columns = cross([np.array(self.curves), *axes])
        pairs = zip(self.term.inputs, columns, strict=True)
        frame = pd.DataFrame({x.name: x.axis.from_numbers(column) for x, column in pairs})
        rows = self._switch_on(self._blank_rows(len(frame)), np.column_stack(columns), curve)
        return pd.concat([frame, self.levels(rows)], axis=1), rows

    def at(self, new: Any) -> Rows:
        frame = as_frame(new, self.fit.design.predictor_columns)
        factor = self.term.multiplier
        if len(self.curves) > 1 and factor and not set(factor.columns) <= set(column_names(frame)):
            raise DataError(
                f"{self.label} has a curve for each level of {self.term.by}, which the new data "
                f"lack. Add that column, or ask for one curve, such as {self.term.label!r}."
            )
        return super().at(frame)

    def at_inputs(self, x: np.ndarray) -> Rows:
        """Return the rows of the first curve at inputs that are already numbers."""
        return self._switch_on(self._blank_rows(len(x)), x, np.array(self.curves[0]))

    def isolate(self, rows: Rows) -> Rows:
        x = rows.inputs[self.curves[0]]
        return self._switch_on(_switched_off(rows), x, self._curve_of(rows))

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

    def _switch_on(self, rows: Rows, x: np.ndarray, curve: np.ndarray) -> Rows:
        inputs, by = list(rows.inputs), list(rows.by)
        for i in self.curves:
            inputs[i], by[i] = x, np.broadcast_to(curve == i, len(x)).astype(float)
        # A varying coefficient is the centred curve plus the slope of its ``by``'s main effect.
        if self.is_coefficient and not any(self.orders):
            rows.linear[:] = self.main_effect()
        return replace(rows, inputs=tuple(inputs), by=tuple(by))


@dataclass(frozen=True)
class LinearEffect(Effect):
    """The columns of one linear term times their coefficients."""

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

    def grid(self, points: int | None) -> tuple[pd.DataFrame, Rows]:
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
        return frame, self.at(frame)

    def at(self, new: Any) -> Rows:
        frame = as_frame(new, self.fit.design.predictor_columns)
        rows = self.fit.design.encode_term(self.label, frame)
        if any(self.orders):
            rows = replace(rows, linear=self._differentiate(frame[rows.complete]))
        return self.isolate(rows)

    def isolate(self, rows: Rows) -> Rows:
        isolated, positions = _switched_off(rows), list(self.term.positions)
        isolated.linear[:, positions] = rows.linear[:, positions]
        return isolated

    def on_scale(self, rows: Rows, which: str) -> Rows:
        held = super().on_scale(rows, which)
        held.linear[:, self.term.positions] = rows.linear[:, self.term.positions]
        return held

    def _is_continuous(self, values: pd.Series) -> bool:
        return values.dtype.kind in "iufmM" and values.nunique() > self.most_levels

    def _differentiate(self, frame: pd.DataFrame) -> np.ndarray:
        moved = {name: order for name, order in zip(self.names, self.orders, strict=True) if order}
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


@dataclass(frozen=True)
class GroupEffect(Effect):
    """Each level's random intercept, or its slope, or its pooled curve."""

    position: int

    @property
    def term(self) -> GroupTerm:
        return self.fit.design.groups[self.position]

    @property
    def continuous(self) -> list[str]:
        return [self.term.along.name] if self.term.smooth and self.term.along else []

    @property
    def names(self) -> list[str]:
        return self.continuous or [self.term.name]

    @property
    def is_coefficient(self) -> bool:
        return not self.term.has_intercepts

    def grid(self, points: int | None) -> tuple[pd.DataFrame, Rows]:
        term, levels = self.term, np.arange(len(self.term.cells))
        if term.smooth is None or term.along is None:
            rows = self._switch_on(self._blank_rows(len(levels)), levels, None)
            return term.table.copy(), rows
        (margin,) = term.smooth.margins
        steps = np.linspace(margin.lower, margin.upper, points or _POINTS_PER_LEVEL)
        codes, x = cross([levels, steps])
        frame = term.table.take(codes).reset_index(drop=True)
        frame.insert(0, term.along.name, term.along.axis.from_numbers(x))
        return frame, self._switch_on(self._blank_rows(len(x)), codes, x)

    def isolate(self, rows: Rows) -> Rows:
        codes, x = rows.codes[self.position], rows.along[self.position]
        return self._switch_on(_switched_off(rows), codes, x)

    def _draws(self, rows: Rows) -> np.ndarray:
        new = regression.new_group_effects(self.fit.posterior, rows, self.position, *self.orders)
        return super()._draws(rows) + new

    def _switch_on(self, rows: Rows, codes: np.ndarray, x: np.ndarray | None) -> Rows:
        if any(self.orders) and not self.continuous:
            raise OptionError(f"{self.label} has levels, so it has no derivative.")
        along = list(rows.along)
        along[self.position] = np.ones(len(rows)) if self.is_coefficient else x
        rows.codes[self.position][:] = codes
        return replace(rows, along=tuple(along))


def all_effects(fit: Fit) -> dict[str, Effect]:
    """Return every term by its label, and every single curve by its own."""
    design = fit.design
    effects: dict[str, Effect] = {}
    for position, curve in enumerate(design.smooths):
        siblings = tuple(i for i, other in enumerate(design.smooths) if other.term == curve.term)
        effects[curve.term] = SmoothEffect(fit, curve.term, siblings)
        effects[curve.label] = SmoothEffect(fit, curve.label, (position,))
    for position, group in enumerate(design.groups):
        effects[group.label] = GroupEffect(fit, group.label, position)
    return effects | {label: LinearEffect(fit, label) for label in design.linear_terms}


def find_effect(fit: Fit, label: str) -> Effect:
    """Return the term of the mean or of sigma that has this label."""
    effects: dict[str, Effect] = {}
    for part in fit.predictors.values():
        effects |= all_effects(part)
    return effects[match_label(str(label), effects)]


def partial_effect(
    effect: Effect, new: Any, points: Any, extrapolate: str, band: str, alpha: float, which: str
) -> pd.DataFrame:
    """Summarise a term at new data, or else beside a grid over its range."""
    if new is None:
        if points is not None:
            check_whole("points", points, 2, MAX_GRID_ROWS)
        grid, rows = effect.grid(points)
        grid = grid.rename(columns={name: f"`{name}`" for name in MEAN_COLUMNS})
        return pd.concat([grid, effect.summarise(rows, band, alpha, which)], axis=1)
    given = effect.at(new)
    rows = apply_extrapolation(effect.fit, given, extrapolate, effect.orders)
    table = effect.summarise(rows, band, alpha, which)
    if isinstance(effect, GroupEffect) and any(effect.orders) and extrapolate == "constant":
        is_held = rows.along[effect.position] != given.along[effect.position]
        table.iloc[np.flatnonzero(rows.complete)[is_held]] = 0.0
    return table
