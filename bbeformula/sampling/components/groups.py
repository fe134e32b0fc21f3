"""Random intercepts, whose matrices are diagonal."""

import numpy as np

from bbeformula.arrays import sum_by
from bbeformula.priors.random_intercepts import RandomIntercepts
from bbeformula.priors.structure_family import StructureFamily
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.problem import GroupData
from bbeformula.sampling.response import Standardised
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import on_breaks


class GroupComponent(Component):
    """To compiled code this is a spline of degree zero, with a cell for each level."""

    def __init__(self, given: GroupData, data: Standardised, cache: ByteCache) -> None:
        prior, unit = RandomIntercepts(), (given.codes[None] + 0.5) / given.levels
        families = [StructureFamily(Smooth(given.label, (Margin(given.label, 0.0, 1.0),)), [])]
        super().__init__(given.label, prior, Lattice(families, prior), unit, None, data, cache)
        self._codes, self._levels = given.codes, given.levels
        steps = on_breaks("bs", 0, np.linspace(0, 1, given.levels + 1))
        self._recipe = Recipe((), [steps], np.arange(given.levels))

    def make_pencil(self, structure: Structure) -> Pencil:
        gram = sum_by(self._codes, self.data.weights[:, None], self._levels)
        products = sum_by(self._codes, self.data.columns, self._levels)
        return Pencil(np.ones_like(gram), gram, products, np.empty(0))

    def recipe(self, structure: Structure) -> Recipe:
        return self._recipe
