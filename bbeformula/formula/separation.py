"""Data under which a flat prior leaves no posterior, because some coefficients can run off.

A row without events is fitted ever better as its linear predictor falls, and one with nothing else
as it rises. The rows are *separated* if some direction of the coefficients moves at least one such
row its way, and no row any other way (Albert and Anderson, 1984).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.design import Design
from bbeformula.formula.labels import listed
from bbeformula.formula.overlap import free_lines
from bbeformula.formula.rank import dependent_columns, spans
from bbeformula.formula.rows import Rows
from bbeformula.formula.variables import Factor

_TOLERANCE = 1e-9
_ROWS_PER_ROUND = 100
_SAMPLE_ROWS = 1000


def refuse_separation(design: Design, rows: Rows, data: pd.DataFrame) -> None:
    """Name the terms with flat priors that separate the response, if any do."""
    assert rows.y is not None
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
    fact, advice = _explain(design, labels, data, escapes, separated)
    raise DataError(
        f"{fact} This is separation: the best coefficients are infinite, and under their flat "
        f"prior there is no posterior. {advice}"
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
        faults = np.where(held, np.abs(moves), -moves)
        if faults.max() <= _TOLERANCE:
            return moves > _TOLERANCE if moves.max() > _TOLERANCE else None
        faults[chosen] = 0
        if faults.max() <= _TOLERANCE:  # an overlap too slight for the solver, but an overlap
            return None
        worst = np.argsort(-faults)[: _ROWS_PER_ROUND + 2 * width]
        spread = np.flatnonzero(faults > _TOLERANCE)
        chosen[worst] = chosen[spread[:: 1 + len(spread) // len(worst)]] = True


def _separated_by(parts: Mapping[str, np.ndarray], escapes: np.ndarray) -> np.ndarray | None:
    return separated_rows(np.hstack(list(parts.values())), escapes)


def _well_scaled(matrix: np.ndarray) -> np.ndarray:
    """Bring columns and rows to the size 1, whatever their origin, units and outliers."""
    stride = 1 + len(matrix) // _SAMPLE_ROWS
    if spans(matrix, np.ones(len(matrix))):
        is_shifted = matrix.all(axis=0) & (np.ptp(matrix, axis=0) > 0)
        middle = np.quantile(matrix[::stride], 0.5, axis=0, method="lower")
        # Unless the constant is made of these very columns, as it is of shares that add up to one.
        if spans(matrix[:, ~is_shifted], np.ones(len(matrix))):
            matrix = matrix - middle * is_shifted
    sizes = [np.median(np.abs(x[x != 0][::stride])) for x in matrix.T]
    matrix = matrix / sizes
    return matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), _TOLERANCE)


def _explain(
    design: Design, labels: list[str], data: pd.DataFrame, escapes: np.ndarray, moved: np.ndarray
) -> tuple[str, str]:
    """Say what is wrong and what to do: of a factor's levels if they are the cause."""
    response, names = repr(design.response), " and ".join(labels)
    products = dict(zip(design.linear_terms, design.linear.products, strict=True))
    variables = {x.name: x for label in labels for x in products.get(label, ())}
    factors = [x for x in variables.values() if isinstance(x, Factor)]
    if free := [label for label in labels if label not in products]:
        advice = f"A P-spline prior leaves the straight lines in {free[0]} free: use the default."
    else:
        advice = f"Drop {'one of these terms' if len(labels) > 1 else 'this term'}."
        if factors and len(factors) == len(variables):
            levels = [x.levels[x.encode(data)].astype(str) for x in factors]
            cells = pd.Series(escapes).groupby(
                [":".join(cell) for cell in zip(*levels, strict=True)]
            )
            kinds = {"no events": cells.max() < 0, "only successes": cells.min() > 0}
            facts = [
                f"{kind} at {listed(is_.index[is_])}" for kind, is_ in kinds.items() if is_.any()
            ]
            if facts:
                advice = "Merge each such level with another, or drop its rows"
                if len(factors) == 1 and not np.logical_or(*kinds.values()).all():
                    advice += f", or write re({factors[0].expression.text}) instead"
                name = ":".join(variables)
                return (
                    f"Among the levels of {name}, {response} has {', and '.join(facts)}.",
                    f"{advice}.",
                )
    share = f"at least {moved.sum():,} of {len(moved):,} rows"
    return f"{response} is predicted perfectly by {names} in {share}.", advice


def _refuse_pure_groups(design: Design, rows: Rows, escapes: np.ndarray) -> None:
    for group, codes in zip(design.groups, rows.codes, strict=True):
        if (np.abs(np.bincount(codes, escapes)) == np.bincount(codes)).all():
            raise DataError(
                f"{design.response!r} never varies within a level of {group.label}. This is "
                "separation: the best spread of the groups is infinite. Drop the term, and fit "
                "one row for each group."
            )
