"""Predictions: intervals, draws and scores, all computed in blocks of rows."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import check_whole
from bbeformula.formula import Rows
from bbeformula.posterior import Posterior
from bbeformula.records import Fit, Outline
from bbeformula.results import mixture, regression
from bbeformula.results.draw_summaries import mean_and_sd, summarise_draws
from bbeformula.results.extrapolation import apply_extrapolation
from bbeformula.results.observations import observations
from bbeformula.results.options import check_alpha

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
        frame = next(iter(self._frames.values()), None)
        return np.array(self._se_alone if frame is None else frame["mean_se"])

    @cached_property
    def _se_alone(self) -> np.ndarray:
        se = np.full(len(self._rows.index), np.nan)
        for positions, block in regression.blocks(self._posterior, self._rows):
            unseen = regression.new_group_variance(self._posterior, block)
            _, sd = mean_and_sd(regression.draws(self._posterior, block))
            se[positions] = _with_unseen(sd, unseen)
        return se


def rows_to_predict(
    fit: Fit, new: Any = None, extrapolate: str = "linear", weights: Any = None
) -> Rows:
    """Encode the rows to predict, by default those of the fit."""
    if new is None and weights is None:
        return fit.rows.take(slice(None))
    rows = fit.design.encode(fit.training.data if new is None else new, weights=weights)
    return apply_extrapolation(fit, rows, extrapolate)


def point_predictions(posterior: Posterior, rows: Rows) -> pd.Series:
    """Return the posterior mean on the rows' index, NaN where a row is incomplete."""
    values = np.full(len(rows.index), np.nan)
    if len(rows):
        values[rows.complete] = regression.mean(posterior, rows)
    return pd.Series(values, index=rows.index)


def rsquared(fit: Fit) -> float:
    """Return the share of the training responses that the posterior mean explains."""
    if isinstance(fit.data, Outline):
        return fit.data.rsquared
    rows = fit.rows
    assert rows.y is not None
    fitted = regression.mean(fit.posterior, rows)
    return observations(fit.posterior, rows).share_explained(rows.y, fitted, rows.offset)


def _with_unseen(sd: np.ndarray, unseen: np.ndarray | None) -> np.ndarray:
    return sd if unseen is None else np.sqrt(sd**2 + unseen.mean(axis=1))


def _summarise_block(posterior: Posterior, rows: Rows, alpha: float) -> np.ndarray:
    means = regression.draws(posterior, rows)
    unseen = regression.new_group_variance(posterior, rows)
    table = np.empty((6, len(rows)))
    table[:4] = summarise_draws(means, alpha)
    table[4:] = observations(posterior, rows).interval(means, unseen, alpha)
    if unseen is not None:
        table[1] = _with_unseen(table[1], unseen)
        new = slice(None) if unseen[:, 0].all() else unseen[:, 0] > 0
        table[2:4, new] = mixture.interval(means[new], unseen[new], alpha)
    return table


def prediction_draws(
    posterior: Posterior, rows: Rows, count: int | None, noise: np.random.Generator | None = None
) -> np.ndarray:
    """Return ``count`` evenly spaced draws of the mean, or with ``noise`` of new observations."""
    total = posterior.total_draws
    count = total if count is None else count
    check_whole("draws", count, 1, total)
    kept = np.arange(count) * total // count
    table = np.full((len(rows.index), count), np.nan)
    for positions, block in regression.blocks(posterior, rows):
        values = regression.draws(posterior, block)
        for term, codes in enumerate(block.codes):
            values += regression.new_group_intercepts(posterior, term, codes)
        if noise is None:
            table[positions] = values[:, kept]
        else:
            table[positions] = observations(posterior, block).simulate(values, kept, noise)
    return table.T


def score(posterior: Posterior, rows: Rows) -> pd.DataFrame:
    """Return the response, the mean, and the log predictive density and CDF at the response."""
    table = np.full((len(rows.index), 4), np.nan)
    for positions, block in regression.blocks(posterior, rows):
        assert block.y is not None
        means = regression.draws(posterior, block)
        unseen = regression.new_group_variance(posterior, block)
        scores = observations(posterior, block).score(block.y, means, unseen)
        table[positions] = np.column_stack([block.y, means.mean(axis=1), *scores])
    return pd.DataFrame(table, index=rows.index, columns=["observed", "mean", "log_density", "cdf"])
