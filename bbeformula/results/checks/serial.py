"""Noise that is correlated along time, told apart from a curve that the basis cannot follow.

The test is Durbin and Watson's, within short windows and beyond a polynomial in each. Its ratio
has exact moments in each window, whatever the noise's variance there. So their sum is near normal,
and a jump or a spike sways one window only.
"""

import re
from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints, thin
from bbeformula.formula import Axis, Design, Numeric
from bbeformula.formula.quoting import quote
from bbeformula.records import Fit
from bbeformula.results.checks.reader import (
    MOST_ROWS,
    Finding,
    RowReader,
    local_polynomials,
    neighbouring,
    remainder,
)

_TIME_NAME = re.compile(
    r"^t$|(?<![a-z])(time|timestamp|date|year|month|week|day|hour|minute|second)s?(?![a-z])", re.I
)
_COORDINATE_NAME = re.compile(
    r"^[xy]$|(?<![a-z])(lon|long|lng|longitude|lat|latitude|east|easting|north|northing)(?![a-z])",
    re.I,
)
_MOST_COORDINATES = 8
_MOST_CLOCKS = 4
_MOST_FACTORS = 2  # that are tried as the series of one clock
_MOST_SERIES = 64
_MOSTLY, _NEARLY_ALL = 0.9, 0.98

_WINDOW = 16
_CORRELATIONS = np.linspace(0, 0.95, 20)

_FEWEST_ROWS = 24
_APART = 4  # rows, beyond which neighbours in space are not neighbours in a series too
_SURE = 3.0  # standard errors
_NOTABLE = 0.15  # a correlation that leaves intervals a seventh too narrow
_LOUD = 6  # times the usual variance, in a window where the curve has missed a feature
# Beyond a low degree, a higher one leaves this much of the correlation of AR(1) noise, and this
# much of its variance. It leaves far less of a smooth function.
_CORRELATION_LEFT, _VARIANCE_LEFT = 0.4, 0.2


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
        near = neighbouring(times)[: 2 * MOST_ROWS]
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
    if fit.observed.source is None:
        return  # a fold or a sample lacks the other columns, which may show the order to be spatial
    first = np.arange(min(len(fit.rows), MOST_ROWS))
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
        if _is_named_time(reader, text):
            yield text, values
        elif x.name not in spatial:
            unnamed[text] = values
    for text, values in unnamed.items():
        if runs_one_way(values[:MOST_ROWS]) or _is_regular(values):
            yield text, values
    for name, column in reader.other_columns.items():
        if column.dtype.kind in "mM" or (column.dtype.kind in "iuf" and _TIME_NAME.search(name)):
            used = reader.column(name)
            if used.notna().all():
                yield quote(name), Axis.of(used).to_numbers(used)


def _is_regular(values: Floats) -> bool:
    """Whether there are more than a few values, nearly all whole steps apart, and most just one."""
    sample = values[thin(len(values), MOST_ROWS)]
    gaps = np.diff(np.unique(sample))
    if len(gaps) < 4:
        return False
    steps = gaps / gaps.min()
    is_dense = len(sample) < len(values) or np.median(steps) < 1.5
    return bool(is_dense and np.mean(abs(steps - steps.round()) < 0.1) >= _MOSTLY)


def _few_series(column: pd.Series, members: Ints, times: Floats) -> tuple[Ints, Floats, Ints]:
    """Return, for `_in_order`, rows close in time from the series that these rows belong to."""
    whole = np.flatnonzero(column.isin(column.iloc[members]))
    near = whole[neighbouring(times[whole])]
    return near, times[near], column.iloc[near].factorize()[0]


def _in_order(time: str | None, by: str | None, rows: Ints, times: Floats, series: Ints) -> Order:
    order = np.lexsort((times, series))
    return Order(time, by and quote(by), rows[order], series[order])


class Autocorrelation(NamedTuple):
    """By how many standard errors it exceeds that of independent noise, and its AR(1) estimate."""

    z: float
    rho: float


def windows(series: Ints) -> Ints:
    """Cut sorted series into windows of one length; return positions, shape (windows, length)."""
    lengths = np.bincount(series)
    typical = int(np.median(lengths[series]))
    size = typical // max(1, round(typical / _WINDOW))
    within = np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]
    return np.flatnonzero(within < lengths[series] // size * size).reshape(-1, size)


def autocorrelation(values: Floats, polynomials: Floats) -> Autocorrelation:
    """Measure it in what each window's orthonormal polynomials leave of its values."""
    _, size, fitted = polynomials.shape
    left, freedom = remainder(polynomials, values), size - fitted
    squares = np.maximum((left**2).sum(axis=1), np.finfo(float).tiny)
    ratios = (left[:, 1:] * left[:, :-1]).sum(axis=1) / squares

    lags = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    projections = np.eye(size) - polynomials @ polynomials.transpose(0, 2, 1)
    forms = projections @ ((lags == 1) / 2) @ projections
    means = np.einsum("wii->w", forms) / freedom
    variances = 2 * (np.einsum("wij,wij->w", forms, forms) / freedom - means**2) / (freedom + 2)

    covariances = _CORRELATIONS[:, None, None] ** lags
    lagged, total = (np.tensordot(covariances, x.mean(axis=0)) for x in (forms, projections))
    pooled = np.average(ratios, weights=np.minimum(squares, 4 * np.median(squares)) + 1e-300)
    error = np.sqrt(variances.sum()) / len(values)
    rho = np.interp(pooled, lagged / total, _CORRELATIONS)
    return Autocorrelation(float((ratios - means).mean() / error), float(rho))


class Evidence(NamedTuple):
    """The autocorrelation along one order, and whether noise is the cause."""

    order: Order
    measured: Autocorrelation
    is_noise: bool


def serial_correlation(reader: RowReader) -> Finding | None:
    """Find residuals that follow their predecessors in time, or else in the order of the rows."""
    fit = reader.fit
    if len(fit.rows) < _FEWEST_ROWS:
        return None
    for orders in (time_orders, row_orders):
        evidence = [found for order in orders(reader) if (found := _examine(reader, order))]
        if sure := [each for each in evidence if each.is_noise]:
            # Series that lie end to end show much the same with their factor and without.
            best = max(sure, key=lambda each: each.measured.z * (1.2 if each.order.by else 1))
            group = _group_behind(best, evidence)
            if not (group or best.order.time) and _is_binary(fit):
                return None  # such rows are often sorted by their outcome within strata
            text = _advise_groups(group) if group else _advise_ar(fit, best)
            if not group and _is_spatial(reader, best.order):
                return None
            return Finding(text, _curves_along(fit, best.order))
    return None


def _examine(reader: RowReader, order: Order) -> Evidence | None:
    fit, inputs = reader.fit, reader.inputs
    rows = order.positions[windows(order.series)]
    rows = rows[np.ptp(fit.rows.y[rows], axis=1) > 0]  # at a floor there is no noise to see
    size = rows.shape[1]
    if size < 3 or rows.size < _FEWEST_ROWS:
        return None
    running = (text for text, (_, x) in inputs.items() if runs_one_way(x[order.positions]))
    along = order.time if order.time in inputs else next(running, None)
    # Along an input, the residuals may hold whatever its term has missed.
    low, high = (0, 0) if along is None or size < 6 else (1, 3) if size < 12 else (2, 5)
    x = np.zeros(rows.shape) if along is None else inputs[along][1][rows]

    weights = reader.weights(rows)
    suspects = _curves_of(fit, along, rows) if high else []
    values = reader.residuals(rows.ravel(), suspects, len(fit.rows) // max(1, len(suspects)))
    values = values.reshape(rows.shape) * np.sqrt(weights)
    polynomials = local_polynomials(x[..., None], weights, high)
    squares = (remainder(polynomials[..., : low + 1], values) ** 2).sum(axis=1)
    is_typical = squares <= _LOUD * np.median(squares)
    rows, values, polynomials = rows[is_typical], values[is_typical], polynomials[is_typical]
    measured = autocorrelation(values, polynomials[..., : low + 1])
    is_noise = measured.z > _SURE and measured.rho >= _NOTABLE
    if is_noise and high:
        is_noise = _is_rough(values, polynomials, low, measured)
    elif is_noise:
        is_noise = _is_closer_than_inputs(fit, rows, values)
    return Evidence(order, measured, is_noise)


def _curves_of(fit: Fit, text: str | None, rows: np.ndarray) -> list[int]:
    """Return the curves of this input alone that are smooth within the windows."""
    return [
        i
        for i, (curve, by) in enumerate(zip(fit.design.smooths, fit.rows.by, strict=True))
        if [x.expression.text for x in curve.inputs] == [text]
        and (by is None or np.mean(np.ptp(by[rows], axis=1) == 0) > 0.5)
    ]


def _is_rough(values: Floats, polynomials: Floats, low: int, measured: Autocorrelation) -> bool:
    """Whether the correlation and the variance outlast polynomials of a higher degree."""
    _, size, fitted = polynomials.shape
    before, after = (
        (remainder(polynomials[..., :k], values) ** 2).sum(axis=1) / (size - k)
        for k in (low + 1, fitted)
    )
    beyond = autocorrelation(values, polynomials)
    return bool(
        beyond.rho > _CORRELATION_LEFT * measured.rho
        and beyond.z > _SURE / 2
        and np.median(after - _VARIANCE_LEFT * before) > 0
    )


def _is_closer_than_inputs(fit: Fit, rows: np.ndarray, values: Floats) -> bool:
    """Whether successive residuals are more alike than those of neighbours in any one smooth."""
    from scipy.spatial import KDTree

    successive, flat = abs(np.diff(values)).mean(), values.ravel()
    for x in {c.term: x for c, x in zip(fit.design.smooths, fit.rows.inputs, strict=True)}.values():
        points = x[rows.ravel()]
        points = points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        first, second = KDTree(points).query(points, 2)[1].T
        nearest = np.where(first == np.arange(len(flat)), second, first)
        if successive > 0.95 * abs(flat - flat[nearest]).mean():
            return False
    return True


def _is_spatial(reader: RowReader, order: Order) -> bool:
    """Whether the order merely keeps together the rows that are near each other on some map.

    Under AR(1), rows grow less alike the further apart they are. On a map, neighbours that lie far
    apart in the order are nearly as alike as successive rows.
    """
    from scipy.spatial import KDTree

    if order.time and (order.time not in reader.inputs or _is_named_time(reader, order.time)):
        return False
    rows = order.positions[:MOST_ROWS]
    values = reader.residuals(rows, (), len(rows)) * np.sqrt(reader.weights(rows))
    successive, apart = (abs(values[lag:] - values[:-lag]).mean() for lag in (1, _APART))
    limit = min(1.3 * successive, apart * (1 - _SURE / np.sqrt(len(rows))))
    own = np.arange(len(rows))
    for pair in combinations(islice(_coordinates(reader, rows), _MOST_COORDINATES), 2):
        points = np.column_stack(pair)
        near = KDTree(points).query(points, 2 * _APART)[1]
        nearest = near[own, (abs(near - own[:, None]) >= _APART).argmax(axis=1)]
        if abs(values - values[nearest]).mean() < limit:
            return True
    return False


def _coordinates(reader: RowReader, rows: Ints) -> Iterator[Floats]:
    """Yield, standardised, the columns that are named as coordinates and the model's numbers."""
    named = (
        reader.column(name).iloc[rows].to_numpy(float, na_value=np.nan)
        for name, column in reader.other_columns.items()
        if column.dtype.kind in "iuf" and _COORDINATE_NAME.search(name)
    )
    inputs = (x[rows] for text, (_, x) in reader.inputs.items() if not _is_named_time(reader, text))
    for x in (*named, *inputs):
        if np.isfinite(x).all() and np.ptp(x):
            yield x / x.std()


def _is_named_time(reader: RowReader, text: str) -> bool:
    x = reader.inputs[text][0]
    return x.axis.kind != "number" or bool(_TIME_NAME.search(x.name))


def _group_behind(best: Evidence, evidence: list[Evidence]) -> str | None:
    """Return a factor whose rows come in runs, and are independent within them."""
    if best.order.time or best.order.by:
        return None
    for order, (z, rho), _ in evidence:
        is_in_runs = order.by and np.array_equal(order.positions, best.order.positions)
        if is_in_runs and z < _SURE / 2 and rho < _CORRELATION_LEFT * best.measured.rho:
            return order.by
    return None


def _curves_along(fit: Fit, order: Order) -> list[str]:
    """Return the curves with an input that changes slowly along the order: they can chase noise."""
    tables = (x[order.positions] for x in fit.rows.inputs)
    return [
        curve.label
        for curve, x in zip(fit.design.smooths, tables, strict=True)
        if (np.median(abs(np.diff(x, axis=0)), axis=0) < 0.75 * x.std(axis=0)).any()
    ]


def _is_binary(fit: Fit) -> bool:
    return fit.design.family.has_trials and bool((fit.rows.weights_or_ones == 1).all())


def _advise_groups(factor: str) -> str:
    return (
        f"Rows with the same {factor} share an effect that the model lacks, so their residuals "
        f"are alike and the intervals are wrong. Add re({factor}) to the formula."
    )


def _advise_ar(fit: Fit, evidence: Evidence) -> str:
    order, rho = evidence.order, evidence.measured.rho
    where = f"along {order.time}" if order.time else "in the order of the rows"
    where += f" within each {order.by}" if order.by else ""
    term = f"ar({order.time or 't'}{f', by={order.by}' if order.by else ''})"
    first = "Add" if order.time else "Number the rows in a column t, and add"
    needs = "" if fit.design.terms.has_plain_noise else ", with Gaussian noise and without sigma="
    if not fit.design.family.has_additive_noise:
        needs = f". That needs the Gaussian family, so fit {_on_link_scale(fit)} as the response"
    return (
        f"The residuals are serially correlated {where} (about {rho:.2f} from one row to the "
        "next), so intervals are too narrow and a curve may chase the noise; more flexibility "
        f"would make that worse. {first} {term} to the formula{needs}."
    )


def _on_link_scale(fit: Fit) -> str:
    """Write a transform of the response under which the terms and offsets keep their meaning."""
    family, response = fit.design.family, fit.design.terms.response
    if family.has_trials:
        return "np.log((successes + 0.5) / (failures + 0.5))"
    if family.has_levels:
        return "the numbers of the levels"
    if not family.link.is_exponential:
        return f"the {family.link.name} of {response.text}"
    return f"np.log({response.text}{'' if fit.rows.y.all() else ' + 0.5'})"
