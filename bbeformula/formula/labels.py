"""The labels of a factor: listing them, and noticing those that may be one label typed twice."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from bbeformula.errors import warn


def listed(labels: Iterable[Any]) -> str:
    """Quote the first ten labels, and count the rest."""
    shown = [repr(label) for label in pd.Index(labels).tolist()]
    return ", ".join(shown[:10]) + (f" and {len(shown) - 10:,} more" if len(shown) > 10 else "")


def warn_of_lookalikes(name: str, levels: pd.Index) -> None:
    """Warn of text levels that are blank, or differ only in case, spacing or a final full stop."""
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
    text = labels.astype(object).str.normalize("NFKC").str.casefold()
    return text.str.replace(r"\s+", " ", regex=True).str.lstrip().str.rstrip(" .")
