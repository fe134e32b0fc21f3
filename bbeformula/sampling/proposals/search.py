"""The order in which a survey visits structures.

Their posterior is jagged and has far-apart modes, so the search goes from coarse to fine: a
geometric ladder of sizes, whole lines through the best point, and a best-first flood.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

import numpy as np

from bbeformula.arrays import Ints
from bbeformula.errors import DataError
from bbeformula.sampling.components.lattice import Structure, nearest, neighbours, replaced
from bbeformula.sampling.proposals.survey import HOPELESS, REACH, Survey

# A speculative visit may always take a basis this large, with this many operations to factor it;
# beyond that, a multiple of the best structure's cost.
_CHEAP_FUNCTIONS = 2_500
_CHEAP_COST = 1.5e7
_SPECULATION = 8.0

_BEYOND = 2.5  # times as many functions as the best, to tell whether the prior holds it down


def locate(survey: Survey, near: Structure | None, far: bool) -> None:
    """Find the region of the highest mode, around an earlier find if there is one.

    Otherwise climb from the smallest basis; if ``far``, also across any valley.
    """
    if near is not None:
        survey.visit(near, None)
    if not survey.grids:
        _climb(survey, far)
    if not survey.grids:
        term = survey.component
        raise DataError(
            f"The data do not identify {term.label} under its {term.prior.name} "
            "prior. Look for inputs that are collinear or have too few distinct values, or for "
            'empty regions, which need a smaller k, domain="data" or the default prior.'
        )
    _scan_lines(survey, survey.lattice.coarse_axes, _far_and_thin if far else _within_double)


def fill(survey: Survey) -> None:
    """Visit the structures that carry the posterior, once `locate` has found where they are."""
    lattice, inputs = survey.lattice, survey.lattice.inputs
    _flood(survey, lattice.coarse_axes, share=2 / 3, log_volume=lattice.log_coarse_volume)
    _scan_lines(survey, lattice.axes[:inputs], _possible_spikes)
    _flood(survey, lattice.axes)
    if inputs > 1 and not survey.cut_short:  # combine good sizes, across the valleys between them
        good = np.array([each for each in survey.grids if survey.scores[each] > survey.top - REACH])
        _flood(survey, [np.unique(values) for values in good.T])
    larger = tuple(round(size * _BEYOND ** (1 / inputs)) for size in survey.home[:inputs])
    survey.weigh(nearest(larger + survey.home[inputs:], lattice.axes))
    search_ladder(survey, REACH)


def search_ladder(survey: Survey, reach: float) -> None:
    """Visit the second family, from the sizes that the main family's evidence points to."""
    lattice = survey.lattice
    if not lattice.ladder:
        return
    queue = []
    for each, evidence in survey.evidence.items():
        rung = nearest(each, lattice.ladder)
        parent = each if each in survey.grids else survey.home
        queue.append((-evidence - lattice.log_prior_of(rung), rung, parent))
    heapq.heapify(queue)
    queue[0], own_top = (-math.inf, *queue[0][1:]), -math.inf  # the best is always worth a look
    while queue:
        depth, structure, parent = heapq.heappop(queue)
        climbing = -depth >= own_top and -depth > survey.top - HOPELESS
        if structure in survey.scores or not (climbing or -depth > survey.top - reach):
            continue
        survey.visit(structure, parent)
        if structure in survey.grids:
            own_top = max(own_top, score := survey.scores[structure])
            for other in neighbours(structure, lattice.ladder):
                # The prior's part of the step is known, and often rules it out.
                step = lattice.log_prior_of(other) - lattice.log_prior_of(structure)
                hope = score if structure == survey.best else score + min(step, 0)
                heapq.heappush(queue, (-hope, other, structure))


def _climb(survey: Survey, far: bool) -> None:
    """Grow all sizes together, by about half each time."""
    lattice = survey.lattice
    ladders, shape = lattice.coarse_axes[: lattice.inputs], lattice.start[lattice.inputs :]
    rungs = (
        tuple(int(ladder[min(rung, len(ladder) - 1)]) for ladder in ladders) + shape
        for rung in range(0, max(map(len, ladders), default=0) + 2, 2)
    )

    def wanted(rung: Structure) -> bool:
        return far or not survey.grids or rung[0] <= _within_double(ladders[0], survey.best[0])[-1]

    _walk(survey, takewhile(wanted, rungs), None)


def _scan_lines(survey: Survey, axes: Sequence[Ints], select: Callable[[Ints, int], Ints]) -> None:
    """Visit lines through the best point until it stays; ``select`` picks a line's sizes.

    A value that was hopeless on one line is not tried on another.
    """
    scanned = None
    hopeless: set[tuple[int, int]] = set()
    while scanned != survey.best:
        scanned = survey.best
        for axis, values in enumerate(axes):
            centre, floor = survey.best, survey.top - 2 * HOPELESS
            if axis < survey.lattice.inputs:
                values = select(values, centre[axis])
            line = [replaced(centre, axis, v) for v in values if (axis, v) not in hopeless]
            _walk(survey, (each for each in line if each > centre), centre)
            _walk(survey, (each for each in reversed(line) if each < centre), centre)
            hopeless.update((axis, each[axis]) for each in line if survey.estimate(each) < floor)


def _walk(survey: Survey, path: Iterable[Structure], parent: Structure | None) -> None:
    """Visit a path, each point from the last good one, while it is affordable."""
    lattice = survey.lattice
    for structure in path:
        cost = lattice.cost(structure)
        cheap = cost <= _CHEAP_COST and lattice.functions(structure) <= _CHEAP_FUNCTIONS
        if parent is not None and not cheap and cost > _SPECULATION * lattice.cost(survey.best):
            return
        survey.visit(structure, parent, cheaply=True)
        if structure in survey.grids:
            parent = structure


def _flood(
    survey: Survey,
    axes: Sequence[Ints],
    share: float = 1.0,
    log_volume: Callable[[Structure], float] = lambda structure: 0.0,
) -> None:
    """Expand in order of mass, within a share of the budget.

    On a coarse lattice a point stands for a volume of others.
    """
    queue = [(-survey.scores[each] - log_volume(each), each) for each in survey.grids]
    heapq.heapify(queue)
    while queue and -queue[0][0] > survey.top - REACH:
        if survey.effort >= int(share * survey.budget):
            survey.cut_short = True
            return
        parent = heapq.heappop(queue)[1]
        for other in neighbours(parent, axes):
            if other not in survey.scores or survey.reconsider(other):
                survey.visit(other, parent)
                heapq.heappush(queue, (-survey.scores[other] - log_volume(other), other))


def _far_and_thin(sizes: Ints, own: int) -> Ints:
    """Any basis that is large enough shows a far mode, so every other rung will do."""
    return np.union1d(_within_double(sizes, own), sizes[::2])


def _within_double(sizes: Ints, own: int) -> Ints:
    return sizes[sizes <= 2 * own + 3]


def _possible_spikes(sizes: Ints, own: int) -> Ints:
    """A size can stand far above its neighbours if its knots happen to suit the function."""
    largest = max(1.25 * own + 3, min(2 * own + 8, 32))
    return sizes[(own / 2 - 6 <= sizes) & (sizes <= largest)]
