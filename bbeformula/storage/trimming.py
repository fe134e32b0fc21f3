"""Frames without the labels of rows that are not in them.

A selection of rows still holds every category, and every label of a MultiIndex, of the whole.
"""

import ast
import re

import pandas as pd

from bbeformula.formula import Terms
from bbeformula.formula.expression import Expression
from bbeformula.formula.frames import is_categorical

# These give or take a category that no row need have.
_CATEGORY_METHODS = {"cat", "codes", "Categorical", "fillna", "mask", "where", "replace"}
_DECLARED_FACTOR = re.compile(r"C\(_columns\[[^]]*\](, .*)?\)")


def trim_frame(frame: pd.DataFrame, terms: Terms) -> pd.DataFrame:
    """Drop unused labels, and the unused categories of columns whose formula cannot tell."""
    trimmed = frame.set_axis(trim_index(frame.index))
    for name, values in frame.items():
        if is_categorical(values):
            readers = [
                x for x in (terms.response, *terms.predictors, *terms.of_noise) if name in x.columns
            ]
            if not any(_depends_on_categories(x, values.cat.ordered) for x in readers):
                trimmed[name] = values.array.remove_unused_categories()
    return trimmed


def trim_index(index: pd.Index) -> pd.Index:
    """Drop the labels and categories that no row has."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([trim_index(level) for level in index.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


def _depends_on_categories(expression: Expression, ordered: bool) -> bool:
    if expression.is_column or _DECLARED_FACTOR.fullmatch(expression.code):
        return False
    nodes = list(ast.walk(ast.parse(expression.code, mode="eval")))
    compares = any(isinstance(node, ast.Compare) for node in nodes)
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    compares = compares or bool(methods & {"lt", "le", "gt", "ge", "between", "clip"})
    return (ordered and compares) or bool(methods & _CATEGORY_METHODS)
