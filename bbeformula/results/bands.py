"""The mean and the credible band of a quantity whose draws come in blocks of rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats
from bbeformula.errors import check_choice
from bbeformula.families.links import Link
from bbeformula.results.draw_summaries import mean_and_sd, summarise_draws
from bbeformula.results.options import check_alpha

MEAN_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]

Blocks = Iterable[tuple[np.ndarray, Floats]]  # positions, and the draws there as (rows, draws)


def band_frame(
    blocks: Blocks, index: pd.Index, band: str, alpha: float, link: Link
) -> pd.DataFrame:
    """Summarise the draws through the inverse link, with NaN in the rows that no block holds.

    The simultaneous band is ``mean +- c * se``, where ``c`` is the ``1 - alpha`` quantile over
    draws of the largest standardised deviation over rows (Ruppert, Wand and Carroll, 2003).
    Through a link, it is the image of that band.
    """
    check_choice("band", band, ("pointwise", "simultaneous"))
    check_alpha(alpha)
    table, moments = np.full((4, len(index)), np.nan), np.full((2, len(index)), np.nan)
    largest: Any = 0.0
    for positions, values in blocks:
        table[:, positions] = mean, se, *_ = summarise_draws(values, alpha)
        moments[:, positions] = mean_and_sd(link.inverse(values))
        if band == "simultaneous":
            deviations = abs(values - mean[:, None]) / np.where(se > 0, se, np.inf)[:, None]
            largest = np.maximum(largest, deviations.max(axis=0))
    if band == "simultaneous":
        margin = np.quantile(largest, 1 - alpha) * table[1]
        # A skewed posterior's pointwise band could otherwise reach outside this symmetric one.
        table[2] = np.minimum(table[2], table[0] - margin)
        table[3] = np.maximum(table[3], table[0] + margin)
    table = np.vstack([moments, link.inverse(table[2:])])
    return pd.DataFrame(table.T, index=index, columns=MEAN_COLUMNS)
