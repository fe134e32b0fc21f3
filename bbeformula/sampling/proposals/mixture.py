"""A survey turned into a distribution over structure, tau and lambda."""

import numpy as np

from bbeformula.arrays import Floats, Ints, normalise_logs
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.components.lattice import COARSE_STEP, Structure
from bbeformula.sampling.proposals.chart import free_axes
from bbeformula.sampling.proposals.survey import REACH, Survey


class GridMixture:
    """Structures with their probabilities, each with a piecewise constant grid.

    A share ``flattening`` of the mass goes to the square root of the surveyed posterior, which
    gives the heavier tails that an independence sampler needs when the target is not quite it.
    Bases far larger than the usual get less of that share, since each try of one is dear.
    """

    def __init__(self, survey: Survey, flattening: float) -> None:
        self._free = free_axes(survey.component)
        kept = [each for each in survey.grids if survey.scores[each] > survey.top - 3 * REACH]
        grids = [survey.grids[structure] for structure in kept]
        self.structures = np.array(kept, dtype=np.int64).reshape(len(kept), -1)
        self.windows = np.array([grid.window for grid in grids])
        self._grid_numbers = np.arange(len(kept))
        scores = np.array([survey.scores[structure] for structure in kept]) - survey.top
        # Beyond the last visit the posterior must not outweigh the proposal, or a chain sticks.
        if survey.cut_short or survey.lattice.inputs == 1:
            modes = np.array([grid.guess.mode[0] for grid in grids])
            for family in survey.best_in:
                members = np.flatnonzero([survey.lattice.family(each) is family for each in kept])
                scores = np.append(scores, self._fill_in(survey, family, members, scores, modes))

        sizes = self.structures[:, : survey.lattice.inputs].prod(axis=1)
        posterior = normalise_logs(scores)[0]
        cheapness = np.minimum(1.0, 2 * (posterior @ sizes) / sizes)
        self.probabilities = _flatten(posterior, flattening, cheapness)
        self._shape = grids[0].probabilities.shape
        self._cells = _flatten(np.array([grid.probabilities.ravel() for grid in grids]), flattening)
        self._numbers = {tuple(row): i for i, row in enumerate(self.structures.tolist())}

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Return structures, and their places (count, 2) in the chart."""
        chosen = rng.choice(len(self.structures), count, p=self.probabilities)
        # Each grid's cells sum to one, so one running total serves them all.
        targets = self._grid_numbers[chosen] + rng.random(count)
        cells = np.cumsum(self._cells).searchsorted(targets) % self._cells.shape[1]
        corner = np.column_stack(np.unravel_index(cells, self._shape))
        fraction = (corner + rng.random((count, 2))) / self._shape
        lower, upper = self.windows[chosen].transpose(2, 0, 1)
        return self.structures[chosen], lower + fraction * (upper - lower)

    def density(self, groups: dict[Structure, Ints], places: Floats) -> Floats:
        """Return the density at these places, whose rows are grouped by structure."""
        chosen = np.empty(len(places), dtype=np.int64)
        for structure, rows in groups.items():
            chosen[rows] = self._numbers.get(structure, -1)
        lower, upper = self.windows[chosen].transpose(2, 0, 1)
        step = np.where(self._free, upper - lower, 1.0) / self._shape
        row, column = (np.floor((places - lower) / step).astype(np.int64) * self._free).T
        rows, columns = self._shape
        inside = (chosen >= 0) & (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        cells = inside * (row * columns + column)
        mass = self.probabilities[chosen] * self._cells[self._grid_numbers[chosen], cells]
        return inside * mass / (step[:, 0] * step[:, 1])

    def _fill_in(
        self, survey: Survey, family: StructureFamily, members: Ints, scores: Floats, modes: Floats
    ) -> Floats:
        """Add a family's unvisited structures, each as its nearest member plus a trend."""
        from scipy.spatial import KDTree

        lattice, visited, scores = survey.lattice, self.structures[members], scores[members]
        if family.converges or not family.curved:  # the flood has left out none that matter
            return np.empty(0)
        volumes = [lattice.log_coarse_volume(tuple(row)) for row in visited.tolist()]
        good = scores + volumes > -REACH
        near = lattice.around(family, visited[good], 1.4 * COARSE_STEP) if good.any() else visited
        new = near[[tuple(row) not in survey.scores for row in near.tolist()]]
        if len(new) == 0:
            return np.empty(0)
        known, wanted = lattice.coordinates(visited), lattice.coordinates(new)
        nearest = KDTree(known).query(wanted)[1]

        centre, weights = known[good].mean(axis=0), np.exp(scores / 4)[:, None]
        design, values = _quadratic(known - centre), np.column_stack([scores, modes[members]])
        trend = np.linalg.lstsq(design * weights, values * weights, rcond=1e-8)[0]
        gain, shift = ((_quadratic(wanted - centre) - design[nearest]) @ trend).T
        windows = self.windows[members[nearest]]
        windows[:, 0] += np.clip(shift, -1, 1)[:, None] * self._free[0]

        self.structures = np.concatenate([self.structures, new])
        self.windows = np.concatenate([self.windows, windows])
        self._grid_numbers = np.concatenate([self._grid_numbers, members[nearest]])
        return np.minimum(scores[nearest] + np.minimum(gain, 2), 0)


def _quadratic(points: Floats) -> Floats:
    padded = np.pad(points, ((0, 0), (1, 0)), constant_values=1.0)
    first, second = np.triu_indices(padded.shape[1])
    return padded[:, first] * padded[:, second]


def _flatten(probabilities: Floats, share: float, weights: Floats | float = 1.0) -> Floats:
    root = np.sqrt(probabilities) * weights
    return (1 - share) * probabilities + share * root / root.sum(axis=-1, keepdims=True)
