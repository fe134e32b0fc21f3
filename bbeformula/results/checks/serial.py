"""Noise that is correlated along time, told apart from a curve that the basis cannot follow."""

from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.records import Fit
from bbeformula.results.checks.autocorrelation import Autocorrelation, autocorrelation, windows
from bbeformula.results.checks.finding import Finding
from bbeformula.results.checks.orders import Order, row_orders, runs_one_way, time_orders
from bbeformula.results.checks.polynomials import local_polynomials, remainder
from bbeformula.results.checks.reader import RowReader

_FEWEST_ROWS = 24
_SURE = 3.0  # standard errors
_NOTABLE = 0.15  # a correlation that leaves intervals a seventh too narrow
_LOUD = 6  # times the usual variance, in a window where the curve has missed a feature
# Beyond a low degree, a higher one leaves this much of the correlation of AR(1) noise, and this
# much of its variance. It leaves far less of a smooth function.
_CORRELATION_LEFT, _VARIANCE_LEFT = 0.4, 0.2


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
            text = _advise_groups(group) if group else _advise_ar(fit, best)
            return Finding(text, _curves_along(fit, best.order))
    return None


def _examine(reader: RowReader, order: Order) -> Evidence | None:
    fit, inputs = reader.fit, reader.inputs
    rows = order.positions[windows(order.series)]
    assert fit.rows.y is not None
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
    return (
        f"The residuals are serially correlated {where} (about {rho:.2f} from one row to the "
        "next), so intervals are too narrow and a curve may chase the noise; more flexibility "
        f"would make that worse. {first} {term} to the formula{needs}."
    )
