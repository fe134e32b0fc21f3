"""What the links between neighbouring rows add to a term's matrices."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from bbeformula.arrays import Floats
from bbeformula.sampling.components.component import Component
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.components.sparse import as_band, design_matrix


@dataclass(frozen=True)
class _Linked:
    matrix: csr_array

    @property
    def nbytes(self) -> int:
        return 2 * self.matrix.data.nbytes


def with_links(pencil: Pencil, component: Component, structure: Structure) -> Pencil:
    """Complete a pencil that has seen only the diagonal of the rows' precision."""
    recipe, data = component.recipe(structure), component.data
    root = recipe.parent or recipe

    def compute() -> _Linked:
        design = design_matrix(component, root)
        half = design[:-1].T @ (diags_array(data.links) @ design[1:])
        return _Linked(csr_array(half + half.T))

    linked = component.cache.get((component.label, "links", root.key), compute).matrix
    if recipe.parent is not None:
        linked = recipe.transform @ (linked @ recipe.transform.T)
    information = as_band(linked, pencil.gram.shape[1])
    information[:, : pencil.gram.shape[1]] += pencil.information

    def widened(band: Floats) -> Floats:
        return np.pad(band, ((0, 0), (0, information.shape[1] - band.shape[1])))

    pencil = replace(
        pencil,
        penalty=widened(pencil.penalty),
        gram=widened(pencil.gram),
        weighted_gram=information,
    )
    if not len(pencil.means):
        return pencil
    by = np.ones(data.rows) if component.by is None else component.by
    totals = pencil.means * (data.weights @ by**2) + linked.sum(axis=1)
    means = totals / totals.sum()
    products = pencil.products + (pencil.means - means)[:, None] * component.constant()
    return replace(pencil, means=means, products=products)
