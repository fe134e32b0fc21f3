"""The posterior of tau and lambda for one structure, tabulated from a few factorisations.

A grid only shapes proposals, which Metropolis-Hastings then corrects, so its errors cost
efficiency and never correctness.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, chunks, normalise_logs
from bbeformula.sampling.interpolation import Interpolant, chebyshev_nodes
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.model import Model
from bbeformula.sampling.response import Response
from bbeformula.sampling.system import Factor, System
from bbeformula.sampling.terms import Point, Term

CELLS = (36, 48)
_DEPTH = 8.0  # a window should reach this far below the peak of the log density
_TOLERANCE = 2.0  # of a bound that is far from tight
_SIGNAL = 300  # the sum of squares bends the log likelihood about as much as this many functions
_LOG_B_THAT_MATTERS = (-5.0, 4.0)  # b, the pull towards zero, counts beside 1
_LINE_SPACING = 2.0
_MOST_WINDOWS = 10


class Guess(NamedTuple):
    """Where to look first: a window, (2, 2), and the mode of logit(tau) and log(lambda).

    The window's rows are the ranges of logit(tau) and of log(lambda) plus `shear`.
    """

    window: Floats
    logit_tau: float
    log_lambda: float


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


class Conditional:
    """One term's posterior, given the structure, tau and lambda of the others in its block."""

    def __init__(
        self,
        model: Model,
        block: Sequence[int],
        points: Sequence[Point],
        index: int,
        response: Response,
    ) -> None:
        self.term = model.terms[index]
        self._model, self._block, self._response = model, block, response
        self._place = block.index(index)
        self._structures = [point.structure for point in points]
        multipliers = [
            model.terms[member].precision(np.array(point.logit_tau), np.array(point.log_lambda))
            for member, point in zip(block, points, strict=True)
        ]
        self._multipliers = np.array(multipliers).T[:, :, None]  # (2, terms, 1)

    def probe(self, structure: Structure, guess: Guess) -> float:
        """Estimate the log evidence from three factorisations, to rule a structure out cheaply.

        One point is the guess's mode. The other has a lighter penalty, under which any signal
        that only this structure can follow would show.
        """
        logit_tau = np.full(2, guess.logit_tau)
        log_lambda = guess.log_lambda + np.array([0.0, 3.0]) * self.term.free[1]
        a, b = self.term.precision(logit_tau, log_lambda)
        system = self._system(structure)
        log_likelihood = [
            self._factor(system, a[part], b[part]).log_likelihood()
            for part in chunks(2, system.stack_size)
        ]
        log_prior = self.term.log_prior_part(structure, logit_tau, log_lambda)
        return float((np.concatenate(log_likelihood) + log_prior).max())

    def tabulate(self, structure: Structure, guess: Guess, floor: float) -> Grid | None:
        """Move and zoom a window until it frames the posterior, or the evidence is below floor.

        Returns ``None`` if the data do not identify this structure.
        """
        term, system, grid = self.term, self._system(structure), None
        for _ in range(_MOST_WINDOWS):
            window = guess.window
            rows, columns = (
                lower + (upper - lower) * np.arange(cells + 1) / cells
                for (lower, upper), cells in zip(window, np.where(term.free, CELLS, 1), strict=True)
            )
            logit_tau = np.minimum(rows, window[0, 1])[:, None].repeat(len(columns), axis=1)
            log_lambda = columns - shear(term, rows)[:, None]
            corners = self._log_densities(system, structure, logit_tau, log_lambda, guess)
            peak = np.unravel_index(corners.argmax(), corners.shape)
            if not np.isfinite(corners[peak]):
                break
            depth = corners[peak] - corners
            profiles = depth.min(axis=1), depth.min(axis=0)
            limits = term.limits[0], term.limits[1] + shear(term, rows[[0, -1]])
            frames = [_frame(*each) for each in zip((rows, columns), profiles, limits, strict=True)]
            guess = Guess(
                np.array([frame[:2] for frame in frames]), logit_tau[peak], log_lambda[peak]
            )

            heights, log_total = normalise_logs(corners)
            cells = heights[1:] + heights[:-1]
            cells = (cells[:, 1:] + cells[:, :-1]) / 4
            area = np.prod(window[:, 1] - window[:, 0], where=term.free) / cells.size
            grid = Grid(window, cells / cells.sum(), log_total + np.log(cells.sum() * area), guess)
            interior = 0 < peak[1] < len(columns) - 1
            if all(frame[2] for frame in frames) or (interior and grid.log_evidence < floor):
                break
        return grid

    def _log_densities(
        self,
        system: System,
        structure: Structure,
        logit_tau: Floats,
        log_lambda: Floats,
        near: Guess,
    ) -> Floats:
        """Approximate log prior times likelihood at many points."""
        term, pencil = self.term, system.pencils[self._place]
        log_prior = term.log_density(structure, logit_tau, log_lambda)
        log_prior = np.where(term.within_limits(logit_tau, log_lambda), log_prior, -np.inf)
        if log_prior.max() == -np.inf:
            return log_prior
        a, b = term.precision(logit_tau, log_lambda)
        log_prior += pencil.log_normaliser(a.ravel(), b.ravel(), _TOLERANCE).reshape(a.shape)

        def through(lines: Floats) -> Floats:
            return np.fmax(log_prior + self._log_likelihood(system, a, b, lines), -np.inf)

        densities = through(term.precision(np.array(near[1:2]), np.array(near[2:]))[1])
        if system.corner.shape == (2, 2) or densities.max() == -np.inf:
            return densities  # beside the intercept alone, one line is exact
        live = np.log(b[densities > densities.max() - _DEPTH]).clip(*_LOG_B_THAT_MATTERS)
        lines = np.linspace(live.min(), live.max(), 1 + round(np.ptp(live) / _LINE_SPACING))
        return through(np.exp(lines)) if len(lines) > 1 else densities

    def _log_likelihood(self, system: System, a: Floats, b: Floats, lines: Floats) -> Floats:
        """Extend the likelihood from factorisations along some lines of constant ``b``.

        Off a line, the term's posterior precision ``a P + (1 + b) G`` is a multiple of one on it.
        The effect of that is known, but for the term's overlap with others; between two lines,
        those errors cancel.
        """
        pencil, log_s = system.pencils[self._place], np.log((1 + b) / a)
        nodes = chebyshev_nodes(log_s.min(), log_s.max(), pencil.size + _SIGNAL, _TOLERANCE)
        values = self._measure(system, np.tile(nodes, len(lines)), lines.repeat(len(nodes)))
        values = values.reshape(-1, len(nodes))
        good = np.isfinite(values).all(axis=0)
        if not good.any():
            return np.full_like(log_s, -np.inf)

        curves = Interpolant(nodes[good], values[:, good])(log_s)
        log_det, log_squares, energy = curves.reshape(3, len(lines), *b.shape)
        scaling = (1 + b) / (1 + lines[:, None, None])
        squares = np.exp(log_squares) * np.maximum(1 + (1 - 1 / scaling) * energy, 1e-3)
        by_line = system.response.log_likelihood(squares, system.flat)
        by_line -= (log_det + pencil.size * np.log(scaling)) / 2
        shares = [np.interp(np.log1p(b), np.log1p(lines), own) for own in np.eye(len(lines))]
        log_likelihood = (by_line * shares).sum(axis=0)
        if not good.all():
            log_likelihood[(log_s < nodes[good][0]) | (log_s > nodes[good][-1])] = -np.inf
        return log_likelihood

    def _measure(self, system: System, log_s: Floats, b: Floats) -> Floats:
        """Log determinant, log sum of squares and the term's fitted squares over it: (3, m)."""
        a, values = (1 + b) * np.exp(-log_s), np.empty((3, len(log_s)))
        pencil = system.pencils[self._place]
        for part in chunks(len(a), system.stack_size):
            factor = self._factor(system, a[part], b[part])
            energy = pencil.energy(a[part], 1 + b[part], factor.mean()[self._place])
            values[:, part] = factor.log_det, np.log(factor.squares), energy / factor.squares
        return values

    def _system(self, structure: Structure) -> System:
        self._structures[self._place] = structure
        return System(self._model, self._block, self._structures, self._response)

    def _factor(self, system: System, a: Floats, b: Floats) -> Factor:
        multipliers = self._multipliers.repeat(len(a), axis=2)
        multipliers[:, self._place] = a, b
        return Factor(system, *multipliers)


def _frame(points: Floats, depth: Floats, limits: Floats) -> tuple[float, float, bool]:
    """Return the range that a profile asks for, and whether its present range will do."""
    width = points[-1] - points[0]
    if width == 0:
        return points[0], points[0], True
    step, live = points[1] - points[0], np.flatnonzero(depth < _DEPTH)
    ends, settled = [points[live[0]] - step, points[live[-1]] + step], len(live) > 0.4 * len(points)
    for side, (inner, sign) in {0: (1, -1), -1: (-2, 1)}.items():
        if depth[side] < _DEPTH and sign * (limits[side] - points[side]) > 1e-9:
            slope = (depth[side] - depth[inner]) / step
            wanted = (_DEPTH - depth[side]) / slope if slope > 0 else width
            ends[side] += sign * min(wanted, width, 10.0)
            settled &= depth[side] > _DEPTH - 2.5
    return max(ends[0], limits[0]), min(ends[1], limits[1]), settled
