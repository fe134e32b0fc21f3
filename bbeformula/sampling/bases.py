"""What a term reads of the rows, and the functions of those that make its basis."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbeformula.arrays import Floats, Ints, Mask, thin
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines.marginal_basis import MarginalBasis

_numbers = itertools.count()


@dataclass(frozen=True, eq=False)
class Columns:
    """What a term reads of the rows from ``start`` on; it is zero in all others.

    A row of its design is a sum of ``multipliers`` times indicators of ``codes``, both (m, k),
    times the splines of each input in ``unit``, (m, p). Without codes or multipliers, k is one.
    """

    start: int
    unit: Floats
    multipliers: Floats | None = None
    codes: Ints | None = None

    @property
    def stop(self) -> int:
        return self.start + len(self.unit)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def by(self) -> Floats:
        return np.ones(len(self.unit)) if self.multipliers is None else self.multipliers[:, 0]

    @cached_property
    def active(self) -> Mask | slice:
        """Which of these rows the term acts on."""
        return slice(None) if self.multipliers is None or self.by.all() else self.by != 0

    @cached_property
    def arrangement(self) -> tuple[Floats, Ints | None, Ints | None]:
        """The inputs for quick passes; an order that puts near rows together; or their merging."""
        unit = np.ascontiguousarray(self.unit[self.active])
        if len(unit) < TUNING.rows_worth_arranging:
            return unit, None, None
        sample = unit[thin(len(unit), 2_000)]
        ties = len(sample) - len(np.unique(sample, axis=0))
        if ties * len(unit) >= len(sample) ** 2:  # a row has about two twins or more
            codes = np.zeros(len(unit), dtype=np.int64)
            for column in unit.T:
                distinct, numbers = np.unique(column, return_inverse=True)
                _, first, codes = np.unique(codes * len(distinct) + numbers, True, True)
            return unit[first], None, codes
        side, patches = round(4_096 ** (1 / unit.shape[1])), np.zeros(len(unit), dtype=np.uint16)
        for column in unit.T:
            patches = patches * np.uint16(side) + (column * (side - 1)).astype(np.uint16)
        order = np.argsort(patches, kind="stable")
        return unit.take(order, axis=0), order, None


class Basis:
    """The functions of a term, in band order. Only a *root* is ever evaluated at the rows.

    Parameters
    ----------
    positions
        The place in band order of each product of a code and the margins' functions, or -1.
    root, transform
        If this basis is written in another: row j of ``transform`` is function j in that one.
    """

    def __init__(
        self,
        columns: Columns,
        margins: Sequence[MarginalBasis],
        positions: Ints,
        root: "Basis | None" = None,
        transform: Floats | None = None,
    ) -> None:
        self.columns, self.margins, self.positions = columns, margins, positions
        self._root, self.transform, self.number = root, transform, next(_numbers)
        self.size = int(positions.max(initial=-1)) + 1 if transform is None else len(transform)
        self.nbytes = positions.nbytes + (0 if transform is None else transform.nbytes)

    @property
    def root(self) -> "Basis":
        return self._root or self

    @property
    def grid(self) -> Ints:
        """The positions, if the functions fill them; else one line of them all."""
        return self.positions if self.positions.size == self.size else np.arange(self.size)

    @cached_property
    def slots(self) -> Ints:
        """The positions with each margin unrolled, so that a row's last input has a run of them."""
        slots = self.positions
        for axis, margin in enumerate(self.margins, start=slots.ndim - len(self.margins)):
            slots = slots.take(margin.unrolled, axis=axis)
        return slots.ravel()

    def transformed(
        self, transform: Floats, margins: Sequence[MarginalBasis], positions: Ints
    ) -> "Basis":
        """Return the basis whose functions are ``transform`` times these."""
        if self.transform is not None:
            transform = transform @ self.transform
        return Basis(self.columns, margins, positions, self.root, np.ascontiguousarray(transform))
