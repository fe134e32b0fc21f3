"""The labels of a factor: listing them, and noticing those that may be one label typed twice."""

import html
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bbeformula.errors import warn

# A terminal's colour codes, control characters, soft hyphens and characters of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\xad\u200b-\u200f\u2060\ufeff]")
_EMPHASIS = re.compile(r"<(\w+)>(?P<tagged>[^<]+)</\1>|\*\*(?P<starred>[^*]+)\*\*")


def listed(labels: Iterable[Any]) -> str:
    """Quote the first ten labels, and count the rest."""
    shown = [repr(label) for label in pd.Index(labels).tolist()]
    return ", ".join(shown[:10]) + (f" and {len(shown) - 10:,} more" if len(shown) > 10 else "")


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
    """Warn of new groups that look like known ones."""
    if levels.inferred_type != "string" or unseen.inferred_type != "string":
        return
    new, known = _keys(unseen), _keys(levels)
    if new.isin(known).any():
        warn(
            f"{label} takes {listed(unseen[new.isin(known)])} for new groups, though the training "
            f"data had {listed(levels[known.isin(new)])}. If they are the same, spell them alike."
        )


def _keys(labels: pd.Index) -> pd.Index:
    return pd.Index([_as_read(label) for label in labels], dtype=object)


def _as_read(label: str) -> str:
    """Reduce a label to what a reader would take it to say."""
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", html.unescape(label))).casefold()
    text = _EMPHASIS.sub(lambda match: match["tagged"] or match["starred"], text)
    return " ".join(text.split()).rstrip(" .")
