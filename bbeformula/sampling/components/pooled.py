"""A curve for each level of a factor, all with one basis and prior: a block-diagonal band."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, diags_array

from bbeformula.arrays import Floats
from bbeformula.priors.groups import SLOPE_WEIGHTS, PooledCurves
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.groups import steps
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil, UnlikePencil
from bbeformula.sampling.components.sparse import as_band, as_dense, design_matrix
from bbeformula.sampling.problem import PooledData
from bbeformula.sampling.response import Standardised
from bbeformula.splines import Margin
from bbeformula.splines.marginal_basis import marginal_basis
from bbeformula.splines.roughness import polygon_band

_WIDTH = 4  # of a cubic's band


class OneCurve(NamedTuple):
    """The bands P and G of one curve. Both are diagonal in ``modes``, where G is the identity."""

    penalty: Floats
    gram: Floats
    modes: Floats
    roughness: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class _Repeated(UnlikePencil):
    """Its G is ``rows`` times that of ``curve``, for every level, whatever rows that has."""

    curve: OneCurve
    rows: int

    def log_normaliser(self, a: Floats, b: Floats, tolerance: float = 0.0) -> Floats:
        modes, precisions = self.curve.modes, np.outer(a, self.curve.roughness)
        log_det = np.log(precisions + self.rows * b[:, None]).sum(axis=1)
        return self.size / len(modes) * (log_det / 2 - np.linalg.slogdet(modes)[1])


@dataclass(frozen=True)
class _Sums:
    information: Floats
    products: Floats

    @property
    def nbytes(self) -> int:
        return self.information.nbytes + self.products.nbytes


class PooledComponent(Component):
    """A structure is the size of the basis, and the number of a weight on the slopes."""

    def __init__(self, given: PooledData, data: Standardised, cache: ByteCache) -> None:
        self.smooth, self.levels = given.smooth, given.levels
        prior, (self._margin,) = PooledCurves(given.levels), given.smooth.margins
        lattice = Lattice(prior.families(given.smooth, given.x, data.context), prior)
        unit = np.array([(given.codes + 0.5) / given.levels, self._margin.to_unit(given.x)])
        super().__init__(given.label, prior, lattice, unit, given.by, data, cache)
        self._steps = steps(given.levels)

    @property
    def places(self) -> Floats:
        return self.unit[0] + self.unit[1] / (2 * self.levels)

    def make_pencil(self, structure: Structure) -> Pencil:
        curve, each_level = one_curve(*structure), (self.levels, 1)
        sums = self.cache.get((self.label, "sums", structure[0]), lambda: self._sum(structure))
        return _Repeated(
            np.tile(curve.penalty, each_level),
            np.tile(self.count * curve.gram, each_level),
            sums.products,
            np.empty(0),
            weighted_gram=sums.information,
            curve=curve,
            rows=self.count,
        )

    def recipe(self, structure: Structure) -> Recipe:
        size = structure[0]
        margins = [self._steps, marginal_basis(self._margin, size)]
        return Recipe(structure, margins, np.arange(self.levels * size))

    def _sum(self, structure: Structure) -> _Sums:
        design = design_matrix(self, self.recipe(structure))
        information = csr_array(design.T @ (diags_array(self.data.weights) @ design))
        return _Sums(as_band(information, _WIDTH), design.T @ self.data.columns)


@lru_cache(maxsize=64)
def one_curve(size: int, shape: int) -> OneCurve:
    """Return the matrices of the prior, which depend on no data."""
    count = 16 * size
    basis = marginal_basis(Margin("", 0.0, 1.0), size)
    columns, values = basis.rows((np.arange(count) + 0.5) / count)
    design = np.zeros((count, size))
    np.put_along_axis(design, columns, values, axis=1)
    # That band is a sixth of the integral, and a line's mean square about its level a twelfth.
    slopes = polygon_band("bs", 3, 1, size, _WIDTH) / 2
    gram = as_band(design.T @ design / count, _WIDTH) + SLOPE_WEIGHTS[shape] * slopes
    penalty = polygon_band("bs", 3, 2, size, _WIDTH)
    roughness, modes = eigh(as_dense(penalty), as_dense(gram))
    roughness[:2] = 0.0  # the lines
    return OneCurve(penalty, gram, modes, roughness)
