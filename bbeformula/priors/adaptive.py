"""A prior under which the data choose the order of the penalty and how large the basis may be."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.errors import check_whole
from bbeformula.priors.base import Prior, Setting
from bbeformula.priors.densities import log_beta_prime
from bbeformula.priors.penalty_induced import PenaltyInduced
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.margin import MAX_SIZE

if TYPE_CHECKING:
    from bbeformula.splines.banded_basis import BandedBasis

_PAPER = PenaltyInduced()
# The one shape coordinate is 0 for the paper's prior, and otherwise picks a blend from these.
_SLOPE_WEIGHTS = np.array([0.0, 0.0, 0.1, 1.0])
_LADDER = np.round(4 * np.sqrt(2) ** np.arange(23)).astype(np.int64)
_DEFAULT_MAX_FUNCTIONS = {1: MAX_SIZE, 2: 4_200, 3: 1_500, 4: 800}
_SIZE_EXPONENT = 2.0


@dataclass(frozen=True, kw_only=True)
class Adaptive(Prior):
    """A mixture of the paper's prior and a more flexible family, weighed by the data.

    In the flexible family the penalty is ``1 - w`` times the discrete thin-plate penalty plus
    ``w`` times squared first differences, with ``w`` one of 0, 0.1 and 1. Its sizes lie on a ladder
    of ratio sqrt(2) and have the heavy-tailed weight ``J**-2``; tau is uniform, and
    ``sqrt(lambda)`` is half-Cauchy.

    Parameters
    ----------
    max_functions
        The largest basis of the flexible family; by default 4,200 functions for two inputs, 1,500
        for three and 800 for four.
    """

    name: ClassVar[str] = "adaptive"

    max_functions: int | None = None

    def __post_init__(self) -> None:
        if self.max_functions is not None:
            checked = check_whole("max_functions", self.max_functions, 4, 1_000_000)
            object.__setattr__(self, "max_functions", checked)

    @property
    def tau_range(self) -> tuple[float, float]:
        return _PAPER.tau_range

    def shapes(self, smooth: Smooth) -> list[Ints]:
        return [np.array([0])]

    def ladder(self, smooth: Smooth) -> list[Ints]:
        return [*map(self._rungs, smooth.margins), np.arange(1, len(_SLOPE_WEIGHTS))]

    def _rungs(self, margin: Margin) -> Ints:
        sizes = [margin.k] if margin.k else self.sizes(margin, 1)
        return np.unique(_LADDER.clip(sizes[0], sizes[-1]))

    def most_functions(self, smooth: Smooth) -> int:
        most = self.max_functions or _DEFAULT_MAX_FUNCTIONS[len(smooth.margins)]
        return max(most, int(smooth.least_sizes.prod()))

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        sizes, least = structures[:, :-1], smooth.least_sizes
        allowed = sizes.prod(axis=1) <= self.most_functions(smooth)
        for column, margin in zip(sizes.T, smooth.margins, strict=True):
            allowed &= (column[:, None] == self._rungs(margin)).any(axis=1)
        flexible = np.where(allowed, -_SIZE_EXPONENT * np.log(sizes / least).sum(axis=1), -np.inf)
        paper = _PAPER.log_structure(smooth, sizes) - _PAPER.log_structure(smooth, least[None])
        return np.where(structures[:, -1] == 0, paper, flexible)

    def penalty(self, basis: "BandedBasis", shape: tuple[int, ...]) -> Floats:
        if shape == (0,):
            return basis.penalty()
        return basis.thin_plate_penalty(slope_weight=_SLOPE_WEIGHTS[shape[0]])

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        if setting.shape == (0,):
            return _PAPER.log_density(logit_tau, log_lambda, setting)
        uniform = log_beta_prime(logit_tau, 1, 1) - math.log1p(-_PAPER.tau_min)
        return uniform + log_beta_prime(log_lambda, 0.5, 0.5)

    def report(self, smooth: Smooth, shapes: Ints, lambda_: Floats) -> dict[str, Floats]:
        flexible = shapes[:, 0] > 0
        own_order = np.mean([margin.penalty_order for margin in smooth.margins])
        order = np.where(flexible, 2 - _SLOPE_WEIGHTS[shapes[:, 0]], own_order)
        return {"flexible": flexible.astype(float), "order": order}

    def advise_on_size(self) -> str:
        return "Use Adaptive(max_functions=) to allow more, at a cost in time."
