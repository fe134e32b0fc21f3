"""An expression together with the kind of thing that it turned out to be on the training rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import tzinfo
from operator import length_hint
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.cast import as_columns

from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.expression import Categorised, Expression
from bbeformula.formula.frames import is_categorical, is_missing, make_plain, refuse_not_finite
from bbeformula.formula.limits import MAX_LISTED_LEVELS
from bbeformula.formula.text import (
    listed,
    offending_value,
    refuse_misread,
    unseen_codes,
    warn_of_lookalikes,
)

_EPOCH = np.datetime64(0, "s")
_DAY = np.timedelta64(1, "D")
_MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True)
class Axis:
    """The map between what the user has and floats. Time is counted in days, dates from 1970."""

    kind: Literal["number", "date", "duration"] = "number"
    zone: tzinfo | None = None

    @classmethod
    def of(cls, values: pd.Series) -> "Axis":
        """Return the axis that suits ``values``."""
        if values.dtype.kind == "M":
            return cls("date", values.dt.tz)
        return cls("duration" if values.dtype.kind == "m" else "number")

    @property
    def unit(self) -> str | None:
        """The unit of elapsed time, or None for plain numbers."""
        return None if self.kind == "number" else "days"

    def to_numbers(self, values: Any) -> np.ndarray:
        """Turn a sequence of the user's values into floats."""
        if self.kind == "number":
            return np.asarray(values, dtype=float)
        if self.kind == "duration":
            elapsed = pd.TimedeltaIndex(values).to_numpy()
        else:
            dates = pd.DatetimeIndex(values)
            if dates.tz is None:
                dates = dates.tz_localize(self.zone)
            elapsed = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy() - _EPOCH
        # Split, so that an instant gives the very same float in seconds and in nanoseconds.
        days, rest = np.divmod(elapsed, _DAY)
        return days + rest / _DAY

    def from_numbers(self, numbers: Any) -> pd.Index:
        """Turn a sequence of floats into what the user had."""
        numbers = np.asarray(numbers, dtype=float)
        if self.kind == "number":
            return pd.Index(numbers)
        if self.kind == "duration":
            return pd.to_timedelta(numbers, unit="D")
        dates = pd.DatetimeIndex(np.round(numbers * _MICROSECONDS_A_DAY).astype("datetime64[us]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


@dataclass(frozen=True, eq=False)
class Variable(ABC):
    """What the three kinds have in common."""

    expression: Expression

    @property
    def name(self) -> str:
        """The expression as typed; a lone column's name has no backticks."""
        return self.expression.name

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return self.expression.columns

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the values on a clean frame as numbers."""
        return self.numbers_of(self.expression.evaluate(frame), len(frame))

    @abstractmethod
    def numbers_of(self, value: Any, rows: int) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Numeric(Variable):
    """One number, date or duration to a row."""

    axis: Axis

    def numbers_of(self, value: Any, rows: int) -> np.ndarray:
        return self.axis.to_numbers(one_per_row(self.name, value, rows))


@dataclass(frozen=True, eq=False)
class Factor(Variable):
    """One label to a row, encoded as its position among the levels: negative if it is unseen."""

    levels: pd.Index

    def numbers_of(self, value: Any, rows: int) -> np.ndarray:
        found, distinct = pd.factorize(one_per_row(self.name, value, rows))
        labels = _plain_index(distinct)
        codes = self.levels.get_indexer(labels)
        if (unseen := codes < 0).any():
            codes[unseen] = unseen_codes(labels[unseen])
        return codes[found]

    def encode_known(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the codes, and refuse a level that the training rows did not have."""
        codes = self.encode(frame)
        if (codes < 0).any():
            raise DataError(
                f"{self.name} has levels that the training data did not have: "
                f"{listed(self.unseen(frame, codes))}. The known levels are "
                f"{listed(self.levels)}. Drop those rows, or model the factor with re()."
            )
        return codes

    def unseen(self, frame: pd.DataFrame, codes: np.ndarray) -> pd.Index:
        """Return the distinct labels of the rows whose code is negative."""
        labels = one_per_row(self.name, self.expression.evaluate(frame), len(frame))
        return _plain_index(labels[codes < 0].unique())


@dataclass(frozen=True, eq=False)
class Matrix(Variable):
    """Several numbers to a row, such as ``poly(x, 3)``."""

    width: int

    def numbers_of(self, value: Any, rows: int) -> np.ndarray:
        try:
            numbers = np.column_stack(list(as_columns(value).values())).astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(f"{self.name} must give columns of numbers: {error}.") from error
        _check_length(self.name, numbers, rows)
        refuse_not_finite(self.name, numbers)
        return numbers


def expressions_of(variables: Iterable[Variable]) -> tuple[Expression, ...]:
    return tuple(x.expression for x in variables)


def learn_variable(
    expression: Expression, frame: pd.DataFrame, *, as_factor: bool = False
) -> Numeric | Factor | Matrix:
    """Learn an expression's state and kind from the training rows."""
    expression, value = expression.learn(frame)
    variable: Numeric | Factor | Matrix
    if isinstance(value, dict) or (np.ndim(value) == 2 and np.shape(value)[1] > 1):
        variable = Matrix(expression, len(as_columns(value)))
    else:
        values = one_per_row(expression.name, value, len(frame))
        declared = as_factor or _is_declared_factor(value)
        if not declared:
            refuse_misread(expression.name, values)
        if declared or values.dtype.kind == "O" or (values.dtype == bool and expression.is_column):
            variable = Factor(expression, _levels(expression.name, values, value))
        elif isinstance(value, FactorValues) and np.ndim(value) == 2:
            variable = Matrix(expression, 1)
        else:
            variable = Numeric(expression, Axis.of(values))
    if not expression.is_column:
        _check_replay(variable, variable.numbers_of(value, len(frame)), frame)
    return variable


def learn_numeric(expression: Expression, frame: pd.DataFrame, role: str, advice: str) -> Numeric:
    """Learn an expression that must be numeric to serve in its ``role``."""
    variable = learn_variable(expression, frame)
    if isinstance(variable, Numeric):
        return variable
    if not isinstance(variable, Factor):
        raise FormulaError(f"{variable.name} gives several columns, but {role} must be one.")
    if variable.levels.dtype == bool:
        return Numeric(variable.expression, Axis())
    raise DataError(
        f"{role[0].upper()}{role[1:]} must be numeric, but {variable.name!r} holds text or "
        f"categories, such as {offending_value(variable.levels.to_series())!r}. {advice}"
    )


def learn_plain_numbers(expression: Expression, data: pd.DataFrame, role: str) -> Numeric:
    """Learn an expression that must be numeric, and neither dates nor durations."""
    variable = learn_numeric(expression, data, role, "Convert it to numbers.")
    if variable.axis.kind != "number":
        raise DataError(
            f"{variable.name!r} holds {variable.axis.kind}s, but {role} must be plain numbers. "
            "Convert it to a unit of your choice, as .dt.total_seconds() does for durations."
        )
    return variable


def one_per_row(name: str, value: Any, rows: int) -> pd.Series:
    if isinstance(value, Categorised):
        value = value.values
    if isinstance(value, FactorValues):
        value = value.__wrapped__
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.asarray(value)[:, 0]
    if np.ndim(value) != 1:
        raise FormulaError(f"{name} must give one value for each row.")
    _check_length(name, value, rows)
    values = pd.Series(value, copy=False)
    if values.dtype.kind == "f":
        refuse_not_finite(name, values.to_numpy(dtype=float, na_value=np.nan))
    elif count := int(is_missing(values).sum()):
        raise DataError(f"{name} is undefined in {count:,} of {rows:,} rows. Drop those rows.")
    return make_plain(name, values)


def _check_length(name: str, values: Any, rows: int) -> None:
    if len(values) != rows:
        raise FormulaError(f"{name} gives {len(values):,} values for {rows:,} rows.")


def _is_declared_factor(value: Any) -> bool:
    if isinstance(value, FactorValues):
        return value.__formulaic_metadata__.kind.value == "categorical"
    return isinstance(value, Categorised)


def _levels(name: str, values: pd.Series, value: Any) -> pd.Index:
    """Return the levels that occur: in the order asked for, else the categories', else sorted."""
    levels = _plain_index(pd.Index(values.unique()).sort_values())
    if isinstance(value, Categorised) and value.levels is not None:
        if (count := length_hint(value.levels)) > MAX_LISTED_LEVELS:
            raise FormulaError(
                f"{name} lists {count:,} levels; the limit is {MAX_LISTED_LEVELS:,}. "
                "List only those that occur, or leave levels= out."
            )
        asked = pd.Index(list(value.levels)).unique()
        if len(left_out := levels[~levels.isin(asked)]):
            raise DataError(f"{name} has values that its levels= lack: {listed(left_out)}.")
        levels = asked[asked.isin(levels)]
    if not is_categorical(values) and values.dtype == object:
        warn_of_lookalikes(name, levels)
    return levels


def _plain_index(labels: pd.Index) -> pd.Index:
    return pd.Index(labels.tolist(), tupleize_cols=False)


def _check_replay(variable: Variable, numbers: np.ndarray, frame: pd.DataFrame) -> None:
    """Refuse an expression that gives a few of the rows, on their own, other values."""
    problem = FormulaError(
        f"{variable.name} depends on other rows than its own, or on an array outside the data, "
        "so it would mean something else on new data. Compute it as a column of the data first."
    )
    tolerance = 1e-9 * np.abs(numbers).max()
    last = len(frame) - 1
    for positions in (np.linspace(last, 0, 7).astype(int), [last // 3] * 2, [last] * 2):
        try:
            again = variable.encode(frame.iloc[positions])
        except (DataError, FormulaError) as error:
            raise problem from error
        expected = numbers[positions]
        if again.shape != expected.shape or np.abs(again - expected).max() > tolerance:
            raise problem
