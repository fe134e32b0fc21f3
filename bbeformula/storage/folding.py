"""Replacing the parts of an expression that read no column by their values."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import pandas as pd

from bbeformula.formula.expression import COLUMNS, Borrowed, Expression


class Folding:
    """An expression under edit. What it has learned stays with the calls that remain."""

    def __init__(self, expression: Expression) -> None:
        self._expression = expression
        self.tree = ast.parse(expression.code, mode="eval")
        self.borrowed = Borrowed(expression.borrowed)
        numbered = enumerate(calls_in(self.tree))
        self._state = {call: expression.state[i] for i, call in numbered if i in expression.state}

    def value_of(self, node: ast.expr) -> Any:
        """Evaluate a part that reads no column."""
        no_rows = pd.DataFrame(columns=list(self._expression.columns))
        return self.result(node).evaluate(no_rows)

    def name_for(self, value: Any) -> ast.Name:
        """Return a new name that stands for ``value``."""
        name = next(name for i in count() if (name := f"value_{i}") not in self.borrowed)
        self.borrowed[name] = value
        return ast.Name(name, ast.Load())

    def result(self, node: ast.expr | None = None) -> Expression:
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


def calls_in(node: ast.AST) -> Iterator[ast.Call]:
    """Yield the calls in the order of their numbers: each after those inside it."""
    if isinstance(node, ast.Lambda) or hasattr(node, "generators"):
        return  # calls that may run more than once have no number
    for child in ast.iter_child_nodes(node):
        yield from calls_in(child)
    if isinstance(node, ast.Call):
        yield node


def names_in(node: ast.AST) -> set[str]:
    """Return the names that a piece of code mentions."""
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def reads_columns(node: ast.AST) -> bool:
    """Whether the value of a piece of code depends on the rows."""
    return COLUMNS in names_in(node)


def rewrite(node: ast.AST, replacement: Callable[[ast.expr], ast.expr | None]) -> None:
    """Offer each part to ``replacement``, outermost first, and look inside those that it leaves."""

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            new = replacement(node) if isinstance(node, ast.expr) else None
            return new or self.generic_visit(node)

    Rewriter().visit(node)
