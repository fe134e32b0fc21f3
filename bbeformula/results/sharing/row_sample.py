"""A sample of the training rows in which those that sway the fit most are seldom missed."""

from collections.abc import Iterator

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.records import Fit

_ROWS = 2_048
_ROWS_PER_TERM = 40
_BINS = 16


def sample_rows(fit: Fit) -> tuple[Ints, Floats]:
    """Return the positions of some rows, and how many rows each of them stands for.

    A few rows of rare levels, or at the edge of an input, can hold much of a model's freedom. So
    rows are drawn in proportion to a rough leverage, one from each equal part of its total.
    """
    count, design = len(fit.rows), fit.design
    size = max(_ROWS, min(_ROWS_PER_TERM * len(design.linear_terms), 4 * _ROWS))
    if count <= 2 * size:
        return np.arange(count), np.ones(count)
    leverage = sum(_leverages(fit), start=np.zeros(count))
    chances = (leverage / leverage.sum() + 1 / count) / 2
    order = np.argsort(chances, kind="stable")
    marks = (np.arange(size) + np.random.default_rng(0).random(size)) / size
    drawn = order[np.searchsorted(np.cumsum(chances[order])[:-1], marks)]
    positions, times = np.unique(drawn, return_counts=True)
    return positions, times / (size * chances[positions])


def _leverages(fit: Fit) -> Iterator[Floats]:
    """Yield each row's leverage on single columns, and on the means of levels and of bins."""
    rows, weights = fit.rows, fit.rows.weights_or_ones

    def on_means(cells: np.ndarray, weights: Floats) -> Floats:
        totals = np.bincount(cells, weights)
        return weights / np.where(totals > 0, totals, 1)[cells]

    squares = np.einsum("rc,rc,r->c", rows.linear, rows.linear, weights)
    yield weights * np.einsum("rc,rc,c->r", rows.linear, rows.linear, 1 / squares)
    for codes in rows.codes:
        yield on_means(codes, weights)
    for curve, x, by in zip(fit.design.smooths, rows.inputs, rows.by, strict=True):
        for unit in curve.smooth.to_unit(x).T:
            bins = (_BINS * unit).astype(np.int64).clip(0, _BINS - 1)
            yield on_means(bins, weights if by is None else weights * by**2)
