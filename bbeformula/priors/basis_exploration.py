"""Plain basis exploration: the number of knots alone controls smoothness."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.priors.base import Prior, Setting, log_beta_prime, log_inverse_gamma, log_size_prior
from bbeformula.splines import Smooth

if TYPE_CHECKING:
    from bbeformula.splines.banded_basis import BandedBasis


@dataclass(frozen=True, kw_only=True)
class _BasisExploration(Prior):
    nu: float | None = None

    def __post_init__(self) -> None:
        self._check("nu")

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        return log_size_prior(smooth, structures, self.nu)

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        return log_inverse_gamma(log_lambda, 0.5, 0.5)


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

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        spare = setting.rows - setting.linear_columns - setting.dimension
        if spare < 1:
            return np.full_like(log_lambda, -np.inf)
        return log_beta_prime(log_lambda + np.log(setting.rows), spare / 2 - 0.25, 0.25)


@dataclass(frozen=True, kw_only=True)
class Robust(_GPrior):
    """The g-prior mixed as in Bayarri, Berger, Forte and Garcia-Donato (2012).

    ``1 + g`` is Pareto with index 1/2 above ``(n + 1) / (q + d)``, for ``d`` centred basis
    functions and ``q`` linear columns. ``nu`` is as in `PenaltyInduced`.
    """

    name: ClassVar[str] = "robust"

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        least = np.log(max(1.0, (setting.rows + 1) / (setting.linear_columns + setting.dimension)))
        log_g = log_lambda + np.log(setting.rows)
        log_shifted = np.logaddexp(0, log_g)
        return np.where(log_shifted > least, least / 2 - 1.5 * log_shifted + log_g, -np.inf)


@dataclass(frozen=True, kw_only=True)
class Ridge(_BasisExploration):
    """Independent ``N(0, lambda sigma^2)`` B-spline coefficients beside the flat intercept.

    ``lambda ~ InverseGamma(1/2, 1/2)``. ``nu`` is as in `PenaltyInduced`.
    """

    name: ClassVar[str] = "ridge"
    penalises_constant: ClassVar[bool] = True

    def penalty(self, basis: "BandedBasis", shape: tuple[int, ...]) -> Floats:
        identity = np.zeros_like(basis.gram)
        identity[:, 0] = 1.0
        return identity
