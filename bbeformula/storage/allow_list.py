"""Which expressions a saved model may have evaluated: none that reach files, imports or code."""

import ast
import math
from collections.abc import Collection

import numpy as np
import pandas as pd

from bbeformula.formula.expression import COLUMNS, FUNCTIONS

_NUMPY = """pi e inf nan where select clip round around interp digitize sinc polyval isin isclose
    array asarray column_stack linspace arange mean median std var min max sum ptp quantile
    percentile average nanmean nanmedian nanstd nanmin nanmax float64 int64 datetime64
    timedelta64"""
_PANDAS = "Timestamp Timedelta Categorical cut to_datetime to_timedelta to_numeric"
# Not apply, agg, transform or pipe, which call any method that is named in a string.
_METHODS = """astype to_numpy values between map replace mask fillna isna notna eq ne lt le gt ge
    add sub mul div pow count nunique cat codes str lower upper title strip startswith endswith
    contains len slice dt year quarter month day hour minute second dayofweek day_of_week weekday
    dayofyear day_of_year isocalendar week day_name month_name days seconds total_seconds date
    normalize days_in_month to_period strftime tz_convert tz_localize time is_month_start
    is_month_end treatment diff helmert poly SAS custom"""
_UFUNCS = [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
_ATTRIBUTES = {*_UFUNCS, *_NUMPY.split(), *_PANDAS.split(), *_METHODS.split()}
_SYNTAX = (
    *(ast.Constant, ast.Tuple, ast.List, ast.Set, ast.Dict, ast.Subscript, ast.Slice, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.Call, ast.keyword),
)

# What a file may refer to by name, whatever the formula calls it.
KNOWN = {
    "numpy": np,
    "pandas": pd,
    "math": math,
    **{f"numpy.{name}": getattr(np, name) for name in (*_UFUNCS, *_NUMPY.split())},
    **{f"pandas.{name}": getattr(pd, name) for name in _PANDAS.split()},
}


def first_forbidden(code: str, borrowed: Collection[str], supplied: Collection[str]) -> str | None:
    """Return the first part of ``code`` that is not allowed, if there is one.

    The caller vouches for the names ``supplied``, and for their public attributes.
    """
    for node in ast.walk(ast.parse(code, mode="eval").body):
        if isinstance(node, ast.Name):
            if node.id != COLUMNS and node.id not in FUNCTIONS and node.id not in borrowed:
                return node.id
        elif isinstance(node, ast.Attribute):
            if node.attr not in _ATTRIBUTES and not _is_public_part(node, supplied):
                return f".{node.attr}"
        elif not isinstance(node, _SYNTAX):
            return f"Python's {type(node).__name__} syntax"
    return None


def _is_public_part(node: ast.expr, names: Collection[str]) -> bool:
    while isinstance(node, ast.Attribute) and not node.attr.startswith("_"):
        node = node.value
    return isinstance(node, ast.Name) and node.id in names
