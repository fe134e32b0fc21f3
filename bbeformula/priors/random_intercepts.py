"""The priors of the terms of groups."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.priors.base import Prior, Setting
from bbeformula.priors.densities import log_beta_prime


@dataclass(frozen=True)
class RandomIntercepts(Prior):
    """Independent ``N(0, lambda sigma^2)`` intercepts, with a half-Cauchy ``sqrt(lambda)``."""

    name: ClassVar[str] = "half-cauchy"
    penalises_constant: ClassVar[bool] = True

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        return log_beta_prime(log_lambda, 0.5, 0.5)


@dataclass(frozen=True)
class TwoVariances(RandomIntercepts):
    """The precision ``(a P + b G / n) / sigma^2``, with half-Cauchy ``a^-1/2`` and ``b^-1/2``."""

    @property
    def tau_range(self) -> tuple[float, float]:
        return 1e-8, 1.0

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        first, second = (log_lambda + np.logaddexp(0, x) for x in (logit_tau, -logit_tau))
        return log_beta_prime(first, 0.5, 0.5) + log_beta_prime(second, 0.5, 0.5)
