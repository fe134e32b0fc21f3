"""From the caller's data to a clean frame: the one way in, for fitting and for prediction."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, OptionError
from bbeformula.formula.columns import is_missing, kind_of, make_plain, refuse_not_finite
from bbeformula.formula.names import no_such_column
from bbeformula.formula.text import offending_value


def as_frame(data: Any, wanted: Collection[str] = ()) -> pd.DataFrame:
    """Return a pandas frame as it is, and make one of a polars frame, an Arrow table or a dict.

    A Series is a column or a row, whichever holds the columns ``wanted``.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        name = data.name
        is_column = isinstance(name, str) and (name in wanted or not data.index.isin(wanted).any())
        return data.to_frame() if is_column else data.to_frame().T
    if hasattr(data, "to_pandas"):
        try:
            return _converted(data)
        except ImportError:  # polars without pyarrow
            data = data.to_dict(as_series=False)
    if isinstance(data, Mapping):
        one_row = bool(data) and all(pd.api.types.is_scalar(value) for value in data.values())
        try:
            return pd.DataFrame([data] if one_row else dict(data))
        except (TypeError, ValueError) as error:
            raise DataError(f"The dict does not make a table: {error}.") from error
    is_records = isinstance(data, list) and data and all(isinstance(row, dict) for row in data)
    if is_records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    advice = (
        " The formula comes first; read a file with pd.read_csv." if isinstance(data, str) else ""
    )
    raise DataError(
        "The data must have named columns: a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}.{advice}"
    )


def _converted(data: Any) -> pd.DataFrame:
    frame = pd.DataFrame(data.to_pandas())
    if type(data).__module__.startswith("polars"):
        # Unlike an Enum's, a Categorical's levels come in the order in which they were first met.
        for name, column in frame.select_dtypes("category").items():
            if not column.cat.ordered:
                frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return frame


def column_names(frame: pd.DataFrame) -> list[str]:
    """Return the names by which a formula knows the columns."""
    return [str(name) for name in frame.columns]


def select(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Series]:
    """Return the named columns, each of which must be there exactly once."""
    available = column_names(frame)
    columns = {}
    for name in names:
        if name not in available:
            error = no_such_column(name, available)
            if name in frame.index.names:
                error = DataError(f"{name!r} is the index, not a column. Use reset_index().")
            raise error
        if (count := available.count(name)) > 1:
            raise DataError(f"The data have {count} columns named {name!r}. Rename or drop one.")
        columns[name] = frame.iloc[:, available.index(name)]
    return columns


def clean(columns: Mapping[str, pd.Series], keep: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Copy the rows to ``keep``, which are complete, into a frame of plain, finite columns."""
    rows = slice(None) if keep.all() else keep
    plain = {}
    for name, column in columns.items():
        values = make_plain(name, column.iloc[rows])
        if values.dtype.kind == "f":
            refuse_not_finite(name, values.to_numpy())
        plain[name] = values.reset_index(drop=True)
    frame = pd.DataFrame(plain, index=pd.RangeIndex(int(keep.sum())), copy=True)
    frame.index = index[rows]
    return frame


def read_weights(weights: Any, frame: pd.DataFrame) -> np.ndarray:
    """Return a weight for each row of ``frame``, NaN where missing, from a name or an array."""
    if isinstance(weights, str):
        name, values = weights, select(frame, [weights])[weights]
    else:
        name, values = "weights", _align(weights, frame.index)
    present = ~is_missing(values)
    numbers = np.full(len(values), np.nan)
    if present.any():
        given = make_plain(name, values[present])
        if given.dtype.kind not in "biuf":
            raise DataError(
                f"The weights must be numbers, but {name!r} holds {kind_of(given)}, such as "
                f"{offending_value(given)!r}."
            )
        numbers[present] = given
    if count := int(((numbers < 0) | np.isinf(numbers)).sum()):
        raise DataError(
            f"{name!r} is negative or infinite in {count:,} of {len(numbers):,} rows. Weights are "
            "precisions: give a row the weight zero to leave it out."
        )
    return numbers


def _align(weights: Any, index: pd.Index) -> pd.Series:
    if isinstance(weights, pd.Series) and not weights.index.equals(index):
        if not (weights.index.is_unique and index.isin(weights.index).all()):
            raise DataError(
                "The index of the weights does not match that of the data. Pass "
                "weights.to_numpy() to match them by position."
            )
        return weights.reindex(index)
    if np.ndim(weights) != 1:
        raise OptionError("weights must be the name of a column, or an array of one per row.")
    if len(weights) != len(index):
        raise DataError(f"There are {len(weights):,} weights for {len(index):,} rows.")
    return weights if isinstance(weights, pd.Series) else pd.Series(np.asarray(weights))
