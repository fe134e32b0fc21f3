"""Rows rearranged, once, so that each of the many passes over them is quick."""

import numpy as np

from bbeformula.arrays import Floats, sum_by

_ROWS_WORTH_ARRANGING = 20_000
_SAMPLE = 2_000
_TILES = 2**12


def arrange_rows(unit: Floats, weights: Floats, columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Merge the rows with equal inputs if there are many; otherwise put near rows together."""
    if len(unit) < _ROWS_WORTH_ARRANGING:
        return unit, weights, columns
    if _mostly_tied(unit):
        codes = np.zeros(len(unit), dtype=np.int64)
        for column in unit.T:
            distinct, numbers = np.unique(column, return_inverse=True)
            _, first, codes = np.unique(codes * len(distinct) + numbers, True, True)
        return unit[first], sum_by(codes, weights, len(first)), sum_by(codes, columns, len(first))

    side, tiles = round(_TILES ** (1 / unit.shape[1])), np.zeros(len(unit), dtype=np.uint16)
    for column in unit.T:
        tiles = tiles * np.uint16(side) + (column * (side - 1)).astype(np.uint16)
    order = np.argsort(tiles, kind="stable")
    return unit.take(order, axis=0), weights.take(order, axis=0), columns.take(order, axis=0)


def _mostly_tied(unit: Floats) -> bool:
    """Tell from a sample whether a row has, on average, about two twins or more."""
    sample = unit[np.random.default_rng(0).choice(len(unit), _SAMPLE, replace=False)]
    ties = _SAMPLE - len(np.unique(sample, axis=0))
    return ties * len(unit) >= _SAMPLE**2
