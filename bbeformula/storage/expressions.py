"""Variables and their expressions as parts of a document, and back.

A saved model may evaluate nothing that reaches files, imports or code. An allow-list limits the
names and the syntax. But even allowed functions can be handed a path or the name of a module:
pandas opens the file in the time zone ``"dateutil/<path>"``, also inside the name of a dtype; the C
library opens a locale by its path; and ``str(bytes, encoding)`` imports a codec. So every such
setting is evaluated once, checked, and fixed, before the expression ever runs.
"""

import ast
import datetime
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, StorageError
from bbeformula.formula import Axis, Numeric
from bbeformula.formula.expression import COLUMNS, FUNCTIONS, Borrowed, Expression, calls_in
from bbeformula.formula.variables import Factor, Matrix, Variable
from bbeformula.storage.schema import (
    Codec,
    Document,
    Kinds,
    Maybe,
    Named,
    Supplied,
    Unknown,
    Value,
    require,
)
from bbeformula.storage.values import is_harmless_setting, is_plain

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

_KNOWN_NAMES = {id(value): name for name, value in KNOWN.items()}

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


_EXPRESSION = {
    "text": str,
    "code": str,
    "columns": [str],
    "values": Named(Value()),
    "library": Named(str),
    "supplied": [Supplied()],
    "learned": [{"call": int, "value": Value()}],
}

_VARIABLES: dict[str, Document] = {
    "number": {},
    "date": {"zone": Maybe(Value(datetime.tzinfo))},
    "duration": {},
    "factor": {"levels": Value(pd.Index)},
    "matrix": {"width": int},
}
NUMERIC = "number", "date", "duration"


def variable(*kinds: str) -> Codec:
    """Return the schema of a variable of one of these kinds."""
    expression = Codec(_EXPRESSION, _write_expression, _read_expression)
    fields = {kind: {"expression": expression, **_VARIABLES[kind]} for kind in kinds}
    return Codec(Kinds(fields), _write_variable, _read_variable)


def _write_variable(x: Variable) -> Document:
    entry = {"expression": x.expression}
    if isinstance(x, Factor):
        return {"kind": "factor", **entry, "levels": x.levels}
    if isinstance(x, Matrix):
        return {"kind": "matrix", **entry, "width": x.width}
    assert isinstance(x, Numeric)
    zone = {"zone": x.axis.zone} if x.axis.kind == "date" else {}
    return {"kind": x.axis.kind, **entry, **zone}


def _read_variable(entry: Document) -> Variable:
    expression = entry["expression"]
    if entry["kind"] == "factor":
        levels = entry["levels"]
        require(len(levels) and levels.is_unique, f"{expression.text} must have distinct levels")
        return Factor(expression, levels)
    if entry["kind"] == "matrix":
        return Matrix(expression, entry["width"])
    return Numeric(expression, Axis(entry["kind"], entry.get("zone")))


class Forbidden(Exception):
    """An expression has a part that a saved model may not evaluate."""


def _refuse_unlisted(expression: Expression, supplied: Collection[str]) -> None:
    """The caller vouches for the names ``supplied``, and for their public attributes."""
    for node in ast.walk(ast.parse(expression.code, mode="eval").body):
        if isinstance(node, ast.Name):
            if node.id not in (COLUMNS, *FUNCTIONS, *expression.borrowed):
                raise Forbidden(node.id)
        elif isinstance(node, ast.Attribute):
            if node.attr not in _ATTRIBUTES and not _is_public_part(node, supplied):
                raise Forbidden(f".{node.attr}")
        elif not isinstance(node, _SYNTAX):
            raise Forbidden(f"Python's {type(node).__name__} syntax")


def _is_public_part(node: ast.expr, names: Collection[str]) -> bool:
    while isinstance(node, ast.Attribute) and not node.attr.startswith("_"):
        node = node.value
    return isinstance(node, ast.Name) and node.id in names


def _write_expression(expression: Expression) -> Document:
    """Describe an expression, with no more of the caller's variables than it reads."""
    expression = _with_only_what_is_read(expression)
    try:
        expression = _vetted(expression, _sort_borrowed(expression)["supplied"])
    except Forbidden as part:
        raise StorageError(
            f"{expression.text} cannot be saved, because a saved model may not evaluate "
            f"{part}. Compute it as a column, or put it in a function of your own, which you "
            "then pass to load()."
        ) from None
    return {
        "text": expression.text,
        "code": expression.code,
        "columns": list(expression.columns),
        **_sort_borrowed(expression),
        "learned": [{"call": call, "value": value} for call, value in expression.state.items()],
    }


def _read_expression(entry: Document) -> Expression:
    """Undo `_write_expression`, refusing whatever a saved model may not evaluate."""
    if unknown := set(entry["library"].values()) - KNOWN.keys():
        raise Unknown(f"the function {min(unknown)!r}")
    borrowed = Borrowed(entry["values"])
    borrowed.update({name: KNOWN[known] for name, known in entry["library"].items()})
    borrowed.update(entry["supplied"])
    state = {each["call"]: each["value"] for each in entry["learned"]}
    expression = Expression(entry["text"], entry["code"], tuple(entry["columns"]), borrowed, state)
    # Handing over np itself does not vouch for everything in it.
    vouched = [name for name, thing in entry["supplied"] if id(thing) not in _KNOWN_NAMES]
    try:
        vetted = _vetted(expression, vouched)
    except Forbidden as part:
        raise StorageError(
            f"The file would evaluate {part}, which a saved model may not do."
        ) from None
    _check_parts(expression)
    return vetted


def _check_parts(expression: Expression) -> None:
    tree = ast.parse(expression.code, mode="eval")
    listed = [f"{COLUMNS}[{name!r}]" in expression.code for name in expression.columns]
    require(listed and all(listed), f"{expression.text} does not read the columns that it lists")
    calls = len(list(calls_in(tree)))
    require(max(expression.state, default=-1) < calls, f"{expression.text} has too few calls")


def _sort_borrowed(expression: Expression) -> Document:
    parts: Document = {"values": {}, "library": {}, "supplied": []}
    for name, value in expression.borrowed.items():
        if is_plain(value):
            parts["values"][name] = value
        elif id(value) in _KNOWN_NAMES:
            parts["library"][name] = _KNOWN_NAMES[id(value)]
        else:
            parts["supplied"].append(name)
    return parts


def _with_only_what_is_read(expression: Expression) -> Expression:
    """Replace ``settings["dose"]`` or ``frame.x.mean()`` by its value, so the rest is not saved."""
    own = {name for name, value in expression.borrowed.items() if id(value) not in _KNOWN_NAMES}
    if not own:
        return expression
    folding = Folding(expression)

    class Folder(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            is_part = isinstance(node, ast.expr) and not isinstance(node, ast.Name)
            if is_part and not reads_columns(node) and names_in(node) & own:
                with suppress(DataError):  # such as a slice, which means nothing on its own
                    if is_plain(value := folding.value_of(node)):
                        return folding.name_for(value)
            return self.generic_visit(node)

    Folder().visit(folding.tree)
    return folding.result()


class Folding:
    """An expression under edit. What it has learned stays with the calls that remain."""

    def __init__(self, expression: Expression) -> None:
        self._expression = expression
        self.tree = ast.parse(expression.code, mode="eval")
        self.borrowed = Borrowed(expression.borrowed)
        numbered = enumerate(calls_in(self.tree))
        self._state = {call: expression.state[i] for i, call in numbered if i in expression.state}

    def value_of(self, node: ast.AST) -> Any:
        """Evaluate a part that reads no column."""
        no_rows = pd.DataFrame(columns=list(self._expression.columns))
        return self.result(node).evaluate(no_rows)

    def name_for(self, value: Any) -> ast.Name:
        """Return a new name that stands for ``value``."""
        name = next(name for i in count() if (name := f"value_{i}") not in self.borrowed)
        self.borrowed[name] = value
        return ast.Name(name, ast.Load())

    def result(self, node: ast.AST | None = None) -> Expression:
        """Return the whole or a part as an expression, which borrows only what it mentions."""
        node = node or self.tree.body
        mentioned = names_in(node)
        numbered = enumerate(calls_in(node))
        return replace(
            self._expression,
            code=ast.unparse(node),
            borrowed=Borrowed({k: value for k, value in self.borrowed.items() if k in mentioned}),
            state={i: self._state[call] for i, call in numbered if call in self._state},
        )


def names_in(node: ast.AST) -> set[str]:
    """Return the names that a piece of code mentions."""
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def reads_columns(node: ast.AST) -> bool:
    """Whether the value of a piece of code depends on the rows."""
    return COLUMNS in names_in(node)


def _vetted(expression: Expression, supplied: Collection[str]) -> Expression:
    """Return an expression that passes the allow-list, with every setting checked and fixed."""
    _refuse_unlisted(expression, supplied)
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
