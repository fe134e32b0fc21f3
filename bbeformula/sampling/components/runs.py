"""Which of a curve's bases share a parent, and so one pass over the rows."""

from collections.abc import Sequence

import numpy as np

from bbeformula.priors.base import StructureFamily

_FUNCTIONS_PER_RUN = 170  # in all its bases together

#: Bases of one degree, each as its family and size.
Run = Sequence[tuple[StructureFamily, int]]


class Runs:
    """Parts the bases of each degree, in order of size, into runs. The constant is of degree 1."""

    def __init__(self, families: Sequence[StructureFamily]) -> None:
        self._runs: dict[tuple[StructureFamily, int], Run] = {}
        by_degree: dict[int, list[tuple[StructureFamily, int]]] = {}
        for family in families:
            if len(family.smooth.margins) == 1 and family.smooth.domain == "box":
                degree = family.smooth.margins[0].degree if family.curved else 1
                sizes = family.axes[0][family.axes[0] < _FUNCTIONS_PER_RUN / 2].tolist()
                by_degree.setdefault(degree, []).extend((family, size) for size in sizes)
        for bases in by_degree.values():
            bases.sort(key=lambda basis: basis[1])
            numbers = np.cumsum([size for _, size in bases]) // _FUNCTIONS_PER_RUN
            runs: dict[int, list[tuple[StructureFamily, int]]] = {}
            for number, basis in zip(numbers.tolist(), bases, strict=True):
                self._runs[basis] = run = runs.setdefault(number, [])
                run.append(basis)

    def containing(self, family: StructureFamily, size: int) -> Run:
        """Return a basis's run; it is empty for a surface or a large basis."""
        return self._runs.get((family, size), ())
