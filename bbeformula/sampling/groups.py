"""The terms that give each level of a factor its own effect. Their bands are block diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bbeformula.arrays import Floats, Ints, as_band, as_dense
from bbeformula.errors import OptionError
from bbeformula.posterior import GroupDraws, PooledBatch, PooledDraws
from bbeformula.priors import Prior
from bbeformula.priors.base import StructureFamily
from bbeformula.priors.groups import SLOPE_WEIGHTS, PooledCurves, RandomIntercepts, TwoVariances
from bbeformula.sampling.bases import Basis
from bbeformula.sampling.lattice import Lattice, Structure
from bbeformula.sampling.problem import GroupData, PooledData
from bbeformula.sampling.terms import Batch, Path, Penalties, Site, Term, TermDraws
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import marginal_basis
from bbeformula.splines.roughness import polygon_band

MAX_POOLED_FUNCTIONS = 500  # of each curve, whose prior is dense in its modes
MAX_POOLED_COEFFICIENTS = 2_000_000  # of all the curves, in their smallest basis
_FEW_LEVELS = 24  # which make a dense border that is as cheap as a shared band


class Member(NamedTuple):
    """A given term of groups: the places of its levels' coefficients, and what divides its by."""

    label: str
    places: Ints
    scale: float = 1.0


class GroupTerm(Term):
    """Random intercepts or slopes: one coefficient for each level."""

    def __init__(self, given: GroupData, site: Site, prior: Prior | None = None) -> None:
        prior, label = prior or RandomIntercepts(), given.label
        lattice = Lattice([StructureFamily(Smooth(label, (Margin(label, 0.0, 1.0),)), [])], prior)
        no_inputs = np.empty((len(given.codes), 0))
        super().__init__(label, prior, lattice, site, no_inputs, given.by, given.codes)
        self._size, self.members = given.levels, [Member(label, np.arange(given.levels))]

    def basis(self, structure: Structure) -> Basis:
        return self.rows.cache.get(self, lambda: Basis(self.columns, (), np.arange(self._size)))

    def penalties(self, structure: Structure) -> Penalties:
        return Penalties(np.ones((self._size, 1)))

    def draws(
        self, path: Path, batches: dict[Structure, Batch], scale: float, sigma: Floats
    ) -> list[TermDraws]:
        effects = batches.pop(()).coefficients
        effects *= scale / self.by_scale
        return [
            GroupDraws(self.label, effects, np.exp(path.log_lambda / 2) * sigma / self.by_scale)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class NestedData(GroupData):
    """Random intercepts, with a term whose levels lie within theirs."""

    inner: GroupData


def with_nesting(groups: Sequence[GroupData]) -> tuple[GroupData, ...]:
    """Join each term of many random intercepts with one that lies within it, the largest first."""
    left, joined = sorted(groups, key=lambda term: -term.levels), {}
    for outer in list(left):
        is_plain = type(outer) is GroupData and outer.by is None
        if outer in left and is_plain and outer.levels > _FEW_LEVELS:
            inner = next((term for term in left if _lies_within(term, outer)), None)
            if inner is not None:
                joined[outer] = NestedData(outer.label, outer.codes, outer.levels, inner=inner)
                left = [term for term in left if term not in (outer, inner)]
    return tuple(joined.get(term, term) for term in groups if term in left or term in joined)


def _lies_within(inner: GroupData, outer: GroupData) -> bool:
    if inner is outer or type(inner) is not GroupData:
        return False
    owners = _owners(inner, outer)
    is_narrow = np.bincount(owners).max() < outer.levels
    return is_narrow and np.array_equal(owners[inner.codes], outer.codes)


def _owners(inner: GroupData, outer: GroupData) -> Ints:
    owners = np.zeros(inner.levels, np.int64)
    owners[inner.codes] = outer.codes
    return owners


class NestedTerm(GroupTerm):
    """Two terms of groups as one, so that their cost is linear in the levels.

    Each outer coefficient comes straight after its inner ones, which makes a small block of one
    band. P marks the outer coefficients and G the inner ones, so each term has its own variance.
    """

    has_two_penalties = True

    def __init__(self, given: NestedData, site: Site) -> None:
        super().__init__(given, site, TwoVariances())
        inner, owners = given.inner, _owners(given.inner, given)
        by = np.ones(len(inner.codes)) if inner.by is None else inner.by
        self._inner_label, self._inner_scale = (
            inner.label,
            float(np.sqrt(np.mean(by[by != 0] ** 2))),
        )
        places = np.argsort(np.append(owners, np.arange(given.levels)), kind="stable").argsort()
        self._inner, self._outer, self._size = (
            places[: inner.levels],
            places[inner.levels :],
            len(places),
        )
        self.members = [
            Member(given.label, self._outer),
            Member(inner.label, self._inner, self._inner_scale),
        ]
        self.columns = replace(
            self.columns,
            codes=np.column_stack([self._outer[given.codes], self._inner[inner.codes]]),
            multipliers=np.column_stack([np.ones(len(by)), by / self._inner_scale]),
        )

    def penalties(self, structure: Structure) -> Penalties:
        penalty, gram = np.zeros((2, self._size, 1))
        penalty[self._outer], gram[self._inner] = 1.0, self.count
        return Penalties(penalty, gram)

    def draws(
        self, path: Path, batches: dict[Structure, Batch], scale: float, sigma: Floats
    ) -> list[TermDraws]:
        (a, b), effects = (
            self.precision(path.logit_tau, path.log_lambda),
            batches.pop(()).coefficients,
        )
        effects *= scale
        outer = GroupDraws(self.label, effects[:, self._outer], sigma / np.sqrt(a))
        inner = GroupDraws(
            self._inner_label, effects[:, self._inner], sigma / np.sqrt(b * self.count)
        )
        return [outer, inner.scaled(1 / self._inner_scale)]


class PooledTerm(Term):
    """A curve for each level. A structure is the size of its basis, and a weight on the slopes."""

    has_two_penalties = True

    def __init__(self, given: PooledData, site: Site) -> None:
        self.smooth, self.levels = given.smooth, given.levels
        prior, (self._margin,) = PooledCurves(given.levels), given.smooth.margins
        own = given.x if given.by is None else given.x[given.by != 0]
        lattice = Lattice(prior.families(given.smooth, own, site.context), prior)
        if (largest := lattice.axes[0][-1]) > MAX_POOLED_FUNCTIONS:
            raise OptionError(
                f"{given.label} would have {largest:,} basis functions in each curve, and pooled "
                f"curves may have {MAX_POOLED_FUNCTIONS}. Lower k or k_max, or leave it out."
            )
        if (least := given.levels * lattice.start[0]) > MAX_POOLED_COEFFICIENTS:
            raise OptionError(
                f"{given.label} needs {least:,} basis functions for its {given.levels:,} levels, "
                f"and the limit is {MAX_POOLED_COEFFICIENTS:,}. Lower k, or use re() instead."
            )
        unit = self._margin.to_unit(given.x).clip(0.0, 1.0)[:, None]
        super().__init__(given.label, prior, lattice, site, unit, given.by, given.codes)

    def basis(self, structure: Structure) -> Basis:
        def compute() -> Basis:
            margin = marginal_basis(self._margin, structure[0])
            positions = margin.size * np.arange(self.levels)[:, None] + margin.rank
            return Basis(self.columns, [margin], positions)

        return self.rows.cache.get((self, structure[0]), compute)

    def penalties(self, structure: Structure) -> Penalties:
        curve, each_level = one_curve(self._margin.kind, *structure), (self.levels, 1)
        return Penalties(
            np.tile(curve.penalty, each_level), np.tile(self.count * curve.gram, each_level)
        )

    def draws(
        self, path: Path, batches: dict[Structure, Batch], scale: float, sigma: Floats
    ) -> list[TermDraws]:
        """Add the population that the curves come from."""
        a, b = self.precision(path.logit_tau, path.log_lambda)
        edf, kept = np.empty(len(a)), []
        while batches:  # each is freed once it is copied
            structure, (draws, coefficients, edf_of_batch) = batches.popitem()
            curve, edf[draws] = one_curve(self._margin.kind, *structure), edf_of_batch
            precisions = np.outer(curve.roughness, a[draws]) + self.count * b[draws]
            sds = sigma[draws] / self.by_scale / np.sqrt(precisions)
            by_level = np.ascontiguousarray(coefficients.T[self.basis(structure).positions])
            by_level *= scale / self.by_scale
            kept.append(PooledBatch(draws, by_level, curve.modes, sds))
        return [PooledDraws(self.smooth, tuple(kept), edf)]


class OneCurve(NamedTuple):
    """The bands P and G of one curve. Both are diagonal in ``modes``, where G is the identity."""

    penalty: Floats
    gram: Floats
    modes: Floats
    roughness: Floats


@lru_cache(maxsize=64)
def one_curve(kind: str, size: int, shape: int) -> OneCurve:
    """Return the matrices of the prior, which depend on no data."""
    margin, count = Margin("", 0.0, 1.0, kind), 16 * size
    basis, width = marginal_basis(margin, size), min(size, margin.reach + 1)
    functions, values = basis.rows((np.arange(count) + 0.5) / count)
    design = np.zeros((count, size))
    np.add.at(design, (np.arange(count)[:, None], basis.rank[functions]), values)
    # That band is a sixth of the integral, and a line's mean square about its level a twelfth.
    slopes = polygon_band(kind, 3, 1, size, width) / 2
    gram = as_band(design.T @ design / count, width) + SLOPE_WEIGHTS[shape] * slopes
    penalty = polygon_band(kind, 3, 2, size, width)
    roughness, modes = eigh(as_dense(penalty), as_dense(gram))
    roughness[: 1 if kind == "cc" else 2] = 0.0  # the constant, and the line
    return OneCurve(penalty, gram, modes[basis.rank], roughness)
