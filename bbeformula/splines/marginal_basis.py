"""One input's basis of a given size, as polynomial pieces on the unit interval."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints
from bbeformula.splines.margin import Margin


@dataclass(frozen=True, eq=False)
class MarginalBasis:
    """Basis functions that sum to one, stored cell by cell.

    With ``t`` running from 0 to 1 across a cell, function ``functions[cell, a]`` is there
    ``sum_i pieces[cell, a, i] * t**i * (1 - t)**(degree - i)``. No coefficient is negative, so
    sums over rows lose no digits.
    """

    size: int
    cyclic: bool
    breaks: Floats  # (cells + 1,)
    functions: Ints  # (cells, degree + 1)
    pieces: Floats  # (cells, degree + 1, degree + 1)

    @property
    def degree(self) -> int:
        return self.functions.shape[1] - 1

    def rows(self, unit: Floats, derivative: int = 0) -> tuple[Ints, Floats]:
        """Return the functions that touch each point, and their values, each (n, degree + 1).

        Beyond [0, 1] every function continues as a straight line.
        """
        cells, values = self.locate(unit, derivative)
        return self.functions.take(cells, axis=0), values

    def locate(self, unit: Floats, derivative: int = 0) -> tuple[Ints, Floats]:
        """Return the same values with each point's cell, where its run of `unrolled` begins."""
        unit = np.ascontiguousarray(unit)
        return compiled.evaluate_pieces(unit, self.breaks, self.powers, derivative)

    @property
    def unrolled(self) -> Ints:
        """The functions in a list in which those of each cell are consecutive."""
        return np.append(self.functions[:, 0], self.functions[-1, 1:])

    def differences(self, order: int) -> Ints:
        """List the functions in each difference of this order, as (differences, order + 1)."""
        starts = np.arange(self.size if self.cyclic else max(0, self.size - order))
        return (starts[:, None] + np.arange(order + 1)) % self.size

    @cached_property
    def rank(self) -> Ints:
        """Each function's place in band order. A circle is folded flat to keep its ends near."""
        index = np.arange(self.size)
        return np.minimum(2 * index, 2 * (self.size - index) - 1) if self.cyclic else index

    @cached_property
    def from_moments(self) -> csr_array:
        """Turn a weight's cell moments of this degree into its sum against each function."""
        return _cell_map(self.functions, self.pieces, self.size)

    @cached_property
    def pairs(self) -> tuple[Ints, csr_array]:
        """The overlapping pairs (i <= j), and the map from cell moments to their products."""
        first, second = np.triu_indices(self.degree + 1)
        products = np.zeros((len(self.functions), len(first), 2 * self.degree + 1))
        for power in range(self.degree + 1):
            products[..., power : power + self.degree + 1] += (
                self.pieces[:, first, power, None] * self.pieces[:, second]
            )
        left, right = self.functions[:, first], self.functions[:, second]
        codes = np.minimum(left, right) * self.size + np.maximum(left, right)
        distinct, numbers = np.unique(codes, return_inverse=True)
        pairs = np.column_stack(np.divmod(distinct, self.size))
        return pairs, _cell_map(numbers.reshape(codes.shape), products, len(pairs))

    @cached_property
    def powers(self) -> Floats:
        """The pieces as coefficients of plain powers of t, which are easy to differentiate."""
        return self.pieces @ _monomials_as_powers(self.degree)


def marginal_basis(margin: Margin, size: int) -> MarginalBasis:
    """Return the margin's basis with ``size`` functions.

    Below its smallest basis, one function is the constant and two are the straight lines.
    """
    if size < margin.smallest:
        return _build("bs", size - 1, 1, None, False)
    cells = margin.cells(size)
    return _build(margin.kind, margin.degree, cells, margin.quantiles, margin.extended_knots)


@lru_cache(maxsize=512)
def _build(
    kind: str, degree: int, cells: int, quantiles: tuple[float, ...] | None, extended: bool
) -> MarginalBasis:
    breaks = np.linspace(0, 1, cells + 1)
    if quantiles is not None and len(quantiles) == len(breaks):
        breaks[1:-1] = quantiles[1:-1]
    elif quantiles is not None:
        breaks[1:-1] = np.quantile(quantiles, breaks[1:-1])
    return on_breaks(kind, degree, breaks, extended)


def on_breaks(kind: str, degree: int, breaks: Floats, extended: bool = False) -> MarginalBasis:
    """Return the basis of this kind whose cells lie between these points."""
    cells = len(breaks) - 1
    size = {"bs": cells + degree, "cr": cells + 1, "cc": cells}[kind]
    if kind == "cc":
        knots = np.concatenate([breaks[-degree - 1 : -1] - 1, breaks, breaks[1 : degree + 1] + 1])
    elif kind == "bs" and extended:
        steps, widths = np.arange(1, degree + 1), np.diff(breaks)
        knots = np.concatenate([-widths[0] * steps[::-1], breaks, 1 + widths[-1] * steps])
    else:
        knots = np.concatenate([[0.0] * degree, breaks, [1.0] * degree])

    pieces = compiled.b_spline_pieces(knots, degree)
    functions = np.arange(cells)[:, None] + np.arange(degree + 1)

    if kind == "cr":
        _straighten_end(pieces, breaks)
        _straighten_end(pieces[::-1, ::-1, ::-1], 1 - breaks[::-1])
        functions = np.clip(functions - 1, 0, size - 1)
    return MarginalBasis(size, kind == "cc", breaks, functions % size, pieces)


@lru_cache(maxsize=64)
def refine(*bases: MarginalBasis) -> MarginalBasis:
    """Return the B-splines that have the knots of all these bases.

    Their degree must be the same, but for that of a constant. One pass over the rows for this
    basis serves them all.
    """
    breaks = np.sort(np.concatenate([basis.breaks for basis in bases]))
    distinct = breaks[np.diff(breaks, prepend=-1.0) > 1e-12 * breaks]
    return on_breaks("bs", max(basis.degree for basis in bases), distinct)


@lru_cache(maxsize=256)
def express(coarse: MarginalBasis, fine: MarginalBasis) -> Floats:
    """Return the matrix whose rows write the coarse functions, in band order, in the fine ones."""
    if coarse.size == 1:
        return np.ones((1, fine.size))
    transform = np.zeros((coarse.size, fine.size))
    compiled.add_blossoms(
        coarse.breaks, coarse.rank[coarse.functions], coarse.pieces, fine.breaks, transform
    )
    return transform


def _straighten_end(pieces: Floats, breaks: Floats) -> None:
    """Give the first cubic B-spline up, in place, for a second derivative of zero at 0.

    That condition makes the second coefficient a weighted mean of the first and the third, so the
    second B-spline is shared out between its neighbours.
    """
    share = breaks[2] / (breaks[1] + breaks[2])
    pieces[0, 2] += (1 - share) * pieces[0, 1]
    pieces[0, 1] = pieces[0, 0] + share * pieces[0, 1]
    pieces[0, 0] = 0.0
    pieces[1, 1] += (1 - share) * pieces[1, 0]
    pieces[1, 0] *= share


@cache
def _monomials_as_powers(degree: int) -> Floats:
    """Row i has the coefficients of ``t**i * (1 - t)**(degree - i)``."""
    table = np.zeros((degree + 1, degree + 1))
    for i, j in zip(*np.triu_indices(degree + 1), strict=True):
        table[i, j] = (-1) ** (j - i) * math.comb(degree - i, j - i)
    return table


def _cell_map(targets: Ints, polynomials: Floats, count: int) -> csr_array:
    cells, _, terms = polynomials.shape
    rows, columns = np.broadcast_arrays(
        targets[:, :, None], np.arange(cells * terms).reshape(cells, 1, terms)
    )
    used = polynomials != 0
    return csr_array((polynomials[used], (rows[used], columns[used])), (count, cells * terms))
