"""Arrays and Python, NumPy and pandas values as JSON, and back. Only `BUILDERS` make a value."""

import datetime
import decimal
import re
import uuid
import zoneinfo
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.storage.schema import Unknown, require

# Zones are like Europe/Oslo and Etc/GMT+1: a slash stands between a word and a letter.
_PATH = re.compile(r"(?<![A-Za-z0-9])/|/(?![A-Za-z])|\\|\.\.|/[A-Za-z]:")


class Encoder:
    """Turns values into JSON, in which a number stands for each of the `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar, a list, or an object whose one key names the type."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        builder, arguments = take_apart(value)
        return {builder: self.encode(arguments)}


class Decoder:
    """Undoes an `Encoder`, and keeps count of the arrays that nothing has referred to."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.unused = dict(enumerate(arrays))

    def decode(self, node: Any) -> Any:
        """Return the value that a piece of JSON stands for."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        require(len(node) == 1, f"a value has the keys {list(node)}, and must have one")
        ((kind, content),) = node.items()
        return self.build(kind, content)

    def build(self, kind: str, content: Any) -> Any:
        """Return the value of this type."""
        if kind == "array":
            is_free = type(content) is int and content in self.unused
            require(is_free, f"the array {content!r:.20} is absent, or used twice")
            return self.unused.pop(content)
        if kind not in BUILDERS:
            raise Unknown(f"a value of the type {kind!r}")
        require(isinstance(content, list), f"a value of the type {kind!r} must hold a list")
        return BUILDERS[kind](*self.decode(content))


def is_plain(value: Any) -> bool:
    """Whether a value can be stored."""
    try:
        Encoder().encode(value)
    except Unstorable:
        return False
    return True


class Unstorable(Exception):
    """A value is not plain data."""


def take_apart(value: Any) -> tuple[str, list[Any]]:
    """Return the name of one of the `BUILDERS`, and the arguments from which it makes ``value``."""
    if value is pd.NA or value is pd.NaT:
        return "missing", [value is pd.NaT]
    match value:
        case np.generic():
            return "scalar", [np.asarray(value)]
        case tuple():
            return "tuple", list(value)
        case set() | frozenset():
            return "set", list(value)
        case dict() if type(value) is dict:  # a subclass may have behaviour that would be lost
            return "dict", [list(pair) for pair in value.items()]
        case range():
            return "range", [value.start, value.stop, value.step]
        case datetime.datetime():
            return "timestamp", [pd.Timestamp(value).to_datetime64(), value.tzinfo]
        case datetime.timedelta():
            return "timedelta", [pd.Timedelta(value).to_timedelta64()]
        case datetime.date():
            return "date", [value.isoformat()]
        case datetime.time():
            return "time", [value.isoformat()]
        case datetime.tzinfo():
            return _take_zone_apart(value)
        case decimal.Decimal():
            return "decimal", [str(value)]
        case uuid.UUID():
            return "uuid", [str(value)]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
        case np.ndarray() if value.ndim == 1:
            return "objects", list(value)
        case pd.DataFrame():
            columns = [pd.Index(x, x.dtype) for _, x in value.items()]
            return "frame", [value.index, value.columns, columns]
        case pd.Series():
            return "series", [pd.Index(value, value.dtype), value.index, value.name]
        case pd.MultiIndex():
            return "multi_index", [list(value.levels), list(value.codes), list(value.names)]
        case pd.Index():
            return _take_index_apart(value)
    raise Unstorable(type(value).__name__)


def _take_zone_apart(zone: datetime.tzinfo) -> tuple[str, list[Any]]:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return "zone", [name]
    if (offset := zone.utcoffset(None)) is None:
        raise Unstorable("time zone without a name")
    return "fixed_zone", [offset.total_seconds()]


def _take_index_apart(index: pd.Index) -> tuple[str, list[Any]]:
    if index.name is not None:
        return "named", [index.rename(None), index.name]
    match index:
        case pd.RangeIndex():
            return "index", [range(index.start, index.stop, index.step)]
        case pd.CategoricalIndex():
            return "categories", [index.codes, index.categories, index.ordered]
        case pd.DatetimeIndex():
            naive = index if index.tz is None else index.tz_convert(None)
            return "dates", [naive.to_numpy(), index.tz, index.freq is not None]
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", [index.to_numpy()]
    labels = index.to_numpy(dtype=object)
    codes, distinct = pd.factorize(labels)
    distinct = np.append(distinct, labels[codes < 0][:1])  # so that the code -1 finds the gap
    # Arrow types with parameters cannot be rebuilt from their names.
    dtype = "object" if isinstance(index.dtype, pd.ArrowDtype) else str(index.dtype)
    return "labels", [distinct, codes, dtype]


def _zoned(utc: Any, zone: datetime.tzinfo | None) -> Any:
    if not isinstance(zone, datetime.tzinfo | None):  # pandas would open a path given as text
        raise TypeError(f"{zone!r:.80} is not a time zone")
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)


def _dates(utc: np.ndarray, zone: datetime.tzinfo | None, regular: bool) -> pd.DatetimeIndex:
    dates = _zoned(pd.DatetimeIndex(utc), zone)
    return pd.DatetimeIndex(dates, freq="infer") if regular else dates


def _labels(distinct: np.ndarray, codes: np.ndarray, dtype: str) -> pd.Index:
    if not is_harmless_setting(dtype):
        raise TypeError(f"{dtype!r:.80} is not a dtype")
    return pd.Index(distinct, dtype, tupleize_cols=False)[codes]


def _series(values: pd.Index, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    if not isinstance(values, pd.Index):  # a frame's attribute dtype could be anything
        raise TypeError(f"a {type(values).__name__} is not a column")
    return pd.Series(values, index, values.dtype, name)


def _frame(index: pd.Index, names: pd.Index, columns: list[pd.Index]) -> pd.DataFrame:
    frame = pd.DataFrame({at: _series(x) for at, x in enumerate(columns)})
    frame.index, frame.columns = index, names
    return frame


BUILDERS: dict[str, Callable[..., Any]] = {
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "scalar": lambda array: array[()],
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *pairs: dict(pairs),
    "range": lambda *ends: range(*map(np.int64, ends)),  # pandas cannot index beyond that
    "timestamp": lambda utc, zone: _zoned(pd.Timestamp(utc), zone),
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "zone": zoneinfo.ZoneInfo,
    "fixed_zone": lambda seconds: datetime.timezone(datetime.timedelta(seconds=seconds)),
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "objects": lambda *items: np.fromiter(items, dtype=object, count=len(items)),
    "frame": _frame,
    "series": _series,
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "named": lambda index, name: index.rename(name),
    "index": lambda labels: pd.Index(labels),
    "categories": lambda codes, categories, ordered: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered)
    ),
    "dates": _dates,
    "labels": _labels,
}


def is_harmless_setting(value: Any) -> bool:
    """Whether a zone, a dtype or a locale is unchangeable, and no path."""
    if isinstance(value, str):
        return not _PATH.search(value)
    dtypes = type | np.dtype | pd.api.extensions.ExtensionDtype
    return isinstance(value, int | float | dtypes | datetime.tzinfo | None)
