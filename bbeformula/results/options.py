"""Checks on the options that several methods share."""

import re
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError, suggest


def check_alpha(alpha: object) -> None:
    """Refuse an ``alpha`` that is not a probability."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}."
        )


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is neither True nor False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not a {type(value).__name__}.")


def as_list(names: Any) -> list[str]:
    """Return an option that takes one name or several as a list."""
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def match_label(label: str, known: Collection[str]) -> str:
    """Return the term's label that is meant, however it is spaced or backticked."""
    found = label if label in known else {_bare(each): each for each in known}.get(_bare(label))
    if found is None:
        raise OptionError(
            f"The model has no term {label!r}.{suggest(label, known)} "
            f"Its terms are: {', '.join(known)}."
        )
    return found


def _bare(label: str) -> str:
    return re.sub(r""",bs=["']fs["']""", "", "".join(label.replace("`", "").split()))
