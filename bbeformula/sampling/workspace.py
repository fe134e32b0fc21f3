"""Numbers the bases and penalties that compiled code is to use, and hands them over."""

from collections.abc import Hashable, Sequence

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.kernels import store
from bbeformula.sampling.kernels.products import project
from bbeformula.sampling.response import Standardised
from bbeformula.splines.marginal_basis import MarginalBasis

_MOST_BYTES = 300_000_000
_BYTES_PER_ENTRY = 3_000
# Numbers run in the order of the terms, so that rounding does not depend on which came first.
_BASES_PER_TERM = 2**18
_NO_INTS, _NO_FLOATS = np.empty((0, 0), np.int64), np.empty((0, 0))
_NO_COLUMN = np.empty(0)


class Workspace:
    """One thread's `Store`. The linear columns are the term after the last component."""

    def __init__(self, components: Sequence[Component], data: Standardised) -> None:
        self._components, self._data = components, data
        self._inputs = [
            (_plain(each.unit), _NO_COLUMN if each.by is None else _plain(each.by))
            for each in components
        ]
        self._reset()

    def make_room(self) -> bool:
        """Forget everything if much is held, and tell whether the numbers given out are void."""
        if full := self._bytes > _MOST_BYTES:
            self._reset()
        return full

    def numbers(self, term: int, structure: Structure) -> tuple[int, int]:
        """Return the numbers of a structure's basis and penalty."""
        if term == len(self._components):
            return store.LINEAR, store.LINEAR
        if (term, structure) not in self._structures:
            component, number = self._components[term], len(self._structures) + 1
            pencil = component.pencil(structure)
            sums = store.Sums(pencil.gram, pencil.information, pencil.products, pencil.means)
            basis = self._basis(term, component.recipe(structure), sums)
            store.add_penalty(self.store, number, pencil.penalty)
            self._structures[term, structure] = basis, number
            self._bytes += pencil.nbytes + _BYTES_PER_ENTRY
        return self._structures[term, structure]

    def project(
        self, term: int, structure: Structure, column: Floats, known: dict[Hashable, Floats]
    ) -> Floats:
        """Return a centred basis's product with a column; ``known`` keeps those of parents."""
        component, basis = self._components[term], self.numbers(term, structure)[0]
        recipe, means = component.recipe(structure), component.pencil(structure).means
        if recipe.parent is None:
            return project(self.store, basis, column)
        if (key := (term, recipe.parent.key)) not in known:
            known[key] = project(self.store, self._bases[key], column)
        products = recipe.transform @ known[key]
        return products - means * products.sum() if len(means) else products

    def _reset(self) -> None:
        count, nothing = self._data.linear_columns, _NO_INTS.ravel()
        ones, products = np.ones((count, 1)), np.eye(count, count + 1)  # the response is a residual
        self.store = store.new_store(
            _plain(self._data.weights),
            _plain(self._data.links),
            store.Sums(ones, ones, products, _NO_COLUMN),
            store.Layout(_NO_FLOATS, _NO_COLUMN, nothing, nothing, 0, _NO_FLOATS),
            store.Pieces(0, _NO_COLUMN, _NO_INTS, _NO_FLOATS[None]),
        )
        self._structures: dict[tuple[int, Structure], tuple[int, int]] = {}
        self._bases: dict[Hashable, int] = {}
        self._margins: dict[MarginalBasis, int] = {}
        self._bytes = 0

    def _basis(self, term: int, recipe: Recipe, sums: store.Sums | None = None) -> int:
        """A parent has no sums, and only the length of its Gram matrix is read."""
        if (term, recipe.key) not in self._bases:
            number = parent = term * _BASES_PER_TERM + len(self._bases) + 1
            self._bases[term, recipe.key] = number
            if recipe.parent is not None:
                parent = self._basis(term, recipe.parent)
            margins = np.array([self._margin(margin) for margin in recipe.margins])
            positions = recipe.positions.ravel()
            layout = store.Layout(*self._inputs[term], margins, positions, parent, recipe.transform)
            sums = sums or store.Sums(
                np.empty((len(positions), 0)), _NO_FLOATS, _NO_FLOATS, _NO_COLUMN
            )
            store.add_basis(self.store, number, sums, layout)
        return self._bases[term, recipe.key]

    def _margin(self, margin: MarginalBasis) -> int:
        if margin not in self._margins:
            number = self._margins[margin] = len(self._margins) + 1
            arrays = map(_plain, (margin.breaks, margin.functions, margin.powers))
            store.add_pieces(self.store, number, store.Pieces(margin.size, *arrays))
        return self._margins[margin]


def _plain(array: np.ndarray) -> np.ndarray:
    """joblib hands its workers read-only maps, which compiled code takes for another type."""
    return np.require(np.asarray(array), requirements=["C", "W"])
