"""Predictions of an ordinal response, which are a probability for each level."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints, chunks
from bbeformula.families import Ordinal
from bbeformula.formula import Rows
from bbeformula.formula.variables import Factor
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.bands import MEAN_COLUMNS, summarise_draws
from bbeformula.results.observations import observations, with_unseen
from bbeformula.results.options import check_alpha
from bbeformula.results.prediction import OBS_COLUMNS, Prediction, evenly_spaced

_ROWS_AT_ONCE = 32  # since each has all the draws of all the levels


def are_predicted(fit: Fit, which: str) -> bool:
    return fit.design.family.has_levels and which == "mean"


class LevelPrediction(Prediction):
    """Each statistic of the mean has a column for each level."""

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return columns by statistic and then by level; ``obs_ci_*`` bound the level's number."""
        check_alpha(alpha)
        if alpha not in self._frames:
            fit, index, levels = self._fit, self._rows.index, _levels(self._fit)
            table = np.full((len(index), len(MEAN_COLUMNS) * len(levels) + 2), np.nan)
            for positions, block, eta in _linear_draws(fit, self._rows):
                by_level = [summarise_draws(each, alpha) for each in _probabilities(fit, eta)]
                limits = observations(fit, block).interval(eta, None, alpha)
                table[positions] = np.vstack([*np.stack(by_level, axis=1), limits]).T
            columns = [(name, level) for name in MEAN_COLUMNS for level in levels]
            columns += [(name, "") for name in OBS_COLUMNS]
            # Given by codes, so that neither level of the columns is sorted.
            codes, labels = zip(
                *(pd.factorize(pd.Index(x)) for x in zip(*columns, strict=True)), strict=True
            )
            self._frames[alpha] = pd.DataFrame(table, index, pd.MultiIndex(labels, codes))
        return self._frames[alpha].copy()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> np.ndarray:
        """Return shape (rows, levels, 2), or with ``obs`` (rows, 2)."""
        frame = self.summary_frame(alpha)
        return np.stack([frame[x] for x in (OBS_COLUMNS if obs else MEAN_COLUMNS[2:])], axis=-1)

    @property
    def predicted_mean(self) -> np.ndarray:
        return probabilities(self._fit, self._rows).to_numpy()

    @property
    def se_mean(self) -> np.ndarray:
        return self.summary_frame(next(iter(self._frames), 0.05))["mean_se"].to_numpy()


def probabilities(fit: Fit, rows: Rows) -> pd.DataFrame:
    """Return the posterior means, with NaN where a row is incomplete."""
    table = np.full((len(rows.index), len(_levels(fit))), np.nan)
    for positions, _, eta in _linear_draws(fit, rows):
        table[positions] = _probabilities(fit, eta).mean(axis=2).T
    return pd.DataFrame(table, rows.index, _levels(fit))


def probability_draws(fit: Fit, rows: Rows, count: int | None) -> np.ndarray:
    """Return ``count`` evenly spaced draws, shape (draws, rows, levels)."""
    kept = evenly_spaced(fit, count)
    table = np.full((len(kept), len(rows.index), len(_levels(fit))), np.nan)
    for positions, block in regression.blocks(fit.posterior, rows):
        eta = regression.draws_with_new_groups(fit.posterior, block)
        table[:, positions] = _probabilities(fit, eta[:, kept], kept).T
    return table


def _levels(fit: Fit) -> pd.Index:
    assert isinstance(fit.design.outcome, Factor)
    return fit.design.outcome.levels


def _probabilities(fit: Fit, eta: Floats, draws: Ints | slice = slice(None)) -> Floats:
    assert isinstance(fit.design.family, Ordinal)
    thresholds = {name: values[draws] for name, values in fit.posterior.parameters.items()}
    return fit.design.family.probabilities(eta, thresholds)


def _linear_draws(fit: Fit, rows: Rows) -> Iterator[tuple[Ints, Rows, Floats]]:
    """Yield a few rows at a time, with the effects of new groups spread over the draws."""
    for positions, block in regression.blocks(fit.posterior, rows):
        unseen = regression.new_group_variance(fit.posterior, block)
        eta = with_unseen(regression.draws(fit.posterior, block), unseen)
        for part in chunks(len(block), _ROWS_AT_ONCE):
            yield positions[part], block.take(part), eta[part]
