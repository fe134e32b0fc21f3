"""Sums over the rows for the terms' parents, and the `Rows` that answers from them alone."""

import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from bbeformula.arrays import Floats, Mask, chunks
from bbeformula.families.likelihood import NO_LINKS
from bbeformula.memory import ByteCache
from bbeformula.posterior import MEAN
from bbeformula.sampling.bases import Basis, Columns
from bbeformula.sampling.parents import Parent, in_parent, pairs_in_parent
from bbeformula.sampling.problem import Problem, Sum
from bbeformula.sampling.recasting import level_by_level
from bbeformula.sampling.rows import Noise, Rows
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines import Smooth
from bbeformula.splines.banded_basis import BandedBasis, contract, ordered_pairs, sum_over_rows
from bbeformula.splines.marginal_basis import MarginalBasis


@dataclass(frozen=True, eq=False)
class Sums:
    """Named totals, which add by name. One that a part lacks is zero there."""

    named: dict[Any, Any]

    def __add__(self, other: "Sums") -> "Sums":
        both = {name: self[name] + other[name] for name in self.named if name in other.named}
        return Sums(self.named | other.named | both)

    def __getitem__(self, name: Hashable) -> Any:
        return self.named[name]


@dataclass(frozen=True, eq=False)
class InMemory:
    """A problem's own rows as `Partitions`."""

    problem: Problem

    @property
    def count(self) -> int:
        return len(self.problem.y)

    def total(self, function: Callable[[Problem], Sum], label: str) -> Sum:
        return function(self.problem)


def in_pieces(function: Callable[["Piece"], Sums], parents: Sequence[Parent]) -> Any:
    """Return the function of a partition that adds up its pieces, which bounds the memory."""
    return partial(_add_pieces, function, parents)


def _add_pieces(
    function: Callable[["Piece"], Sums], parents: Sequence[Parent], problem: Problem
) -> Sums:
    pieces = chunks(len(problem.y), TUNING.piece_rows)
    return reduce(operator.add, (function(Piece(problem.take(rows), parents)) for rows in pieces))


class Piece(Rows):
    """Some rows with the parents on them. It has only `Rows`' products with designs."""

    def __init__(self, problem: Problem, parents: Sequence[Parent]) -> None:
        problem, self.parents, self.count = level_by_level(problem), parents, len(problem.y)
        self.predictor, self.y = problem.predictors[MEAN], problem.y
        self.given_weights = problem.weights_or_ones
        self.links, self.designs = NO_LINKS, ByteCache(TUNING.cache_bytes)
        self.bases = [parent.read(self.predictor) for parent in parents]
        self._present = [i for i, each in enumerate(self.bases) if len(each.columns.unit)]

    def fit(self, column: Floats) -> Floats:
        """Return the terms' total at the rows, for coefficients of all the parents in turn."""
        total, ends = np.zeros(self.count), np.cumsum([0, *(each.size for each in self.parents)])
        for i in self._present:
            self.add_fit(self.bases[i], column[ends[i] : ends[i + 1]], total)
        return total

    def sums(self, weights: Floats, weighted: Floats) -> Sums:
        """Return each parent's P'WP and its products with ``weighted``, and their crosses."""
        self.weights, named = weights, dict[Hashable, Any]()
        for i in self._present:
            named["gram", i], named["products", i] = self._own(i, weights, weighted)
        overlap = self.overlap([self.bases[i].columns for i in self._present])
        for (a, i), (b, j) in combinations(enumerate(self._present), 2):
            if not overlap[a, b]:
                continue
            if self.parents[i].smooth or self.parents[j].smooth:
                named["cross", i, j] = self.cross(self.bases[i], self.bases[j])
            else:
                first, second = (self.parents[k].design(self.bases[k].columns) for k in (i, j))
                named["cross", i, j] = sparse.csr_array(first.T @ (second * weights[:, None]))
        return Sums(named)

    def census(self, weights: Floats | None) -> Sums:
        """Return what the priors ask of the rows. Without weights, that is their Grams too."""
        named: dict[Hashable, Any] = {"rows": self.count}
        for i in self._present:
            parent, columns = self.parents[i], self.bases[i].columns
            named["count", i], ones = np.count_nonzero(columns.by), np.ones((self.count, 2))
            own = columns.by if weights is None else columns.by * weights[columns.rows]
            named["squares", i] = own @ columns.by
            if weights is None or parent.is_restricted:
                # The second column undoes the multiplication by ``by``.
                ones[columns.rows, 1] = 1 / np.where(columns.by == 0, 1.0, columns.by)
                sums = self._own(i, np.ones(self.count), ones[:, : 1 + parent.is_restricted])
                named["plain gram", i], named["totals", i] = sums
        return Sums(named)

    def _own(self, number: int, weights: Floats, weighted: Floats) -> tuple[Any, Floats]:
        parent, columns = self.parents[number], self.bases[number].columns
        weights, weighted = weights[columns.rows, None], weighted[columns.rows]
        weighted = np.ascontiguousarray(weighted)
        if parent.smooth is None:
            design = parent.design(columns)
            return sparse.csr_array(design.T @ (design * weights)), design.T @ weighted
        if (by := columns.multipliers) is not None:
            weights, weighted = weights * by**2, weighted * by
        return sum_over_rows(parent.margins, columns.unit, weights, weighted)


class Frame(NamedTuple):
    """Units near the final ones, in which sums of the linear columns lose no digits.

    The columns are taken times the inverse of ``triangle``, and the linear predictor less the
    offset and their fit ``beta``, over ``scale``.
    """

    triangle: Floats
    beta: Floats
    scale: float

    def columns(self, linear: Floats) -> Floats:
        return linear @ solve_triangular(self.triangle, np.eye(len(self.beta)))


class _Transform(NamedTuple):
    """A root's functions in its parent's. Transposing takes longer than most products."""

    matrix: sparse.csr_array
    transposed: sparse.csc_array

    @property
    def nbytes(self) -> int:
        return 12 * self.matrix.nnz


class Space:
    """The coefficients of all the parents in turn, and last of the orthonormal linear columns."""

    def __init__(
        self, parents: Sequence[Parent], columns: Sequence[Columns], by_scales: Sequence[float]
    ) -> None:
        self.parents, self.by_scales = parents, by_scales
        self.number = {each: i for i, each in enumerate(columns)}
        ends = np.cumsum([0, *(each.size for each in parents)]).tolist()
        self.slices, self.size = list(map(slice, ends, [*ends[1:], None])), ends[-1]
        self._transforms = ByteCache(TUNING.cache_bytes)

    def locate(self, root: Basis) -> tuple[int, _Transform]:
        """Return a root's parent, and its functions written in that."""
        number = self.number.get(root.columns, len(self.parents))

        def compute() -> _Transform:
            if number == len(self.parents):
                matrix = sparse.csr_array(sparse.identity(root.size))
            else:
                matrix = self.parents[number].transform(root) / self.by_scales[number]
            return _Transform(matrix, matrix.T)

        return number, self._transforms.get(root.number, compute)

    def express(self, basis: Basis, coefficients: Floats) -> tuple[int, Floats]:
        """Return a basis's parent, and coefficients, or rows of them, written in that."""
        if basis.transform is not None:
            coefficients = coefficients @ basis.transform
        number, transform = self.locate(basis.root)
        return number, (transform.transposed @ coefficients.T).T


class SummedRows(Rows):
    """Rows that are known only by their sums.

    A column is now a vector of the `Space`, and W is the Gram matrix of the parents. ``factor``
    multiplies the weights that the sums were made with, and ``gram`` names the parents' own.
    """

    is_summed = True

    def __init__(self, space: Space, sums: Sums, factor: float = 1.0, gram: str = "gram") -> None:
        self.space, self._sums, self._factor, self._gram = space, sums, factor, gram
        self.cache, self.links = ByteCache(TUNING.cache_bytes), NO_LINKS
        self.scale = self.sigma_unit = 1.0
        self._set_columns(np.zeros((space.size, 1)))

    def _set_columns(self, weighted: Floats) -> None:
        self.linear_columns = weighted.shape[1] - 1
        self.weighted = np.vstack([weighted, np.zeros((self.linear_columns, weighted.shape[1]))])
        self.count = len(self.weighted)
        self.weights, self.offset = np.ones(self.count), np.zeros(self.count)

    def take_border(self, frame: Frame, border: Floats, prior_row: Floats | None = None) -> float:
        """Make the linear columns orthonormal, and take them out of the response.

        ``border`` has the products of those columns and, last, the response, all in the frame's
        units. Returns the sum of squares that is left.
        """
        row = np.zeros(len(border)) if prior_row is None else prior_row
        border = self._factor * border + np.outer(row, row)
        triangle = cholesky(border[:-1, :-1])
        inverse = solve_triangular(triangle, np.eye(len(triangle)))
        fitted = border[-1, :-1] @ inverse
        products = [np.empty((0, len(border)))]
        products += [self._sums["products", i].reshape(-1, len(border)) for i in self._numbers]
        weighted = self._factor * np.vstack(products)
        weighted[:, :-1] = weighted[:, :-1] @ inverse
        weighted[:, -1] -= weighted[:, :-1] @ fitted
        self._set_columns(weighted)
        self.triangle, self._prior_row = triangle @ frame.triangle, row[None, :-1] @ inverse
        self._least_squares = fitted * frame.scale + self.triangle @ frame.beta
        self.scale = frame.scale
        return max(0.0, float(border[-1, -1] - fitted @ fitted))

    @property
    def _numbers(self) -> range:
        return range(len(self.space.parents))

    @cached_property
    def _blocks(self) -> Mapping[tuple[int, int], Any]:
        """The parts of W that are not zero, but for the factor."""
        blocks = {}
        for i, parent in enumerate(self.space.parents):
            blocks[i, i] = self._sums[self._gram, i]
            if parent.margins:
                pair, *both = ordered_pairs(parent.margins).T
                blocks[i, i] = sparse.csr_array((blocks[i, i].ravel()[pair], both))
        for i, j in combinations(self._numbers, 2):
            if (cross := self._sums.named.get(("cross", i, j))) is not None:
                blocks[i, j], blocks[j, i] = cross, cross.T
        return blocks

    def constant(self, columns: Columns) -> Floats:
        i = self.space.number[columns]
        products = self.weighted[self.space.slices[i], :-1].sum(axis=0) / self.space.by_scales[i]
        gram = np.eye(self.linear_columns) - self._prior_row.T @ self._prior_row
        return np.linalg.solve(gram, products)

    def weigh(self, column: Floats) -> Floats:
        product, slices = np.zeros(self.count), self.space.slices
        is_used = [column[each].any() for each in slices]
        for (i, j), block in self._blocks.items():
            if is_used[j]:
                product[slices[i]] += block @ column[slices[j]]
        return self._factor * product

    def total_weight(self, columns: Columns) -> float:
        i = self.space.number[columns]
        parent, block = self.space.parents[i], self._blocks[i, i]
        total = block.sum() if parent.smooth else block.diagonal()[parent.members[0].places].sum()
        return self._factor * float(total) / self.space.by_scales[i] ** 2

    def spline_sums(
        self, columns: Columns, smooth: Smooth, margins: Sequence[MarginalBasis]
    ) -> BandedBasis:
        i = self.space.number[columns]
        own, scale = self.space.parents[i].margins, self.space.by_scales[i]
        pairs = contract(
            self._sums[self._gram, i][..., None], [*map(pairs_in_parent, margins, own)]
        )
        on_grid = contract(self.weighted[self.space.slices[i]], [*map(in_parent, margins, own)])
        pairs = pairs[..., 0] * (self._factor / scale**2)
        return BandedBasis.from_sums(smooth, margins, pairs, on_grid / scale)

    def design_sums(self, root: Basis) -> tuple[Floats, Floats]:
        i = self.space.number[root.columns]
        upper, scale = sparse.triu(self._blocks[i, i]), self.space.by_scales[i]
        depths = upper.col - upper.row
        band = np.zeros((root.size, depths.max(initial=0) + 1))
        band[upper.row, depths] = upper.data * (self._factor / scale**2)
        return band, self.weighted[self.space.slices[i]] / scale

    def totals(self, root: Basis) -> Floats:
        i, transform = self.space.locate(root)
        return transform.matrix @ self._sums["totals", i][..., 0].ravel()

    def function_totals(self, columns: Columns, axis: int, margin: MarginalBasis) -> Floats:
        i = self.space.number[columns]
        totals = np.moveaxis(self._sums["totals", i][..., 1], axis, 0)
        own = in_parent(margin, self.space.parents[i].margins[axis])
        return own @ totals.reshape(len(totals), -1).sum(axis=1)

    def add_fit(self, basis: Basis, coefficients: Floats, total: Floats) -> None:
        i, values = self.space.express(basis, coefficients)
        total[self.space.slices[i]] += values

    def project(self, root: Basis, column: Floats) -> Floats:
        i, transform = self.space.locate(root)
        return transform.matrix @ column[self.space.slices[i]]

    def cross(self, first: Basis, second: Basis) -> Floats:
        (i, left), (j, right) = self.space.locate(first), self.space.locate(second)
        if sparse.issparse(block := self._blocks[i, j]):
            return (self._factor * left.matrix @ block @ right.transposed).toarray(order="C")
        half = self.cache.get(("half", first.number, j), lambda: (left.matrix @ block).T.copy())
        return np.ascontiguousarray((right.matrix @ half).T) * self._factor

    def squares(self, gamma: Floats, fit: Floats) -> float:
        products = fit @ self.weighted
        left = self.noise.squares + gamma @ gamma + 2 * (products[:-1] @ gamma - products[-1])
        return float(left + fit @ self.weigh(fit))

    def hides_detail(self, columns: Columns, residuals: Floats) -> bool:
        """The search for a far larger basis takes no pass here, and so is always made."""
        return True

    def overlap(self, terms: Sequence[Columns]) -> Mask:
        overlap = np.zeros((len(terms) + 1, len(terms) + 1), dtype=bool)
        overlap[-1, :-1] = overlap[:-1, -1] = True
        for i, j in self._blocks:
            overlap[i, j] = i != j
        return overlap


def gaussian_sums(frame: Frame, piece: Piece) -> Sums:
    """Sum what `gaussian_rows` needs."""
    weights, linear = piece.given_weights, piece.predictor.linear
    y = piece.y - piece.predictor.offset_or_zeros - linear @ frame.beta
    table = np.column_stack([frame.columns(linear), y / frame.scale])
    weighted = weights[:, None] * table
    named = {"border": table.T @ weighted, "weight": weights.sum(), "linear": weights @ linear}
    return Sums(named) + piece.sums(weights, weighted) + piece.census(weights)


def gaussian_rows(space: Space, sums: Sums, frame: Frame, problem: Problem) -> SummedRows:
    """Standardise as `Rows.gaussian` does."""
    prior, mean_weight, row = problem.noise, sums["weight"] / sums["rows"], None
    if prior.kappa is not None:
        means = sums["linear"] / sums["weight"] / (prior.kappa * mean_weight**0.5)
        row = np.append(frame.columns(means), -means @ frame.beta / frame.scale)
    rows, count = SummedRows(space, sums, 1 / mean_weight), sums["rows"] + (row is not None)
    spread = math.sqrt(rows.take_border(frame, sums["border"], row) / count)
    rows.noise = Noise((count - rows.linear_columns) / 2, 0.0, count)
    rows.standardise(frame.scale * spread, spread < 1e-7, mean_weight, prior)
    return rows
