"""The draws of one smooth, each in a basis of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from bbeformula.arrays import Floats, Ints, Mask, chunks
from bbeformula.posterior.secants import add_continued
from bbeformula.splines import Margin, Smooth

if TYPE_CHECKING:  # numba is slow to load
    from bbeformula.posterior.expansion import Expansion

_ROWS_PER_PASS = 1024
_UNSUPPORTED_SHARE = 0.1


class Basis(NamedTuple):
    """A tensor-product basis: for each input, a margin and a size."""

    margins: tuple[Margin, ...]
    sizes: tuple[int, ...]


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
    doubts : (inputs, 2, draws)
        If the smooth follows `secants` beyond that range, the random part of each slope.
    """

    smooth: Smooth
    bases: tuple[Basis, ...]
    basis_of_draw: Ints
    coefficients: Floats
    parameters: dict[str, Floats]
    doubts: Floats | None = None

    @property
    def sizes(self) -> Ints:
        """Each draw's number of basis functions per input, shape (draws, inputs)."""
        return np.array([basis.sizes for basis in self.bases])[self.basis_of_draw]

    def add_draws(
        self, total: Floats, x: Floats, by: Floats | None, derivative: Sequence[int] | None = None
    ) -> None:
        """Add ``by`` times every draw of the function, or of a derivative, to (rows, draws)."""
        if self.doubts is None:
            self._every_draw.add_to(total, x, by, derivative)
        else:
            add_continued(self._every_draw, self.doubts, total, x, by, derivative)

    def mean(self, x: Floats, by: Floats | None = None) -> Floats:
        """Return ``by`` times the mean of the function, from one pass per distinct basis."""
        total, add = np.zeros((len(x), 1)), self._sum.add_to
        if self.doubts is not None:
            add = partial(add_continued, self._sum, np.zeros_like(self.doubts[..., :1]))
        for rows in chunks(len(x), _ROWS_PER_PASS):
            add(total[rows], x[rows], None if by is None else by[rows])
        return total[:, 0] / len(self.basis_of_draw)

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
    def _every_draw(self) -> "Expansion":
        draws = np.argsort(self.basis_of_draw, kind="stable")
        return self._expand(self.coefficients, self._counts, draws)

    @cached_property
    def _sum(self) -> "Expansion":
        return self._one_per_basis(self._sums, np.zeros(len(self.bases), dtype=np.int64))

    def _one_per_basis(self, coefficients: Floats, targets: Ints) -> "Expansion":
        return self._expand(coefficients, np.ones_like(targets), targets)

    def _expand(self, coefficients: Floats, counts: Ints, targets: Ints) -> "Expansion":
        from bbeformula.posterior.expansion import Expansion

        return Expansion(self.bases, coefficients, counts, targets)
