"""The Gaussian likelihood with sigma integrated out or known."""

import math
from typing import NamedTuple

import numpy as np

from bbeformula.compiler import compiled


class Noise(NamedTuple):
    """Given the penalised sum of squares Q, sigma^2 is inverse gamma with ``rate + Q / 2``.

    ``squares`` is that sum while every coefficient is zero. A ``sigma`` above zero is known.
    """

    shape: float
    rate: float
    squares: float
    sigma: float = 0.0


@compiled
def log_likelihood(noise: Noise, log_det: float, squares: float) -> float:
    """Return a block's log marginal likelihood, but for each term's `Pencil.log_normaliser`."""
    if noise.sigma > 0:
        value = -(log_det + squares / noise.sigma**2) / 2
    else:
        value = -log_det / 2 - noise.shape * math.log(noise.rate + squares / 2)
    return value if math.isfinite(value) and squares > 0 else -np.inf


@compiled
def draw_sigma(noise: Noise, squares: float, rng: np.random.Generator) -> float:
    if noise.sigma > 0:
        return noise.sigma
    return math.sqrt((noise.rate + squares / 2) / rng.standard_gamma(noise.shape))
