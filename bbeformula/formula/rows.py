"""The arrays that a frame becomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Rows:
    """The complete rows of a frame, as float arrays of m rows each.

    Attributes
    ----------
    index
        The labels of all the rows given, complete or not.
    complete
        Which of them the arrays hold.
    y
        The response, offset included, if it was asked for. A binomial one is a share.
    offset
        The sum of the offsets; zeros if there is none.
    weights
        The weights or the trials, or None for ones. In new data they may be zero or NaN.
    linear
        The linear columns, shape (m, q).
    inputs, by
        For each curve, its inputs, shape (m, p), and what multiplies it, if anything.
    codes, along
        For each term of groups, the position of the row's level, and the column that its slopes or
        curves go along, if any. An unseen level has a negative code of its own.
    submodels, times
        If they were asked for: by name, the rows of each parameter's formula, and for ``ar()``
        each row's series and time, shape (m, 2).
    """

    index: pd.Index
    complete: np.ndarray
    y: np.ndarray | None
    offset: np.ndarray
    weights: np.ndarray | None
    linear: np.ndarray
    inputs: tuple[np.ndarray, ...]
    by: tuple[np.ndarray | None, ...]
    codes: tuple[np.ndarray, ...]
    along: tuple[np.ndarray | None, ...]
    submodels: Mapping[str, "Rows"] = field(default_factory=dict)
    times: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def labels(self) -> pd.Index:
        """The labels of the complete rows."""
        return self.index if len(self) == len(self.index) else self.index[self.complete]

    @property
    def weights_or_ones(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def take(self, positions: slice | np.ndarray) -> "Rows":
        """Select among the complete rows."""

        def pick(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[positions]

        labels = self.labels[positions]
        return Rows(
            index=labels,
            complete=np.ones(len(labels), dtype=bool),
            y=pick(self.y),
            offset=self.offset[positions],
            weights=pick(self.weights),
            linear=self.linear[positions],
            inputs=tuple(x[positions] for x in self.inputs),
            by=tuple(map(pick, self.by)),
            codes=tuple(codes[positions] for codes in self.codes),
            along=tuple(map(pick, self.along)),
            submodels={name: rows.take(positions) for name, rows in self.submodels.items()},
            times=pick(self.times),
        )
