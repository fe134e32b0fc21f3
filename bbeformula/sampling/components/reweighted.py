"""A term whose likelihood weighs the rows otherwise than its prior does."""

from dataclasses import replace

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.links import with_links
from bbeformula.sampling.components.pencil import Pencil


class Reweighted(Component):
    """``plain`` is the term under equal weights, and ``working`` the same under the surrogate's.

    The prior has sigma = 1 and plain's units, and is converted to those of the surrogate.

    The constant is no eigenvector of H, so centring would tie a smooth's level to its shape. It is
    left uncentred instead: its level is independent of its shape under the prior, and the linear
    columns take it up. Only a prior without G, under which the level is flat, has it centred.
    """

    def __init__(self, plain: Component, working: Component) -> None:
        given = working.unit, working.by, working.data, working.cache
        super().__init__(plain.label, plain.prior, plain.lattice, *given)
        self._plain, self._working, self.by_scale = plain, working, working.by_scale
        self.prior_scale = (plain.by_scale / working.by_scale) ** 2 / working.data.mean_weight
        self._constant, self._plain_constant = working.constant(), plain.constant()

    @property
    def plain(self) -> Component:
        return self._plain

    @property
    def places(self) -> Floats:
        return self._plain.places

    def make_pencil(self, structure: Structure) -> Pencil:
        plain, working = self._plain.pencil(structure), self._working.make_pencil(structure)
        pencil = replace(
            plain, products=working.products, means=working.means, weighted_gram=working.information
        )
        if len(self.data.links):
            pencil = with_links(pencil, self, structure)
        if not len(pencil.means) or self.prior.tau_range == (0, 0):
            return pencil
        products = pencil.products + pencil.means[:, None] * self._constant
        return replace(pencil, products=products, means=np.empty(0), spare_means=pencil.means)

    def recipe(self, structure: Structure) -> Recipe:
        return self._working.recipe(structure)

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        """The results centre a smooth without weights."""
        in_fit = self.pencil(structure).centre(coefficients)
        exported, shift = self._plain.export(structure, in_fit)
        if len(means := self._plain.pencil(structure).means):
            level = in_fit @ means
        elif not shift.any():
            return exported, shift
        else:
            along = self._plain_constant[:-1]
            level = shift @ along / (along @ along)
        return exported, level[:, None] * self._constant[:-1]
