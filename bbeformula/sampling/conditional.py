"""A rough fit of all the terms, and one term's posterior of tau and lambda given the others.

It only shapes proposals, which Metropolis-Hastings then corrects, so its errors cost efficiency
and never correctness.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from bbeformula._core import compiled
from bbeformula.arrays import Floats
from bbeformula.sampling.blocks import Arranger
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.model import Chart, Model
from bbeformula.sampling.rows import Noise
from bbeformula.sampling.terms import Point
from bbeformula.sampling.tuning import TUNING


class Residual:
    """What a block has to explain: the response less the fit of the terms outside it."""

    def __init__(
        self, model: Model, noise: Noise, fit: Floats | None = None, energy: float = 0.0
    ) -> None:
        self._model, self.noise, rows = model, noise, model.rows
        self._weighted, self._of_linear = None, np.zeros(rows.linear_columns)
        self._of_roots: dict[int, Floats] = {}
        if fit is not None:
            self._weighted, products = rows.weigh(fit), fit @ rows.weighted
            self._of_linear = -products[:-1]
            squares = noise.squares - 2 * products[-1] + fit @ self._weighted + energy
            self.noise = noise._replace(squares=squares)

    def target(self, term: int, structure: Structure) -> Floats:
        """Return the product of a term's centred basis with this residual."""
        if term == self._model.linear:
            return self._of_linear
        pencil = self._model.pencil(term, structure)
        if self._weighted is None:
            return pencil.products[:, -1].copy()
        if (root := pencil.basis.root).number not in self._of_roots:
            self._of_roots[root.number] = self._model.rows.project(root, self._weighted)
        products = self._of_roots[root.number]
        if pencil.basis.transform is not None:
            products = pencil.basis.transform @ products
        if pencil.means is not None:
            products = products - pencil.means * products.sum()
        return pencil.products[:, -1] - products

    def fit(
        self, terms: Sequence[int], banded: int, points: Sequence[Point]
    ) -> tuple[compiled.Block, Floats]:
        """Factor a block at these points, and return it with the mean of its coefficients."""
        model, own = self._model, [(*points, Point((), 0.0, 0.0))[term] for term in terms]
        pencils = [
            model.pencil(term, point.structure) for term, point in zip(terms, own, strict=True)
        ]
        targets = [
            self.target(term, point.structure) for term, point in zip(terms, own, strict=True)
        ]
        block = compiled.Block(model.workspace, terms, banded)
        return block, block.fit(pencils, [point[1:] for point in own], np.concatenate(targets))


class Backfit:
    """Each term's point, and the posterior mean of its coefficients once it has been placed."""

    def __init__(self, model: Model, points: Sequence[Point]) -> None:
        self.model, self.points, self.noise = model, list(points), model.noise
        self._linear = np.zeros(model.rows.linear_columns)
        self._placed: dict[int, tuple[compiled.Pencil, Floats, float]] = {}
        self._fit = np.zeros(model.rows.count)
        self._pending: list[tuple[compiled.Pencil, Floats]] = []  # a pass is put off until needed

    def coefficients(self, term: int) -> Floats:
        return self._linear if term == self.model.linear else self._placed[term][1]

    def remove(self, terms: Sequence[int]) -> Residual:
        """Take these terms out of the fit, and return what they have to explain."""
        for term in terms:
            if term in self._placed:
                pencil, mean, _ = self._placed.pop(term)
                self._pending.append((pencil, -mean))
        if not self._placed:
            self._fit[:], self._pending = 0.0, []
            return Residual(self.model, self.noise)
        energy = sum(each[2] for each in self._placed.values())
        return Residual(self.model, self.noise, self._whole_fit(), energy)

    def factor(
        self, terms: Sequence[int], residual: Residual
    ) -> tuple[Sequence[int], compiled.Block, Floats]:
        """Fit removed terms and the linear columns together; return also the order of the terms."""
        block = Arranger(self.model, self.points)([*terms, self.model.linear], moves=False)
        return block.terms, *residual.fit(block.terms, block.banded, self.points)

    def place(self, terms: Sequence[int], residual: Residual) -> None:
        """Put removed terms back, fitted together at their present points."""
        order, block, means = self.factor(terms, residual)
        if not math.isfinite(block.log_det + block.explained):
            means[:] = 0.0
        for term in order:
            if term == self.model.linear:
                self._linear, means = np.split(means, [len(self._linear)])
                continue
            structure, *parameters = self.points[term]
            pencil, (a, b) = (
                self.model.pencil(term, structure),
                self.model.terms[term].precision(*parameters),
            )
            mean, means = means[: pencil.size], means[pencil.size :]
            energy = a * compiled.quadratic_form(
                pencil.penalty, mean
            ) + b * compiled.quadratic_form(pencil.gram, mean)
            self._placed[term] = pencil, mean, float(energy)
            self._pending.append((pencil, mean))

    def residuals(self) -> Floats:
        """Return what the placed terms leave of the response, times the weights."""
        return self.model.rows.residuals(self._linear, self._whole_fit())

    def squares(self) -> float:
        return self.model.rows.squares(self._linear, self._whole_fit())

    def _whole_fit(self) -> Floats:
        for pencil, mean in self._pending:
            if pencil.means is None or pencil.size > 1:
                centred = mean if pencil.means is None else mean - pencil.means @ mean
                self.model.rows.add_fit(pencil.basis, centred, self._fit)
        self._pending = []
        return self._fit


class Guess(NamedTuple):
    """Where to look first: a window of the chart, (2, 2), and the mode in it."""

    window: Floats
    mode: Floats

    @classmethod
    def first(cls, chart: Chart) -> "Guess":
        window = chart.first_window()
        return cls(window, window.mean(axis=1))

    def at(self, chart: Chart, structure: Structure) -> Point:
        return Point(structure, *compiled.chart_parameters(chart, *self.mode))


@dataclass(frozen=True)
class Grid:
    """Cell probabilities over a window, with the log integral of prior times likelihood."""

    window: Floats
    probabilities: Floats
    log_evidence: float
    guess: Guess  # for a neighbouring structure


class Conditional:
    """A term within its block, whose other terms keep their structure, tau and lambda."""

    def __init__(self, fit: Backfit, term: int, others: Sequence[int], residual: Residual) -> None:
        self.model, self.term, self._residual = fit.model, term, residual
        self.chart, self._others = fit.model.charts[term], fit.factor(others, residual)[1]
        self._noise = residual.noise._replace(
            squares=residual.noise.squares - self._others.explained
        )
        self._cells = np.where(self.chart.free_axes, TUNING.cells, 0)
        self._latest: tuple[compiled.Pencil, Floats] | None = None

    def log_posterior(self, structure: Structure, logit_tau: float, log_lambda: float) -> float:
        """Return the log density of tau and lambda plus the exact log marginal likelihood."""
        return self._given_others(structure).log_posterior(logit_tau, log_lambda)

    def probe(self, structure: Structure, guess: Guess, far: bool) -> float:
        """Estimate the log evidence from two or three factorisations, to rule a structure out.

        One point is the guess's mode. For a ``far`` larger structure others have lighter penalties,
        under which any signal that only it can follow would show, also if the term has none so far.
        """
        _, logit_tau, log_lambda = guess.at(self.chart, structure)
        tried = [log_lambda]
        if far and self.chart.free[1]:
            tried += [log_lambda + 3] if log_lambda > -3 else [log_lambda + 3, 1.0]
        return max(self.log_posterior(structure, logit_tau, each) for each in tried)

    def tabulate(self, structure: Structure, guess: Guess, floor: float) -> Grid | None:
        """Move and zoom a window until it frames the posterior, or the evidence is below ``floor``.

        Returns ``None`` if the data do not identify this structure.
        """
        pencil, (few, many) = self.model.pencil(self.term, structure), TUNING.few_and_many_entries
        tolerance = TUNING.table_tolerances[pencil.information.size >= many]
        by_points = pencil.information is not pencil.gram and (
            pencil.information.size < few or self.model.terms[self.term].has_two_penalties
        )
        given, grid = self._given_others(structure), None
        for _ in range(TUNING.most_windows):
            window = guess.window
            x, y = (
                lower + (upper - lower) / max(cells, 1) * np.arange(cells + 1.0)
                for (lower, upper), cells in zip(window.tolist(), self._cells.tolist(), strict=True)
            )
            densities = given.tabulate(x, y, tolerance, TUNING.signal, by_points)
            row, column = divmod(int(densities.argmax()), len(y))
            if (peak := densities[row, column]) == -np.inf:
                break
            densities -= peak
            (of_x, x_holds), (of_y, y_holds) = (
                _frame(x, densities.max(1)),
                _frame(y, densities.max(0)),
            )
            guess = Guess(np.array([of_x, of_y]), np.array([x[row], y[column]]))
            masses = np.exp(densities)  # by the trapezoid rule
            if len(x) > 1:
                masses = (masses[1:] + masses[:-1]) * ((x[1] - x[0]) / 2)
            if len(y) > 1:
                masses = (masses[:, 1:] + masses[:, :-1]) * ((y[1] - y[0]) / 2)
            total = masses.sum()
            grid = Grid(window, masses / total, peak + math.log(total), guess)
            if (x_holds and y_holds) or (grid.log_evidence < floor and 0 < row < len(x) - 1):
                break
        return grid

    def _given_others(self, structure: Structure) -> compiled.Conditional:
        pencil = self.model.pencil(self.term, structure)
        if self._latest is None or self._latest[0].basis is not pencil.basis:
            target = self._residual.target(self.term, structure)
            taken = self._others.eliminate(pencil, target)
            if len(taken) > 1.5 * pencil.size:  # only V'V matters
                taken = np.triu(dgeqrf(taken)[0][: pencil.size])
            self._latest = pencil, np.vstack([taken, target]).T.copy()
        return compiled.Conditional(pencil, self._latest[1], self._noise)


def _frame(points: Floats, heights: Floats) -> tuple[list[float], bool]:
    """Return the range that a profile with a peak of zero asks for, and if its own will do."""
    x, depths, last = points.tolist(), (-heights).tolist(), len(points) - 1
    if last == 0:
        return [x[0], x[0]], True
    step, width, within = x[1] - x[0], x[last] - x[0], np.flatnonzero(heights > -TUNING.reach)
    ends, holds = [x[within[0]] - step, x[within[-1]] + step], within[-1] - within[0] >= last / 2
    for side, (outer, outwards) in enumerate([(0, -1), (last, 1)]):
        if (missing := TUNING.reach - depths[outer]) > 0:  # follow the tail's slope outwards
            slope = (depths[outer] - depths[outer - outwards]) / step
            ends[side] += outwards * min(missing / slope if slope > 0 else width, width, 10.0)
            holds &= missing < 2.0
    return ends, bool(holds)
