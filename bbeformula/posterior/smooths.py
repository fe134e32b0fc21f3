"""The draws of one smooth, each in a basis of its own.

Beyond its knots, a smooth may follow its secant over the last fifth of their range. Its slope there
is uncertain by half of the change from the fifth before.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints, Mask, chunks
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import marginal_basis

_ROWS_PER_PASS = 1024
_UNSUPPORTED_SHARE = 0.1

_SECANT = 0.2
# Weights on the values at the end of the range, and at one and two fifths inside it.
_END, _RISE, _SLOPE_SD = np.array([[1.0, 0.0, 0.0], [1.0, -1.0, 0.0], [0.5, -1.0, 0.5]])


class Basis(NamedTuple):
    """A tensor-product basis: for each input, a margin and a size."""

    margins: tuple[Margin, ...]
    sizes: tuple[int, ...]


class Expansion:
    """Functions on one range, each of which belongs to a column of a table.

    Parameters
    ----------
    bases
        Pairs of the margins and their sizes.
    coefficients
        For each basis in turn, a flattened array with a column for each function in it.
    counts
        How many functions each basis has.
    targets
        The column of the table that each function is added to.
    """

    def __init__(
        self,
        bases: Sequence[tuple[Sequence[Margin], Sequence[int]]],
        coefficients: Floats,
        counts: Ints,
        targets: Ints,
    ) -> None:
        self.margins = bases[0][0]
        numbers: dict[tuple[int, Margin, int], int] = {}
        factors = [
            [
                numbers.setdefault((axis, margin, size), len(numbers))
                for axis, (margin, size) in enumerate(zip(*basis, strict=True))
            ]
            for basis in bases
        ]
        self._marginals = [(axis, marginal_basis(margin, size)) for axis, margin, size in numbers]
        self._sizes = np.array([each.size for _, each in self._marginals])
        self._terms = np.array([each.degree + 1 for _, each in self._marginals])
        self._functions: tuple[Ints, Floats, Ints, Ints]
        self._functions = np.array(factors), coefficients, counts, targets

    def add_to(
        self,
        table: Floats,
        x: Floats,
        by: Floats | None = None,
        derivative: Sequence[int] | None = None,
    ) -> None:
        """Add ``by`` times the functions, or their derivatives, at the rows ``x`` to the table."""
        active = np.arange(len(x)) if by is None else np.flatnonzero(by)
        if not len(active):
            return
        margins = self.margins
        orders = derivative or (0,) * len(margins)
        units = math.prod((m.upper - m.lower) ** k for m, k in zip(margins, orders, strict=True))
        scales = (np.ones(len(x)) if by is None else by[active]) / units
        unit = np.array([margin.to_unit(x[active, axis]) for axis, margin in enumerate(margins)])
        shape = len(self._marginals), len(active), self._terms.max()
        columns, values = np.empty(shape, np.int64), np.empty(shape)
        for m, (axis, basis) in enumerate(self._marginals):
            terms = slice(basis.degree + 1)
            columns[m, :, terms], values[m, :, terms] = basis.rows(unit[axis], orders[axis])
        compiled.add_functions(
            table, active, scales, columns, values, self._sizes, self._terms, *self._functions
        )


@dataclass(frozen=True, eq=False)
class SmoothDraws:
    """Draws of one centred smooth.

    Attributes
    ----------
    bases
        The distinct bases, each of which some draw has. They span one range, which for a curve
        may be narrower than the smooth's domain.
    basis_of_draw : (draws,)
        The position of each draw's basis among them.
    coefficients
        For each basis in turn, a flattened (functions, its draws) array. The functions are in C
        order: the last input runs fastest.
    parameters
        ``tau``, ``lambda``, ``edf`` and whatever else the prior infers, each (draws,).
    slope_noise : (inputs, 2, draws)
        If the smooth follows its secants beyond that range, the random part of each slope.
    free_sizes : (draws, inputs)
        If the draws were projected onto a shape, in finer bases, the sizes that they had before.
    """

    smooth: Smooth
    bases: tuple[Basis, ...]
    basis_of_draw: Ints
    coefficients: Floats
    parameters: dict[str, Floats]
    slope_noise: Floats | None = None
    free_sizes: Ints | None = None

    @property
    def sizes(self) -> Ints:
        """Each draw's number of basis functions per input, shape (draws, inputs)."""
        if self.free_sizes is not None:
            return self.free_sizes
        return np.array([basis.sizes for basis in self.bases])[self.basis_of_draw]

    @property
    def by_basis(self) -> list[Floats]:
        """The coefficients of each basis, shape (functions, its draws)."""
        sizes = np.array([math.prod(basis.sizes) for basis in self.bases])
        parts = np.split(self.coefficients, np.cumsum(sizes * self._counts)[:-1])
        return [part.reshape(size, -1) for part, size in zip(parts, sizes, strict=True)]

    def add_draws(
        self, total: Floats, x: Floats, by: Floats | None, derivative: Sequence[int] | None = None
    ) -> None:
        """Add ``by`` times every draw of the function, or of a derivative, to (rows, draws)."""
        if self.slope_noise is None:
            self._every_draw.add_to(total, x, by, derivative)
        else:
            add_continued(self._every_draw, self.slope_noise, total, x, by, derivative)

    def mean(self, x: Floats, by: Floats | None = None) -> Floats:
        """Return ``by`` times the mean of the function, from one pass per distinct basis."""
        total, add = np.zeros((len(x), 1)), self._sum.add_to
        if self.slope_noise is not None:
            add = partial(add_continued, self._sum, np.zeros_like(self.slope_noise[..., :1]))
        for rows in chunks(len(x), _ROWS_PER_PASS):
            add(total[rows], x[rows], None if by is None else by[rows])
        return total[:, 0] / len(self.basis_of_draw)

    def take(self, draws: Ints) -> Self:
        """Keep these draws, which are in order."""
        is_kept = np.isin(np.arange(len(self.basis_of_draw)), draws)
        used, basis_of_draw = np.unique(self.basis_of_draw[draws], return_inverse=True)
        kept = (x[:, is_kept[self.basis_of_draw == i]] for i, x in enumerate(self.by_basis))
        return replace(
            self,
            bases=tuple(self.bases[i] for i in used),
            basis_of_draw=basis_of_draw,
            coefficients=np.concatenate([block.ravel() for block in kept]),
            parameters={name: values[draws] for name, values in self.parameters.items()},
            slope_noise=None if self.slope_noise is None else self.slope_noise[..., draws],
            free_sizes=None if self.free_sizes is None else self.free_sizes[draws],
        )

    def scaled(self, factor: float) -> Self:
        return replace(self, coefficients=factor * self.coefficients)

    def unsupported(self, x: Floats) -> Mask:
        """Mark the rows where a tenth or more of the draws have no basis function left."""
        lacking = np.zeros(len(x))
        if self.smooth.domain == "data":
            varies = [math.prod(basis.sizes) > 1 for basis in self.bases]  # zero is everywhere
            kept = self._one_per_basis((self._sums != 0) * 1.0, np.arange(len(self.bases)))
            for rows in chunks(len(x), _ROWS_PER_PASS):
                support = np.zeros((len(x[rows]), len(self.bases)))
                kept.add_to(support, x[rows])
                lacking[rows] = (support == 0) @ (self._counts * varies)
        return lacking >= _UNSUPPORTED_SHARE * len(self.basis_of_draw)

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.basis_of_draw)

    @cached_property
    def _sums(self) -> Floats:
        """Each basis's coefficients, added up over its draws."""
        lengths = np.repeat(self._counts, [math.prod(basis.sizes) for basis in self.bases])
        return np.add.reduceat(self.coefficients, np.cumsum(lengths) - lengths)

    @cached_property
    def _every_draw(self) -> Expansion:
        draws = np.argsort(self.basis_of_draw, kind="stable")
        return Expansion(self.bases, self.coefficients, self._counts, draws)

    @cached_property
    def _sum(self) -> Expansion:
        return self._one_per_basis(self._sums, np.zeros(len(self.bases), dtype=np.int64))

    def _one_per_basis(self, coefficients: Floats, targets: Ints) -> Expansion:
        return Expansion(self.bases, coefficients, np.ones_like(targets), targets)


def add_continued(
    functions: Expansion,
    slope_noise: Floats,
    table: Floats,
    x: Floats,
    by: Floats | None,
    derivative: Sequence[int] | None = None,
) -> None:
    """Do as `Expansion.add_to`, but follow secants, along one input after another.

    ``slope_noise`` has a standard normal number for each input, end and column of the table.
    """
    orders = list(derivative or [0] * len(functions.margins))
    by = np.ones(len(x)) if by is None else by
    for axis, margin in enumerate(functions.margins):
        step = _SECANT * (margin.upper - margin.lower)
        ends = [] if margin.kind == "cc" else [(margin.lower, -step), (margin.upper, step)]
        for (end, outwards), noise in zip(ends, slope_noise[axis], strict=False):
            steps = (x[:, axis] - end) / outwards
            if not len(rows := np.flatnonzero((steps > 0) & (by != 0))):
                continue
            inner, inner_orders = x[rows], [*orders[:axis], 0, *orders[axis + 1 :]]
            of_slope = [steps[rows, None], 1 / outwards, 0.0][min(orders[axis], 2)]
            for i in range(len(_END)):
                inner[:, axis], values = end - i * outwards, np.zeros((len(rows), table.shape[1]))
                add_continued(functions, slope_noise, values, inner, by[rows], inner_orders)
                values *= _END[i] * (not orders[axis]) + of_slope * (
                    _RISE[i] + _SLOPE_SD[i] * noise
                )
                table[rows] += values
            by = np.where(steps > 0, 0.0, by)
    functions.add_to(table, x, by, orders)
