"""Labels that are not what they seem: twins, ids that have lost digits, and the event of two."""

import html
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints
from bbeformula.errors import warn
from bbeformula.formula.text import listed

# A terminal's colour codes, control characters, soft hyphens and characters of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\xad\u200b-\u200f\u2060\ufeff]")
_EMPHASIS = re.compile(r"<(\w+)>(?P<tagged>[^<]+)</\1>|\*\*(?P<starred>[^*]+)\*\*")
# What a trip through numbers adds or takes away: the zeros of 007 and of 7.0.
_IDLE_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$")
_YES = re.compile(r"y|yes|t|true|1")
_NO = re.compile(r"no?|none|false|nein|nee|nej|controls?|neg(ative)?|absent|no[nt]?[ _-].*")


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
