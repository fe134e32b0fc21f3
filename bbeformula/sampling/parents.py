"""Each term's *parent*: one fine basis that spans all those that the term may take.

A smooth's knots are rounded to a grid, so sums over the rows for the parent give those of every
basis exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from itertools import combinations

import numpy as np
from scipy import sparse

from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.bases import Basis, Columns
from bbeformula.sampling.groups import GroupTerm, Member
from bbeformula.sampling.problem import Predictor
from bbeformula.sampling.terms import SmoothTerm, Term
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import MarginalBasis, express, marginal_basis

#: For each input of a term, the cells of the grid that its knots are rounded to.
Resolution = tuple[int, ...]

_COARSEST = 4
_MOST_EXACT = 48  # cells


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundedFamily(StructureFamily):
    """A family whose knots lie on ``grids``, but for each input's ``exact`` sizes."""

    grids: tuple[Floats, ...]
    exact: tuple[frozenset[int], ...]

    @classmethod
    def of(cls, family: StructureFamily, resolution: Resolution) -> "RoundedFamily":
        """Drop the sizes that are finer than the grid.

        A last or only size keeps its own knots. So do a curve's small sizes, as far as all their
        knots are fewer than the grid's: those up to n cells have about 0.3 n^2.
        """
        margins, axes, exact = family.smooth.margins, list(family.axes), []
        for axis, (margin, cells) in enumerate(zip(margins, resolution, strict=True)):
            kept = axes[axis][: max(1, np.count_nonzero(axes[axis] + margin.cells(0) <= cells))]
            most = min(1.5 * math.sqrt(cells), _MOST_EXACT) if len(margins) == 1 else 0
            own = kept[kept + margin.cells(0) <= most].tolist()
            exact.append(frozenset(own + [int(kept[-1])] * (len(kept) in (1, len(axes[axis])))))
            axes[axis] = kept
        sizes = [cells - margin.cells(0) for margin, cells in zip(margins, resolution, strict=True)]
        grids = []
        for margin, cells in zip(family.margins(sizes), resolution, strict=True):
            inner = np.quantile(margin.quantiles or (0.0, 1.0), np.arange(1, cells) / cells)
            grids.append(np.r_[0.0, inner, 1.0])
        return replace(cls(**vars(family), grids=tuple(grids), exact=tuple(exact)), axes=axes)

    def margins(self, sizes: Sequence[int]) -> tuple[Margin, ...]:
        margins = list(super().margins(sizes))
        for axis, (size, grid) in enumerate(zip(sizes, self.grids, strict=True)):
            cells, fine = margins[axis].cells(size), len(grid) - 1
            if size not in self.exact[axis] and fine % cells:
                knots = grid[np.rint(np.arange(cells + 1) * fine / cells).astype(int)]
                margins[axis] = replace(margins[axis], quantiles=tuple(knots.tolist()))
        return tuple(margins)

    def knots(self, axis: int) -> Floats:
        """List every knot that an input may have."""
        knots = [self.grids[axis]] * (len(self.axes[axis]) > 1)
        sizes = [int(values[-1]) for values in self.axes[: len(self.grids)]]
        for size in self.exact[axis]:
            sizes[axis] = size
            knots.append(marginal_basis(self.margins(sizes)[axis], size).breaks)
        return np.concatenate(knots)

    def is_coarse(self, axis: int, size: int) -> bool:
        """Whether this size is so near the grid's that rounding, or the lack of larger, matters."""
        cells, fine = self.smooth.margins[axis].cells(size), len(self.grids[axis]) - 1
        # A curve's basis may be no larger than it must be, and then uneven cells cost accuracy.
        spare = 4 if len(self.grids) == 1 and fine % cells else 2
        return size not in self.exact[axis] and spare * cells > fine


@dataclass(frozen=True, eq=False)
class Parent:
    """A term's parent, whose functions are in C order and are multiplied by the given ``by``.

    It holds no rows. A smooth's has the term's ``number``, and a group term's its ``members``.
    """

    number: int
    shape: tuple[int, ...]
    smooth: Smooth | None = None
    margins: Sequence[MarginalBasis] = ()
    members: Sequence[Member] = ()
    is_restricted: bool = False

    @classmethod
    def of(cls, number: int, term: Term, resolution: Resolution) -> "Parent":
        if isinstance(term, GroupTerm):
            size = sum(len(each.places) for each in term.members)
            return cls(number, (size,), members=term.members)
        assert isinstance(term, SmoothTerm)
        curved = [RoundedFamily.of(f, resolution) for f in term.lattice.families if f.curved]
        margins = []
        for axis, margin in enumerate(term.smooth.margins):
            knots = np.sort(np.concatenate([family.knots(axis) for family in curved]))
            knots = knots[np.diff(knots, prepend=-1.0) > 1e-12 * knots]
            own = Margin("", 0.0, 1.0, degree=margin.degree, quantiles=tuple(knots.tolist()))
            margins.append(marginal_basis(own, len(knots) - 1 + margin.degree))
        shape = tuple(each.size for each in margins)
        return cls(number, shape, curved[0].smooth, margins, (), type(term) is not SmoothTerm)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, predictor: Predictor, trims: bool = True) -> Basis:
        """Return it on these rows; if it ``trims``, only from the first it acts on to the last."""
        positions, count = np.arange(self.size).reshape(self.shape), len(predictor.linear)
        if self.smooth is None:
            groups, codes, multipliers = {each.label: each for each in predictor.groups}, [], []
            for label, places, scale in self.members:
                codes.append(places[groups[label].codes])
                by = groups[label].by
                multipliers.append(np.ones(count) if by is None else by / scale)
            entries = np.column_stack(multipliers), np.column_stack(codes)
            return Basis(Columns(0, np.empty((count, 0)), *entries), (), positions)
        given, own = predictor.smooths[self.number], slice(0, count)
        if given.by is not None and trims:
            (active,) = given.by.nonzero()
            own = slice(int(active[0]), int(active[-1]) + 1) if len(active) else slice(0, 0)
        unit = self.smooth.to_unit(given.x[own]).clip(0.0, 1.0)
        columns = Columns(own.start, unit, None if given.by is None else given.by[own, None])
        return Basis(columns, self.margins, positions)

    def design(self, columns: Columns) -> sparse.csr_array:
        """Return its values at the rows that it has `read`."""
        count = len(columns.unit)
        values = np.ones((count, 1)) if columns.multipliers is None else columns.multipliers
        places = np.zeros((count, 1), np.int64) if columns.codes is None else columns.codes
        for axis, margin in enumerate(self.margins):
            functions, own = margin.rows(columns.unit[:, axis])
            places = (places[:, :, None] * margin.size + functions[:, None]).reshape(count, -1)
            values = (values[:, :, None] * own[:, None]).reshape(count, -1)
        starts = values.shape[1] * np.arange(count + 1)
        return sparse.csr_array((values.ravel(), places.ravel(), starts), (count, self.size))

    def transform(self, root: Basis) -> sparse.csr_array:
        """Return the matrix whose rows write a root's functions, in band order, in these."""
        if self.smooth is None:
            return sparse.csr_array(sparse.identity(self.size))
        whole = reduce(sparse.kron, map(in_parent, root.margins, self.margins))
        places = root.positions.ravel()
        return sparse.csr_array(whole)[places.argsort()[np.count_nonzero(places < 0) :]]


@lru_cache(maxsize=256)
def in_parent(margin: MarginalBasis, parent: MarginalBasis) -> sparse.csr_array:
    """Write one input's functions, in their own order, in its parent's."""
    if margin.degree in (0, parent.degree):
        # A parent's function is part of only those that cover its cells; a scan would be slow.
        middles = np.pad((parent.breaks[1:] + parent.breaks[:-1]) / 2, (0, parent.degree), "edge")
        covering = margin.functions[margin.breaks.searchsorted(middles) - 1]
        entries = np.unique(covering * parent.size + np.arange(parent.size)[:, None])
        rows, columns = np.divmod(entries, parent.size)
        values = express(margin, parent)[margin.rank[rows], columns]
        return sparse.csr_array((values, (rows, columns)), (margin.size, parent.size))
    # The coefficients of a line are its values at Greville's abscissae.
    knots = np.pad(parent.breaks, parent.degree - 1, "edge")
    places = np.convolve(knots, np.ones(parent.degree) / parent.degree, "valid")
    return sparse.csr_array(np.array([1 - places, places]))


@lru_cache(maxsize=256)
def pairs_in_parent(margin: MarginalBasis, parent: MarginalBasis) -> sparse.csr_array:
    """Do the same for the products of its overlapping `MarginalBasis.pairs`."""
    first, second = (in_parent(margin, parent)[each] for each in margin.pairs[0].T)
    i, j = parent.pairs[0].T
    return sparse.csr_array(first[:, i] * second[:, j] + first[:, j] * second[:, i] * (i < j))


def first_resolutions(terms: Sequence[Term], overlap: Mask) -> list[Resolution]:
    """Start from the usual grids, and halve the largest until the sums are small enough."""
    resolutions: list[Resolution] = []
    for term in terms:
        inputs, families = term.lattice.inputs, term.lattice.families
        has_several_grids = any(family.knot_quantiles for family in families)
        resolutions.append((TUNING.grid_cells[inputs - 1] >> has_several_grids,) * inputs)
    while entries(parents := parents_of(terms, resolutions), overlap) > TUNING.summed_entries[0]:
        least = [_COARSEST * (8 if len(own) == 1 else 1) for own in resolutions]
        fine = [i for i, own in enumerate(resolutions) if max(own, default=0) > least[i]]
        if not fine:
            break
        largest = max(parents[i].size for i in fine)
        for i in (i for i in fine if 2 * parents[i].size > largest):
            resolutions[i] = tuple(cells // 2 for cells in resolutions[i])
    return resolutions


def parents_of(terms: Sequence[Term], resolutions: Sequence[Resolution]) -> list[Parent]:
    return list(map(Parent.of, range(len(terms)), terms, resolutions))


def entries(parents: Sequence[Parent], overlap: Mask) -> int:
    """Count the numbers that a pass adds to. Those of two group terms are sparse."""
    moments = sum(
        math.prod((2 * each.degree + 1) * len(each.functions) for each in parent.margins)
        for parent in parents
    )
    return moments + sum(
        first.size * second.size
        for first, second in combinations(parents, 2)
        if overlap[first.number, second.number] and (first.smooth or second.smooth)
    )


def coarse_inputs(term: Term, structures: Ints) -> Mask:
    """Mark the inputs whose grid is too coarse for many of these structures."""
    shares = np.zeros(term.lattice.inputs)
    distinct, counts = np.unique(structures, axis=0, return_counts=True)
    for structure, count in zip(distinct.tolist(), counts / len(structures), strict=True):
        if isinstance(family := term.lattice.family(tuple(structure)), RoundedFamily):
            shares += [
                count * family.is_coarse(*each) for each in enumerate(structure[: len(shares)])
            ]
    return shares > TUNING.share_too_fine
