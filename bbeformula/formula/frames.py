"""From the caller's data to a clean frame: the one way in, for fitting and for prediction.

Each column becomes one of six plain kinds, whatever type it came in.
"""

import sys
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, OptionError
from bbeformula.formula.expression import Expression, no_such_column
from bbeformula.formula.text import first_not_iso, offending_value, read_iso_times, too_long

_KINDS = {"b": "booleans", "M": "dates", "m": "durations", "O": "text"}
_AS_TEXT = "Read it as text from the start, as with pd.read_csv(..., dtype={{{name!r}: str}})"
_CONVERSIONS = {
    "numbers": "Convert it with pd.to_numeric",
    "booleans": "Convert it with a comparison",
    "dates": "Convert it with pd.to_datetime",
    "durations": "Convert it with pd.to_timedelta",
    "text": _AS_TEXT + ", since numbers have lost any leading zeros",
}
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


def is_partitioned(data: Any) -> bool:
    """Whether the data are a Dask DataFrame, which they cannot be unless Dask was imported."""
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def as_frame(data: Any, wanted: Collection[str] = ()) -> pd.DataFrame:
    """Return a pandas frame as it is, and make one of a polars frame, an Arrow table or a dict.

    A Series is a column or a row, whichever holds the columns ``wanted``.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if is_partitioned(data):
        raise DataError(
            "This needs its rows in memory; only fit, compare, predict and get_prediction take a "
            "Dask DataFrame. Pass some of its rows, as with data.sample(frac=0.001).compute()."
        )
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
            return pd.DataFrame([data]) if one_row else _exact(pd.DataFrame(dict(data)), data)
        except (TypeError, ValueError) as error:
            raise DataError(f"The dict does not make a table: {error}.") from error
    is_records = isinstance(data, list) and data and all(isinstance(row, dict) for row in data)
    if is_records:
        return _exact(pd.DataFrame(data), pd.DataFrame(data, dtype=object))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    advice = (
        " The formula comes first; read a file with pd.read_csv." if isinstance(data, str) else ""
    )
    raise DataError(
        "The data must have named columns: a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}.{advice}"
    )


def _converted(data: Any) -> pd.DataFrame:
    frame = _exact(pd.DataFrame(data.to_pandas()), data)
    if type(data).__module__.startswith("polars"):
        # Unlike an Enum's, a Categorical's levels come in the order in which they were first met.
        for name, column in frame.select_dtypes("category").items():
            if not column.cat.ordered:
                frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return frame


def _exact(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """Fetch again the long integers that pandas has made floats, as it does beside a null."""
    for name in frame.columns.drop_duplicates(keep=False):
        values = frame[name]
        if values.dtype != np.float64 or not len(too_long(values.to_numpy())):
            continue
        if isinstance(source, Mapping | pd.DataFrame):
            own = source[name]
        else:
            own = source if len(getattr(source, "shape", ())) == 1 else source[str(name)]
        if isinstance(own, pd.Series | Mapping):
            own = pd.Series(own, dtype=object).reindex(frame.index)
        elif hasattr(own, "to_pylist"):
            own = own.to_pylist()
        if isinstance(own, Sized) and np.iterable(own):
            objects = pd.Series(list(own), index=frame.index, dtype=object)
            if pd.api.types.infer_dtype(objects.dropna()) == "integer":
                frame[name] = objects
    return frame


def lost_digits(x: Expression, name: str, given: pd.Series, plain: pd.Series) -> str | None:
    """Say so if the labels ``x`` come from long ids in a column, which floats cannot keep apart."""
    values = plain.cat.categories if is_categorical(plain) else plain
    if values.dtype.kind not in "iuf" or (values.dtype.kind != "f" and x.keeps_integers):
        return None
    floats = np.float32 if given.dtype.kind == "f" and given.dtype.itemsize < 8 else np.float64
    doubtful = too_long(values.to_numpy(), floats)
    # A few round numbers in C(), such as concentrations of 1e18, are no ids.
    are_round = (floats(f"{value:.3e}") == floats(value) for value in np.unique(doubtful))
    if not len(doubtful) or (x.is_categorised and all(are_round)):
        return None
    if values.dtype.kind != "f":
        return (
            f"{x.text} is computed in floats, which cannot hold all the digits of {name!r}, so "
            "different ids may merge. Compute the labels as a column of the data first."
        )
    return (
        f"{name!r} holds ids with more digits than its floats can keep, so different ids may have "
        f"merged; one blank makes pandas read them so. {_AS_TEXT.format(name=name)}, or as "
        '"Int64", in the training data and in new data alike.'
    )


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


def is_missing(values: pd.Series) -> np.ndarray:
    """Mark NaN, None, NA and NaT."""
    if values.dtype.kind == "f":  # nullable floats can hold a NaN that is not their NA
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy()


def holds_amounts(frame: pd.DataFrame, name: str) -> bool | None:
    """Whether a column holds amounts rather than labels; whole numbers can be both."""
    values = select(frame, [name])[name]
    values = make_plain(name, values[~is_missing(values)])
    if values.dtype.kind not in "iuf":
        return False
    return True if (values % 1).any() else None


def is_categorical(values: pd.Series) -> bool:
    """Whether the user has declared the values to be categories."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def kind_of(values: pd.Series) -> str:
    """Say what a plain column holds; for categories, what they are."""
    dtype = values.cat.categories.dtype if is_categorical(values) else values.dtype
    return _KINDS.get(dtype.kind, "numbers")


def make_plain(name: str, values: pd.Series) -> pd.Series:
    """Return complete values as NumPy numbers, booleans, dates, durations, text or categories."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return make_plain(name, values.array.__arrow_array__().to_pandas().set_axis(values.index))
    if isinstance(dtype, pd.CategoricalDtype):
        return _with_plain_categories(name, values)
    if isinstance(dtype, pd.IntervalDtype):
        return values.astype("category")
    if isinstance(dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if dtype.kind in "Mm":
        return values
    if dtype.kind in "biuf":
        plain = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64"}[dtype.kind]
        return pd.Series(values.to_numpy(dtype=plain), index=values.index, copy=False)
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    return _from_objects(name, values)


def _with_plain_categories(name: str, values: pd.Series) -> pd.Series:
    categories = values.cat.categories
    if isinstance(categories, pd.IntervalIndex):
        return values
    plain = pd.Index(make_plain(name, pd.Series(categories)))
    if not plain.is_unique:
        raise DataError(f"{name!r} has categories that read the same, as 1 and '1' do. Merge them.")
    dtype = pd.CategoricalDtype(plain, values.cat.ordered)
    return pd.Series(pd.Categorical.from_codes(values.cat.codes, dtype=dtype), index=values.index)


def _from_objects(name: str, values: pd.Series) -> pd.Series:
    inferred = pd.api.types.infer_dtype(values)
    if inferred in _NUMBER_OBJECTS:
        numbers = values.infer_objects()
        if inferred == "decimal" and len(too_long(values.to_numpy(float))):
            is_whole = all(x == x.to_integral_value() for x in values)  # a database's long ids
            numbers = values.map(int) if is_whole else numbers
        return numbers.astype(float) if numbers.dtype == object else make_plain(name, numbers)
    if inferred == "boolean":
        return values.astype(bool)
    if inferred in ("date", "datetime", "datetime64"):
        zones = {getattr(value, "tzinfo", None) for value in values}
        return pd.to_datetime(values, utc=len(zones) > 1)
    if inferred in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    if inferred in ("period", "interval", "complex") and values.infer_objects().dtype != object:
        return make_plain(name, values.infer_objects())
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise DataError(
            f"{name!r} must have one number, date or label in each row, not {values.iloc[0]!r}."
        ) from None
    labels = np.array([str(value) for value in distinct], dtype=object)
    return pd.Series(labels[codes], index=values.index, dtype=object, copy=False)


def conform(name: str, values: pd.Series, like: pd.Series, given: pd.Series) -> pd.Series:
    """Give a plain column of new data the type, zone and categories of its training column.

    ``given`` is the column with its incomplete rows, in which the cause of an error may lie.
    """
    if is_categorical(values):
        values = values.astype(object if kind_of(values) == "text" else values.cat.categories.dtype)
    wants_times = kind_of(like) in ("dates", "durations")
    if wants_times and kind_of(values) == "text":
        values = read_iso_times(values)
    kinds = kind_of(values), kind_of(like)
    if kinds == ("booleans", "numbers") or (
        kinds == ("numbers", "booleans") and values.isin([0, 1]).all()
    ):
        values = values.astype(bool if kinds[1] == "booleans" else "int64")
    elif kinds[0] != kinds[1]:
        example = values.tolist()[0]
        if values.dtype == object:
            example = first_not_iso(values) if wants_times else offending_value(given.dropna())
        raise DataError(
            f"{name!r} held {kind_of(like)} in the training data, but holds {kind_of(values)} "
            f"here, such as {example!r}. {_CONVERSIONS[kind_of(like)].format(name=name)}."
        )
    if is_categorical(like):
        known = like.cat.categories
        unseen = values[known.get_indexer(values.to_numpy()) < 0].unique()
        categories = known.append(pd.Index(unseen)) if len(unseen) else known
        return values.astype(pd.CategoricalDtype(categories, like.cat.ordered))
    if values.dtype.kind != "M":
        return values
    if (values.dt.tz is None) != (like.dt.tz is None):
        raise DataError(
            f"{name!r} had the time zone {like.dt.tz} in the training data, but has "
            f"{values.dt.tz} here. Make them agree with .dt.tz_localize()."
        )
    return values if like.dt.tz is None else values.dt.tz_convert(like.dt.tz)


def refuse_not_finite(name: str, values: np.ndarray) -> None:
    """Refuse floats, one or more to a row, among which is an infinity or a NaN."""
    finite = np.isfinite(values)
    if finite.all():
        return
    count = int((~finite).reshape(len(values), -1).any(axis=1).sum())
    raise DataError(
        f"{name} is infinite or undefined in {count:,} of {len(values):,} rows. Drop those rows "
        "or set them to NaN; a logarithm needs values above zero."
    )
