"""A term whose likelihood weighs the rows otherwise than its prior does."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.pencil import Pencil


class Reweighted(Component):
    """``plain`` is the term under equal weights, and ``working`` the same under the surrogate's.

    The prior has sigma = 1 and plain's units, and is converted to those of the surrogate.
    """

    def __init__(self, plain: Component, working: Component) -> None:
        given = working.unit, working.by, working.data, working.cache
        super().__init__(plain.label, plain.prior, plain.lattice, *given)
        self._plain, self._working, self.by_scale = plain, working, working.by_scale
        self.prior_scale = (plain.by_scale / working.by_scale) ** 2 / working.data.mean_weight
        self._constant, self._plain_constant = _constant(working), _constant(plain)

    @property
    def plain(self) -> Component:
        return self._plain

    def make_pencil(self, structure: Structure) -> Pencil:
        plain, working = self._plain.pencil(structure), self._working.make_pencil(structure)
        return Pencil(
            plain.penalty, plain.gram, working.products, working.means, plain.improper,
            working.gram, plain.means,
        )  # fmt: skip

    def recipe(self, structure: Structure) -> Recipe:
        return self._working.recipe(structure)

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        """The surrogate centres by its weights, and the results by none."""
        in_fit = self.pencil(structure).centre(coefficients)
        exported, shift = self._plain.export(structure, in_fit)
        if len(means := self._plain.pencil(structure).means):
            level = in_fit @ means
        elif not shift.any():
            return exported, shift
        else:
            level = (shift * self._plain_constant).sum(axis=1) / (self._plain_constant**2).sum()
        return exported, level[:, None] * self._constant


def _constant(component: Component) -> Floats:
    """Write the column that multiplies a term in the orthonormal linear columns."""
    by = np.ones(component.data.rows) if component.by is None else component.by
    return by @ component.data.columns[:, :-1]
