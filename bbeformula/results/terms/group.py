"""Random intercepts on their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.results.terms.grids import Orders, blank_rows, switch_off

if TYPE_CHECKING:
    from bbeformula.formula import Rows
    from bbeformula.model import BBEModel


@dataclass(frozen=True)
class GroupEffect:
    """The random intercepts of one ``re()`` term."""

    model: BBEModel
    label: str
    position: int

    @property
    def names(self) -> list[str]:
        return [self.model._design.groups[self.position].name]

    def grid(self, points: int | None, orders: Orders) -> tuple[pd.DataFrame, Rows]:
        levels = self.model._design.groups[self.position].levels
        rows = blank_rows(self.model, len(levels))
        rows = replace(rows, codes=(np.arange(len(levels)),) * len(rows.codes))
        return pd.DataFrame({self.names[0]: levels}), self.isolate(rows, orders)

    def at(self, new: Any, orders: Orders) -> Rows:
        return self.isolate(self.model._design.encode_term(self.label, new), orders)

    def isolate(self, rows: Rows, orders: Orders) -> Rows:
        if any(orders):
            raise OptionError(f"{self.label} has levels, so it has no derivative.")
        isolated = switch_off(rows)
        isolated.codes[self.position][:] = rows.codes[self.position]
        return isolated
