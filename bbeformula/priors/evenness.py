"""Whether a smooth's rows are what the paper's prior assumes: many, and spread over its domain."""

import numpy as np

from bbeformula.arrays import Floats

_POINTS_PER_INPUT = 100
# Replicates of fewer points than this let a basis interpolate their means.
_DISTINCT_SHARE, _PLENTY_OF_POINTS = 0.75, 5_000
_PARTS = 10
_SHARE_PER_PART = 0.02  # of a curve's rows; with p inputs, divided by p squared
_VALUES_PER_PART = 3


def suits_paper(unit: Floats) -> bool:
    """Judge rows of shape (n, p) in the unit cube."""
    rows, inputs = unit.shape
    # What a part of the rows has, they all have; so many rows are first judged by a part.
    least = _SHARE_PER_PART / inputs**2 * rows
    if any(_least_per_part(x[::4]) < least and _least_per_part(x) < least for x in unit.T):
        return False
    needed = max(_POINTS_PER_INPUT * inputs, min(_DISTINCT_SHARE * rows, _PLENTY_OF_POINTS))
    stride = rows // (2 * _PLENTY_OF_POINTS)
    return (stride > 1 and _varied(unit[::stride], needed)) or _varied(unit, needed)


def count_points(unit: Floats) -> int:
    """Count the distinct rows, as the distinct places along a direction that no grid has."""
    return len(np.unique(sum(column * np.e**-axis for axis, column in enumerate(unit.T))))


def _varied(unit: Floats, needed: float) -> bool:
    spread = all(_least_per_part(np.unique(column)) >= _VALUES_PER_PART for column in unit.T)
    return spread and count_points(unit) >= needed


def _least_per_part(values: Floats) -> int:
    counts = np.bincount((values * _PARTS).astype(np.intp), minlength=_PARTS + 1)
    return min(*counts[: _PARTS - 1], counts[_PARTS - 1 :].sum())
