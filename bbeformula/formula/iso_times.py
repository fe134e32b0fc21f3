"""Dates and times of day in ISO 8601 text, the one layout that cannot be misread."""

import re

import numpy as np
import pandas as pd

_CLOCK = r"([01]\d|2[0-3]):[0-5]\d"
_SECONDS = r":[0-5]\d(\.\d+)?"
_DAY = r"\d{4}-\d\d-\d\d"
_MOMENT = rf"{_DAY}[T ]{_CLOCK}({_SECONDS})?"
# A column must keep to one of these: a zone on some rows only leaves the others unknown, and 12:30
# beside 01:02:03 may be minutes and seconds.
_LOCAL = re.compile(rf"\d{{4}}-\d\d|{_DAY}|{_MOMENT}")
_ZONED = re.compile(rf"{_MOMENT}(?P<zone>Z|[-+]\d\d(:?\d\d)?)")
_TO_THE_MINUTE = re.compile(_CLOCK)
_TO_THE_SECOND = re.compile(_CLOCK + _SECONDS)
_LAYOUTS = (_LOCAL, _ZONED, _TO_THE_MINUTE, _TO_THE_SECOND)
_EXAMINED = 100


def read_iso_times(values: pd.Series) -> pd.Series:
    """Turn complete text into dates, or durations since midnight, if all of it can be."""
    codes, times = _parse(values)
    return values if times.hasnans else pd.Series(times[codes], index=values.index)


def first_not_iso(values: pd.Series) -> object:
    """Return the first value that keeps text from being read as times, or else the first of all."""
    codes, times = _parse(values)
    return values.iloc[int(times.isna()[codes].argmax())]


def _parse(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return codes into the distinct times, which are NaT where the text is in another layout."""
    codes, distinct = pd.factorize(values)
    texts = [str(value).strip() for value in distinct]
    layout = max(_LAYOUTS, key=lambda each: sum(map(bool, map(each.fullmatch, texts[:_EXAMINED]))))
    matches = [layout.fullmatch(text) for text in texts]
    if layout in (_TO_THE_MINUTE, _TO_THE_SECOND):
        seconds = ":00" if layout is _TO_THE_MINUTE else ""
        return codes, pd.to_timedelta([match and match[0] + seconds for match in matches])
    several_zones = layout is _ZONED and len({match["zone"] for match in matches if match}) > 1
    valid = [match and match[0] for match in matches]
    return codes, pd.to_datetime(valid, format="ISO8601", errors="coerce", utc=several_zones)
