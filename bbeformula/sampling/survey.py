"""The record of the structures that have been looked at for one term."""

import math

import numpy as np

from bbeformula.parallel import Progress
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.conditional import Conditional, Grid, Guess
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.terms import Point
from bbeformula.sampling.tuning import TUNING


class Survey:
    """Visits structures, spending less on each the less it promises.

    Attributes
    ----------
    scores
        The log posterior of every structure visited; minus infinity if it has no grid.
    evidence
        The log evidence of every structure looked at; a lower estimate if only probed.
    best, best_in
        The most probable structure, and that of each family that has a grid.
    guessed
        The structures whose grids were extrapolated from others'.
    effort
        The visits since the last clear gain, to be held against ``budget``.
    cut_short
        Whether the budget ran out while there were still structures within reach.
    """

    def __init__(self, conditional: Conditional, budget: int, bar: Progress) -> None:
        self._conditional, self._bar = conditional, bar
        self.term, self.chart = conditional.model.terms[conditional.term], conditional.chart
        self.lattice = self.term.lattice
        self.scores: dict[Structure, float] = {}
        self.grids: dict[Structure, Grid] = {}
        self.evidence: dict[Structure, float] = {}
        self._tabulated: set[Structure] = set()
        self.guessed: set[Structure] = set()
        self.best = self.lattice.start
        self.best_in: dict[StructureFamily, Structure] = {}
        self.budget, self.effort, self.cut_short = budget, 0, False

    @property
    def top(self) -> float:
        return self.scores.get(self.best, -math.inf)

    @property
    def mode(self) -> Point:
        return self.mode_of(self.best)

    @property
    def best_curved(self) -> Structure:
        curved = (each for family, each in self.best_in.items() if family.curved)
        return max(curved, key=self.scores.__getitem__)

    def mode_of(self, structure: Structure) -> Point:
        return self.grids[structure].guess.at(self.chart, structure)

    def estimate(self, structure: Structure) -> float:
        """Return the log posterior as far as it is known, if only from a probe."""
        return self.evidence.get(structure, -math.inf) + self.lattice.log_prior_of(structure)

    def visit(self, structure: Structure, parent: Structure | None, cheaply: bool = False) -> None:
        """Tabulate a structure from its parent's grid; ``cheaply``, only if a probe is hopeful."""
        if structure in self.scores:
            return
        self.scores[structure] = -math.inf
        log_prior = self.lattice.log_prior_of(structure)
        floor = self.top - TUNING.hopeless - log_prior
        if log_prior == -math.inf or floor > self._most_evidence():
            return
        self._bar.tick()
        guess = Guess.first(self.chart) if parent is None else self.grids[parent].guess
        if self.lattice.family(structure).converges:
            # No probe can tell the lambda of detail that the parent does not see.
            if cheaply or parent is None:
                guess = self._widened(guess, structure)
        elif cheaply and parent is not None:
            far = self.lattice.functions(structure) > 1.3 * self.lattice.functions(parent)
            self.evidence[structure] = self._conditional.probe(structure, guess, far)
            if (
                self.estimate(structure) + self._allowance(structure, parent)
                < self.top - TUNING.reach
            ):
                return
        self._tabulated.add(structure)
        grid = self._conditional.tabulate(structure, guess, floor)
        self.effort += (
            2 if self.lattice.cost(structure) > TUNING.cheap_and_dear_cost[1] * 2.5 else 1
        )
        if grid is not None:
            self._record(structure, grid, log_prior + grid.log_evidence)

    def extrapolate(self, structure: Structure, before: Structure, parent: Structure) -> bool:
        """Guess a grid from those of the two sizes before it, if little is lost by not looking."""
        last, first = self.grids[parent], self.grids[before]
        change, lattice = last.log_evidence - first.log_evidence, self.lattice
        shift = np.array([np.clip(last.guess.mode[0] - first.guess.mode[0], -2, 2), 0.0])
        log_prior = lattice.log_prior_of(structure)
        minor = log_prior + last.log_evidence + change < self.top - TUNING.minor
        if lattice.family(structure).converges and abs(change) < TUNING.converged:
            change, shift, minor = 0.0, 0 * shift, True
        if minor and lattice.functions(parent) >= TUNING.steady_functions and log_prior > -math.inf:
            guess = Guess(last.guess.window + shift[:, None], last.guess.mode + shift)
            evidence = last.log_evidence + change
            self.guessed.add(structure)
            grid = Grid(last.window + shift[:, None], last.probabilities, evidence, guess)
            self._record(structure, grid, log_prior + evidence)
        return structure in self.grids

    def reconsider(self, structure: Structure) -> bool:
        """Forget a verdict from a probe alone, if a careful visit would cost little more."""
        cheap = (
            self.lattice.cost(structure) < TUNING.cheap_and_dear_cost[0]
            and structure not in self._tabulated
        )
        cheap &= structure not in self.grids
        if doubtful := cheap and self.estimate(structure) > self.top - 3 * TUNING.hopeless:
            del self.scores[structure]
            self._tabulated.add(structure)
        return doubtful

    def include(self, structure: Structure) -> None:
        """Tabulate a structure that a chain has reached, whatever a probe made of it."""
        if structure not in self.grids or structure in self.guessed:
            self.scores.pop(structure, None)
            self.visit(structure, self.best_in.get(self.lattice.family(structure)))

    def weigh(self, structure: Structure) -> None:
        """Record a structure's evidence, however small its prior, unless another's is far ahead."""
        if structure in self.grids or self.lattice.log_prior_of(structure) == -math.inf:
            return
        best = self.grids[self.best_in[self.lattice.family(structure)]]
        if max(self.evidence.values()) < best.log_evidence + 2 * TUNING.hopeless:
            grid = self._conditional.tabulate(structure, best.guess, best.log_evidence)
            if grid is not None:
                self.evidence[structure] = grid.log_evidence

    def _record(self, structure: Structure, grid: Grid, score: float) -> None:
        if score > self.top + 2:
            self.effort = 0
        if score > self.top:
            self.best = structure
        family = self.lattice.family(structure)
        if family not in self.best_in or score > self.scores[self.best_in[family]]:
            self.best_in[family] = structure
        self.scores[structure], self.grids[structure] = score, grid
        self.evidence[structure] = grid.log_evidence

    def _widened(self, guess: Guess, structure: Structure) -> Guess:
        """Stretch a window up to where the penalty no longer binds any function."""
        pencil = self._conditional.model.pencil(self._conditional.term, structure)
        window = guess.window.copy()
        stiffness = pencil.penalty[:, 0].sum() / pencil.information[:, 0].sum()
        window[0, 1] = max(window[0, 1], math.log(self.chart.ratio + stiffness) + 3)
        return guess._replace(window=window)

    def _allowance(self, structure: Structure, parent: Structure) -> float:
        """What a probe may lose by borrowing tau and lambda: more with distance and with size."""
        here, there = self.lattice.coordinates(np.array([structure, parent]))
        size = min(map(self.lattice.functions, (structure, parent)))
        return 5 + 0.25 * size * min(1.0, float(np.abs(here - there).sum())) ** 2

    def _most_evidence(self) -> float:
        """What a structure would reach if it cut the best one's noise tenfold."""
        if not self.grids:
            return math.inf
        return self.grids[self.best].log_evidence + self.term.count * math.log(10)
