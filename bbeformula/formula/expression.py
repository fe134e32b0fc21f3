"""One Python expression of columns: what its names stand for, and what it learned from the rows."""

import ast
import copy
import inspect
import pickle
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bbeformula.errors import BBEError, DataError, FormulaError, suggest
from bbeformula.formula.limits import check_transform
from bbeformula.formula.quoting import column_name, quote, reveal
from bbeformula.formula.text import refuse_misread

COLUMNS = "_columns"
SPECIAL_TERMS = ("s", "te", "ti", "re", "ar", "offset")

_MUTABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)
_SPELLINGS = {
    "corAR1": "ar(t), or ar(t, by=g)",
    "t2": "te(x, z)",
    "ns": 's(x, bs="cr")',
    "c": "a tuple, such as (1, 2)",
    "ifelse": "np.where(test, yes, no)",
}


@dataclass(frozen=True)
class Categorised:
    """What ``C()`` returns: values that are a factor by the user's wish, and how to code it."""

    values: Any
    contrasts: Any = None
    levels: Iterable[Any] | None = None


FUNCTIONS: Mapping[str, Any] = {
    **TRANSFORMS,
    "C": Categorised,
    "sqrt": np.sqrt,
    "exp10": partial(np.power, 10.0),  # formulaic's own raises x to the tenth power
    **{
        f.__name__: f for f in (abs, bool, dict, float, int, len, list, max, min, range, round, str)
    },
}


class Borrowed(dict[str, Any]):
    """The values that an expression takes from its caller. Modules and lambdas pickle too."""

    def __reduce__(self) -> tuple[Any, ...]:
        if not self:
            return Borrowed, ()
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(dict(self)),)


def _unpickle(payload: bytes) -> Borrowed:
    return Borrowed(pickle.loads(payload))


def caller_scope() -> Mapping[str, Any]:
    """Return the variables of the innermost caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "bbeformula":
        frame = frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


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
        elif name == "factor":  # R's name for it
            node.func = ast.Name("C", ast.Load())
            node.keywords = [ast.keyword(x.arg, r_vector_as_tuple(x.value)) for x in node.keywords]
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


def r_vector_as_tuple(tree: ast.expr) -> ast.expr:
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "c":
        return ast.copy_location(ast.Tuple(tree.args, ast.Load()), tree)
    return tree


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
    def is_categorised(self) -> bool:
        """Whether it is a call of ``C()``."""
        return self.code.startswith("C(")

    @property
    def keeps_integers(self) -> bool:
        """Integers overflow silently, so they stay integers only as the labels of a factor."""
        return self.is_column or self.is_categorised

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
        if column.dtype.kind in "iu" and not self.keeps_integers:
            return column.astype(float)
        return column


def _is_summary(value: Any, rows: int) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] != (rows,)
    return pd.api.types.is_scalar(value)


def columns_of(readers: Iterable[Any]) -> tuple[str, ...]:
    """Return the distinct columns that some expressions or variables read. None reads none."""
    return tuple(dict.fromkeys(name for x in readers if x is not None for name in x.columns))


def calls_in(node: ast.AST) -> Iterator[ast.Call]:
    """Yield the calls in the order of their numbers: each after those inside it."""
    if isinstance(node, ast.Lambda) or hasattr(node, "generators"):
        return  # calls that may run more than once have no number
    for child in ast.iter_child_nodes(node):
        yield from calls_in(child)
    if isinstance(node, ast.Call):
        yield node


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    """Compile with each ``f(x)`` rewritten as ``_call(number, f, x)``."""
    tree = ast.parse(code, mode="eval")
    for number, call in enumerate(list(calls_in(tree))):
        call.args = [ast.Constant(number), call.func, *call.args]
        call.func = ast.Name("_call", ast.Load())
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
