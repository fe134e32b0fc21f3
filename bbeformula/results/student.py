"""Student's t as a mixture of normals: given a gamma weight, the noise is normal."""

from functools import lru_cache

import numpy as np
from scipy.special import gammaincinv, log_softmax, logsumexp, ndtr

from bbeformula.arrays import Floats
from bbeformula.families.links import normal_scores
from bbeformula.results.mixture import normal_log_density

_NODES = np.linspace(-10, 4, 21)  # of the logarithm of the weight, in its standard deviations


def spread_weights(df: Floats) -> Floats:
    """Give each draw one weight, so that together they cover the weights' distribution evenly."""
    return _spread_weights(df.tobytes())


@lru_cache(maxsize=2)
def _spread_weights(packed: bytes) -> Floats:
    shape = np.frombuffer(packed) / 2
    # Reversed, since the draws of new groups go by the same scores.
    return gammaincinv(shape, ndtr(normal_scores(len(shape))[::-1])) / shape


def log_density_with_normal(
    y: Floats, eta: Floats, dispersion: Floats, df: Floats, variance: Floats
) -> Floats:
    """Return the log density of t noise plus normal noise of this variance, under each draw."""
    logs = _NODES[:, None] * np.sqrt(2 / df)
    shares = log_softmax(df / 2 * (logs - np.exp(logs)), axis=0)
    terms = [
        share + normal_log_density(y, eta, variance + dispersion / np.exp(log))
        for share, log in zip(shares, logs, strict=True)
    ]
    return logsumexp(terms, axis=0)
