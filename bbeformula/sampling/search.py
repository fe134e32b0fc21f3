"""The order in which a survey visits structures.

Their posterior is jagged and has far-apart modes, so each family is searched from coarse to fine:
sizes in geometric steps, whole lines through the best point, and a best-first search.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile

import numpy as np

from bbeformula.arrays import Ints
from bbeformula.errors import DataError
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.lattice import Lattice, Structure, nearest, neighbours, replaced
from bbeformula.sampling.survey import Survey
from bbeformula.sampling.tuning import TUNING


def locate(survey: Survey, near: Structure | None, far: bool) -> None:
    """Find the region of the highest mode, around an earlier find if there is one.

    Otherwise climb from the smallest basis; if ``far``, also across any valley.
    """
    if near is not None:
        survey.visit(near, None)
    if not survey.grids:
        _climb(survey, far)
    if not survey.grids:
        term = survey.term
        raise DataError(
            f"The data do not identify {term.label} under its {term.prior.name} "
            "prior. Look for inputs that are collinear or have too few distinct values, or for "
            'empty regions, which need a smaller k, domain="data" or prior="adaptive".'
        )
    family = survey.lattice.family(survey.best)
    if family.converges and not far:
        _ascend(survey, family)
    else:
        select = _far_and_thin if far else _within_double
        _scan_lines(survey, family, survey.lattice.coarse_axes(family), select)
    if survey.lattice.inputs > 1:  # a curve's families fit much alike, but a surface's do not
        _enter_families(survey)


def fill(survey: Survey) -> None:
    """Visit the structures that carry the posterior, once `locate` has found where they are."""
    _enter_families(survey)
    for family in sorted(survey.best_in, key=lambda each: -survey.scores[survey.best_in[each]]):
        _fill(survey, family)
    lattice, best = survey.lattice, survey.best
    for family in [each for each in survey.best_in if each.converges]:
        # Sizes that a later family found good may lie beyond a valley in an earlier one.
        twin = nearest(best, family.axes)
        if lattice.family(best).converges and twin not in survey.scores:
            survey.visit(twin, best)
            _fill(survey, family)
    if len(lattice.families) == 1:  # a far larger basis tells whether the prior holds the best down
        larger = (round(size * 2.5 ** (1 / lattice.inputs)) for size in best[: lattice.inputs])
        survey.weigh(nearest((*larger, *best[lattice.inputs :]), lattice.axes))


def _fill(survey: Survey, family: StructureFamily) -> None:
    lattice, inputs = survey.lattice, survey.lattice.inputs
    if not _is_coarse(lattice, family):
        coarse = lattice.coarse_axes(family)
        _best_first(survey, family, coarse, share=2 / 3, log_volume=lattice.log_coarse_volume)
        if survey.scores[survey.best_in[family]] > survey.top - 3 * TUNING.hopeless:
            _scan_lines(survey, family, family.axes[:inputs], _possible_spikes)
            _scan_diagonal(survey, survey.best_in[family])
    _best_first(survey, family, family.axes)
    good = [
        each for each in _visited(survey, family) if survey.scores[each] > survey.top - TUNING.reach
    ]
    if inputs > 1 and good and not survey.cut_short:  # combine good sizes, across any valleys
        _best_first(survey, family, [np.unique(values) for values in np.array(good).T])


def _enter_families(survey: Survey) -> None:
    """Climb each family that is still unseen, from the sizes that the evidence points to."""
    lattice, evidence = survey.lattice, dict(survey.evidence)
    for family in lattice.families:
        if family in survey.best_in:
            continue
        axes, hopes = lattice.coarse_axes(family), {}
        for each, value in sorted(evidence.items(), key=lambda item: item[1]):
            entry = nearest(each, axes)
            hopes[entry] = value + lattice.log_prior_of(entry)
        survey.visit(max(hopes, key=hopes.__getitem__), None)
        if family in survey.best_in:
            _ascend(survey, family)


def _ascend(survey: Survey, family: StructureFamily) -> None:
    """Visit the neighbours of a family's best structure until it stays, or is hopeless."""
    axes, centre = survey.lattice.coarse_axes(family), None
    while centre != survey.best_in[family]:
        if (
            centre is not None
            and survey.scores[survey.best_in[family]] < survey.top - 3 * TUNING.hopeless
        ):
            return
        centre = survey.best_in[family]
        for other in _steps(survey.lattice, centre, axes):
            survey.visit(other, centre)


def _steps(lattice: Lattice, structure: Structure, axes: Sequence[Ints]) -> Iterator[Structure]:
    """List the neighbours. Where the cap rules one out, another input may give way instead."""
    for other in neighbours(structure, axes):
        yield other
        if lattice.inputs > 1 and lattice.log_prior_of(other) == -np.inf:
            smaller = (each for each in neighbours(other, axes[: lattice.inputs]) if each < other)
            yield from (each for each in smaller if each != structure)


def _climb(survey: Survey, far: bool) -> None:
    """Grow all the first family's sizes together, two coarse steps at a time."""
    lattice = survey.lattice
    axes = lattice.coarse_axes(lattice.families[0])[: lattice.inputs]
    path = (
        tuple(int(sizes[min(step, len(sizes) - 1)]) for sizes in axes)
        + lattice.start[lattice.inputs :]
        for step in range(0, max(map(len, axes), default=0) + 2, 2)
    )

    def wanted(structure: Structure) -> bool:
        return (
            far or not survey.grids or structure[0] <= _within_double(axes[0], survey.best[0])[-1]
        )

    _walk(survey, takewhile(wanted, path), None)


def _scan_lines(
    survey: Survey,
    family: StructureFamily,
    axes: Sequence[Ints],
    select: Callable[[Ints, int], Ints],
) -> None:
    """Visit lines through a family's best point until it stays; ``select`` picks a line's sizes.

    A value that was hopeless on one line is not tried on another.
    """
    scanned = None
    hopeless: set[tuple[int, int]] = set()
    while scanned != survey.best_in[family]:
        scanned = survey.best_in[family]
        for axis, values in enumerate(axes):
            centre, floor = survey.best_in[family], survey.top - 2 * TUNING.hopeless
            if axis < survey.lattice.inputs:
                values = select(values, centre[axis])
            line = [replaced(centre, axis, v) for v in values if (axis, v) not in hopeless]
            _walk(survey, (each for each in line if each > centre), centre)
            _walk(survey, (each for each in reversed(line) if each < centre), centre)
            hopeless.update((axis, each[axis]) for each in line if survey.estimate(each) < floor)


def _scan_diagonal(survey: Survey, centre: Structure) -> None:
    """Step all sizes together: a surface can gain from that where it loses from each alone."""
    inputs = survey.lattice.inputs
    for step in (1, -1) if inputs > 1 else ():
        last = centre
        while survey.scores[last] > survey.top - TUNING.hopeless:
            parent, last = last, (*(size + step for size in last[:inputs]), *last[inputs:])
            survey.visit(last, parent)


def _walk(survey: Survey, path: Iterable[Structure], parent: Structure | None) -> None:
    """Visit a path, each point from the last good one, while it is affordable."""
    lattice = survey.lattice
    for structure in path:
        cost, functions = lattice.cost(structure), lattice.functions(structure)
        cheap = functions <= TUNING.cheap_functions[cost > TUNING.cheap_and_dear_cost[1]]
        if (
            parent is not None
            and not cheap
            and cost > TUNING.speculation * lattice.cost(survey.best)
        ):
            return
        survey.visit(structure, parent, cheaply=True)
        if structure in survey.grids:
            parent = structure


def _best_first(
    survey: Survey,
    family: StructureFamily,
    axes: Sequence[Ints],
    share: float = 1.0,
    log_volume: Callable[[Structure], float] = lambda structure: 0.0,
) -> None:
    """Expand in order of mass, within a share of the budget.

    On coarse axes a point stands for a volume of others.
    """
    queue = [(-survey.scores[each] - log_volume(each), each) for each in _visited(survey, family)]
    heapq.heapify(queue)
    while queue and -queue[0][0] > survey.top - TUNING.reach:
        if survey.effort >= int(share * survey.budget):
            survey.cut_short = True
            return
        parent = heapq.heappop(queue)[1]
        for other in _steps(survey.lattice, parent, axes):
            if other in survey.scores and not survey.reconsider(other):
                continue
            if not _spares_visit(survey, family, other, parent):
                survey.visit(other, parent)
            if other in survey.grids:
                heapq.heappush(queue, (-survey.scores[other] - log_volume(other), other))


def _spares_visit(
    survey: Survey, family: StructureFamily, structure: Structure, parent: Structure
) -> bool:
    """Where sizes are far apart and not jagged, try to guess a grid from two smaller ones."""
    if not _is_coarse(survey.lattice, family):
        return False
    for axis, sizes in enumerate(family.axes[: survey.lattice.inputs]):
        smaller = [replaced(structure, axis, size) for size in sizes[sizes < structure[axis]][-2:]]
        if len(smaller) == 2 and all(each in survey.grids for each in smaller):
            return survey.extrapolate(structure, *smaller)
    return parent in survey.guessed  # and so of little weight; another path may lead here


def _is_coarse(lattice: Lattice, family: StructureFamily) -> bool:
    return sum(map(len, lattice.coarse_axes(family))) == sum(map(len, family.axes))


def _visited(survey: Survey, family: StructureFamily) -> list[Structure]:
    return [each for each in survey.grids if survey.lattice.family(each) is family]


def _far_and_thin(sizes: Ints, own: int) -> Ints:
    """Any basis that is large enough shows a far mode, so every other size will do."""
    return np.union1d(_within_double(sizes, own), sizes[::2])


def _within_double(sizes: Ints, own: int) -> Ints:
    return sizes[sizes <= 2 * own + 3]


def _possible_spikes(sizes: Ints, own: int) -> Ints:
    """A size can stand far above its neighbours if its knots happen to suit the function."""
    largest = max(1.25 * own + 3, min(2 * own + 8, 32))
    return sizes[(own / 2 - 6 <= sizes) & (sizes <= largest)]
