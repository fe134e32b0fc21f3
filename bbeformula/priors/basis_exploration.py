"""Plain basis exploration: the number of knots alone controls smoothness."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.densities import IMPOSSIBLE, LOG_LAMBDA, Factor, beta_prime, inverse_gamma
from bbeformula.priors.base import Prior, Setting, log_size_prior
from bbeformula.splines import Smooth
from bbeformula.splines.banded_basis import BandedBasis


@dataclass(frozen=True, kw_only=True)
class _BasisExploration(Prior):
    nu: float | None = None

    def __post_init__(self) -> None:
        self._check("nu")

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        return log_size_prior(smooth, structures, self.nu)

    def density(self, setting: Setting) -> list[Factor]:
        return [inverse_gamma(LOG_LAMBDA, 0.5, 0.5)]


@dataclass(frozen=True, kw_only=True)
class _GPrior(_BasisExploration):
    @property
    def tau_range(self) -> tuple[float, float]:
        return 1.0, 1.0

    @property
    def needs_full_rank(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class ZellnerSiow(_GPrior):
    """Zellner's g-prior with ``g = n lambda`` and ``lambda ~ InverseGamma(1/2, 1/2)``.

    ``nu`` scales the prior on the basis size, as in `PenaltyInduced`.
    """

    name: ClassVar[str] = "zellner-siow"


@dataclass(frozen=True, kw_only=True)
class BetaPrime(_GPrior):
    """The g-prior mixed as in Maruyama and George (2011).

    ``1 / (1 + g) ~ Beta(1/4, (n - q - d) / 2 - 1/4)`` for ``d`` centred basis functions and ``q``
    linear columns. ``nu`` scales the prior on the basis size, as in `PenaltyInduced`.
    """

    name: ClassVar[str] = "beta-prime"

    def density(self, setting: Setting) -> list[Factor]:
        spare = setting.rows - setting.linear_columns - setting.dimension
        if spare < 1:
            return [IMPOSSIBLE]
        return [beta_prime(LOG_LAMBDA, spare / 2 - 0.25, 0.25, shift=math.log(setting.rows))]


@dataclass(frozen=True, kw_only=True)
class Robust(_GPrior):
    """The g-prior mixed as in Bayarri, Berger, Forte and Garcia-Donato (2012).

    ``1 + g`` is Pareto with index 1/2 above ``(n + 1) / (q + d)``, for ``d`` centred basis
    functions and ``q`` linear columns. ``nu`` is as in `PenaltyInduced`.
    """

    name: ClassVar[str] = "robust"

    def density(self, setting: Setting) -> list[Factor]:
        least = max(1.0, (setting.rows + 1) / (setting.linear_columns + setting.dimension))
        shift = math.log(setting.rows)  # from log(lambda) to log(g)
        lower = math.log(least - 1) - shift if least > 1 else -math.inf
        constant = math.log(least) / 2 + shift
        return [Factor(LOG_LAMBDA, constant, power=1.0, tail=1.5, shift=shift, lower=lower)]


@dataclass(frozen=True, kw_only=True)
class Ridge(_BasisExploration):
    """Independent ``N(0, lambda sigma^2)`` B-spline coefficients beside the flat intercept.

    ``lambda ~ InverseGamma(1/2, 1/2)``. ``nu`` is as in `PenaltyInduced`.
    """

    name: ClassVar[str] = "ridge"
    penalises_constant: ClassVar[bool] = True

    def penalty(self, basis: BandedBasis, shape: tuple[int, ...]) -> Floats:
        identity = np.zeros_like(basis.gram)
        identity[:, 0] = 1.0
        return identity
