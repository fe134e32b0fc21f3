"""A smooth, times its ``by`` column scaled to unit mean square."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.components.runs import Run, Runs
from bbeformula.sampling.problem import InteractionData, SmoothData
from bbeformula.sampling.response import Standardised
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import MarginalBasis, marginal_basis
from bbeformula.splines.refinement import express, refine
from bbeformula.splines.summands import arrange_rows


@dataclass(frozen=True)
class Built:
    """A basis's sums over the rows, and how to evaluate it."""

    sums: BandedBasis
    recipe: Recipe

    @property
    def nbytes(self) -> int:
        return self.sums.nbytes + self.recipe.transform.nbytes


class SmoothComponent(Component):
    """A curve's small bases are transforms of one parent, and a plane of the multilinear basis."""

    def __init__(self, given: SmoothData, data: Standardised, cache: ByteCache) -> None:
        self.smooth = smooth = given.smooth
        own = given.x if given.by is None else given.x[given.by != 0]
        least = math.prod(margin.smallest for margin in smooth.margins)
        if len(own) < least:
            raise DataError(
                f"{smooth.label} has {len(own)} rows for its smallest basis of {least} functions. "
                "Use more rows, smooths of fewer inputs, a lower degree, or linear terms."
            )
        context = data.context._replace(is_interaction=isinstance(given, InteractionData))
        lattice = self._lattice(given, given.prior.families(smooth, own, context))
        unit = lattice.families[0].smooth.to_unit(given.x).clip(0.0, 1.0)
        super().__init__(smooth.label, given.prior, lattice, unit.T, given.by, data, cache)
        weights, columns = data.weights, data.columns
        if self.by is not None:
            active = self.by != 0
            by = self.by[active]
            unit, weights = unit[active], weights[active] * by**2
            columns = columns[active] * by[:, None]
        self._summands = arrange_rows(unit, weights[:, None], columns)
        self._runs = Runs(lattice.families)

    def _lattice(self, given: SmoothData, families: list[StructureFamily]) -> Lattice:
        return Lattice(families, given.prior, given.spill)

    def make_pencil(self, structure: Structure) -> Pencil:
        basis, shape = self._build(structure).sums, structure[self.lattice.inputs :]
        penalty = self.prior.penalty(basis, shape)
        if self.prior.penalises_constant:
            return Pencil(penalty, basis.gram, basis.products, np.empty(0))
        means = basis.totals / basis.totals.sum()
        products = basis.products - means[:, None] * basis.products.sum(axis=0)
        return Pencil(penalty, basis.gram, products, means, self.prior.improper_part(basis, shape))

    def recipe(self, structure: Structure) -> Recipe:
        return self._build(structure).recipe

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        basis, shift = self._build(structure).sums, np.zeros((len(coefficients), 1))
        level = (coefficients @ (basis.totals / basis.totals.sum()))[:, None]
        if self.prior.penalises_constant:  # results show every smooth centred
            shift = level * self.data.express(basis.products.sum(axis=0)[:-1])
        return self._on_grid(structure, coefficients - level), shift

    def _on_grid(self, structure: Structure, coefficients: Floats) -> Floats:
        built = self._build(structure)
        if self._is_plane(structure):
            return (coefficients @ built.recipe.transform)[:, built.sums.positions.ravel()]
        return built.sums.to_grid(coefficients)

    def _is_plane(self, structure: Structure) -> bool:
        flat = not self.lattice.family(structure).curved
        return flat and self.lattice.functions(structure) > 2

    def _build(self, structure: Structure) -> Built:
        family, sizes = self.lattice.family(structure), structure[: self.lattice.inputs]
        key = self.lattice.families.index(family), sizes

        def compute() -> Built:
            margins, run = _bases(family, sizes), self._runs.containing(family, sizes[0])
            if len(run) > 1:
                parent = self._parent(run)
                transform = express(*margins, *parent.sums.margins)
            elif self._is_plane(structure):
                parent = self._from_rows(("multilinear",), family, margins)
                transform = parent.sums.planes()
            else:
                return self._from_rows(key, family, margins)
            sums = parent.sums.coarsen(family.smooth, margins, transform)
            return Built(sums, Recipe(key, margins, sums.positions, parent.recipe, transform))

        return self.cache.get((self.label, "basis", key), compute)

    def _parent(self, run: Run) -> Built:
        families = self.lattice.families
        key = "run", families.index(run[0][0]), run[0][1]

        def compute() -> Built:
            margin = refine(*(_bases(family, (size,))[0] for family, size in run))
            widest = max((family for family, _ in run), key=lambda f: f.smooth.margins[0].reach)
            return self._from_rows(key, widest, [margin])

        return self.cache.get((self.label, "parent", key), compute)

    def _from_rows(
        self, key: Hashable, family: StructureFamily, margins: list[MarginalBasis]
    ) -> Built:
        sums = BandedBasis.from_rows(family.smooth, margins, *self._summands)
        return Built(sums, Recipe(key, margins, sums.positions))


def _bases(family: StructureFamily, sizes: tuple[int, ...]) -> list[MarginalBasis]:
    return list(map(marginal_basis, family.margins(sizes), sizes))
