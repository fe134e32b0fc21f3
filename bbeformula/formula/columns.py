"""One column, from whatever type it came in to one of six plain kinds."""

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.iso_times import first_not_iso, read_iso_times
from bbeformula.formula.text import offending_value

_KINDS = {"b": "booleans", "M": "dates", "m": "durations", "O": "text"}
_CONVERTERS = {
    "numbers": "pd.to_numeric",
    "booleans": "a comparison",
    "dates": "pd.to_datetime",
    "durations": "pd.to_timedelta",
    "text": ".astype(str)",
}
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


def is_missing(values: pd.Series) -> np.ndarray:
    """Mark NaN, None, NA and NaT."""
    if values.dtype.kind == "f":  # nullable floats can hold a NaN that is not their NA
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy()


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
            f"here, such as {example!r}. Convert it with {_CONVERTERS[kind_of(like)]}."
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
