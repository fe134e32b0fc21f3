"""Columns of text: ISO 8601 times, numbers and dates that were read as text, and labels.

ISO 8601 is the one layout of times that cannot be misread, so it alone is converted. Other text
that looks like numbers or dates is refused, rather than taken for a factor. Labels too may not be
what they seem: there are twins, and ids that have lost digits.
"""

import html
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints
from bbeformula.errors import DataError, warn
from bbeformula.formula.quoting import quote

_CLOCK = r"([01]\d|2[0-3]):[0-5]\d"
_SECONDS = r":[0-5]\d(\.\d+)?"
_ISO_DAY = r"\d{4}-\d\d-\d\d"
_MOMENT = rf"{_ISO_DAY}[T ]{_CLOCK}({_SECONDS})?"
# A column must keep to one of these: a zone on some rows only leaves the others unknown, and 12:30
# beside 01:02:03 may be minutes and seconds.
_LOCAL = re.compile(rf"\d{{4}}-\d\d|{_ISO_DAY}|{_MOMENT}")
_ZONED = re.compile(rf"{_MOMENT}(?P<zone>Z|[-+]\d\d(:?\d\d)?)")
_TO_THE_MINUTE = re.compile(_CLOCK)
_TO_THE_SECOND = re.compile(_CLOCK + _SECONDS)
_LAYOUTS = (_LOCAL, _ZONED, _TO_THE_MINUTE, _TO_THE_SECOND)
_LAYOUT_SAMPLE = 100  # values that decide the layout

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

# Dates that were written as whole numbers: the layout, its format, and the digits of its last part.
_NUMERALS = (
    ("YYYYMMDD", "%Y%m%d", 2),
    ("YYYYMM", "%Y%m", 2),
    ("YYYYMMDDhh", "%Y%m%d%H", 2),
    ("YYYYMMDDhhmm", "%Y%m%d%H%M", 2),
    ("YYYYMMDDhhmmss", "%Y%m%d%H%M%S", 2),
    ("YYYYDDD", "%Y%j", 3),
    ("YYYYWW", "%G%V%u", 2),
    ("YYMMDD", "%y%m%d", 2),
)
_YEARS = (1800, 2100)

# A terminal's colour codes, control characters, soft hyphens and characters of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\xad\u200b-\u200f\u2060\ufeff]")
_EMPHASIS = re.compile(r"<(\w+)>(?P<tagged>[^<]+)</\1>|\*\*(?P<starred>[^*]+)\*\*")
# What a trip through numbers adds or takes away: the zeros of 007 and of 7.0.
_IDLE_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$")
_YES = re.compile(r"y|yes|t|true|1")
_NO = re.compile(r"no?|none|false|nein|nee|nej|controls?|neg(ative)?|absent|no[nt]?[ _-].*")


def read_iso_times(values: pd.Series) -> pd.Series:
    """Turn complete text into dates, or durations since midnight, if all of it can be."""
    codes, times = _parse_iso(values)
    return values if times.hasnans else pd.Series(times[codes], index=values.index)


def first_not_iso(values: pd.Series) -> object:
    """Return the first value that keeps text from being read as times, or else the first of all."""
    codes, times = _parse_iso(values)
    return values.iloc[int(times.isna()[codes].argmax())]


def _parse_iso(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return codes into the distinct times, which are NaT where the text is in another layout."""
    codes, distinct = pd.factorize(values)
    texts = [str(value).strip() for value in distinct]
    layout = max(
        _LAYOUTS, key=lambda each: sum(map(bool, map(each.fullmatch, texts[:_LAYOUT_SAMPLE])))
    )
    matches = [layout.fullmatch(text) for text in texts]
    if layout in (_TO_THE_MINUTE, _TO_THE_SECOND):
        seconds = ":00" if layout is _TO_THE_MINUTE else ""
        return codes, pd.to_timedelta([match and match[0] + seconds for match in matches])
    several_zones = layout is _ZONED and len({match["zone"] for match in matches if match}) > 1
    valid = [match and match[0] for match in matches]
    return codes, pd.to_datetime(valid, format="ISO8601", errors="coerce", utc=several_zones)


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


def listed(labels: Iterable[Any]) -> str:
    """Quote the first ten labels, and count the rest."""
    shown = [repr(label) for label in pd.Index(labels).tolist()]
    return ", ".join(shown[:10]) + (f" and {len(shown) - 10:,} more" if len(shown) > 10 else "")


def dates_as_numbers(name: str, numbers: np.ndarray) -> str | None:
    """Word a warning if numbers such as 20240131 are dates, and so jump from month to month."""
    distinct = np.unique(numbers[:: 1 + len(numbers) // _EXAMINED])
    if len(distinct) < 4 or distinct[0] < 1e5 or distinct[-1] > 1e14 or (distinct % 1).any():
        return None
    texts = pd.Index(distinct.astype(np.int64)).astype(str)
    for layout, code, last in _NUMERALS:
        if (texts.str.len() != len(layout)).any() or not np.ptp(distinct // 10**last):
            continue
        monday = "1" if code.endswith("%u") else ""
        dates = pd.to_datetime(texts + monday, format=code, errors="coerce")
        is_exact = not dates.hasnans and (dates.strftime(code) == texts + monday).all()
        if is_exact and _YEARS[0] <= dates.year.min() and dates.year.max() <= _YEARS[1]:
            text = f'data[{name!r}].astype("Int64").astype("string")' + (monday and ' + "1"')
            return (
                f"{name!r} looks like dates written as {layout}, but is read as plain numbers, "
                f'whose steps are uneven. Convert it with pd.to_datetime({text}, format="{code}").'
            )
    return None


def warn_of_lookalikes(name: str, levels: pd.Index) -> None:
    """Warn of text levels that are blank, or that a reader would take for the same."""
    keys = _keys(levels)
    doubtful = keys.duplicated(keep=False) | (keys == "")
    if doubtful.any():
        twins = levels[doubtful][keys[doubtful].to_numpy().argsort(kind="stable")]
        warn(
            f"{name} has levels that are blank or look the same: {listed(twins)}. Each is a level. "
            'If that is not meant, merge them, as with .str.strip(" .").str.lower(), and use NaN '
            'for blanks; if it is, say so with .astype("category").'
        )


def warn_of_near_misses(label: str, unseen: pd.Index, levels: pd.Index) -> None:
    """Warn of new groups that are known ones but for case, spaces or leading zeros."""
    if levels.inferred_type != "string" or unseen.inferred_type != "string":
        return
    new, known = (
        _keys(x.str.replace(r"\s", "", regex=True)).str.replace(_IDLE_ZEROS, "", regex=True)
        for x in (unseen, levels)
    )
    if new.isin(known).any():
        warn(
            f"{label} takes {listed(unseen[new.isin(known)])} for new groups, though the training "
            f"data had {listed(levels[known.isin(new)])}. If they are the same, spell them alike."
        )


def _keys(labels: pd.Index) -> pd.Index:
    return pd.Index([_as_read(str(label)) for label in labels], dtype=object)


def _as_read(label: str) -> str:
    """Reduce a label to what a reader would take it to say."""
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", html.unescape(label))).casefold()
    text = _EMPHASIS.sub(lambda match: match["tagged"] or match["starred"], text)
    return " ".join(text.split()).rstrip(" .")


def in_reading_order(levels: pd.Index) -> pd.Index:
    """Sort text as a dictionary does, in which neither a capital nor a space puts yes before no."""
    return levels[_keys(levels).to_numpy().argsort(kind="stable")]


def says_no(label: Any) -> bool:
    """Whether a label is a common word for the absence of an event."""
    return bool(_NO.fullmatch(_as_read(str(label))))


def likely_events(levels: pd.Index) -> list[Any]:
    """Return every spelling of yes among the levels, or else every spelling of the last."""
    keys = _keys(levels)
    is_yes = np.array([bool(_YES.fullmatch(key)) for key in keys])
    return levels[is_yes if is_yes.any() else keys == keys.max()].tolist()


def too_long(numbers: np.ndarray, floats: Any = np.float64) -> np.ndarray:
    """Return those numbers that floats of this type cannot tell from their neighbours."""
    return numbers[np.abs(numbers) >= 2.0 ** (np.finfo(floats).nmant + 1)]


def unseen_codes(labels: pd.Index) -> Ints:
    """Give each label a negative code, which depends on no other label and fits in a float."""
    if not isinstance(labels, pd.MultiIndex):
        whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in labels.tolist())
        labels = pd.Index(list(map(str, whole)), dtype=object)
    hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy()
    return (hashes >> np.uint64(13)).astype(np.int64) - 2**52
