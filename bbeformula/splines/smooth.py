"""A tensor-product smooth: what the formula says about it, before any basis size is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.errors import OptionError, check_choice
from bbeformula.splines.margin import Margin

MAX_INPUTS = 4
MAX_BAND_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Smooth:
    """A smooth function of one to four inputs.

    With ``domain="data"`` the basis functions that no observation touches are left out.
    """

    label: str
    margins: tuple[Margin, ...]
    domain: str = "box"

    def __post_init__(self) -> None:
        check_choice(f"domain in {self.label}", self.domain, ("box", "data"))
        if not 1 <= len(self.margins) <= MAX_INPUTS:
            raise OptionError(
                f"{self.label} has {len(self.margins)} inputs, and a smooth takes one to "
                f"{MAX_INPUTS}. Write it as a sum of smaller smooths."
            )
        least = self.least_sizes
        if least.prod() * (self.bandwidth(least.tolist()) + 1) > MAX_BAND_ENTRIES:
            raise OptionError(
                f"{self.label} needs {least.prod():,} basis functions or more, whose banded matrix "
                f"exceeds the limit of {MAX_BAND_ENTRIES:,} entries. Lower k, or leave it out."
            )

    @property
    def least_sizes(self) -> Ints:
        """The smallest basis that the options allow, per input."""
        return np.array([margin.k or margin.smallest for margin in self.margins])

    def to_unit(self, x: Floats) -> Floats:
        """Map inputs of shape (n, p) onto the unit cube."""
        return np.column_stack([margin.to_unit(x[:, i]) for i, margin in enumerate(self.margins)])

    def nesting(self, sizes: Sequence[int]) -> list[int]:
        """Order the inputs from outermost to innermost so that the band is narrowest."""
        return sorted(range(len(sizes)), key=lambda i: (1 - sizes[i]) / self.margins[i].reach)

    def bandwidth(self, sizes: Sequence[int]) -> int:
        """Count the subdiagonals of the Gram matrix."""
        subdiagonals, stride = 0, 1
        for axis in reversed(self.nesting(sizes)):
            subdiagonals += min(self.margins[axis].reach, sizes[axis] - 1) * stride
            stride *= sizes[axis]
        return subdiagonals
