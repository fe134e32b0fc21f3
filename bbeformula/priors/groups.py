"""The priors of the terms of groups."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.densities import (
    LOG_GRAM_VARIANCE,
    LOG_LAMBDA,
    LOG_PENALTY_VARIANCE,
    Factor,
    half_cauchy,
)
from bbeformula.priors.base import Context, Prior, Setting, StructureFamily
from bbeformula.priors.support import ROWS_PER_CELL, doublings
from bbeformula.splines import Smooth

#: By shape, how much more the square of a pooled curve's slope counts than that of its level.
SLOPE_WEIGHTS = (0.0, 8.0, 80.0, 800.0)

_FEW_CELLS = 4  # that a pooled curve may have, however few its rows
_MOST_FUNCTIONS, _MOST_IN_ALL = 67, 20_000  # of each curve and of all, unless k_max is given


@dataclass(frozen=True)
class RandomIntercepts(Prior):
    """Independent ``N(0, lambda sigma^2)`` intercepts, with a half-Cauchy ``sqrt(lambda)``."""

    name: ClassVar[str] = "half-cauchy"
    penalises_constant: ClassVar[bool] = True

    def density(self, setting: Setting) -> list[Factor]:
        return [half_cauchy(LOG_LAMBDA)]


@dataclass(frozen=True)
class TwoVariances(RandomIntercepts):
    """The precision ``(a P + b G / n) / sigma^2``, with half-Cauchy ``a^-1/2`` and ``b^-1/2``."""

    @property
    def tau_range(self) -> tuple[float, float]:
        return 1e-8, 1.0

    def density(self, setting: Setting) -> list[Factor]:
        return [half_cauchy(LOG_PENALTY_VARIANCE), half_cauchy(LOG_GRAM_VARIANCE)]


@dataclass(frozen=True)
class PooledCurves(TwoVariances):
    """The prior of ``s(x, g, bs="fs")``: independent curves with one basis and one prior.

    P integrates a curve's squared second derivative, and G its square and its squared slope, so
    that level, slope and wiggles each have a variance.
    """

    levels: int

    def families(self, smooth: Smooth, x: Floats, model: Context) -> list[StructureFamily]:
        (margin,), gaps = smooth.margins, len(np.unique(x)) - 1
        if margin.k_max:
            most = margin.cells(margin.k_max)
        else:
            affordable = min(_MOST_FUNCTIONS, max(11, _MOST_IN_ALL // self.levels))
            supported = max(_FEW_CELLS, len(x) // (ROWS_PER_CELL * self.levels))
            most = min(margin.cells(affordable), supported)
        sizes = (doublings(min(most, gaps)) - margin.cells(0)).clip(margin.smallest)
        sizes = np.array([margin.k]) if margin.k else np.unique(sizes)
        axes = [sizes, np.arange(len(SLOPE_WEIGHTS))]
        return [StructureFamily(smooth, axes, converges=True, exhausts_data=sizes[-1] > gaps)]

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        return -2 * np.log(structures[:, 0])
