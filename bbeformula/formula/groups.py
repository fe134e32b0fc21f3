"""The terms that give each level of a factor an effect of its own, as learned from the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints
from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.expression import Expression
from bbeformula.formula.labels import warn_of_near_misses
from bbeformula.formula.smooths import learn_curves
from bbeformula.formula.terms import GroupSpec
from bbeformula.formula.variables import Factor, Numeric, learn_plain_numbers, learn_variable
from bbeformula.splines import Smooth


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of some factors that occur. ``cells`` has each one's code in each factor."""

    factors: tuple[Factor, ...]
    cells: Ints

    @property
    def name(self) -> str:
        return ":".join(x.name for x in self.factors)

    @property
    def factor_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for x in self.factors for name in x.columns))

    @cached_property
    def levels(self) -> pd.Index:
        """One factor's own labels; for several, theirs joined by colons."""
        if len(self.factors) == 1:
            return self.factors[0].levels
        parts = (self.table[x.name].astype(str) for x in self.factors)
        return pd.Index(map(":".join, zip(*parts, strict=True)))

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each level, with its label in each factor."""
        pairs = zip(self.factors, self.cells.T, strict=True)
        return pd.DataFrame({x.name: x.levels[codes] for x, codes in pairs})

    def encode(self, frame: pd.DataFrame) -> Ints:
        """Return each row's level. One that is unseen has a negative code of its own."""
        own = [x.encode(frame) for x in self.factors]
        if len(own) == 1:
            return own[0]
        found, distinct = pd.MultiIndex.from_arrays(own).factorize()
        codes = pd.MultiIndex.from_arrays(list(self.cells.T)).get_indexer(distinct)
        codes[codes < 0] = -1 - np.arange(np.count_nonzero(codes < 0))
        return codes[found]


@dataclass(frozen=True, eq=False)
class GroupTerm(Grouping):
    """Random intercepts; or slopes ``along`` a column; or with a ``smooth``, curves along it."""

    label: str
    along: Numeric | None = None
    smooth: Smooth | None = None

    @property
    def has_intercepts(self) -> bool:
        return self.along is None or self.smooth is not None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(self.factor_columns + (self.along.columns if self.along else ()))
        )

    def warn_of_near_misses(self, frame: pd.DataFrame) -> None:
        """Warn of new levels that look like known ones."""
        for x in self.factors:
            warn_of_near_misses(self.label, x.unseen(frame, x.encode(frame)), x.levels)


def learn_grouping(label: str, expressions: Sequence[Expression], data: pd.DataFrame) -> Grouping:
    """Learn the factors of the term with this label."""

    def factors() -> Iterator[Factor]:
        for expression in expressions:
            if not isinstance(factor := learn_variable(expression, data, as_factor=True), Factor):
                raise FormulaError(f"{label} must have one label to a row.")
            yield factor

    learned = tuple(factors())
    if len(learned) == 1:
        return Grouping(learned, np.arange(len(learned[0].levels))[:, None])
    return Grouping(learned, np.unique(np.column_stack([x.encode(data) for x in learned]), axis=0))


def learn_group(spec: GroupSpec, data: pd.DataFrame, domain: pd.DataFrame) -> GroupTerm:
    """Learn a term from ``data``. Curves span the range that their input has in ``domain``."""
    grouping, along, smooth = learn_grouping(spec.label, spec.factors, data), None, None
    if len(grouping.cells) == 1:
        raise DataError(f"{spec.label} has only one level in the rows used. Drop it.")
    if spec.slope is not None:
        along = _learn_slope(spec.label, spec.slope, grouping, data)
    if spec.curve is not None:
        if isinstance(first := learn_variable(spec.curve.inputs[0], data), Factor):
            raise DataError(
                f"{spec.label} takes the input first and the factor second, but {first.name!r} "
                f'holds labels. Write s({grouping.name}, {first.name}, bs="fs").'
            )
        (curve,) = learn_curves(spec.curve, data, domain)
        (along,), smooth = curve.inputs, curve.smooth
    return GroupTerm(grouping.factors, grouping.cells, spec.label, along, smooth)


def _learn_slope(label: str, by: Expression, grouping: Grouping, data: pd.DataFrame) -> Numeric:
    factor = learn_variable(by, data)
    if isinstance(factor, Factor) and factor.levels.dtype != bool:
        raise DataError(
            f"{label} needs numbers to have slopes in, but {factor.name!r} is a factor. For an "
            f"effect of each of its levels within each group, write re({grouping.name}:{by.text})."
        )
    along = learn_plain_numbers(by, data, f"the by= of {label}")
    if np.ptp(along.encode(data)) == 0:
        raise DataError(f"{along.name} is constant in the rows used, so {label} has no slopes.")
    return along
