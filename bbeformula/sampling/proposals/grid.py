"""The posterior of tau and lambda for one structure, as a table over a window that frames it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.compiler import compiled
from bbeformula.sampling.components.component import Component, Point
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.proposals.chart import first_window, free_axes, to_parameters
from bbeformula.sampling.proposals.conditional import Conditional

_DEPTH = 8.0  # the log density matters down to this far below its peak
_CELLS = (28, 22)
_MOST_WINDOWS = 10
_LIGHTER_PENALTY = 3.0  # added to log(lambda)


class Guess(NamedTuple):
    """Where to look first: a window of the chart, (2, 2), and the mode in it."""

    window: Floats
    mode: Floats

    def at(self, component: Component, structure: Structure) -> Point:
        return Point(structure, *map(float, to_parameters(component, *self.mode)))


@dataclass(frozen=True)
class Grid:
    """Cell probabilities over a window, with the log integral of prior times likelihood."""

    window: Floats
    probabilities: Floats
    log_evidence: float
    guess: Guess  # for a neighbouring structure


def first_guess(component: Component) -> Guess:
    window = first_window(component)
    return Guess(window, window.mean(axis=1))


def probe(conditional: Conditional, structure: Structure, guess: Guess, far: bool) -> float:
    """Estimate the log evidence from two or three factorisations, to rule a structure out.

    One point is the guess's mode. For a ``far`` larger structure others have lighter penalties,
    under which any signal that only it can follow would show, also if the term has none so far.
    """
    component = conditional.component
    _, logit_tau, log_lambda = guess.at(component, structure)
    tried = [log_lambda]
    if far and component.free[1]:
        tried.append(log_lambda + _LIGHTER_PENALTY)
        if tried[-1] < 0:
            tried.append(1.0)
    return float(
        conditional.exact(structure, np.full(len(tried), logit_tau), np.array(tried)).max()
    )


def tabulate(
    conditional: Conditional, structure: Structure, guess: Guess, floor: float
) -> Grid | None:
    """Move and zoom a window until it frames the posterior, or the evidence is below ``floor``.

    Returns ``None`` if the data do not identify this structure.
    """
    cells, grid = np.where(free_axes(conditional.component), _CELLS, 0), None
    for _ in range(_MOST_WINDOWS):
        window = guess.window
        along, across = map(_corners, window, cells)
        densities = conditional.approximate(structure, along, across)
        if densities.max() == -np.inf:
            break
        guess, probabilities = Guess(np.empty((2, 2)), np.empty(2)), np.empty(cells.clip(1))
        log_evidence, settled = _digest(densities, along, across, probabilities, *guess)
        grid = Grid(window, probabilities, log_evidence, guess)
        if settled or (log_evidence < floor and along[0] < guess.mode[0] < along[-1]):
            break
    return grid


@compiled
def _corners(ends: Floats, cells: int) -> Floats:
    corners = np.empty(cells + 1)
    for i in range(cells + 1):
        corners[i] = ends[0] + (ends[1] - ends[0]) * i / max(cells, 1)
    return corners


@compiled
def _digest(
    densities: Floats, along: Floats, across: Floats, cells: Floats, window: Floats, mode: Floats
) -> tuple[float, bool]:
    """Fill in the last three; return the log integral, and whether the present window will do."""
    rows, columns = densities.shape
    of_rows, of_columns, peak = np.full(rows, -np.inf), np.full(columns, -np.inf), -np.inf
    for i in range(rows):
        for j in range(columns):
            of_rows[i] = max(of_rows[i], densities[i, j])
            of_columns[j] = max(of_columns[j], densities[i, j])
            if densities[i, j] > peak:
                peak, mode[0], mode[1] = densities[i, j], along[i], across[j]
    heights, total = np.empty((rows, columns)), 0.0
    for i in range(rows):
        for j in range(columns):
            heights[i, j] = math.exp(densities[i, j] - peak)
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            below, beside = min(i + 1, rows - 1), min(j + 1, columns - 1)
            cells[i, j] = heights[i, j] + heights[i, beside] + heights[below, j]
            cells[i, j] += heights[below, beside]
            total += cells[i, j]
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            cells[i, j] /= total
    area = along[1] - along[0] if rows > 1 else 1.0
    area *= across[1] - across[0] if columns > 1 else 1.0
    settled = _frame(along, of_rows, peak, window[0]) & _frame(across, of_columns, peak, window[1])
    return peak + math.log(total * area / 4), settled


@compiled
def _frame(points: Floats, heights: Floats, peak: float, ends: Floats) -> bool:
    """Fill in the range that a profile asks for, and tell whether its present range will do."""
    last = len(points) - 1
    ends[0], ends[1] = points[0], points[last]
    if last == 0:
        return True
    step, width, low, high = points[1] - points[0], points[last] - points[0], 0, last
    while peak - heights[low] >= _DEPTH:
        low += 1
    while peak - heights[high] >= _DEPTH:
        high -= 1
    ends[0], ends[1], settled = points[low] - step, points[high] + step, high - low >= 0.5 * last
    for side in range(2):
        outer, outwards = side * last, 2 * side - 1
        missing = _DEPTH - peak + heights[outer]
        if missing > 0:
            slope = (heights[outer - outwards] - heights[outer]) / step
            ends[side] += outwards * min(missing / slope if slope > 0 else width, width, 10.0)
            settled &= missing < 2.5
    return settled
