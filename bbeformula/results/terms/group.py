"""A term of groups on its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.formula import GroupTerm, Rows
from bbeformula.records import Fit
from bbeformula.results.terms.grids import Orders, blank_rows, cross, switch_off

_POINTS_PER_LEVEL = 25


@dataclass(frozen=True)
class GroupEffect:
    """Each level's random intercept, or its slope, or its pooled curve."""

    fit: Fit
    label: str
    position: int

    @property
    def term(self) -> GroupTerm:
        return self.fit.design.groups[self.position]

    @property
    def continuous(self) -> list[str]:
        return [self.term.along.name] if self.term.smooth and self.term.along else []

    @property
    def names(self) -> list[str]:
        return self.continuous or [self.term.name]

    @property
    def is_coefficient(self) -> bool:
        """Whether these are slopes rather than parts of the mean."""
        return not self.term.has_intercepts

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        term, levels = self.term, np.arange(len(self.term.cells))
        if term.smooth is None or term.along is None:
            rows = self._switch_on(blank_rows(self.fit, len(levels)), levels, None, orders)
            return term.table.copy(), rows
        (margin,) = term.smooth.margins
        steps = np.linspace(margin.lower, margin.upper, points or _POINTS_PER_LEVEL)
        codes, x = cross([levels, steps])
        frame = term.table.take(codes).reset_index(drop=True)
        frame.insert(0, term.along.name, term.along.axis.from_numbers(x))
        return frame, self._switch_on(blank_rows(self.fit, len(x)), codes, x, orders)

    def at(self, new: Any, orders: Orders) -> Rows:
        return self.isolate(self.fit.design.encode_term(self.label, new), orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        codes, x = rows.codes[self.position], rows.along[self.position]
        return self._switch_on(switch_off(rows), codes, x, orders)

    def _switch_on(
        self, rows: Rows, codes: np.ndarray, x: np.ndarray | None, orders: Orders
    ) -> Rows:
        if any(orders) and not self.continuous:
            raise OptionError(f"{self.label} has levels, so it has no derivative.")
        along = list(rows.along)
        along[self.position] = np.ones(len(rows)) if self.is_coefficient else x
        rows.codes[self.position][:] = codes
        return replace(rows, along=tuple(along))
