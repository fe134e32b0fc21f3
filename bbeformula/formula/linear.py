"""The linear columns, and the test of whether columns are collinear.

We evaluate the factors; formulaic codes, multiplies and names them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser import types
from formulaic.transforms import C

from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.expression import columns_of
from bbeformula.formula.limits import (
    COPIES_TO_ENCODE,
    COPIES_TO_FIT,
    MAX_LINEAR_COLUMNS,
    MAX_LINEAR_LEVELS,
    check_memory,
)
from bbeformula.formula.variables import Factor, Matrix, Variable

# Far below the 1e-10 that separates x + 1.7e9 from the intercept, and far above rounding.
_SINGULAR = 1e-13
_INVOLVED = 1e-8
_BLOCK_ROWS = 8_192

Product = tuple[Variable, ...]

_ONE = types.Factor("(1.0)", eval_method="literal")  # a column may be called 1 or 1.0


@dataclass(frozen=True)
class LinearTerm:
    """A linear term: its ``positions`` among the coefficients and the data ``columns`` it reads."""

    label: str
    positions: tuple[int, ...]
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class LinearPart:
    """The products of variables that make the linear columns; the intercept is the empty one."""

    products: tuple[Product, ...]
    names: tuple[str, ...] = ()
    terms: tuple[LinearTerm, ...] = ()

    def __post_init__(self) -> None:
        _check_size(self)

    @classmethod
    def learn(cls, products: Iterable[Product], frame: pd.DataFrame) -> "LinearPart":
        """Put the products in order of their degree, and name their columns."""
        part = cls(tuple(sorted(products, key=len)))
        structure = part._materialize(frame.iloc[:1]).model_spec.structure
        columns = zip(part.products, structure, strict=True)
        part = cls.named((product, _label(product), x.columns) for product, x in columns)
        widest = max(part.terms, key=lambda term: len(term.positions), default=None)
        advice = f"The widest is {widest and widest.label}. Use re() for a factor, or fewer rows."
        check_memory("The linear terms", len(frame), len(part.names), COPIES_TO_FIT, advice)
        return part

    @classmethod
    def named(cls, parts: Iterable[tuple[Product, str, Sequence[str]]]) -> "LinearPart":
        """Join products, each with its label and the names of its columns."""
        products, terms, names = [], [], list[str]()
        for product, label, own in parts:
            positions = tuple(range(len(names), len(names) + len(own)))
            products.append(product)
            terms.append(LinearTerm(label, positions, columns_of(product)))
            names += own
        return cls(tuple(products), tuple(names), tuple(terms))

    def marked(self, prefix: str) -> "LinearPart":
        """Return the same columns, with a prefix to their names and to the terms' labels."""
        terms = tuple(replace(term, label=prefix + term.label) for term in self.terms)
        return replace(self, names=tuple(prefix + name for name in self.names), terms=terms)

    @property
    def variables(self) -> list[Variable]:
        """The distinct variables in the products."""
        return list({x.name: x for product in self.products for x in product}.values())

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the linear columns of a clean frame."""
        if not self.variables:
            return np.ones((len(frame), len(self.products)))
        advice = "Take the rows a piece at a time."
        check_memory("The linear terms", len(frame), len(self.names), COPIES_TO_ENCODE, advice)
        return np.asarray(self._materialize(frame), dtype=float)

    def check_identified(self, matrix: np.ndarray) -> None:
        """Refuse training columns whose coefficients the data cannot tell apart."""
        rows, width = matrix.shape
        if rows <= width:
            raise DataError(
                f"Too few rows: there are {rows:,}, and the linear terms alone have {width:,} "
                "coefficients. Use fewer terms or levels, or re() for a factor."
            )
        twice = [name for name in self.names if self.names.count(name) > 1]
        if twice:
            raise FormulaError(f"Two coefficients would be named {twice[0]!r}. Rename the column.")
        names = [self.names[at] for at in dependent_columns(matrix)]
        if len(names) == 1:
            raise DataError(
                f"The linear column {names[0]} is zero in every row used. Drop its term, or merge "
                "levels that never occur together."
            )
        if names:
            listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            raise DataError(
                f"The linear columns {listed} are collinear: one is constant or a combination of "
                "the others. Drop one of their terms."
            )

    def _materialize(self, frame: pd.DataFrame) -> Any:
        values = {x.name: _for_formulaic(x, frame) for x in self.variables}
        terms = [
            types.Term([types.Factor(x.name) for x in product] or [_ONE])
            for product in self.products
        ]
        spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore", output="numpy")
        rows = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        try:
            return PandasMaterializer(rows, context=values).get_model_matrix(spec)
        except (ValueError, TypeError, KeyError) as error:
            coded = ", ".join(x.name for x in self.variables if isinstance(x, Factor))
            raise FormulaError(f"The contrasts of {coded} cannot be built: {error}") from error


def _for_formulaic(variable: Variable, frame: pd.DataFrame) -> Any:
    if isinstance(variable, Factor):
        labels = pd.Categorical.from_codes(variable.encode_known(frame), variable.levels)
        contrasts = getattr(variable.expression.evaluate(frame), "contrasts", None)
        return C(pd.Series(labels), contrasts)
    numbers = variable.encode(frame)
    # Only the value itself knows the names of a matrix's columns.
    return variable.expression.evaluate(frame) if isinstance(variable, Matrix) else numbers


def _label(product: Product) -> str:
    return ":".join(x.name for x in product) or "Intercept"


def _width(variable: Variable) -> int:
    if isinstance(variable, Factor):
        return len(variable.levels)
    return variable.width if isinstance(variable, Matrix) else 1


def _check_size(part: LinearPart) -> None:
    for x in part.variables:
        if isinstance(x, Factor) and len(x.levels) > MAX_LINEAR_LEVELS:
            raise DataError(
                f"{x.name} has {len(x.levels):,} levels, such as {x.levels.tolist()[0]!r}; the "
                f"limit for a linear factor is {MAX_LINEAR_LEVELS:,}. Use re({x.expression.text})."
            )
        if isinstance(x, Factor) and len(x.levels) == 1:
            raise DataError(
                f"{x.name} has only one level, {x.levels.tolist()[0]!r}, in the rows used. Drop it."
            )
    widths = [prod(map(_width, product)) for product in part.products]
    if sum(widths) > MAX_LINEAR_COLUMNS:
        widest = _label(part.products[int(np.argmax(widths))])
        raise FormulaError(
            f"The linear terms make up to {sum(widths):,} columns; the limit is "
            f"{MAX_LINEAR_COLUMNS:,}. The widest is {widest}. Use fewer interactions, or re()."
        )


def dependent_columns(*parts: np.ndarray) -> np.ndarray:
    """Return the positions of some collinear columns among ``parts`` set side by side, if any."""
    rows = len(parts[0])
    stride = rows // _BLOCK_ROWS
    # Columns that are independent on a sample of the rows are independent.
    if stride > 1 and not len(dependent_columns(*(part[::stride] for part in parts))):
        return np.empty(0, dtype=int)
    triangle: Any = np.column_stack([part[:0] for part in parts])
    for start in range(0, rows, _BLOCK_ROWS):
        block = np.column_stack([part[start : start + _BLOCK_ROWS] for part in parts])
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    sizes = np.abs(triangle).max(axis=0, initial=0.0)
    if len(sizes) == 0 or not sizes.all():
        return np.flatnonzero(sizes == 0)[:1]
    _, singular, directions = np.linalg.svd(triangle / sizes)
    null = directions[np.count_nonzero(singular > _SINGULAR * singular[0]) :]
    return np.flatnonzero((np.abs(null) > _INVOLVED).any(axis=0))


def spans(matrix: np.ndarray, column: np.ndarray) -> bool:
    """Whether ``column`` is a linear combination of the columns of ``matrix``."""
    if any(np.array_equal(own, column) for own in matrix.T):
        return True
    return matrix.shape[1] in dependent_columns(matrix, column)
