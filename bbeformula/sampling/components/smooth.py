"""A smooth, times its ``by`` column scaled to unit mean square."""

import math
from functools import lru_cache
from itertools import accumulate, groupby

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.problem import SmoothData
from bbeformula.sampling.response import Standardised
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import marginal_basis
from bbeformula.splines.refinement import express, refine
from bbeformula.splines.summands import arrange_rows

_FUNCTIONS_PER_PARENT = 400  # in all the bases of one input that share a pass over the rows

Sizes = tuple[int, ...]


class SmoothComponent(Component):
    """The bases of a curve come in runs of sizes, each run from one parent that spans it."""

    def __init__(self, given: SmoothData, data: Standardised, cache: ByteCache) -> None:
        self.smooth = smooth = given.smooth
        unit, lattice = smooth.to_unit(given.x).clip(0.0, 1.0), Lattice(smooth, given.prior)
        super().__init__(smooth.label, given.prior, lattice, unit.T, given.by, data, cache)
        least = math.prod(margin.smallest for margin in smooth.margins)
        if self.count < least:
            raise DataError(
                f"{self.label} has {self.count} rows for its smallest basis of {least} functions. "
                "Use more rows, smooths of fewer inputs, a lower degree, or linear terms."
            )
        weights, columns = data.weights, data.columns
        if self.by is not None:
            active = self.by != 0
            by = self.by[active]
            unit, weights = unit[active], weights[active] * by**2
            columns = columns[active] * by[:, None]
        self._summands = arrange_rows(unit, weights[:, None], columns)
        self._runs: dict[int, Sizes] = {}
        if lattice.inputs == 1 and smooth.domain == "box":
            self._runs = _runs(tuple(lattice.all_axes[0].tolist()))

    def make_pencil(self, structure: Structure) -> Pencil:
        basis, shape = self._basis(structure), structure[self.lattice.inputs :]
        penalty = self.prior.penalty(basis, shape)
        if self.prior.penalises_constant:
            return Pencil(penalty, basis.gram, basis.products, np.empty(0))
        means = basis.totals / basis.totals.sum()
        products = basis.products - means[:, None] * basis.products.sum(axis=0)
        return Pencil(penalty, basis.gram, products, means, self.prior.improper_part(basis, shape))

    def recipe(self, structure: Structure) -> Recipe:
        basis = self._basis(structure)
        own = Recipe(basis.sizes, basis.margins, basis.positions)
        if len(run := self._run(basis.sizes)) < 2:
            return own
        parent = self._parent(run)
        of_parent = Recipe(("run", run), parent.margins, parent.positions)
        return own._replace(parent=of_parent, transform=express(*basis.margins, *parent.margins))

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        basis, shift = self._basis(structure), np.zeros((len(coefficients), 1))
        level = (coefficients @ basis.totals / basis.totals.sum())[:, None]
        if self.prior.penalises_constant:  # results show every smooth centred
            shift = level * self.data.express(basis.products.sum(axis=0)[:-1])
        return basis.to_grid(coefficients - level), shift

    def _basis(self, structure: Structure) -> BandedBasis:
        sizes = structure[: self.lattice.inputs]

        def compute() -> BandedBasis:
            margins = list(map(marginal_basis, self.smooth.margins, sizes))
            if len(run := self._run(sizes)) > 1:
                return self._parent(run).coarsen(margins[0])
            return BandedBasis.from_rows(self.smooth, margins, *self._summands)

        return self.cache.get((self.label, "basis", sizes), compute)

    def _run(self, sizes: Sizes) -> Sizes:
        """Return the sizes that share a parent with these."""
        return self._runs.get(sizes[0], ())

    def _parent(self, run: Sizes) -> BandedBasis:
        def compute() -> BandedBasis:
            margin = refine(*(marginal_basis(self.smooth.margins[0], size) for size in run))
            return BandedBasis.from_rows(self.smooth, [margin], *self._summands)

        return self.cache.get((self.label, "parent", run), compute)


@lru_cache(maxsize=16)
def _runs(sizes: Sizes) -> dict[int, Sizes]:
    pairs = zip(accumulate(sizes), sizes, strict=True)
    groups = groupby(pairs, key=lambda pair: pair[0] // _FUNCTIONS_PER_PARENT)
    runs = [tuple(size for _, size in group) for _, group in groups]
    return {size: run for run in runs for size in run}
