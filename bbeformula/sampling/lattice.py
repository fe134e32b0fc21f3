"""The structures that a term may have, as points of a lattice."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.errors import OptionError
from bbeformula.priors import Prior
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines.smooth import MAX_BAND_ENTRIES

#: The basis sizes, then the prior's shape coordinates.
Structure = tuple[int, ...]

#: Without ``k_max``, the operations that one factorisation may take, by number of inputs.
DEFAULT_MAX_COST = {1: math.inf, 2: 1.5e9, 3: 1.5e9, 4: 4e8}
_MAX_COST_IF_DENSE = 6e7  # about 390 functions, whose matrices are dear to build and to keep too


class Lattice:
    """The structures of a prior's families, less what is too large.

    Random intercepts have one family without axes, and so the one structure ``()``.

    Attributes
    ----------
    axes
        The values that each coordinate has in any family.
    start
        The first family's smallest basis, with the middle of each shape.
    link_reach
        The share of the functions by which the bandwidth exceeds what the splines' overlap gives.
    """

    def __init__(
        self, families: Sequence[StructureFamily], prior: Prior, link_reach: float = 0.0
    ) -> None:
        self.families, self._prior, self.link_reach = families, prior, link_reach
        self._log_priors: dict[Structure, float] = {}
        self._costs: dict[Structure, float] = {}
        self._coarse_axes: dict[StructureFamily, list[Ints]] = {}
        margins = families[0].smooth.margins if families[0].axes else ()
        self.inputs = len(margins)
        self.axes = [reduce(np.union1d, v) for v in zip(*(f.axes for f in families), strict=True)]
        # The last shape coordinate tells several families apart.
        self._by_shape = {int(v): family for family in families[1:] for v in family.axes[-1]}
        self.start: Structure = (
            *(int(values[0]) for values in families[0].axes[: self.inputs]),
            *(int(values[len(values) // 2]) for values in families[0].axes[self.inputs :]),
        )
        if self.cost(self.start) * (least := self.functions(self.start)) > MAX_BAND_ENTRIES**2:
            raise OptionError(
                f"{families[0].smooth.label} needs {least:,} basis functions, and the links of "
                f"ar() widen their banded matrix beyond the limit of {MAX_BAND_ENTRIES:,} entries. "
                "Lower k, or leave it out."
            )
        self.max_cost = math.inf
        if not all(margin.k or margin.k_max for margin in margins):
            is_dense = self.inputs > 1 and link_reach > 0.5
            default = _MAX_COST_IF_DENSE if is_dense else DEFAULT_MAX_COST[self.inputs]
            self.max_cost = max(default, 4 * self.cost(self.start))

    def family(self, structure: Structure) -> StructureFamily:
        first = self.families[0]
        return self._by_shape.get(structure[-1], first) if structure else first

    def encode(self, structures: Ints) -> Ints:
        """Number some structures by their place in the product of `axes`, for compiled code."""
        codes = np.zeros(len(structures), dtype=np.int64)
        for values, column in zip(self.axes, structures.T, strict=True):
            codes = codes * len(values) + values.searchsorted(column)
        return codes

    def code_of(self, structure: Structure) -> int:
        return int(self.encode(np.array([structure], dtype=np.int64))[0])

    def decode(self, code: int) -> Structure:
        structure: Structure = ()
        for values in reversed(self.axes):
            code, index = divmod(code, len(values))
            structure = (int(values[index]), *structure)
        return structure

    def functions(self, structure: Structure) -> int:
        return math.prod(structure[: self.inputs])

    def cost(self, structure: Structure) -> float:
        """Count the operations of one banded factorisation."""
        if not self.inputs:
            return 1.0
        if structure not in self._costs:
            width = self.family(structure).smooth.bandwidth(structure[: self.inputs]) + 1.0
            size = self.functions(structure)
            linked = max(width, min(size, width + self.link_reach * size))
            self._costs[structure] = size * linked**2
        return self._costs[structure]

    def log_prior_of(self, structure: Structure) -> float:
        """Return the log probability, up to a constant, of any point of the product of `axes`."""
        if structure not in self._log_priors:
            family = self.family(structure)
            is_member = nearest(structure, family.axes) == structure
            logs = self.log_prior(family, np.array([structure])) if is_member else [-math.inf]
            self._log_priors[structure] = float(logs[0])
        return self._log_priors[structure]

    def log_prior(self, family: StructureFamily, structures: Ints) -> Floats:
        """Return the same for points of a family's own axes."""
        if not self.inputs:
            return np.zeros(len(structures))
        too_large = [self._too_large(tuple(row)) for row in structures.tolist()]
        logs = family.log_weight + self._prior.log_structure(family.smooth, structures)
        logs -= family.decay * structures[:, : self.inputs].sum(axis=1)
        return np.where(too_large, -np.inf, logs)

    def log_coarse_volume(self, structure: Structure) -> float:
        """Return the log of how many structures a point of the coarse axes stands for."""
        volume, family = 1, self.family(structure)
        for value, fine, coarse in zip(
            structure, family.axes, self.coarse_axes(family), strict=True
        ):
            if len(coarse) < len(fine):
                above = min(int(coarse.searchsorted(value)), len(coarse) - 1)
                first, last = fine.searchsorted(coarse[[max(0, above - 1), above]])
                volume *= max(1, int(last - first))
        return math.log(volume)

    def around(self, family: StructureFamily, structures: Ints, radius: float) -> Ints:
        """List a family's structures within ``radius`` of one of these on every axis."""
        places = [self._coordinate(axis, values) for axis, values in enumerate(family.axes)]
        shape, codes = [len(values) for values in family.axes], []
        for centre in self.coordinates(structures):
            box = [
                np.flatnonzero(abs(p - c) <= radius) for p, c in zip(places, centre, strict=True)
            ]
            codes.append(np.ravel_multi_index(np.ix_(*box), shape).ravel())
        indices = np.unravel_index(np.unique(np.concatenate(codes)), shape)
        near = np.column_stack([values[i] for values, i in zip(family.axes, indices, strict=True)])
        return near[np.isfinite(self.log_prior(family, near))]

    def coordinates(self, structures: Ints) -> Floats:
        """Place structures so that equal distances are about equally large changes."""
        columns = [self._coordinate(axis, values) for axis, values in enumerate(structures.T)]
        return np.array(columns).reshape(-1, len(structures)).T

    def coarse_axes(self, family: StructureFamily) -> list[Ints]:
        """Return values in geometric steps through each of a family's axes."""
        if family not in self._coarse_axes:
            self._coarse_axes[family] = [self._coarsen(*each) for each in enumerate(family.axes)]
        return self._coarse_axes[family]

    def _coarsen(self, axis: int, values: Ints) -> Ints:
        places, kept = self._coordinate(axis, values), [0]
        while kept[-1] < len(values) - 1:
            above = int(places.searchsorted(places[kept[-1]] + TUNING.coarse_step))
            kept.append(min(above, len(values) - 1))
        return values[kept]

    def _too_large(self, structure: Structure) -> bool:
        cost, functions = self.cost(structure), self.functions(structure)
        if functions > self.family(structure).most_functions:
            return True
        return cost > self.max_cost or cost * functions > MAX_BAND_ENTRIES**2

    def _coordinate(self, axis: int, values: Ints) -> Floats:
        if axis < self.inputs:
            return np.log(values)
        # The few shapes of a mixture are unlike each other; the many of one family are close.
        return values.astype(float) * TUNING.coarse_step * (2 if self._by_shape else 0.27)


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
