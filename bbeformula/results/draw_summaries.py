"""The mean, standard deviation and quantiles of draws of shape (rows, draws)."""

import numpy as np
from scipy.special import ndtri

from bbeformula.arrays import Floats


def mean_and_sd(values: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean and standard deviation."""
    from bbeformula.results.kernels import mean_and_variance

    mean, variance = mean_and_variance(values)
    return mean, np.sqrt(variance)


def summarise_draws(values: Floats, alpha: float) -> Floats:
    """Return the mean, the standard deviation and `np.quantile`'s equal-tailed limits."""
    mean, sd = mean_and_sd(values)
    lower, upper = (side * _lower_quantile(values, side, mean, sd, alpha / 2) for side in (1, -1))
    return np.array([mean, sd, lower, upper])


def _lower_quantile(values: Floats, side: int, mean: Floats, sd: Floats, share: float) -> Floats:
    """Return a quantile of ``side * values``, by sorting only the draws that lie far enough out.

    The cut would leave twice the draws needed if they were normal. A row that is too far from
    normal for that is sorted whole.
    """
    from bbeformula.results.kernels import lowest

    draws = values.shape[1]
    below, fraction = divmod(share * (draws - 1), 1)
    pair = [int(below), min(int(below) + 1, draws - 1)]
    expected = min(2 * pair[1] + 20, draws)
    cuts = side * mean + ndtri(min(expected / draws, 0.999)) * sd
    tails = lowest(values, float(side), cuts, pair[1] + 1, min(2 * expected, draws))
    tails.sort(axis=1)
    ends = tails[:, pair]
    missed = np.isinf(ends[:, 1])
    ends[missed] = np.sort(side * values[missed], axis=1)[:, pair]
    return ends[:, 0] + fraction * (ends[:, 1] - ends[:, 0])
