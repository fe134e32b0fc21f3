"""The mean, standard deviation and credible band of draws of shape (rows, draws)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bbeformula._core import compiled
from bbeformula.arrays import Floats
from bbeformula.errors import check_alpha, check_choice
from bbeformula.families.links import Identity, Link

MEAN_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]

Blocks = Iterable[tuple[np.ndarray, Floats]]  # positions, and the draws there as (rows, draws)

_BANDWIDTH = 4.0  # in steps of a plotted curve, which has six or more to a basis function


def band_frame(
    blocks: Blocks,
    index: pd.Index,
    band: str,
    alpha: float,
    link: Link,
    curves: Sequence[np.ndarray] = (),
) -> pd.DataFrame:
    """Summarise the draws through the inverse link, with NaN in the rows that no block holds.

    The simultaneous band is ``mean +- c * se``, where ``c`` is the ``1 - alpha`` quantile over
    draws of the largest standardised deviation over rows (Ruppert, Wand and Carroll, 2003).
    Through a link, it is the image of that band.

    ``curves`` has the positions of each curve that is to be drawn, along which the Monte Carlo
    noise of the pointwise limits is then smoothed away.
    """
    check_choice("band", band, ("pointwise", "simultaneous"))
    check_alpha(alpha)
    if link.varies:
        means = ((positions, link.inverse(values)) for positions, values in blocks)
        return band_frame(means, index, band, alpha, Identity(), curves)
    table, moments = np.full((4, len(index)), np.nan), np.full((2, len(index)), np.nan)
    largest: Any = 0.0
    for positions, values in blocks:
        table[:, positions] = mean, se, *_ = summarise_draws(values, alpha)
        moments[:, positions] = mean_and_sd(link.inverse(values))
        if band == "simultaneous":
            deviations = abs(values - mean[:, None]) / np.where(se > 0, se, np.inf)[:, None]
            largest = np.maximum(largest, deviations.max(axis=0))
    for positions in curves if band == "pointwise" else ():
        table[2:, positions] = smooth_limits(table[:, positions])
    if band == "simultaneous":
        margin = np.quantile(largest, 1 - alpha) * table[1]
        # A skewed posterior's pointwise band could otherwise reach outside this symmetric one.
        table[2] = np.minimum(table[2], table[0] - margin)
        table[3] = np.maximum(table[3], table[0] + margin)
    table = np.vstack([moments, link.inverse(table[2:])])
    return pd.DataFrame(table.T, index=index, columns=MEAN_COLUMNS)


def smooth_limits(table: Floats) -> Floats:
    """Return the limits along a curve, smoothed in units of its standard deviation.

    ``table`` is as `summarise_draws` gives it. The mean and the standard deviation average over all
    the draws, but a quantile follows one draw after another, with a kink wherever two cross.
    """
    from scipy.ndimage import gaussian_filter1d

    mean, sd, limits = table[0], table[1], table[2:]
    is_known = sd > 0
    scores = np.divide(limits - mean, sd, out=np.zeros(limits.shape), where=is_known)
    total, weight = (gaussian_filter1d(x, _BANDWIDTH) for x in (scores, is_known * 1.0))
    return mean + sd * np.divide(total, weight, out=scores, where=is_known)


def mean_and_sd(values: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean and standard deviation."""
    mean, variance = compiled.mean_and_variance(values)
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
    draws = values.shape[1]
    below, fraction = divmod(share * (draws - 1), 1)
    pair = [int(below), min(int(below) + 1, draws - 1)]
    expected = min(2 * pair[1] + 20, draws)
    cuts = side * mean + ndtri(min(expected / draws, 0.999)) * sd
    tails = compiled.lowest(values, float(side), cuts, pair[1] + 1, min(2 * expected, draws))
    tails.sort(axis=1)
    ends = tails[:, pair]
    missed = np.isinf(ends[:, 1])
    ends[missed] = np.sort(side * values[missed], axis=1)[:, pair]
    return ends[:, 0] + fraction * (ends[:, 1] - ends[:, 0])
