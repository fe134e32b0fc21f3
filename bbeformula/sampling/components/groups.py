"""Random intercepts or slopes, whose matrices are diagonal."""

import numpy as np

from bbeformula.arrays import sum_by
from bbeformula.priors import Prior
from bbeformula.priors.base import StructureFamily
from bbeformula.priors.groups import RandomIntercepts
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.problem import GroupData
from bbeformula.sampling.response import Standardised
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import MarginalBasis, on_breaks


def steps(levels: int) -> MarginalBasis:
    """To compiled code a factor is a spline of degree zero, with a cell for each level."""
    return on_breaks("bs", 0, np.linspace(0, 1, levels + 1))


def one_structure(label: str, prior: Prior) -> Lattice:
    return Lattice([StructureFamily(Smooth(label, (Margin(label, 0.0, 1.0),)), [])], prior)


class GroupComponent(Component):
    """One coefficient for each level."""

    def __init__(self, given: GroupData, data: Standardised, cache: ByteCache) -> None:
        prior, unit = RandomIntercepts(), (given.codes[None] + 0.5) / given.levels
        super().__init__(
            given.label, prior, one_structure(given.label, prior), unit, given.by, data, cache
        )
        self._codes, self._levels = given.codes, given.levels
        self._recipe = Recipe((), [steps(given.levels)], np.arange(given.levels))

    def make_pencil(self, structure: Structure) -> Pencil:
        by = 1.0 if self.by is None else self.by[:, None]
        gram = sum_by(self._codes, by**2 * self.data.weights[:, None], self._levels)
        products = sum_by(self._codes, by * self.data.columns, self._levels)
        return Pencil(np.ones_like(gram), gram, products, np.empty(0))

    def recipe(self, structure: Structure) -> Recipe:
        return self._recipe
