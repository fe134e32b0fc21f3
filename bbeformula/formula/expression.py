"""One Python expression of columns, with what it has learned from the training rows."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import BBEError, DataError, FormulaError
from bbeformula.formula.limits import check_transform
from bbeformula.formula.names import COLUMNS, NameResolver, no_such_column
from bbeformula.formula.quoting import quote, reveal
from bbeformula.formula.scope import FUNCTIONS, Borrowed
from bbeformula.formula.text import refuse_misread


@dataclass(frozen=True, eq=False)
class Expression:
    """An expression that gives the same value for a row whatever rows come with it.

    Attributes
    ----------
    text
        As typed, apart from spacing.
    code
        As evaluated: columns are written ``_columns['name']``.
    columns, borrowed
        The columns that it reads, and what it takes from the caller's scope.
    state
        By the number of the call in ``code``: the state of a transform such as ``center(x)``, or
        the value of a summary such as ``x.mean()``.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    borrowed: Borrowed = field(default_factory=Borrowed)
    state: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return the expression that is just one column."""
        return cls(quote(name), f"{COLUMNS}[{name!r}]", (name,))

    @classmethod
    def parse(
        cls, tree: ast.expr, available: Collection[str], scope: Mapping[str, Any]
    ) -> "Expression":
        """Resolve the names in ``tree`` among the ``available`` columns, then in ``scope``."""
        resolver = NameResolver(available, scope)
        code = ast.unparse(resolver.resolve(tree))
        text = reveal(ast.unparse(tree))
        if not resolver.columns:
            if isinstance(tree, ast.Name):
                raise no_such_column(text, available)
            raise FormulaError(
                f"{text} uses no column of the data. Put the values in a column and name that."
            )
        return cls(text, code, tuple(resolver.columns), resolver.borrowed)

    @property
    def is_column(self) -> bool:
        """Whether it is a column and nothing more."""
        return self.code == f"{COLUMNS}[{self.columns[0]!r}]"

    @property
    def name(self) -> str:
        """The text, but a lone column's name without backticks, as formulaic has it."""
        return self.columns[0] if self.is_column else self.text

    def learn(self, frame: pd.DataFrame) -> tuple["Expression", Any]:
        """Return a copy with its state learned afresh from ``frame``, and its value there."""
        learner: Expression = replace(self, state={})
        return learner, learner._run(frame, learning=True)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Return the value on a clean frame."""
        return self._run(frame, learning=False)

    def _run(self, frame: pd.DataFrame, *, learning: bool) -> Any:
        if self.is_column:
            return frame[self.columns[0]]

        def call(number: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                if learning:
                    check_transform(self.text, function, args, kwargs)
                return function(*args, _state=self.state.setdefault(number, {}), **kwargs)
            if number in self.state:
                return self.state[number]
            value = function(*args, **kwargs)
            if learning and _is_summary(value, len(frame)):
                self.state[number] = value
            return value

        columns = {name: self._operand(frame[name]) for name in self.columns}
        names = {**FUNCTIONS, **self.borrowed, COLUMNS: columns, "_call": call}
        try:
            with np.errstate(all="ignore"):  # what is not finite is counted and refused later
                return eval(_compile(self.code), names)
        except BBEError:
            raise
        except Exception as error:
            for name, values in columns.items():
                refuse_misread(name, values)
            advice = " Write powers with **, not ^." if "^" in self.text else ""
            raise DataError(
                f"{self.text} cannot be evaluated. {type(error).__name__}: {error}.{advice}"
            ) from error

    def _operand(self, column: pd.Series) -> pd.Series:
        column = column.reset_index(drop=True)
        # Integers overflow silently, so they stay integers only as the labels of a factor.
        if column.dtype.kind in "iu" and not self.code.startswith("C("):
            return column.astype(float)
        return column


def _is_summary(value: Any, rows: int) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] != (rows,)
    return pd.api.types.is_scalar(value)


class _CallNumberer(ast.NodeTransformer):
    """Rewrites ``f(x)`` as ``_call(number, f, x)``, except where it may run more than once."""

    def __init__(self) -> None:
        self.count = 0

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Lambda) or hasattr(node, "generators"):
            return node
        self.generic_visit(node)
        if isinstance(node, ast.Call):
            node.args = [ast.Constant(self.count), node.func, *node.args]
            node.func = ast.Name("_call", ast.Load())
            self.count += 1
        return node


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    tree = ast.parse(code, mode="eval")
    _CallNumberer().visit(tree)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
