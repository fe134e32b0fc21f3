"""The prior of ``re(g)``."""

from dataclasses import dataclass
from typing import ClassVar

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
