"""Random intercepts on their own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.formula import Rows
from bbeformula.records import Fit
from bbeformula.results.terms.grids import Orders, blank_rows, switch_off


@dataclass(frozen=True)
class GroupEffect:
    """The random intercepts of one ``re()`` term."""

    fit: Fit
    label: str
    position: int

    @property
    def names(self) -> list[str]:
        return [self.fit.design.groups[self.position].name]

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        levels = self.fit.design.groups[self.position].levels
        rows = blank_rows(self.fit, len(levels))
        rows = replace(rows, codes=(np.arange(len(levels)),) * len(rows.codes))
        return pd.DataFrame({self.names[0]: levels}), self.isolate(rows, orders)

    def at(self, new: Any, orders: Orders) -> Rows:
        return self.isolate(self.fit.design.encode_term(self.label, new), orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        if any(orders):
            raise OptionError(f"{self.label} has levels, so it has no derivative.")
        isolated = switch_off(rows)
        isolated.codes[self.position][:] = rows.codes[self.position]
        return isolated
