"""Smooths that are confined to a part of their splines, which makes their matrices dense."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import null_space

from bbeformula.arrays import Floats
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.components.component import Recipe
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.components.smooth import Built, SmoothComponent
from bbeformula.sampling.components.sparse import as_band, as_dense, design_matrix
from bbeformula.sampling.problem import SmoothData


@dataclass(frozen=True)
class _Part:
    """Orthonormal combinations of a basis's functions, one to a row, and their recipe."""

    combinations: Floats
    recipe: Recipe

    @property
    def nbytes(self) -> int:
        return self.combinations.nbytes + self.recipe.transform.nbytes


class _Restricted(SmoothComponent):
    """The prior is the smooth's own, given that it lies in the part. That never depends on weights.

    The basis of one function stands for zero, as in any smooth.
    """

    def make_pencil(self, structure: Structure) -> Pencil:
        if self.lattice.functions(structure) == 1:
            return super().make_pencil(structure)
        basis, shape = self._build(structure).sums, structure[self.lattice.inputs :]
        part = self._part(structure).combinations
        penalty, gram = (
            as_band(part @ as_dense(band) @ part.T, len(part))
            for band in (self.prior.penalty(basis, shape), basis.gram)
        )
        improper = self.prior.improper_part(basis, shape)
        return Pencil(penalty, gram, part @ basis.products, np.empty(0), improper)

    def recipe(self, structure: Structure) -> Recipe:
        if self.lattice.functions(structure) == 1:
            return super().recipe(structure)
        return self._part(structure).recipe

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        nothing = np.zeros((len(coefficients), 1))
        if self.lattice.functions(structure) == 1:
            return nothing.copy(), nothing
        return self._on_grid(structure, coefficients @ self._part(structure).combinations), nothing

    def _lattice(self, given: SmoothData, families: list[StructureFamily]) -> Lattice:
        return Lattice(families, given.prior, spill=1.0)

    def _part(self, structure: Structure) -> _Part:
        built = self._build(structure)
        whole, key = built.recipe, ("part", built.recipe.key)

        def compute() -> _Part:
            combinations = np.ascontiguousarray(self._combinations(built))
            transform = combinations @ whole.transform if whole.parent else combinations
            recipe = whole._replace(key=key, parent=whole.parent or whole, transform=transform)
            return _Part(combinations, recipe)

        return self.cache.get((self.label, key), compute)

    @abstractmethod
    def _combinations(self, built: Built) -> Floats: ...


class CentredComponent(_Restricted):
    """A smooth that averages zero, though no linear column could take up its level."""

    def _combinations(self, built: Built) -> Floats:
        recipe = built.recipe
        totals = design_matrix(self, recipe.parent or recipe).sum(axis=0)
        return null_space((recipe.transform @ totals if recipe.parent else totals)[None]).T


class InteractionComponent(_Restricted):
    """The products of splines that average zero along each input."""

    def _lattice(self, given: SmoothData, families: list[StructureFamily]) -> Lattice:
        def interacts(family: StructureFamily) -> bool:  # a cyclic input has no line to multiply
            sizes = [values[0] for values in family.axes[: len(given.smooth.margins)]]
            return min(sizes) > 1 or max(sizes) == 1

        return super()._lattice(given, list(filter(interacts, families)))

    def _is_plane(self, structure: Structure) -> bool:
        """Its straight part is the product of the inputs."""
        return False

    def _combinations(self, built: Built) -> Floats:
        unit, centred = self.unit if self.active is None else self.unit[:, self.active], []
        for margin, values in zip(built.sums.margins, unit, strict=True):
            columns, heights = margin.rows(values.copy())
            totals = np.bincount(columns.ravel(), heights.ravel(), margin.size)
            centred.append(null_space(totals[None]).T)
        return reduce(np.kron, centred)[:, built.sums.positions.argsort(None)]
