"""A problem in standard units: its terms and the products between them."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.likelihood.cache import ByteCache
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.response import Standardised
from bbeformula.sampling.likelihood.terms import GroupTerm, SmoothTerm, Term
from bbeformula.sampling.problem import Problem
from bbeformula.splines.kernels import add_cross_products

CACHE_BYTES = 300_000_000


class Model:
    """The terms of a problem, smooths first. All chains in a process share its one cache."""

    def __init__(self, problem: Problem) -> None:
        self.data = Standardised(problem)
        self.cache = ByteCache(CACHE_BYTES)
        self.terms: list[Term] = [
            *(SmoothTerm(smooth, self.data, self.cache) for smooth in problem.smooths),
            *(GroupTerm(group, self.data, self.cache) for group in problem.groups),
        ]
        self._disjoint = {
            (i, j)
            for i, one in enumerate(self.terms)
            for j, other in enumerate(self.terms)
            if one.active is not None
            and other.active is not None
            and not (one.active & other.active).any()
        }

    def overlap(self, first: int, second: int) -> bool:
        """Tell whether two terms share a row; the curves of a factor's levels do not."""
        return (first, second) not in self._disjoint

    def cross(self, first: int, one: Structure, second: int, other: Structure) -> Floats:
        """Return B1'WB2 for the centred designs of two terms."""

        def compute() -> Floats:
            left, right = self.terms[first], self.terms[second]
            total = np.zeros((left.pencil(one).size, right.pencil(other).size))
            for (part, rows), (_, others) in zip(left.rows(one), right.rows(other), strict=True):
                weights = self.data.weights[part]
                add_cross_products(
                    rows.columns, rows.values, others.columns, others.values, weights, total
                )
            return np.asfortranarray(left.pencil(one).centre(right.pencil(other).centre(total.T).T))

        return self.cache.get((first, one, second, other), compute)
