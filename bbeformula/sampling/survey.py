"""The search for the structures that carry a term's posterior.

That posterior is jagged and has far-apart modes, so the search goes from coarse to fine: a
geometric ladder of sizes, whole lines through the best point, and a best-first flood.
"""

import heapq
import math
from collections.abc import Iterable, Sequence

import numpy as np

from bbeformula.arrays import Ints
from bbeformula.errors import DataError
from bbeformula.parallel import Progress
from bbeformula.sampling.grid import Conditional, Grid, first_guess
from bbeformula.sampling.lattice import Structure, neighbours, replaced

REACH = 7.0  # structures this close to the best log posterior have their neighbours visited
_HOPELESS = 20.0
_CHEAP_COST = 3e7  # operations per factorisation that a speculative visit may always take
_SPECULATION = 20.0  # and beyond that, the multiple of the best structure's cost


class Survey:
    """The structures visited so far, with their log posterior in ``scores``."""

    def __init__(self, conditional: Conditional, budget: int, bar: Progress) -> None:
        self._conditional, self.term = conditional, conditional.term
        self._lattice = self.term.lattice
        self._budget, self._bar = budget, bar
        self._visits_since_gain = 0
        self.scores: dict[Structure, float] = {}
        self.grids: dict[Structure, Grid] = {}
        self.best = self._lattice.starts[0]
        #: Whether the budget ran out before the flood did.
        self.cut_short = False

    def explore(self, *, fine: bool = True) -> None:
        """Search, visiting about ``budget`` structures after the last clear gain."""
        lattice = self._lattice
        for start in lattice.starts:
            self._climb(start)
        if not self.grids:
            raise DataError(
                f"The data do not identify {self.term.label} under its {self.term.prior.name} "
                "prior. Look for inputs that are collinear or have too few distinct values, or "
                'for empty regions, which need a smaller k, domain="data" or the default prior.'
            )
        self._scan_lines(lattice.coarse_axes, stretch=math.inf)
        if fine:
            self._flood(lattice.coarse_axes, steps=1, budget=self._budget * 2 // 3)
            self._scan_lines(lattice.axes, stretch=1.3)
            self._flood(lattice.axes, steps=2, budget=self._budget)

    @property
    def top(self) -> float:
        return self.scores.get(self.best, -math.inf)

    def _climb(self, start: Structure) -> None:
        """Grow all sizes together, by about half each time."""
        ladders = self._lattice.coarse_axes[: self._lattice.inputs]
        rungs = [
            (
                *(int(ladder[min(rung, len(ladder) - 1)]) for ladder in ladders),
                *start[len(ladders) :],
            )
            for rung in range(0, max(map(len, ladders), default=0) + 2, 2)
        ]
        self._walk(rungs, None, screen=False)

    def _scan_lines(self, axes: Sequence[Ints], stretch: float) -> None:
        """Visit whole lines through the best point, to ``stretch`` times its size, until it stays."""
        scanned = None
        while scanned is None or self.top > self.scores[scanned] + 1:
            scanned = self.best
            for axis, values in enumerate(axes):
                centre = self.best
                above, below = values[values > centre[axis]], values[values < centre[axis]][::-1]
                if axis < self._lattice.inputs:
                    above = above[above <= stretch * centre[axis] + 3]
                elif stretch < math.inf:
                    continue  # only the sizes are jagged
                for side in (above, below):
                    line = (replaced(centre, axis, value) for value in side)
                    self._walk(line, centre, screen=stretch < math.inf)

    def _walk(self, path: Iterable[Structure], parent: Structure | None, screen: bool) -> None:
        for structure in path:
            if parent is not None:
                own, best = self._lattice.cost(np.array([structure, self.best]))
                if own > max(_CHEAP_COST, _SPECULATION * best):
                    return
            self._visit(structure, parent, screen)
            if structure in self.grids:
                parent = structure

    def _flood(self, axes: Sequence[Ints], steps: int, budget: int) -> None:
        queue = [(-self.scores[structure], structure) for structure in self.grids]
        heapq.heapify(queue)
        while queue and -queue[0][0] > self.top - REACH:
            if self._visits_since_gain >= budget:
                self.cut_short = True
                return
            parent = heapq.heappop(queue)[1]
            # Only a strong point is worth looking past a valley for.
            stride = steps if self.scores[parent] > self.top - REACH / 2 else 1
            for structure in neighbours(parent, axes, stride):
                if structure not in self.scores:
                    self._visit(structure, parent, screen=False)
                    if structure in self.grids:
                        heapq.heappush(queue, (-self.scores[structure], structure))

    def _visit(self, structure: Structure, parent: Structure | None, screen: bool) -> None:
        """Tabulate a structure; with ``screen``, only if one evaluation shows promise."""
        if structure in self.scores:
            return
        self.scores[structure] = -math.inf
        log_prior = self._lattice.log_prior_of(structure)
        floor = self.top - _HOPELESS - log_prior
        if log_prior == -math.inf or floor > self._most_evidence():
            return
        guess = first_guess(self.term) if parent is None else self.grids[parent].guess
        if screen and self._conditional.log_density(structure, guess) < floor:
            return
        grid = self._conditional.tabulate(structure, guess, floor)
        self._visits_since_gain += 1
        self._bar.tick()
        if grid is not None:
            score = log_prior + grid.log_evidence
            if score > self.top + 2:
                self._visits_since_gain = 0
            if score > self.top:
                self.best = structure
            self.scores[structure], self.grids[structure] = score, grid

    def _most_evidence(self) -> float:
        """What a structure would reach if it cut the best one's noise tenfold."""
        if not self.grids:
            return math.inf
        return self.grids[self.best].log_evidence + self.term.count * math.log(10)
