"""Two terms of groups as one component, when the levels of one lie within those of the other.

An outer level and its inner ones then make a small block of one band, so the cost is linear in the
levels. P marks the outer coefficients and G the inner ones, which gives each term its own variance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from bbeformula.arrays import Floats, Ints
from bbeformula.posterior import GroupDraws
from bbeformula.priors.groups import TwoVariances
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component, Recipe
from bbeformula.sampling.components.groups import one_structure
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.pencil import Pencil, UnlikePencil
from bbeformula.sampling.components.sparse import as_band, design_matrix
from bbeformula.sampling.problem import GroupData, Problem
from bbeformula.sampling.response import Standardised
from bbeformula.splines.marginal_basis import MarginalBasis

_FEW_LEVELS = 24  # which make a dense border that is as cheap


@dataclass(frozen=True, eq=False, kw_only=True)
class PairData(GroupData):
    """Random intercepts, with a term whose levels lie within theirs."""

    inner: GroupData


def with_pairs(problem: Problem) -> Problem:
    """Join each term of many random intercepts with one that lies within it, the largest first."""
    left, paired = sorted(problem.groups, key=lambda term: -term.levels), {}
    for outer in list(left):
        is_plain = type(outer) is GroupData and (
            outer.by is None or np.isin(outer.by, (0, 1)).all()
        )
        if outer in left and is_plain and outer.levels > _FEW_LEVELS:
            inner = next((term for term in left if _lies_within(term, outer)), None)
            if inner is not None:
                paired[outer] = PairData(
                    outer.label, outer.codes, outer.levels, outer.by, inner=inner
                )
                left = [term for term in left if term not in (outer, inner)]
    groups = (paired.get(term, term) for term in problem.groups if term in left or term in paired)
    return replace(problem, groups=tuple(groups))


def _lies_within(inner: GroupData, outer: GroupData) -> bool:
    if inner is outer or type(inner) is not GroupData:
        return False
    if outer.by is not None and (inner.by is None or inner.by[outer.by == 0].any()):
        return False
    owners = _owners(inner, outer)
    is_narrow = np.bincount(owners).max() < outer.levels
    return is_narrow and np.array_equal(owners[inner.codes], outer.codes)


def _owners(inner: GroupData, outer: GroupData) -> Ints:
    owners = np.zeros(inner.levels, np.int64)
    owners[inner.codes] = outer.codes
    return owners


class PairComponent(Component):
    """To compiled code this is a spline of degree one, with a cell for each inner level.

    A row's place within its cell stands for the value that multiplies the inner coefficient.
    """

    def __init__(self, given: PairData, data: Standardised, cache: ByteCache) -> None:
        inner, owners = given.inner, _owners(given.inner, given)
        by = np.ones(data.rows) if inner.by is None else inner.by
        self._labels = given.label, inner.label
        self._inner_scale = float(np.sqrt(np.mean(by[by != 0] ** 2)))
        values = by / self._inner_scale
        reach = 2 * np.abs(values).max()
        unit = (inner.codes + 0.5 + values / reach / 2) / inner.levels
        prior = TwoVariances()
        lattice = one_structure(given.label, prior)
        super().__init__(given.label, prior, lattice, unit[None], given.by, data, cache)

        # Each outer coefficient comes straight after its inner ones.
        places = np.argsort(np.append(owners, np.arange(given.levels)), kind="stable").argsort()
        self._inner, self._outer = places[: inner.levels], places[inner.levels :]
        functions = np.column_stack([self._outer[owners], self._inner])
        pieces = np.tile([[1.0, 1.0], [-reach, reach]], (inner.levels, 1, 1))
        breaks = np.linspace(0, 1, inner.levels + 1)
        basis = MarginalBasis(len(places), False, breaks, functions, pieces)
        self._recipe = Recipe((), [basis], np.arange(len(places)))

    def make_pencil(self, structure: Structure) -> Pencil:
        design = design_matrix(self, self._recipe)
        information = as_band(csr_array(design.T @ (diags_array(self.data.weights) @ design)))
        penalty, gram = np.zeros((2, *information.shape))
        penalty[self._outer, 0], gram[self._inner, 0] = 1.0, self.count
        products = design.T @ self.data.columns
        return UnlikePencil(penalty, gram, products, np.empty(0), weighted_gram=information)

    def recipe(self, structure: Structure) -> Recipe:
        return self._recipe

    def split(
        self, effects: Floats, logit_tau: Floats, log_lambda: Floats, sigma: Floats
    ) -> list[GroupDraws]:
        """Return the draws of both terms, given those of the pair in the data's units."""
        a, b = self.precision(logit_tau, log_lambda)
        of_outer, of_inner = sigma / np.sqrt(a), sigma / np.sqrt(b * self.count)
        inner = GroupDraws(self._labels[1], effects[:, self._inner], of_inner)
        outer = GroupDraws(self._labels[0], effects[:, self._outer], of_outer)
        return [outer, inner.scaled(1 / self._inner_scale)]
