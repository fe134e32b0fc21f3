"""Numbers and dates that were read as text, and must not pass for a factor."""

import re

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.iso_times import first_not_iso
from bbeformula.formula.quoting import quote

# Up to this many distinct values, plain digits ("1", "2") and doses ("5 mg") are taken as labels.
_FEW_LEVELS = 20
_EXAMINED = 2_000

_NUMBER = r"['(]?[-+\u2212\u2013]?[$€£¥]?\s?-?[.,]?\d[\d\s.,'\u2019]*(e[-+]?\d+)?\s?[-%$€£¥)]?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_DAY = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/](0[1-9]|1[0-2])|\d{1,2}/\d{4}"
    rf"|(\d{{1,2}}[-. ]+)?{_MONTH}[- ](\d{{1,2}},? )?\d{{2,4}}"
    rf"|\d{{1,4}}[-/ ]?{_MONTH}[-/ ]?\d{{1,4}}|{_MONTH} +\d{{1,2}}(st|nd|rd|th|,)+ \d{{4}}"
)
_TIME = r"\d{1,2}:\d\d([:.,\d]*)\s?([ap]m|z|utc|[-+][\d:]+)?"
_IS_NUMBER = re.compile(_NUMBER, re.IGNORECASE)
_IS_QUANTITY = re.compile(rf"([<>~=]|[a-z]{{3}} )?\s?{_NUMBER}(\s?[^\d\s]{{1,6}})?", re.IGNORECASE)
# Whatever has both a year and a time of day is a date, however the rest is written.
_STAMP = r"(?=.*(19|20)\d\d).*\d:\d\d.*|\d{8}t\d{4,6}z?"
_IS_DATE = re.compile(
    rf"(\w+, |{_WEEKDAY} )?({_DAY})([t, ]+{_TIME})?|(\d+ days? )?{_TIME}|{_STAMP}", re.IGNORECASE
)


def refuse_misread(name: str, values: pd.Series) -> None:
    """Refuse text of which most distinct values look like numbers or dates."""
    if values.dtype != object:
        return
    distinct = [str(value) for value in values.unique()[:_EXAMINED]]
    few = len(distinct) <= _FEW_LEVELS
    if few and all(value.isdigit() for value in distinct):
        return
    as_factor = f"If it is a factor, write C({quote(name)})."
    if dates := _most(distinct, _IS_DATE):
        known = set(dates)
        example = next((value for value in distinct if value not in known), first_not_iso(values))
        raise DataError(
            f"{name!r} holds dates or times as text, such as {example!r}. Convert it with "
            f"pd.to_datetime(..., format=...) or pd.to_timedelta. {as_factor}"
        )
    if _most(distinct, _IS_NUMBER if few else _IS_QUANTITY):
        example = offending_value(values)
        is_heading = example == distinct[0] and not _IS_NUMBER.match(distinct[0].strip())
        units = " If that is a row of units, skip it with skiprows=[1]." if is_heading else ""
        raise DataError(
            f"{name!r} holds numbers as text, such as {example!r}.{units} Convert it with "
            f"pd.to_numeric, or read the file with decimal=, thousands= or na_values=. {as_factor}"
        )


def all_numbers(values: pd.Series) -> bool:
    """Whether every value of complete text reads as a number."""
    return bool(pd.notna(pd.to_numeric(offending_value(values), errors="coerce")))


def offending_value(values: pd.Series) -> object:
    """Return the first value that does not read as a number, or else the first of all."""
    distinct = np.asarray(values.unique(), dtype=object)
    return distinct[pd.isna(pd.to_numeric(distinct, errors="coerce")).argmax()]


def _most(values: list[str], pattern: re.Pattern[str]) -> list[str]:
    """Return the values that match, provided that they are the majority."""
    matches = [value for value in values if pattern.fullmatch(value.strip()[:100])]
    return matches if 2 * len(matches) > len(values) else []
