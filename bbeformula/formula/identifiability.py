"""Data under which a flat prior would leave no posterior, with the cause and a remedy.

There are three ways: a straight line that a P-spline prior leaves free and another term contains
too; a formula for sigma whose rows do not scatter; and separation. A row without events is fitted
ever better as its linear predictor falls, and one with nothing else as it rises. The rows are
*separated* if some direction of the coefficients moves at least one such row its way, and no row
any other way (Albert and Anderson, 1984).
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.design import Design, Rows
from bbeformula.formula.linear import dependent_columns, spans
from bbeformula.formula.smooths import SmoothTerm
from bbeformula.formula.text import listed
from bbeformula.formula.variables import Factor

_ROUNDING = 1e-9

_TOLERANCE = 1e-9
_ROWS_PER_ROUND = 100
_SAMPLE_ROWS = 1000


def separate_free_lines(design: Design, rows: Rows) -> Design:
    """Repeat the boundary knots of each term whose free part is in the model already, and say so.

    Otherwise ``x + s(x)`` would have one direction twice with a flat prior, and no posterior.
    """
    taken, shared = [rows.linear], []
    for term, columns in free_lines(design, rows).items():
        if columns and len(dependent_columns(*taken, *columns)):
            shared.append(term)
        else:
            taken += columns
    notes = (
        f"A P-spline prior does not penalise the straight lines in {term}, and other terms contain "
        "one of them too, so the data tell the sum of their effects but hardly the shares. Drop "
        'one of the terms, or use prior="penalty-induced".'
        for term in shared
    )
    curves = (_with_repeated_knots(c) if c.term in shared else c for c in design.smooths)
    return replace(design, smooths=tuple(curves), notes=(*design.notes, *notes))


def free_lines(design: Design, rows: Rows) -> dict[str, list[np.ndarray]]:
    """Return, by term, the columns whose coefficients a P-spline prior leaves flat."""
    free: dict[str, list[np.ndarray]] = {}
    for curve, x, by in zip(design.smooths, rows.inputs, rows.by, strict=True):
        if curve.smooth.margins[0].extended_knots:
            free.setdefault(curve.term, []).extend(_free_columns(curve, x, by))
    return free


def _free_columns(curve: SmoothTerm, x: np.ndarray, by: np.ndarray | None) -> list[np.ndarray]:
    """The products of powers of the inputs in the penalty's null space, less the constant."""
    unit = curve.smooth.to_unit(x) - 0.5
    orders = [
        1 if margin.kind == "cc" else min(margin.penalty_order, margin.degree + 1)
        for margin in curve.smooth.margins
    ]
    _, *powers = itertools.product(*map(range, orders))
    return [(unit**power).prod(axis=1) * (1.0 if by is None else by) for power in powers]


def _with_repeated_knots(curve: SmoothTerm) -> SmoothTerm:
    margins = tuple(replace(margin, extended_knots=False) for margin in curve.smooth.margins)
    return replace(curve, smooth=replace(curve.smooth, margins=margins))


def check_log_sigma(design: Design, rows: Rows, of_mean: Rows) -> None:
    """Each linear coefficient of log sigma needs rows that scatter. ``design`` is that of sigma."""
    if not design.linear_names or not spans(rows.linear, np.broadcast_to(1.0, len(rows))):
        raise FormulaError(
            f"sigma={design.formula!r} needs an intercept, or a factor in its place, since sigma "
            "has the unit of the response. Remove the 0 or -1."
        )
    if len(design.linear_names) == 1:
        return
    y, both = of_mean.y - of_mean.offset, np.hstack([of_mean.linear, rows.linear])
    both /= np.linalg.norm(both, axis=0)
    residuals = y - both @ np.linalg.lstsq(both, y)[0]
    scatters = np.abs(residuals) > _ROUNDING * np.abs(y - y.mean()).max()
    if not scatters.any() or scatters.sum() <= rows.linear.shape[1]:
        lacking = np.arange(len(design.linear_names))
    else:
        lacking = dependent_columns(rows.linear[scatters])
    if len(lacking):
        raise DataError(
            f"The rows that decide {design.linear_names[lacking[-1]]} do not scatter: there is "
            "only one, or the response is the same in all, so their sigma could be zero. Merge "
            "that level with another, or put its factor in re() in the formula for sigma."
        )


def refuse_separation(design: Design, rows: Rows, data: pd.DataFrame) -> None:
    """Name the terms with flat priors that separate the response, if any do."""
    escapes = design.family.escapes(rows.y)
    if not escapes.any():
        return
    _refuse_pure_groups(design, rows, escapes)
    parts = {x.label: rows.linear[:, list(x.positions)] for x in design.linear.terms}
    parts |= {term: np.column_stack(x) for term, x in free_lines(design, rows).items() if x}
    if parts.keys() <= {"Intercept"} or (separated := _separated_by(parts, escapes)) is None:
        return
    for label in reversed([label for label in parts if label != "Intercept"]):
        fewer = {other: columns for other, columns in parts.items() if other != label}
        if fewer and (still := _separated_by(fewer, escapes)) is not None:
            parts, separated = fewer, still
    labels = [label for label in parts if label != "Intercept"]
    fact, advice = _blame_levels(design, labels, data, escapes) or _blame_terms(
        design, labels, separated
    )
    raise DataError(
        f"{fact} This is separation: the best coefficients are infinite, and under their flat "
        f"prior there is no posterior. {advice}"
    )


def _separated_by(parts: Mapping[str, np.ndarray], escapes: np.ndarray) -> np.ndarray | None:
    return separated_rows(np.hstack(list(parts.values())), escapes)


def _blame_terms(design: Design, labels: list[str], separated: np.ndarray) -> tuple[str, str]:
    """Say what is wrong, and what to do."""
    fact = (
        f"{design.response!r} is predicted perfectly by {' and '.join(labels)} in at least "
        f"{separated.sum():,} of {len(separated):,} rows."
    )
    if free := [label for label in labels if label not in design.linear_terms]:
        return (
            fact,
            f"A P-spline prior leaves the straight lines in {free[0]} free: use the default.",
        )
    return fact, f"Drop {'one of these terms' if len(labels) > 1 else 'this term'}."


def _blame_levels(
    design: Design, labels: list[str], data: pd.DataFrame, escapes: np.ndarray
) -> tuple[str, str] | None:
    """Say the same of single levels, if these terms are of factors and such levels are to blame."""
    products = dict(zip(design.linear_terms, design.linear.products, strict=True))
    variables = {x.name: x for label in labels for x in products.get(label, ())}
    factors = [x for x in variables.values() if isinstance(x, Factor)]
    if len(factors) < len(variables) or not products.keys() >= set(labels):
        return None
    levels = [x.levels[x.encode(data)].astype(str) for x in factors]
    cells = pd.Series(escapes).groupby(np.array(list(map(":".join, zip(*levels, strict=True)))))
    pure = dict(zip(design.family.ends, (cells.max() < 0, cells.min() > 0), strict=True))
    facts = [f"{kind} at {listed(x.index[x])}" for kind, x in pure.items() if x.any()]
    if not facts:
        return None
    advice = "Merge each such level with another, or drop its rows"
    if np.logical_or(*pure.values()).all():
        advice = "Drop the term"
    elif len(factors) == 1:
        advice += f", or write re({factors[0].expression.text}) instead"
    where = f"Among the levels of {':'.join(variables)}"
    return f"{where}, {design.response!r} has {', and '.join(facts)}.", f"{advice}."


def _refuse_pure_groups(design: Design, rows: Rows, escapes: np.ndarray) -> None:
    for group, codes in zip(design.groups, rows.codes, strict=True):
        own = codes >= 0
        totals = np.abs(np.bincount(codes[own], escapes[own]))
        if group.has_intercepts and (totals == np.bincount(codes[own])).all():
            raise DataError(
                f"{design.response!r} never varies within a level of {group.label}. This is "
                "separation: the best spread of the groups is infinite. Drop the term, and fit "
                "one row for each group."
            )


def separated_rows(matrix: np.ndarray, escapes: np.ndarray) -> np.ndarray | None:
    """Mark the rows that some separating direction moves, if there is one.

    A linear programme maximises the total movement. It starts with the constraints of a few rows,
    and adds those that its solution breaks. Leaving constraints out can only raise the maximum, so
    a maximum of zero is final, and so is a solution that breaks none.
    """
    from scipy.optimize import LinearConstraint, milp

    held = escapes == 0
    if held.any() and not len(dependent_columns(matrix[held])):
        return None
    signed = _well_scaled(matrix) * np.where(held, 1, escapes)[:, None]
    total, width = ~held @ signed, matrix.shape[1]
    chosen = np.zeros(len(signed), dtype=bool)
    chosen[:: 1 + len(signed) // _ROWS_PER_ROUND] = True
    while True:
        constraints = LinearConstraint(signed[chosen], 0, np.where(held[chosen], 0, np.inf))
        direction = milp(-total, constraints=constraints, bounds=(-1, 1)).x
        # Any multiple of a separating direction separates too, so the best reaches a bound.
        if direction is None or np.abs(direction).max() < 0.5:
            return None
        moves = signed @ direction
        faults = np.where(held, np.abs(moves), -moves) * ~chosen
        if faults.max() <= _TOLERANCE:
            return moves > _TOLERANCE if moves.max() > _TOLERANCE else None
        worst = np.argsort(-faults)[: _ROWS_PER_ROUND + 2 * width]
        spread = np.flatnonzero(faults > _TOLERANCE)
        chosen[worst] = chosen[spread[:: 1 + len(spread) // len(worst)]] = True


def _well_scaled(matrix: np.ndarray) -> np.ndarray:
    """Bring columns and rows to the size 1, whatever their origin, units and outliers."""
    stride = 1 + len(matrix) // _SAMPLE_ROWS
    is_shifted = matrix.all(axis=0) & (np.ptp(matrix, axis=0) > 0)
    if spans(matrix[:, ~is_shifted], np.ones(len(matrix))):
        matrix = matrix - is_shifted * np.quantile(matrix[::stride], 0.5, axis=0, method="lower")
    sizes = [np.median(np.abs(x[x != 0][::stride])) for x in matrix.T]
    matrix = matrix / sizes
    return matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), _TOLERANCE)
