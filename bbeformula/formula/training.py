"""The rows that a model is fitted to."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.columns import is_missing
from bbeformula.formula.frames import clean, read_weights, select


@dataclass(frozen=True, eq=False)
class Training:
    """The caller's rows, less those that lack a value or weigh nothing.

    Attributes
    ----------
    data
        The clean used columns of the rows used, under the caller's labels.
    used
        Which of the caller's rows those are.
    given_weights, weights_column
        The weights of all the caller's rows, and the column that they came from; or None.
    missing
        What the caller asked to be done about incomplete rows.
    n_missing, n_zero_weight
        How many rows were left out, and why.
    """

    data: pd.DataFrame
    used: np.ndarray
    given_weights: np.ndarray | None
    weights_column: str | None
    missing: str
    n_missing: int = 0
    n_zero_weight: int = 0

    @classmethod
    def read(
        cls, frame: pd.DataFrame, names: Iterable[str], weights: Any, missing: str
    ) -> "Training":
        """Leave out the rows that lack a value or weigh nothing, and clean the rest."""
        if len(frame) == 0:
            raise DataError("The data have no rows.")
        column = weights if isinstance(weights, str) else None
        columns = select(frame, names if column is None else [*names, column])
        gaps = {name: is_missing(values) for name, values in columns.items()}
        given = None if weights is None else read_weights(weights, frame)
        if given is not None and column is None:
            gaps["weights="] = np.isnan(given)
        incomplete = np.logical_or.reduce(list(gaps.values()))
        used = ~incomplete if given is None else ~incomplete & (given > 0)
        n_missing, n_used = int(incomplete.sum()), int(used.sum())
        if n_missing and (missing == "raise" or n_missing == len(frame)):
            counts = ", ".join(f"{n!r} in {gap.sum():,}" for n, gap in gaps.items() if gap.any())
            advice = 'Fill them, or pass missing="drop".' if n_used else "No row is left to fit."
            raise DataError(
                f"Values are missing in {n_missing:,} of {len(frame):,} rows: {counts}. {advice}"
            )
        if not n_used:
            raise DataError("Every complete row has the weight zero, so no row is left to fit.")
        data = clean(columns, used, frame.index)
        return cls(data, used, given, column, missing, n_missing, len(frame) - n_missing - n_used)

    @property
    def weights(self) -> np.ndarray | None:
        """The weights of the rows used."""
        return None if self.given_weights is None else self.given_weights[self.used]

    def take(self, positions: np.ndarray) -> "Training":
        """Return some of the rows used, as if no others had been given."""
        data, weights = self.data.iloc[positions], self.weights
        used = np.ones(len(data), dtype=bool)
        given = None if weights is None else weights[positions]
        return Training(data, used, given, self.weights_column, self.missing)
