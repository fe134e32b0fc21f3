"""Log densities that several priors share."""

import math

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.splines import Smooth


def log_size_prior(smooth: Smooth, sizes: Ints, nu: float | None) -> Floats:
    """The paper's decreasing prior on the number of basis functions; ``nu=None`` is 100^p."""
    scale = (nu or 100.0 ** len(smooth.margins)) / math.e
    excess = sizes.prod(axis=1) - math.prod(margin.smallest for margin in smooth.margins)
    return excess - (excess + scale) * np.log1p(excess / scale)


def log_inverse_gamma(log_x: Floats, shape: float, scale: float) -> Floats:
    """The density of log(x) for an inverse gamma x, up to a constant."""
    return -shape * log_x - scale * np.exp(-log_x)


def log_beta_prime(log_x: Floats, alpha: float, beta: float) -> Floats:
    """The density of log(x) when x / (1 + x) is Beta(alpha, beta)."""
    constant = math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
    return constant + alpha * log_x - (alpha + beta) * np.logaddexp(0, log_x)
