"""Rows that are copies of others, as when a frame is stacked or merged twice."""

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints
from bbeformula.results.checks.finding import Finding
from bbeformula.results.checks.reader import RowReader
from bbeformula.results.checks.samples import MOST_ROWS, neighbouring

_ENOUGH_DISTINCT = 10
_NOTABLE_SHARE = 0.1


def duplicated_rows(reader: RowReader) -> Finding | None:
    """Find more equal rows than the coarseness of the data explains."""
    fit = reader.fit
    y = fit.rows.y
    assert y is not None
    positions = neighbouring(y)
    for _, x in reader.inputs.values():  # a discrete response ties in too many rows
        if len(positions) > 2 * MOST_ROWS:
            positions = positions[neighbouring(x[positions])]
    values, ranks = np.unique(y[positions], return_inverse=True)
    if len(values) == len(positions):
        return None

    # Rows that differ only by one step of the response have consecutive keys.
    stride = len(values) + 1
    keys = _cells(reader, positions) * stride + ranks
    distinct, copies = np.unique(keys, return_counts=True)
    share = 1 - len(distinct) / len(keys)
    is_stacked = len(distinct) >= 2 * _ENOUGH_DISTINCT and np.gcd.reduce(copies) > 1
    # Where rows tie by chance, others miss by one step. A heap at one value counts once.
    repeated = len(np.unique(distinct[copies > 1] % stride))
    is_near = np.diff(distinct) == 1
    if fit.design.family.has_trials:  # each number of trials has steps of its own
        is_near = np.diff(distinct // stride) == 0
    is_beyond_chance = repeated >= _ENOUGH_DISTINCT + 3 * is_near.sum() and share >= _NOTABLE_SHARE
    if not (is_stacked or is_beyond_chance):
        return None
    return Finding(
        f"About {share:.0%} of the rows duplicate another in every column of the model, which is "
        "too many for chance. Copies count as new evidence, so intervals are too narrow and curves "
        "too wiggly. If a frame was stacked or merged twice, keep one copy; unless true rows tie "
        f"too, data.drop_duplicates({list(fit.design.terms.columns)}) does that.",
        [curve.label for curve in fit.design.smooths],
    )


def _cells(reader: RowReader, positions: Ints) -> Ints:
    """Number the distinct combinations of the predictors and the weight."""
    cells = pd.factorize(reader.weights(positions))[0]
    for name in reader.fit.design.predictor_columns:
        codes = reader.column(name).array.take(positions).factorize()[0]
        cells = pd.factorize(cells * len(cells) + codes)[0]
    return cells
