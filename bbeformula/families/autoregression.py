"""The likelihood of AR(1) noise.

The correlation ``phi`` at the median lag has a prior proportional to ``(1 - phi^2)^2``, since
near 1 the noise would pass for any trend. It may be negative only if the lags are whole and that
one is 1. The prior of the marginal standard deviation sigma is flat.
"""

import math

import numpy as np
from scipy.special import expit

from bbeformula.arrays import Floats
from bbeformula.densities import Factor, beta_prime
from bbeformula.families.likelihood import Likelihood, Moments, Parameter, Quadratic

_NO_LAG = 1e300  # before the first row of a series
_WEAK = 1e-3  # a correlation that the quadratic ignores, which keeps its bands narrow


class Autoregression(Likelihood):
    """Centred rows in order, with the lag from each to the next; infinite between two series.

    The sampler moves the log sd of an innovation, ``sigma sqrt(1 - phi^2)``, and the logit of phi's
    place in its range, since those are nearly independent. That takes a half off the prior's power.
    """

    name = "autoregression"
    needs_noise = True
    is_quadratic = True
    is_additive = True

    def __init__(self, y: Floats, weights: Floats, lags: Floats) -> None:
        super().__init__(y, np.sqrt(weights))
        finite = np.sort(lags[np.isfinite(lags)])
        self._median = float(finite[(len(finite) - 1) // 2])
        self.count_distinct(np.append(_NO_LAG, np.minimum(lags / self._median, _NO_LAG)))
        self.setting = -1.0 if self._median == 1 and (lags == np.rint(lags)).all() else 0.0
        of_phi: tuple[Factor, ...] = (beta_prime(0, 2.5, 2.5),)
        if self.setting == 0:  # 1 + phi is then (1 + 2 e^x) / (1 + e^x)
            of_phi = beta_prime(0, 1, 2.5), Factor(tail=1.5), Factor(tail=-1.5, shift=math.log(2))
        self.parameters = (
            Parameter("sigma", prior=(Factor(power=1.0),)),
            Parameter("rho", prior=of_phi),
        )

    def start(self) -> Floats:
        return np.zeros(len(self.y))

    def report(self, draws: Floats) -> dict[str, Floats]:
        sigma, phi = self._sigma_and_phi(*draws.T)
        return {"sigma": sigma, "rho": phi ** (1 / self._median)}

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        return self.quadratic(Moments(eta, 0 * eta, parameters)).curvature

    def quadratic(self, moments: Moments) -> Quadratic:
        """Return the likelihood itself at these parameters: its precision is tridiagonal."""
        sigma, phi = self._sigma_and_phi(*moments.parameters)
        correlations = (phi**self.values)[self.which]
        correlations[np.abs(correlations) < _WEAK] = 0.0
        precisions = 1 / (sigma**2 * (1 - correlations**2))
        diagonal = precisions + np.append((correlations**2 * precisions)[1:], 0.0)
        links = -(correlations * precisions * self.weights)[1:] * self.weights[:-1]
        return Quadratic(self.y, np.zeros(len(self.y)), diagonal * self.weights**2, links)

    def _sigma_and_phi(self, log_innovation: Floats, logit: Floats) -> tuple[Floats, Floats]:
        phi = self.setting + (1 - self.setting) * expit(logit)
        return np.exp(log_innovation) / np.sqrt(1 - phi**2), phi
