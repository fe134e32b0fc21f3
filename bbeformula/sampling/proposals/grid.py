"""The posterior of tau and lambda for one structure, as a table over a window that frames it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, normalise_logs
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.terms import Point, Term
from bbeformula.sampling.proposals.conditional import DEPTH, Conditional

_CELLS = (36, 48)
_MOST_WINDOWS = 10
_LIGHTER_PENALTY = 3.0  # added to log(lambda)


class Guess(NamedTuple):
    """Where to look first: a window, (2, 2), and the mode of logit(tau) and log(lambda).

    The window's rows are the ranges of logit(tau) and of log(lambda) plus `shear`.
    """

    window: Floats
    logit_tau: float
    log_lambda: float

    def at(self, structure: Structure) -> Point:
        return Point(structure, self.logit_tau, self.log_lambda)


@dataclass(frozen=True)
class Grid:
    """Cell probabilities over a window, with the log integral of prior times likelihood."""

    window: Floats
    probabilities: Floats
    log_evidence: float
    guess: Guess  # for a neighbouring structure


def shear(term: Term, logit_tau: Floats) -> Floats:
    """Return -log(1 - tau) if both are free: data fix ``lambda / (1 - tau)`` far better."""
    return np.logaddexp(0, logit_tau) * term.free.all()


def first_guess(term: Term) -> Guess:
    window = np.clip([[-6.0, 10.0], [-6.0, 8.0]], term.limits[:, :1], term.limits[:, 1:])
    if term.free[0]:
        window[0, 1] = max(window[0, 1], window[0, 0] + 4)
    return Guess(window, window[0].mean(), window[1].mean())


def probe(conditional: Conditional, structure: Structure, guess: Guess, far: bool) -> float:
    """Estimate the log evidence from two or three factorisations, to rule a structure out.

    One point is the guess's mode. For a ``far`` larger structure another has a lighter penalty,
    under which any signal that only it can follow would show.
    """
    lighter = [0.0, _LIGHTER_PENALTY] if far and conditional.term.free[1] else [0.0]
    logit_tau, log_lambda = (
        np.full(len(lighter), guess.logit_tau),
        np.add(guess.log_lambda, lighter),
    )
    return float(conditional.exact(structure, logit_tau, log_lambda).max())


def tabulate(
    conditional: Conditional, structure: Structure, guess: Guess, floor: float
) -> Grid | None:
    """Move and zoom a window until it frames the posterior, or the evidence is below ``floor``.

    Returns ``None`` if the data do not identify this structure.
    """
    term, grid = conditional.term, None
    for _ in range(_MOST_WINDOWS):
        window = guess.window
        rows, columns = (
            np.linspace(lower, upper, cells + 1)
            for (lower, upper), cells in zip(window, np.where(term.free, _CELLS, 1), strict=True)
        )
        logit_tau = rows.repeat(len(columns))
        log_lambda = (columns - shear(term, rows)[:, None]).ravel()
        densities = conditional.approximate(structure, logit_tau, log_lambda)
        peak = densities.argmax()
        if not np.isfinite(densities[peak]):
            break
        corners = densities.reshape(len(rows), len(columns))
        depth = densities[peak] - corners
        profiles = depth.min(axis=1), depth.min(axis=0)
        limits = term.limits[0], term.limits[1] + shear(term, rows[[0, -1]])
        frames = [_frame(*each) for each in zip((rows, columns), profiles, limits, strict=True)]
        guess = Guess(np.array([frame[:2] for frame in frames]), logit_tau[peak], log_lambda[peak])

        heights, log_total = normalise_logs(corners)
        cells = heights[1:] + heights[:-1]
        cells = (cells[:, 1:] + cells[:, :-1]) / 4
        area = np.prod(window[:, 1] - window[:, 0], where=term.free) / cells.size
        grid = Grid(window, cells / cells.sum(), log_total + np.log(cells.sum() * area), guess)
        interior = 0 < peak % len(columns) < len(columns) - 1
        if all(frame[2] for frame in frames) or (interior and grid.log_evidence < floor):
            break
    return grid


def _frame(points: Floats, depth: Floats, limits: Floats) -> tuple[float, float, bool]:
    """Return the range that a profile asks for, and whether its present range will do."""
    width = points[-1] - points[0]
    if width == 0:
        return points[0], points[0], True
    step, live = points[1] - points[0], np.flatnonzero(depth < DEPTH)
    ends, settled = [points[live[0]] - step, points[live[-1]] + step], len(live) > 0.4 * len(points)
    for side, (inner, sign) in {0: (1, -1), -1: (-2, 1)}.items():
        if depth[side] < DEPTH and sign * (limits[side] - points[side]) > 1e-9:
            slope = (depth[side] - depth[inner]) / step
            wanted = (DEPTH - depth[side]) / slope if slope > 0 else width
            ends[side] += sign * min(wanted, width, 10.0)
            settled &= depth[side] > DEPTH - 2.5
    return max(ends[0], limits[0]), min(ends[1], limits[1]), settled
