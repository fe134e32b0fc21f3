"""What a formula may hold if its rows are partitioned, and the constants that it needs of them."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import FormulaError, OptionError
from bbeformula.formula import Terms
from bbeformula.formula.expression import COLUMNS, Expression, calls_in
from bbeformula.formula.variables import learn_plain_numbers
from bbeformula.partitioned.reading import Reader
from bbeformula.partitioned.source import Source

IN_MEMORY = "fit rows that the memory can hold, such as data.sample(frac=0.01).compute()"

# Those that divide by a standard deviation, with what they take off the number of rows.
_SCALINGS = {"center": None, "scale": 1, "standardize": 0}
_BASES = ("poly", "bs", "cr", "cs", "cc")


def refuse_unsupported(terms: Terms, weights: Any) -> None:
    """Name the first part of a model that needs all its rows in one place."""
    if not isinstance(weights, str | None):
        raise OptionError(
            "With a Dask DataFrame, weights must be the name of a column. Add them to the frame "
            "with assign()."
        )
    parts = [f"{name}=" for name in terms.submodels]
    parts += [terms.series.label] if terms.series else []
    parts += [f"The pooled curves {group.label}" for group in terms.groups if group.curve]
    if parts:
        raise OptionError(
            f"{parts[0]} cannot be fitted to a Dask DataFrame. Leave that out, or {IN_MEMORY}."
        )


def refuse_sampler(sampler: Any) -> None:
    if sampler == "paper":
        raise OptionError(
            f'sampler="paper" cannot serve a Dask DataFrame. Leave it out, or {IN_MEMORY}.'
        )


def input_of_basis(x: Expression) -> Expression:
    """Return the input of a basis such as ``poly(x, 3)``, and any other expression as it is.

    A basis takes its state from the sample, which has the extremes of that input.
    """
    tree = ast.parse(x.code, mode="eval").body
    if isinstance(tree, ast.Call) and _called(tree, x) in _BASES and tree.args:
        return replace(x, code=ast.unparse(tree.args[0]))
    return x


def value_in(x: Expression, data: pd.DataFrame) -> Any:
    """Evaluate an expression on some of the rows, unless it summarises them."""
    learned, value = x.learn(data)
    calls = list(calls_in(ast.parse(x.code, mode="eval"))) if learned.state else []
    if any(COLUMNS in ast.unparse(calls[number]) for number in learned.state):
        raise FormulaError(
            f"{x.text} takes a constant from all the rows, which on a Dask DataFrame only center() "
            "and scale() of one argument can. Compute the constant first, as in "
            "m = data.x.mean().compute(), and write its name in the formula."
        )
    return value


def with_constants(reader: Reader, source: Source) -> Terms | None:
    """Write into each ``center()`` and ``scale()`` the moments of all the rows, from one pass.

    Return None, without a pass, if the formula has neither.
    """
    inputs: dict[str, Expression] = {}

    def note(x: Expression, call: ast.Call) -> ast.expr:
        code = ast.unparse(call.args[0])
        inputs[code] = replace(x, code=code)
        return call

    _map_expressions(reader.terms, partial(_rewritten, note))
    if not inputs:
        return None
    moments = source.total(partial(_moments, reader, list(inputs.values())), "Taking means")
    if moments is None:
        return reader.terms

    def write(x: Expression, call: ast.Call) -> ast.expr:
        code = ast.unparse(call.args[0])
        at, lost = list(inputs).index(code), _SCALINGS[_called(call, x)]
        sd = 1 if lost is None else np.sqrt(moments.squares[at] / max(moments.count - lost, 1))
        return ast.parse(f"(({code}) - {moments.means[at]}) / {sd}", mode="eval").body

    return _map_expressions(reader.terms, partial(_rewritten, write))


@dataclass(frozen=True, eq=False)
class _Moments:
    count: int
    means: np.ndarray
    squares: np.ndarray  # about the means

    def __add__(self, other: "_Moments") -> "_Moments":
        count, step = self.count + other.count, other.means - self.means
        between = step**2 * (self.count * other.count / count)
        means = self.means + step * (other.count / count)
        return _Moments(count, means, self.squares + other.squares + between)


def _moments(
    reader: Reader, inputs: list[Expression], frame: pd.DataFrame, _: int
) -> _Moments | None:
    if (training := reader.read(frame)) is None:
        return None
    data = training.data
    for x in inputs:
        value_in(x, data)
    role = "what is centred"
    values = np.array([learn_plain_numbers(x, data, role).encode(data) for x in inputs])
    return _Moments(len(data), values.mean(axis=1), len(data) * values.var(axis=1))


def _called(call: ast.Call, x: Expression) -> str:
    """Name the function, unless it is one of the caller's own."""
    name = ast.unparse(call.func)
    return "" if name in x.borrowed else name


def _rewritten(change: Callable[[Expression, ast.Call], ast.expr], x: Expression) -> Expression:
    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if _called(node, x) in _SCALINGS and len(node.args) == 1 and not node.keywords:
                return change(x, node)
            return self.generic_visit(node)

    return replace(x, code=ast.unparse(Rewriter().visit(ast.parse(x.code, mode="eval"))))


def _map_expressions(node: Any, change: Callable[[Expression], Expression]) -> Any:
    """Copy `Terms`, or a part of them, with each expression changed."""
    if isinstance(node, Expression):
        return change(node)
    if isinstance(node, tuple):
        return tuple(_map_expressions(each, change) for each in node)
    if is_dataclass(node) and type(node).__module__.startswith("bbeformula.formula"):
        own: Any = node
        parts = {x.name: _map_expressions(getattr(own, x.name), change) for x in fields(own)}
        return replace(own, **parts)
    return node
