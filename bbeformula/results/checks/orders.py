"""The orders along which noise may be correlated: those of times, and that of the rows."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints
from bbeformula.formula import Axis, Design, Numeric
from bbeformula.formula.quoting import quote
from bbeformula.results.checks import samples
from bbeformula.results.checks.reader import RowReader

_TIME_NAME = re.compile(
    r"^t$|(?<![a-z])(time|timestamp|date|year|month|week|day|hour|minute|second)s?(?![a-z])", re.I
)
_MOST_CLOCKS = 4
_MOST_FACTORS = 2  # that are tried as the series of one clock
_MOST_SERIES = 64
_MOSTLY, _NEARLY_ALL = 0.9, 0.98


class Order(NamedTuple):
    """Rows in order of time, one series after another.

    ``time`` and ``by`` are as a formula would write them; the order of the rows has no ``time``.
    Of many rows, these may be only a part of each series.
    """

    time: str | None
    by: str | None
    positions: Ints
    series: Ints


def runs_one_way(values: Floats) -> bool:
    """Whether three in four of the steps between values go in one direction."""
    steps = np.diff(values)
    return bool(np.mean(steps > 0) >= 0.75 or np.mean(steps < 0) >= 0.75)


def time_orders(reader: RowReader) -> Iterator[Order]:
    """Yield the order of each column that looks like time, alone and within likely series."""
    for text, times in islice(_clocks(reader), _MOST_CLOCKS):
        near = samples.neighbouring(times)[: 2 * samples.MOST_ROWS]
        share = len(near) / len(times)
        distinct, moments = np.unique(times[near], return_inverse=True)
        is_one_series = len(distinct) >= _MOSTLY * len(near)
        if is_one_series:
            yield _in_order(text, None, near, times[near], np.zeros_like(near))
        factors = [
            (name, codes)
            for name, codes in reader.labels(near)
            if (not is_one_series or _is_factor(reader.fit.design, name))
            and codes.max() < len(near) / min(3, len(distinct) / 2)
            and len(np.unique(codes * len(distinct) + moments)) >= _NEARLY_ALL * len(near)
        ]
        for name, codes in sorted(factors, key=lambda pair: pair[1].max())[:_MOST_FACTORS]:
            if is_one_series or share == 1 or codes.max() < _MOST_SERIES:
                yield _in_order(text, name, near, times[near], codes)
            else:  # so many series leave each only a few of these rows
                members = near[codes < _MOST_SERIES]
                yield _in_order(text, name, *_few_series(reader.column(name), members, times))


def row_orders(reader: RowReader) -> Iterator[Order]:
    """Yield the order of the rows, then within likely series; none if the response sorted them."""
    fit = reader.fit
    assert fit.rows.y is not None
    first = np.arange(min(len(fit.rows), samples.MOST_ROWS))
    steps = np.sign(np.diff(fit.rows.y[first]))
    if abs(steps.sum()) >= 0.3 * abs(steps).sum():
        return
    yield Order(None, None, first, np.zeros_like(first))
    factors = (
        (name, codes)
        for name, codes in reader.labels(first)
        if codes.max() < len(codes) / 3
        and (_is_factor(fit.design, name) or (np.diff(codes) >= 0).all())
    )
    for name, codes in islice(factors, _MOST_FACTORS):
        yield _in_order(None, name, first, first.astype(float), codes)


def _is_factor(design: Design, name: str) -> bool:
    factors = (
        *(x for group in design.groups for x in group.factors),
        *(x.multiplier for x in design.smooths),
        *design.linear.variables,
    )
    return any(x and not isinstance(x, Numeric) and x.columns == (name,) for x in factors)


def _clocks(reader: RowReader) -> Iterator[tuple[str, Floats]]:
    """Yield what looks like time. Beyond the model's inputs only the type and the name count."""
    spatial = {x.name for c in reader.fit.design.smooths if len(c.inputs) > 1 for x in c.inputs}
    unnamed = {}
    for text, (x, values) in reader.inputs.items():
        if x.axis.kind != "number" or _TIME_NAME.search(x.name):
            yield text, values
        elif x.name not in spatial:
            unnamed[text] = values
    for text, values in unnamed.items():
        if runs_one_way(values[: samples.MOST_ROWS]) or _is_regular(values):
            yield text, values
    for name, column in reader.other_columns.items():
        if column.dtype.kind in "mM" or (column.dtype.kind in "iuf" and _TIME_NAME.search(name)):
            used = reader.column(name)
            if used.notna().all():
                yield quote(name), Axis.of(used).to_numbers(used)


def _is_regular(values: Floats) -> bool:
    """Whether there are more than a few values, nearly all whole steps apart, and most just one."""
    sample = values[samples.scattered(len(values))]
    gaps = np.diff(np.unique(sample))
    if len(gaps) < 4:
        return False
    steps = gaps / gaps.min()
    is_dense = len(sample) < len(values) or np.median(steps) < 1.5
    return bool(is_dense and np.mean(abs(steps - steps.round()) < 0.1) >= _MOSTLY)


def _few_series(column: pd.Series, members: Ints, times: Floats) -> tuple[Ints, Floats, Ints]:
    """Return, for `_in_order`, rows close in time from the series that these rows belong to."""
    whole = np.flatnonzero(column.isin(column.iloc[members]))
    near = whole[samples.neighbouring(times[whole])]
    return near, times[near], column.iloc[near].factorize()[0]


def _in_order(time: str | None, by: str | None, rows: Ints, times: Floats, series: Ints) -> Order:
    order = np.lexsort((times, series))
    return Order(time, by and quote(by), rows[order], series[order])
