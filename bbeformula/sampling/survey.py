"""The search for the structures that carry a term's posterior.

That posterior is jagged and has far-apart modes, so the search goes from coarse to fine: a
geometric ladder of sizes, whole lines through the best point, and a best-first flood.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bbeformula.arrays import Ints
from bbeformula.errors import DataError
from bbeformula.parallel import Progress
from bbeformula.sampling.conditional import Conditional
from bbeformula.sampling.grid import Grid, first_guess, probe, tabulate
from bbeformula.sampling.lattice import Structure, nearest, neighbours, replaced
from bbeformula.sampling.terms import Point

REACH = 7.0  # structures this close to the best log posterior have their neighbours visited
_HOPELESS = 20.0
_BEYOND = 2.5  # times as many functions

# A speculative visit may always take a basis this large, with this many operations to factor it;
# beyond that, a multiple of the best structure's cost.
_CHEAP_FUNCTIONS = 2_500
_CHEAP_COST = 1.5e7
_SPECULATION = 8.0
_DEAR_COST = 4e7  # such a visit counts twice against the budget


class Survey:
    """The structures visited so far, with their log posterior in ``scores``.

    A flood stops about ``budget`` visits after the last clear gain.
    """

    def __init__(self, conditional: Conditional, budget: int, bar: Progress) -> None:
        self._conditional, self.term = conditional, conditional.term
        self._lattice = self.term.lattice
        self._budget, self._bar = budget, bar
        self._visits_since_gain = 0
        self.scores: dict[Structure, float] = {}
        self.grids: dict[Structure, Grid] = {}
        #: The log evidence of every structure looked at; a lower estimate if only probed.
        self.evidence: dict[Structure, float] = {}
        #: The most probable structure, and the most probable in the main family.
        self.best = self.home = self._lattice.start
        #: Whether the budget ran out before the flood did.
        self.cut_short = False

    @property
    def top(self) -> float:
        return self.scores.get(self.best, -math.inf)

    @property
    def mode(self) -> Point:
        return self.grids[self.best].guess.at(self.best)

    def search_widely(self) -> None:
        """Find the region of the highest mode, however far it lies from the smallest basis."""
        self._climb()
        if not self.grids:
            raise DataError(
                f"The data do not identify {self.term.label} under its {self.term.prior.name} "
                "prior. Look for inputs that are collinear or have too few distinct values, or "
                'for empty regions, which need a smaller k, domain="data" or the default prior.'
            )
        self._scan_lines(self._lattice.coarse_axes, _far_and_thin)

    def search_from(self, structure: Structure) -> None:
        """Look around a structure that a wide search found when the other terms were different."""
        self._visit(structure, None)
        if self.grids:
            self._scan_lines(self._lattice.coarse_axes, _within_double)
        else:
            self.search_widely()

    def include(self, structure: Structure) -> None:
        """Tabulate a structure that a chain has reached, whatever a probe made of it."""
        if structure not in self.grids:
            self.scores.pop(structure, None)
            self._visit(structure, self.best)

    def fill(self) -> None:
        """Visit the structures that carry the posterior, the most probable first."""
        lattice = self._lattice
        self._flood(lattice.coarse_axes, self._budget * 2 // 3, lattice.log_coarse_volume)
        self._scan_lines(lattice.axes[: lattice.inputs], _possible_spikes)
        self._flood(lattice.axes, self._budget, lambda structure: 0.0)
        self._cross_spikes()
        self._look_beyond()
        self.search_ladder()

    def search_ladder(self, reach: float = REACH) -> None:
        """Visit the second family, from the size that the main family's evidence points to."""
        lattice = self._lattice
        if not lattice.ladder:
            return

        def promise(structure: Structure) -> float:
            return self.evidence[structure] + lattice.log_prior_of(
                nearest(structure, lattice.ladder)
            )

        leading = heapq.nlargest(20, self.evidence, key=self.evidence.__getitem__)
        seed = nearest(max([*leading, self.home], key=promise), lattice.ladder)
        queue, own_top = [(-math.inf, seed, self.home)], -math.inf
        while queue:
            depth, structure, parent = heapq.heappop(queue)
            climbing = -depth >= own_top and -depth > self.top - _HOPELESS
            if structure in self.scores or not (climbing or -depth > self.top - reach):
                continue
            self._visit(structure, parent)
            if structure in self.grids:
                own_top = max(own_top, self.scores[structure])
                for other in neighbours(structure, lattice.ladder):
                    # The prior's part of the step is known, and often rules it out.
                    step = lattice.log_prior_of(other) - lattice.log_prior_of(structure)
                    hope = self.scores[structure] + (0 if self.best == structure else min(step, 0))
                    heapq.heappush(queue, (-hope, other, structure))

    def _climb(self) -> None:
        """Grow all sizes together, by about half each time."""
        ladders = self._lattice.coarse_axes[: self._lattice.inputs]
        rungs = [
            tuple(int(ladder[min(rung, len(ladder) - 1)]) for ladder in ladders)
            for rung in range(0, max(map(len, ladders), default=0) + 2, 2)
        ]
        self._walk((rung + self._lattice.start[len(ladders) :] for rung in rungs), None)

    def _scan_lines(self, axes: Sequence[Ints], select: Callable[[Ints, int], Ints]) -> None:
        """Visit lines through the best point until it stays; ``select`` picks a line's sizes.

        A value that was hopeless on one line is not tried on another.
        """
        scanned = None
        hopeless: set[tuple[int, int]] = set()
        while scanned != self.best:
            scanned = self.best
            for axis, values in enumerate(axes):
                centre, floor = self.best, self.top - 2 * _HOPELESS
                if axis < self._lattice.inputs:
                    values = select(values, centre[axis])
                line = [replaced(centre, axis, v) for v in values if (axis, v) not in hopeless]
                self._walk((each for each in line if each > centre), centre)
                self._walk((each for each in reversed(line) if each < centre), centre)
                hopeless.update((axis, each[axis]) for each in line if self._estimate(each) < floor)

    def _estimate(self, structure: Structure) -> float:
        return self.evidence.get(structure, -math.inf) + self._lattice.log_prior_of(structure)

    def _walk(self, path: Iterable[Structure], parent: Structure | None) -> None:
        """Visit a path, each point from the last good one, while it is affordable."""
        for structure in path:
            if parent is not None and not self._affordable(structure):
                return
            self._visit(structure, parent, cheaply=True)
            if structure in self.grids:
                parent = structure

    def _affordable(self, structure: Structure) -> bool:
        functions = math.prod(structure[: self._lattice.inputs])
        cost, best = self._lattice.cost_of(structure), self._lattice.cost_of(self.best)
        cheap = cost <= _CHEAP_COST and functions <= _CHEAP_FUNCTIONS
        return cheap or cost <= _SPECULATION * best

    def _flood(
        self, axes: Sequence[Ints], budget: int, log_volume: Callable[[Structure], float]
    ) -> None:
        """Expand in order of mass: on a coarse lattice a point stands for a volume of others."""
        queue = [(-self.scores[each] - log_volume(each), each) for each in self.grids]
        heapq.heapify(queue)
        while queue and -queue[0][0] > self.top - REACH:
            if self._visits_since_gain >= budget:
                self.cut_short = True
                return
            parent = heapq.heappop(queue)[1]
            for structure in neighbours(parent, axes):
                if structure not in self.scores:
                    self._visit(structure, parent)
                    if structure in self.grids:
                        mass = self.scores[structure] + log_volume(structure)
                        heapq.heappush(queue, (-mass, structure))

    def _cross_spikes(self) -> None:
        """Combine the sizes that are good for each input, even if valleys lie between them."""
        if self._lattice.inputs > 1 and not self.cut_short:
            good = np.array([each for each in self.grids if self.scores[each] > self.top - REACH])
            self._flood([np.unique(values) for values in good.T], self._budget, lambda each: 0.0)

    def _look_beyond(self) -> None:
        """Record the evidence for a much larger basis, to tell whether the prior holds it down."""
        lattice = self._lattice
        growth = _BEYOND ** (1 / max(1, lattice.inputs))
        sizes = tuple(round(size * growth) for size in self.home[: lattice.inputs])
        larger = nearest(sizes + self.home[lattice.inputs :], lattice.axes)
        if larger not in self.grids and lattice.log_prior_of(larger) > -math.inf:
            floor = self.evidence[self.home]
            grid = tabulate(self._conditional, larger, self.grids[self.home].guess, floor)
            if grid is not None:
                self.evidence[larger] = grid.log_evidence

    def _visit(self, structure: Structure, parent: Structure | None, cheaply: bool = False) -> None:
        """Tabulate a structure; ``cheaply``, only if a probe shows promise."""
        if structure in self.scores:
            return
        self.scores[structure] = -math.inf
        log_prior = self._lattice.log_prior_of(structure)
        floor = self.top - _HOPELESS - log_prior
        if log_prior == -math.inf or floor > self._most_evidence():
            return
        self._bar.tick()
        guess = first_guess(self.term) if parent is None else self.grids[parent].guess
        if cheaply and parent is not None:
            self.evidence[structure] = probe(self._conditional, structure, guess)
            if self.evidence[structure] < floor - self._allowance(structure, parent):
                return
        grid = tabulate(self._conditional, structure, guess, floor)
        self._visits_since_gain += 2 if self._lattice.cost_of(structure) > _DEAR_COST else 1
        if grid is not None:
            score = log_prior + grid.log_evidence
            if score > self.top + 2:
                self._visits_since_gain = 0
            if score > self.top:
                self.best = structure
                if nearest(structure, self._lattice.axes) == structure:
                    self.home = structure
            self.scores[structure], self.grids[structure] = score, grid
            self.evidence[structure] = grid.log_evidence

    def _allowance(self, structure: Structure, parent: Structure) -> float:
        """What a probe may lose by borrowing tau and lambda: more with distance and with size."""
        here, there = self._lattice.coordinates(np.array([structure, parent]))
        size = min(math.prod(each[: self._lattice.inputs]) for each in (structure, parent))
        return 0.25 * size * min(1.0, float(np.abs(here - there).sum())) ** 2

    def _most_evidence(self) -> float:
        """What a structure would reach if it cut the best one's noise tenfold."""
        if not self.grids:
            return math.inf
        return self.grids[self.best].log_evidence + self.term.count * math.log(10)


def _far_and_thin(sizes: Ints, own: int) -> Ints:
    """Any basis that is large enough shows a far mode, so every other rung will do."""
    return np.union1d(_within_double(sizes, own), sizes[::2])


def _within_double(sizes: Ints, own: int) -> Ints:
    return sizes[sizes <= 2 * own + 3]


def _possible_spikes(sizes: Ints, own: int) -> Ints:
    """A size can stand far above its neighbours if its knots happen to suit the function."""
    largest = max(1.25 * own, own + min(own + 8, 20))
    return sizes[(own / 2 - 6 <= sizes) & (sizes <= largest)]
