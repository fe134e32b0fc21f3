"""Predictions: intervals, draws and scores, all computed in blocks of rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bbeformula.errors import check_whole
from bbeformula.results import mixture, regression
from bbeformula.results.options import check_alpha

if TYPE_CHECKING:
    from bbeformula.formula import Rows
    from bbeformula.sampling import Posterior

MEAN_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_OBS_COLUMNS = ["obs_ci_lower", "obs_ci_upper"]


class Prediction:
    """The posterior of the mean and of a new observation at some rows.

    `BBEResults.get_prediction` returns one. Its names are those of statsmodels.
    """

    def __init__(self, posterior: Posterior, rows: Rows) -> None:
        self._posterior, self._rows = posterior, rows
        self._frames: dict[float, pd.DataFrame] = {}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the prediction with equal-tailed ``1 - alpha`` intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` describe the regression
            function; ``obs_ci_lower`` and ``obs_ci_upper`` bound a new observation.
        """
        check_alpha(alpha)
        if alpha not in self._frames:
            table = np.full((len(self._rows.index), 6), np.nan)
            for positions, block in regression.blocks(self._posterior, self._rows):
                table[positions] = _summarise_block(self._posterior, block, alpha).T
            columns = MEAN_COLUMNS + _OBS_COLUMNS
            self._frames[alpha] = pd.DataFrame(table, index=self._rows.index, columns=columns)
        return self._frames[alpha].copy()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> np.ndarray:
        """Return the interval of the mean, or with ``obs`` of an observation; shape (rows, 2)."""
        return self.summary_frame(alpha)[_OBS_COLUMNS if obs else MEAN_COLUMNS[2:]].to_numpy()

    @property
    def predicted_mean(self) -> np.ndarray:
        """The posterior mean of the regression function."""
        return point_predictions(self._posterior, self._rows).to_numpy()

    @property
    def se_mean(self) -> np.ndarray:
        """The posterior standard deviation of the regression function."""
        return self.summary_frame(next(iter(self._frames), 0.05))["mean_se"].to_numpy()


def point_predictions(posterior: Posterior, rows: Rows) -> pd.Series:
    """Return the posterior mean on the rows' index, NaN where a row is incomplete."""
    values = np.full(len(rows.index), np.nan)
    if len(rows):
        values[rows.complete] = regression.mean(posterior, rows)
    return pd.Series(values, index=rows.index)


def summarise_draws(values: np.ndarray, alpha: float) -> np.ndarray:
    """Return the ``MEAN_COLUMNS`` of draws of shape (rows, draws), as shape (4, rows)."""
    count = values.shape[1]
    # Sorting is several times faster than np.quantile's selection, and gives the same numbers.
    ordered = np.sort(values, axis=1)
    below, share = np.divmod(np.array([alpha / 2, 1 - alpha / 2]) * (count - 1), 1)
    left = ordered[:, below.astype(int)]
    right = ordered[:, np.minimum(below.astype(int) + 1, count - 1)]
    limits = left + share * (right - left)
    return np.vstack([values.mean(axis=1), values.std(axis=1), limits.T])


def _summarise_block(posterior: Posterior, rows: Rows, alpha: float) -> np.ndarray:
    means = regression.draws(posterior, rows)
    summary = summarise_draws(means, alpha)
    unseen = regression.new_group_variance(posterior, rows)
    variances = regression.noise_variance(posterior, rows)
    if (new := unseen.any(axis=1)).any():
        summary[1] = np.sqrt(summary[1] ** 2 + unseen.mean(axis=1))
        summary[2:, new] = mixture.interval(means[new], unseen[new], alpha)
        variances = variances + unseen
    observed = mixture.interval(means, variances, alpha)
    if rows.weights is not None:
        observed[:, rows.weights == 0] = [[-np.inf], [np.inf]]
    return np.vstack([summary, observed])


def prediction_draws(
    posterior: Posterior, rows: Rows, count: int | None, noise: np.random.Generator | None = None
) -> np.ndarray:
    """Return ``count`` evenly spaced draws of the mean, or with ``noise`` of new observations."""
    total = len(posterior.sigma)
    count = total if count is None else count
    check_whole("draws", count, 1, total)
    kept = np.arange(count) * total // count
    table = np.full((len(rows.index), count), np.nan)
    for positions, block in regression.blocks(posterior, rows):
        values = regression.draws(posterior, block)
        for term, codes in enumerate(block.codes):
            values += regression.new_group_intercepts(posterior, term, codes)
        table[positions] = values[:, kept]
        if noise is not None:
            sds = np.sqrt(regression.noise_variance(posterior, block)[:, kept])
            table[positions] += sds * noise.standard_normal((len(block), count))
    return table.T


def score(posterior: Posterior, rows: Rows) -> pd.DataFrame:
    """Return the response, the mean, and the log predictive density and CDF at the response."""
    table = np.full((len(rows.index), 4), np.nan)
    for positions, block in regression.blocks(posterior, rows):
        assert block.y is not None
        means = regression.draws(posterior, block)
        variances = regression.noise_variance(posterior, block)
        variances = variances + regression.new_group_variance(posterior, block)
        table[positions] = np.column_stack(
            [
                block.y,
                means.mean(axis=1),
                mixture.log_density(block.y, means, variances),
                mixture.cdf(block.y, means, variances),
            ]
        )
    return pd.DataFrame(table, index=rows.index, columns=["observed", "mean", "log_density", "cdf"])
