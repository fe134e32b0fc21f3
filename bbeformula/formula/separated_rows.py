"""Finding rows that some columns predict perfectly.

A row without events is fitted ever better as its linear predictor falls, and one with nothing else
as it rises. The rows are *separated* if some direction of the coefficients moves at least one such
row its way, and no row any other way (Albert and Anderson, 1984).
"""

import numpy as np

from bbeformula.formula.rank import dependent_columns, spans

_TOLERANCE = 1e-9
_ROWS_PER_ROUND = 100
_SAMPLE_ROWS = 1000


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
