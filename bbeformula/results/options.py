"""Checks on the options that several methods share."""

from numbers import Real
from typing import Any

import pandas as pd

from bbeformula.errors import OptionError


def check_alpha(alpha: object) -> None:
    """Refuse an ``alpha`` that is not a probability."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}."
        )


def as_list(names: Any) -> list[str]:
    """Return an option that takes one name or several as a list."""
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]
