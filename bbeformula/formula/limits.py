"""How large a formula may be. Each limit is checked before the memory is asked for."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from bbeformula.errors import DataError, FormulaError
from bbeformula.memory import SMALL, memory_limit

MAX_FORMULA_LENGTH = 20_000
MAX_NESTING = 50
MAX_EXPANDED_TERMS = 20_000
MAX_LINEAR_LEVELS = 1_000
MAX_LISTED_LEVELS = 1_000_000
MAX_LINEAR_COLUMNS = 2_000
MAX_TRANSFORM_DEGREE = 100
MAX_BY_LEVELS = 200

# How many times over a matrix of linear columns is held at the peak.
COPIES_TO_FIT = 5
COPIES_TO_ENCODE = 2


def check_memory(what: str, rows: int, columns: int, copies: int, advice: str) -> None:
    """Refuse a matrix of floats of which that many copies cannot be held."""
    needed = 8.0 * rows * columns * copies
    if needed > SMALL and needed > (limit := memory_limit()):
        raise DataError(
            f"{what} would make {rows:,} rows of {columns:,} columns, which need about "
            f"{needed / 1e9:,.1f} GB; the memory here is {limit / 1e9:,.1f} GB. {advice}"
        )


def check_transform(
    text: str, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> None:
    """Refuse a call of one of formulaic's bases, such as ``bs`` or ``poly``, that is too large."""
    given = inspect.signature(function).bind_partial(*args, **kwargs).arguments
    degree, df = (given[n] if isinstance(given.get(n), Real) else 0 for n in ("degree", "df"))
    knots = len(given["knots"]) if hasattr(given.get("knots"), "__len__") else 0
    columns = int(max(df, degree + knots))
    advice = "Ask for fewer, or use s(), whose basis is never held as a matrix."
    if columns > MAX_LINEAR_COLUMNS:
        raise FormulaError(
            f"{text} would make {columns:,} columns; the limit is {MAX_LINEAR_COLUMNS:,}. {advice}"
        )
    if degree > MAX_TRANSFORM_DEGREE:
        raise FormulaError(
            f"{text} has degree {degree:,}; the limit is {MAX_TRANSFORM_DEGREE}. Use s()."
        )
    if columns and "x" in given:
        check_memory(text, len(given["x"]), columns, COPIES_TO_FIT, advice)
