"""The prior of Lim, Pyeon and Jeong."""

import math
from dataclasses import dataclass
from typing import ClassVar

from bbeformula.arrays import Floats, Ints
from bbeformula.densities import LOG_LAMBDA, LOGIT_TAU, Factor, beta_prime, exponential
from bbeformula.errors import OptionError
from bbeformula.priors.base import Prior, Setting, log_size_prior
from bbeformula.splines import Smooth

_SMALLEST_TAU = 1e-8  # below it the precision is singular in floating point
_FAR_TAIL = 12.0  # minus the log prior probability of a still larger lambda


@dataclass(frozen=True, kw_only=True)
class PenaltyInduced(Prior):
    """The penalty-induced prior: the default.

    The centred coefficients have precision ``((1 - tau) P + tau B'B / n) / (lambda sigma^2)``, a
    blend of the P-spline penalty ``P`` and the g-prior.

    Parameters
    ----------
    nu
        Scale of the prior on the number of basis functions; larger allows more. By default
        ``100**p`` for a smooth of ``p`` inputs.
    c_tau, tau_min
        ``tau ~ Beta(c_tau / n, 1)``, truncated to ``(tau_min, 1)``.
    c_lambda
        ``lambda ~ Exponential(rate c_lambda)``.
    tau, lambda_
        Fix these instead of inferring them.
    full_rank
        Allow only bases whose ``B'B`` is invertible, as the paper does.
    """

    name: ClassVar[str] = "penalty-induced"

    nu: float | None = None
    c_tau: float = 1e4
    c_lambda: float = 0.32
    tau_min: float = 1e-4
    tau: float | None = None
    lambda_: float | None = None
    full_rank: bool = False

    def __post_init__(self) -> None:
        for field in ("nu", "c_tau", "c_lambda"):
            self._check(field)
        self._check("lambda_", least=1e-12, most=1e12)
        self._check("tau", least=_SMALLEST_TAU, most=1.0)
        self._check("tau_min", least=_SMALLEST_TAU, most=0.999)
        if not isinstance(self.full_rank, bool):
            raise OptionError(f"full_rank must be True or False, not {self.full_rank!r}.")

    @property
    def tau_range(self) -> tuple[float, float]:
        return (self.tau_min, 1.0) if self.tau is None else (self.tau, self.tau)

    @property
    def fixed_lambda(self) -> float | None:
        return self.lambda_

    @property
    def needs_full_rank(self) -> bool:
        return self.full_rank or self.tau == 1.0

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        return log_size_prior(smooth, structures, self.nu)

    def density(self, setting: Setting) -> list[Factor]:
        power = self.c_tau / setting.rows
        kept = -math.expm1(power * math.log(self.tau_min))  # the mass above tau_min
        of_tau = [beta_prime(LOGIT_TAU, power, 1), Factor(constant=-math.log(kept))]
        of_lambda = [exponential(LOG_LAMBDA, self.c_lambda)]
        return (self.tau is None) * of_tau + (self.lambda_ is None) * of_lambda

    def advise_on_lambda(self, lambda_: float) -> str | None:
        if self.lambda_ is not None or self.c_lambda * lambda_ < _FAR_TAIL:
            return None
        return f'Use prior="adaptive", or PenaltyInduced(c_lambda={0.1 / lambda_:.0e}) or less.'
