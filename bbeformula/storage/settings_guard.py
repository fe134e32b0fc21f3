"""Keeping the allowed functions from being handed a path, or the name of a module.

pandas opens the file in the time zone ``"dateutil/<path>"``, also inside the name of a dtype; the C
library opens a locale by its path; and ``str(bytes, encoding)`` imports a codec. So every such
setting is evaluated once, checked, and fixed, before the expression ever runs.
"""

import ast
import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.formula.expression import Expression
from bbeformula.storage.folding import Folding, calls_in, reads_columns

_KEYWORDS = {"tz", "tzinfo", "dtype", "locale"}
_FORBIDDEN_KEYWORDS = {"encoding", "engine"}
# The position of the first argument that is a setting.
_FIRST_SETTING = {
    **dict.fromkeys(
        ["tz_convert", "tz_localize", "astype", "to_numpy", "day_name", "month_name"], 0
    ),
    "Categorical": 3,
    "str": 1,
}
_POSITION_OF_TYPE = {"astype": 0, "to_numpy": 0, "map": 0, "array": 1, "asarray": 1}
# Zones are like Europe/Oslo and Etc/GMT+1: a slash stands between a word and a letter.
_PATH = re.compile(r"(?<![A-Za-z0-9])/|/(?![A-Za-z])|\\|\.\.|/[A-Za-z]:")


class Forbidden(Exception):
    """An expression has a part that a saved model may not evaluate."""


def is_harmless_setting(value: Any) -> bool:
    """Whether a zone, a dtype or a locale is unchangeable, and no path."""
    if isinstance(value, str):
        return not _PATH.search(value)
    dtypes = type | np.dtype | pd.api.extensions.ExtensionDtype
    return isinstance(value, int | float | dtypes | datetime.tzinfo | None)


def with_checked_settings(expression: Expression) -> Expression:
    """Return an expression that passed the allow-list, with every setting checked and fixed."""
    folding = Folding(expression)
    _refuse_aliases(folding)
    for call in list(calls_in(folding.tree)):  # inner calls first, so they are safe to evaluate
        function = _function(call.func, folding.borrowed)
        first = _FIRST_SETTING.get(function or "", len(call.args))
        if function == "str" and len(call.args) > first:
            raise Forbidden("str() with an encoding")
        call.args[first:] = [_fixed(folding, node) for node in call.args[first:]]
        for keyword in call.keywords:
            if keyword.arg is None:
                keyword.value = _fixed_keywords(folding, keyword.value)
            elif keyword.arg in _FORBIDDEN_KEYWORDS:
                raise Forbidden(f"{keyword.arg}=")
            elif keyword.arg in _KEYWORDS:
                keyword.value = _fixed(folding, keyword.value)
    return folding.result()


def _function(node: ast.AST, borrowed: Mapping[str, Any]) -> str | None:
    """Return the name by which we know a function, whatever the formula calls it."""
    if isinstance(node, ast.Name):
        if node.id not in borrowed:
            return node.id
        return "Categorical" if borrowed[node.id] is pd.Categorical else None
    # The attribute str is pandas' accessor, not the class.
    return node.attr if isinstance(node, ast.Attribute) and node.attr != "str" else None


def _refuse_aliases(folding: Folding) -> None:
    """Refuse a function with settings unless it is called by name, where its arguments show."""
    allowed: set[ast.AST] = set()
    for call in calls_in(folding.tree):
        allowed.add(call.func)
        if isinstance(call.func, ast.Attribute):  # str as a type is given one argument at most
            at = _POSITION_OF_TYPE.get(call.func.attr, len(call.args))
            types = [*call.args[at : at + 1], *(x.value for x in call.keywords if x.arg == "dtype")]
            allowed.update(node for node in types if _function(node, folding.borrowed) == "str")
    for node in ast.walk(folding.tree):
        if _function(node, folding.borrowed) in _FIRST_SETTING and node not in allowed:
            raise Forbidden(f"{ast.unparse(node)} other than by calling it")


def _value(folding: Folding, node: ast.expr) -> Any:
    if reads_columns(node):
        raise Forbidden("a time zone, dtype, locale or ** that depends on a column")
    return folding.value_of(node)


def _fixed(folding: Folding, node: ast.expr) -> ast.expr:
    value = _value(folding, node)
    if not is_harmless_setting(value):
        raise Forbidden(f"{value!r:.80} as a time zone, dtype or locale")
    # What computes a setting might give another the next time.
    return node if _is_fixed(folding, node) else folding.name_for(value)


def _is_fixed(folding: Folding, node: ast.expr) -> bool:
    """Whether this is a literal, a name, or an attribute such as ``np.float64``."""
    if isinstance(node, ast.Attribute):  # the attributes of a frame or a Series are its data
        return _is_fixed(folding, node.value) and not isinstance(
            folding.value_of(node.value), pd.Series | pd.DataFrame
        )
    return isinstance(node, ast.Constant | ast.Name)


def _fixed_keywords(folding: Folding, node: ast.expr) -> ast.expr:
    keywords = dict(_value(folding, node))
    for name, value in keywords.items():
        if name in _FORBIDDEN_KEYWORDS or (name in _KEYWORDS and not is_harmless_setting(value)):
            raise Forbidden(f"{name}={value!r:.80}")
    return folding.name_for(keywords)
