"""The structures that a term may have, as points of a lattice."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.priors import Prior
from bbeformula.splines import Smooth
from bbeformula.splines.smooth import MAX_BAND_ENTRIES

#: The basis sizes, then the prior's shape coordinates.
Structure = tuple[int, ...]

#: Without ``k_max``, the operations that one factorisation may take, by number of inputs.
DEFAULT_MAX_COST = {1: math.inf, 2: 1.5e9, 3: 1.5e9, 4: 4e8}

COARSE_STEP = 0.22  # in the units of `Lattice.coordinates`
_SHAPE_STEP = 0.06


class Lattice:
    """The product of each input's sizes and each shape's values, less what is too large.

    Attributes
    ----------
    axes
        The values of each coordinate in the prior's main family of structures.
    ladder
        The same for its sparse second family; empty if it has none.
    all_axes
        The union of the two.
    """

    def __init__(self, smooth: Smooth | None, prior: Prior) -> None:
        self._smooth, self._prior = smooth, prior
        self._log_priors: dict[Structure, float] = {}
        margins = () if smooth is None else smooth.margins
        self.inputs = len(margins)
        sizes = [np.array([m.k]) if m.k else prior.sizes(m, self.inputs) for m in margins]
        shapes = [] if smooth is None else prior.shapes(smooth)
        self.axes = sizes + shapes
        self.ladder = [] if smooth is None else prior.ladder(smooth)
        self.all_axes = list(map(np.union1d, self.axes, self.ladder or self.axes))
        #: The smallest basis, with the middle of each shape.
        self.start: Structure = (
            *(int(values[0]) for values in sizes),
            *(int(values[len(values) // 2]) for values in shapes),
        )
        self.max_cost = math.inf
        if not all(margin.k or margin.k_max for margin in margins):
            self.max_cost = max(DEFAULT_MAX_COST[self.inputs], 4 * self.cost(self.start))

    def in_main_family(self, structure: Structure) -> bool:
        return nearest(structure, self.axes) == structure

    def functions(self, structure: Structure) -> int:
        return math.prod(structure[: self.inputs])

    def cost(self, structure: Structure) -> float:
        """Count the operations of one banded factorisation."""
        if self._smooth is None:
            return 1.0
        width = self._smooth.bandwidth(structure[: self.inputs]) + 1.0
        return self.functions(structure) * width**2

    def log_prior(self, structures: Ints) -> Floats:
        if self._smooth is None:
            return np.zeros(len(structures))
        too_large = [self._too_large(tuple(row)) for row in structures.tolist()]
        return np.where(too_large, -np.inf, self._prior.log_structure(self._smooth, structures))

    def log_prior_of(self, structure: Structure) -> float:
        if structure not in self._log_priors:
            self._log_priors[structure] = float(self.log_prior(np.array([structure]))[0])
        return self._log_priors[structure]

    def log_coarse_volume(self, structure: Structure) -> float:
        """Return the log of how many structures a point of the coarse lattice stands for."""
        volume = 1
        for value, fine, coarse in zip(structure, self.axes, self.coarse_axes, strict=True):
            above = min(int(coarse.searchsorted(value)), len(coarse) - 1)
            volume *= max(1, int(np.ptp(fine.searchsorted(coarse[[max(0, above - 1), above]]))))
        return math.log(volume)

    def around(self, structures: Ints, radius: float) -> Ints:
        """List the main family's structures within ``radius`` of one of these on every axis."""
        places = [self._coordinate(axis, values) for axis, values in enumerate(self.axes)]
        shape, codes = [len(values) for values in self.axes], []
        for centre in self.coordinates(structures):
            box = [
                np.flatnonzero(abs(p - c) <= radius) for p, c in zip(places, centre, strict=True)
            ]
            codes.append(np.ravel_multi_index(np.ix_(*box), shape).ravel())
        indices = np.unravel_index(np.unique(np.concatenate(codes)), shape)
        near = np.column_stack([values[i] for values, i in zip(self.axes, indices, strict=True)])
        return near[np.isfinite(self.log_prior(near))]

    def coordinates(self, structures: Ints) -> Floats:
        """Place structures so that equal distances are about equally large changes."""
        columns = [self._coordinate(axis, values) for axis, values in enumerate(structures.T)]
        return np.array(columns).reshape(-1, len(structures)).T

    @cached_property
    def coarse_axes(self) -> list[Ints]:
        """A geometric ladder through each axis."""
        ladders = []
        for axis, values in enumerate(self.axes):
            places, kept = self._coordinate(axis, values), [0]
            while kept[-1] < len(values) - 1:
                above = int(np.searchsorted(places, places[kept[-1]] + COARSE_STEP))
                kept.append(min(above, len(values) - 1))
            ladders.append(values[kept])
        return ladders

    def _too_large(self, structure: Structure) -> bool:
        cost = self.cost(structure)
        return cost > self.max_cost or cost * self.functions(structure) > MAX_BAND_ENTRIES**2

    def _coordinate(self, axis: int, values: Ints) -> Floats:
        return np.log(values) if axis < self.inputs else _SHAPE_STEP * values.astype(float)


def replaced(structure: Structure, axis: int, value: int) -> Structure:
    return (*structure[:axis], int(value), *structure[axis + 1 :])


def nearest(structure: Structure, axes: Sequence[Ints]) -> Structure:
    return tuple(
        int(values[np.abs(values - own).argmin()])
        for own, values in zip(structure, axes, strict=True)
    )


def neighbours(structure: Structure, axes: Sequence[Ints]) -> Iterator[Structure]:
    """Yield the structures with the next lower or higher of these values along one axis."""
    for axis, values in enumerate(axes):
        below = int(values.searchsorted(structure[axis]))
        above = int(values.searchsorted(structure[axis], side="right"))
        for value in (*values[max(0, below - 1) : below], *values[above : above + 1]):
            yield replaced(structure, axis, value)
