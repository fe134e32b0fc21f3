"""Deciding what each name in an expression stands for: a column, a variable or a function."""

import ast
import copy
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, FormulaError, suggest
from bbeformula.formula.quoting import column_name, reveal
from bbeformula.formula.scope import FUNCTIONS, Borrowed

COLUMNS = "_columns"
SPECIAL_TERMS = ("s", "te", "ti", "re", "ar", "offset")

_MUTABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)
_SPELLINGS = {
    "factor": "C(g)",
    "corAR1": "ar(t), or ar(t, by=g)",
    "t2": "te(x, z)",
    "ns": 's(x, bs="cr")',
    "c": "a tuple, such as (1, 2)",
    "ifelse": "np.where(test, yes, no)",
}


def no_such_column(name: str, columns: Collection[str]) -> DataError:
    """Return the error for a column that the data lack."""
    listed = ", ".join(map(repr, list(columns)[:12])) + (", ..." if len(columns) > 12 else "")
    advice = suggest(name, columns) or f" Their columns are: {listed or 'none'}."
    if len(columns) == 1 and name in listed and any(mark in listed for mark in (";", ",", r"\t")):
        advice = f" Their only column is {listed}: read the file with the right sep=."
    return DataError(f"The data have no column {name!r}.{advice}")


class NameResolver(ast.NodeTransformer):
    """Rewrites each column as ``_columns['name']``, and copies what else is used from a scope.

    A name that is called is a function and any other is first of all a column, so that a column
    named ``C`` or ``scale`` hides nothing.
    """

    def __init__(self, available: Collection[str], scope: Mapping[str, Any]) -> None:
        self.available = available
        self.scope = scope
        self.columns: list[str] = []
        self.borrowed = Borrowed()
        self.bound: set[str] = set()

    def resolve(self, tree: ast.expr) -> ast.expr:
        """Return a rewritten copy of ``tree``."""
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.bound.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.bound.add(node.id)
        return self.visit(copy.deepcopy(tree))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = column_name(node.id)
        if name in self.available and node.id not in self.bound:
            return self._column(name)
        if node.id in self.scope and node.id not in self.bound:
            self._borrow(node.id)
        elif node.id not in FUNCTIONS and node.id not in self.bound:
            raise no_such_column(name, self.available)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self.available:
            return self._column(dotted)
        if isinstance(node.value, ast.Name):
            root = node.value.id
            module = self.scope.get(root, FUNCTIONS.get(root))
            if isinstance(module, ModuleType) and hasattr(module, node.attr):
                self._borrow(root)
                return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.bound:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if callable(self.scope.get(name)):
            self._borrow(name)
        elif name not in FUNCTIONS:
            raise _no_such_function(reveal(name))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _column(self, name: str) -> ast.expr:
        if name not in self.available:
            raise no_such_column(name, self.available)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Subscript(ast.Name(COLUMNS, ast.Load()), ast.Constant(name), ast.Load())

    def _borrow(self, name: str) -> None:
        value = self.scope.get(name, FUNCTIONS.get(name))
        # formulaic's own C, if the caller has imported it, means the same as ours.
        if name in FUNCTIONS and (value is FUNCTIONS[name] or _is_from_formulaic(value)):
            return
        self.borrowed[name] = copy.deepcopy(value) if isinstance(value, _MUTABLE) else value


def _is_from_formulaic(value: object) -> bool:
    return str(getattr(value, "__module__", "")).startswith("formulaic.")


def _no_such_function(name: str) -> FormulaError:
    if name in SPECIAL_TERMS:
        return FormulaError(
            f"{name}() must be a term of its own, not part of an expression. Transform its input "
            f"instead, as in {name}(np.log(x))."
        )
    if name in _SPELLINGS or hasattr(np, name):
        advice = f" Write {_SPELLINGS.get(name, f'np.{name}()')}."
    else:
        advice = suggest(name, [*SPECIAL_TERMS, *FUNCTIONS]) or " Define or import it first."
    return FormulaError(f"There is no function {name}().{advice}")
