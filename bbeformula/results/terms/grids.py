"""Grids over a term's inputs, and rows in which every term is switched off."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.formula import Rows
from bbeformula.records import Fit

Orders = tuple[int, ...]  # of a derivative, one for each input

MAX_GRID_ROWS = 1_000_000


def default_points(inputs: int) -> int:
    """Return the number of grid points for each of that many inputs."""
    return {1: 200, 2: 50, 3: 15}.get(inputs, 8)


def cross(axes: Sequence[Any]) -> list[Any]:
    """Return every combination of the axes' values, the last varying fastest."""
    shape = [len(axis) for axis in axes]
    if math.prod(shape) > MAX_GRID_ROWS:
        raise OptionError(
            f"The grid would have {math.prod(shape):,} rows, and the limit is {MAX_GRID_ROWS:,}. "
            "Ask for fewer points, or give the rows that you want as new."
        )
    return [axis[i.ravel()] for axis, i in zip(axes, np.indices(shape), strict=True)]


def blank_rows(fit: Fit, count: int) -> Rows:
    """Return that many rows whose prediction is zero."""
    rows = fit.design.encode_clean(fit.design.template).take(np.zeros(count, dtype=int))
    return switch_off(replace(rows, index=pd.RangeIndex(count)))


def switch_off(rows: Rows) -> Rows:
    """Make the prediction at ``rows`` zero: no curve is active and no group is known."""
    zeros = np.zeros(len(rows))
    return replace(
        rows,
        offset=zeros,
        linear=np.zeros(rows.linear.shape),
        by=(zeros,) * len(rows.by),
        codes=tuple(np.full(len(rows), -1) for _ in rows.codes),
    )
