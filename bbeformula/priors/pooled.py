"""The prior of ``s(x, g, bs="fs")``."""

from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.priors.base import Context
from bbeformula.priors.random_intercepts import TwoVariances
from bbeformula.priors.structure_family import StructureFamily
from bbeformula.splines import Smooth

#: By shape, how much more the square of a curve's slope counts than that of its level.
SLOPE_WEIGHTS = (0.0, 8.0, 80.0, 800.0)

_CELLS = 2 ** np.arange(14)
_MOST_FUNCTIONS, _MOST_IN_ALL = 67, 20_000  # of each curve and of all, unless k_max is given


@dataclass(frozen=True)
class PooledCurves(TwoVariances):
    """Independent curves with one basis and one prior.

    P integrates a curve's squared second derivative, and G its square and its squared slope, so
    that level, slope and wiggles each have a variance.
    """

    levels: int

    def families(self, smooth: Smooth, x: Floats, model: Context) -> list[StructureFamily]:
        (margin,), enough = smooth.margins, len(np.unique(x)) - 1
        most = margin.k_max or min(_MOST_FUNCTIONS, max(11, _MOST_IN_ALL // self.levels))
        sizes = np.unique((_CELLS.clip(max=enough) + margin.degree).clip(max=most))
        sizes = np.array([margin.k]) if margin.k else sizes
        exhausts_data = margin.cells(sizes[-1]) >= enough
        axes = [sizes, np.arange(len(SLOPE_WEIGHTS))]
        return [StructureFamily(smooth, axes, converges=True, exhausts_data=exhausts_data)]

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        return -2 * np.log(structures[:, 0])
