"""Predictions: intervals, draws, scores and differences, all computed in blocks of rows."""

from collections.abc import Iterator
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints, chunks
from bbeformula.errors import (
    DataError,
    check_alpha,
    check_choice,
    check_flag,
    check_whole,
    make_generator,
    warn,
)
from bbeformula.families import Ordinal
from bbeformula.families.links import Identity, Link
from bbeformula.formula import Need, Rows, as_frame
from bbeformula.formula.frames import select
from bbeformula.formula.groups import is_unseen
from bbeformula.formula.variables import Factor
from bbeformula.records import Fit, Outline
from bbeformula.results import mixture, regression, series
from bbeformula.results.bands import MEAN_COLUMNS, Blocks, band_frame, mean_and_sd, summarise_draws
from bbeformula.results.extrapolation import apply_extrapolation
from bbeformula.results.observations import observations, typical_observations, with_unseen

SCORE_COLUMNS = ["observed", "mean", "trials", "copies", "log_density", "cdf", "cdf_below"]
OBS_COLUMNS = ["obs_ci_lower", "obs_ci_upper"]
_MOST_OF_ONE_DRAW = 0.1  # as a share of a mean over all the draws
_TYPICAL_GROUP = 'For a typical new group, take np.exp of predict(which="linear").'

_ROWS_AT_ONCE = 32  # since each has all the draws of all the levels


class Prediction:
    """The posterior of the mean and of a new observation at some rows.

    `BBEResults.get_prediction` returns one. Its names are those of statsmodels.
    """

    def __init__(self, fit: Fit, rows: Rows, which: str) -> None:
        self._fit, self._rows, self._which, self._link = fit, rows, which, link_to(fit, which)
        self._frames: dict[float, pd.DataFrame] = {}
        fit.design.family.usable(rows.weights_or_ones)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the prediction with equal-tailed ``1 - alpha`` intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` describe the regression
            function, on the scale that ``which`` chose. ``obs_ci_lower`` and ``obs_ci_upper`` bound
            a new observation: in the binomial family, a number of successes.
        """
        check_alpha(alpha)
        if alpha not in self._frames:
            self._frames[alpha] = self._summarise(alpha)
        return self._frames[alpha].copy()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> np.ndarray:
        """Return the interval of the mean, or with ``obs`` of an observation; shape (rows, 2)."""
        frame = self.summary_frame(alpha)
        return np.stack([frame[x] for x in (OBS_COLUMNS if obs else MEAN_COLUMNS[2:])], axis=-1)

    @property
    def predicted_mean(self) -> np.ndarray:
        """The posterior mean of the regression function."""
        return mean_predictions(self._fit, self._rows, self._which).to_numpy()

    @property
    def se_mean(self) -> np.ndarray:
        """The posterior standard deviation of the regression function."""
        frame = next(iter(self._frames.values()), None)
        return np.array(self._se_alone if frame is None else frame["mean_se"])

    @cached_property
    def _se_alone(self) -> np.ndarray:
        return _moments_by_block(self._fit, self._rows, self._link)[1]

    def _summarise(self, alpha: float) -> pd.DataFrame:
        fit, rows, link = self._fit, self._rows, self._link
        table = np.full((6, len(rows.index)), np.nan)
        for positions, block, eta, unseen in regression.draws_by_block(fit.posterior, rows):
            table[:4, positions] = summarise_draws(link.inverse(eta), alpha)
            table[4:, positions] = observations(fit, block).interval(eta, unseen, alpha)
            if unseen is not None:
                new = slice(None) if unseen[:, 0].all() else unseen[:, 0] > 0
                eta, unseen, positions = eta[new], unseen[new], positions[new]
                table[:2, positions] = link.moments(eta, unseen)
                table[2:4, positions] = link.inverse(mixture.interval(eta, unseen, alpha))
        _warn_of_wild_groups(fit, rows, link)
        return pd.DataFrame(table.T, index=rows.index, columns=MEAN_COLUMNS + OBS_COLUMNS)


class LevelPrediction(Prediction):
    """Each statistic of the mean has a column for each level. ``obs_ci_*`` bound its number."""

    def _summarise(self, alpha: float) -> pd.DataFrame:
        fit, index, levels = self._fit, self._rows.index, _levels(self._fit)
        table = np.full((len(index), len(MEAN_COLUMNS) * len(levels) + 2), np.nan)
        for positions, block, eta in _linear_draws(fit, self._rows):
            by_level = [summarise_draws(each, alpha) for each in _probabilities(fit, eta)]
            limits = observations(fit, block).interval(eta, None, alpha)
            table[positions] = np.vstack([*np.stack(by_level, axis=1), limits]).T
        columns = [(name, level) for name in MEAN_COLUMNS for level in levels]
        columns += [(name, "") for name in OBS_COLUMNS]
        # Given by codes, so that neither level of the columns is sorted.
        factorised = (pd.factorize(pd.Index(x)) for x in zip(*columns, strict=True))
        codes, labels = zip(*factorised, strict=True)
        return pd.DataFrame(table, index, pd.MultiIndex(labels, codes))

    @property
    def _se_alone(self) -> np.ndarray:
        return self.summary_frame()["mean_se"]


def predict(which: str, extrapolate: str, fit: Fit, new: Any) -> pd.Series | pd.DataFrame:
    """Do the work of `BBEResults.predict` for rows in memory."""
    return mean_predictions(fit, rows_to_predict(fit, new, extrapolate), which)


def get_prediction(which: str, extrapolate: str, weights: Any, fit: Fit, new: Any) -> Prediction:
    """Do the work of `BBEResults.get_prediction` for rows in memory."""
    kind = LevelPrediction if _is_by_level(fit, which) else Prediction
    return kind(fit, rows_to_predict(fit, new, extrapolate, weights, Need.INTERVALS), which)


def rows_to_predict(
    fit: Fit,
    new: Any = None,
    extrapolate: str = "linear",
    weights: Any = None,
    need: Need = Need.MEAN,
) -> Rows:
    """Encode the rows to predict, by default those of the fit."""
    if new is None:
        fit.refuse_partitioned("This", "Pass some rows as new, or use the lazy get_prediction()")
    if new is None and weights is None:
        return fit.rows.take(slice(None))
    rows = fit.design.encode(fit.training.data if new is None else new, weights=weights, need=need)
    return apply_extrapolation(fit, rows, extrapolate)


def link_to(fit: Fit, which: str) -> Link:
    """Return the link whose inverse leads from the linear predictor to the scale ``which``."""
    check_choice("which", which, ("mean", "linear"))
    return fit.design.family.mean_link(fit.posterior.parameters) if which == "mean" else Identity()


def point_predictions(fit: Fit, rows: Rows, which: str = "mean") -> pd.Series:
    """Return the posterior mean on the rows' index, NaN where a row is incomplete."""
    link, values = link_to(fit, which), np.full(len(rows.index), np.nan)
    if link.is_identity and len(rows):
        values[rows.complete] = regression.mean(fit.posterior, rows)
    else:
        values = _moments_by_block(fit, rows, link)[0]
        _warn_of_wild_groups(fit, rows, link)
    return pd.Series(values, index=rows.index)


def rsquared(fit: Fit) -> float:
    """Return the share of the deviance that the posterior mean of the linear predictor explains."""
    if isinstance(fit.data, Outline):
        return fit.data.rsquared
    rows = fit.rows
    eta = regression.mean(fit.posterior, rows)
    model = typical_observations(fit, rows)
    return model.share_explained(rows.y, eta, rows.offset, fit.data.stands_for)


def _moments(eta: np.ndarray, unseen: np.ndarray | None, link: Link) -> np.ndarray:
    """Return the mean and the standard deviation through the link, shape (2, rows)."""
    table = np.array(mean_and_sd(link.inverse(eta)))
    if unseen is not None:
        new = unseen[:, 0] > 0
        table[:, new] = link.moments(eta[new], unseen[new])
    return table


def _moments_by_block(fit: Fit, rows: Rows, link: Link) -> np.ndarray:
    table = np.full((2, len(rows.index)), np.nan)
    for positions, _, eta, unseen in regression.draws_by_block(fit.posterior, rows):
        table[:, positions] = _moments(eta, unseen, link)
    return table


def _warn_of_wild_groups(fit: Fit, rows: Rows, link: Link, advice: str = _TYPICAL_GROUP) -> None:
    """Warn if the mean of a new group rests on a few draws in which the groups differ hugely."""
    for group, codes, x in zip(fit.posterior.groups, rows.codes, rows.along, strict=True):
        if link.is_exponential and (new := is_unseen(codes)).any():
            farthest = None if x is None else x[new][[np.abs(x[new]).argmax()]]
            factors = link.inverse(group.variance(farthest)[0] / 2)
            if factors.max() > _MOST_OF_ONE_DRAW * factors.sum() + 2 * np.median(factors):
                warn(
                    f"The data hardly bound the spread of {group.label}, so the mean of a new "
                    f"group rests on a few extreme draws. Its intervals hold. {advice}"
                )


def evenly_spaced(fit: Fit, count: int | None) -> np.ndarray:
    """Return the positions of this many draws, or of all."""
    total = fit.posterior.total_draws
    count = total if count is None else count
    check_whole("draws", count, 1, total)
    return np.arange(count) * total // count


def prediction_draws(fit: Fit, rows: Rows, count: int | None, which: str) -> np.ndarray:
    """Return ``count`` evenly spaced draws, shape (draws, rows), or (draws, rows, levels)."""
    link, kept = link_to(fit, which), evenly_spaced(fit, count)
    levels = (len(_levels(fit)),) if _is_by_level(fit, which) else ()
    table = np.full((*levels, len(rows.index), len(kept)), np.nan)
    for positions, block in regression.blocks(fit.posterior, rows):
        eta = regression.draws_with_new_groups(fit.posterior, block)
        values = _probabilities(fit, eta[:, kept], kept) if levels else link.inverse(eta)[:, kept]
        table[..., positions, :] = values
    return table.T


def simulate(fit: Fit, rows: Rows, count: int | None, seed: Any) -> np.ndarray:
    """Return a new observation of each row, around each of those draws."""
    rng, kept = make_generator(seed), evenly_spaced(fit, count)
    if rows.has_new_groups:
        # From a copy, so that the noise of the other rows does not depend on these.
        rows = rows.with_other_new_groups(int(deepcopy(rng).integers(2**51)))
    if fit.design.series:
        table = prediction_draws(fit, rows, count, "mean").T
        table[rows.complete] += series.simulate(fit, rows, kept, rng)
        return table.T
    table = np.full((len(rows.index), len(kept)), np.nan)
    for positions, block in regression.blocks(fit.posterior, rows):
        eta = regression.draws_with_new_groups(fit.posterior, block)
        table[positions] = observations(fit, block).simulate(eta, kept, rng)
    return table.T


def score(fit: Fit, rows: Rows) -> pd.DataFrame:
    """Return each observation with its prediction, and the predictive distribution there.

    It is expected to be ``mean`` times ``trials``. ``cdf_below`` is the probability of less.
    """
    family = fit.design.family
    table = np.full((len(rows.index), len(SCORE_COLUMNS)), np.nan)
    for positions, block, eta, unseen in regression.draws_by_block(fit.posterior, rows):
        weights = block.weights_or_ones
        log_density, cdf = observations(fit, block).score(block.y, eta, unseen)
        table[positions] = np.column_stack(
            [
                family.observed(block.y, weights),
                _moments(eta, unseen, link_to(fit, "mean"))[0],
                family.trials(weights),
                family.copies(weights),
                log_density,
                cdf,
                cdf - np.exp(np.where(family.has_mass(block.y), log_density, -np.inf)),
            ]
        )
    _warn_of_wild_groups(fit, rows, family.link, "Judge by the log density, not the RMSE or MAE.")
    return pd.DataFrame(table, index=rows.index, columns=SCORE_COLUMNS)


def difference(
    fit: Fit, a: Any, b: Any, which: str, band: str, alpha: float, extrapolate: str, average: bool
) -> pd.DataFrame:
    """Do the work of `BBEResults.difference`."""
    check_flag("average", average)
    link, first, second = link_to(fit, which), _side(fit, a, "a"), _side(fit, b, "b")
    index = _paired_index(first, second)
    # Encoded together, a group that is new to the model is the same group on both sides.
    both = pd.concat([first, second], ignore_index=True)
    rows = rows_to_predict(fit, both, extrapolate)
    count = np.arange(len(index))
    pairs = np.array([count % len(first), len(first) + count % len(second)])
    is_complete = rows.complete[pairs].all(axis=0)
    among_complete = np.cumsum(rows.complete) - 1
    sides = [rows.take(among_complete[side[is_complete]]) for side in pairs]
    blocks = _differences(fit, sides, np.flatnonzero(is_complete), link)
    if average:
        blocks, index = _averaged(blocks, is_complete), pd.Index(["average"])
    return band_frame(blocks, index, band, alpha, Identity())


def _side(fit: Fit, data: Any, name: str) -> pd.DataFrame:
    """Return the columns that the model reads."""
    names = fit.design.predictor_columns
    try:
        frame = as_frame(data, names)
        columns = select(frame, names)
    except DataError as error:
        raise DataError(f"In {name}: {error}") from error
    return pd.DataFrame({key: values.array for key, values in columns.items()}, index=frame.index)


def _paired_index(first: pd.DataFrame, second: pd.DataFrame) -> pd.Index:
    if len(second) in (1, len(first)):
        return first.index
    if len(first) == 1:
        return second.index
    raise DataError(
        f"a has {len(first):,} rows and b has {len(second):,}. Rows pair by position, so give "
        "both the same number, or one of them a single row."
    )


def _differences(fit: Fit, sides: list[Rows], positions: np.ndarray, link: Link) -> Blocks:
    posterior = fit.posterior
    for (at, a), (_, b) in zip(*(regression.blocks(posterior, x) for x in sides), strict=True):
        first, second = (
            link.inverse(regression.draws_with_new_groups(posterior, rows)) for rows in (a, b)
        )
        yield positions[at], first - second


def _averaged(blocks: Blocks, is_complete: np.ndarray) -> Blocks:
    if not is_complete.any():
        raise DataError("No pair of rows has both predictions, so there is nothing to average.")
    if not is_complete.all():
        warn(
            f"The average leaves out {(~is_complete).sum():,} of {len(is_complete):,} pairs of "
            "rows, which lack a prediction."
        )
    total = sum((values.sum(axis=0) for _, values in blocks), start=np.zeros((1, 1)))
    yield np.array([0]), total / is_complete.sum()


def mean_predictions(fit: Fit, rows: Rows, which: str) -> pd.Series | pd.DataFrame:
    """Return `point_predictions`, or for an ordinal response the probability of each level."""
    if not _is_by_level(fit, which):
        return point_predictions(fit, rows, which)
    table = np.full((len(rows.index), len(_levels(fit))), np.nan)
    for positions, _, eta in _linear_draws(fit, rows):
        table[positions] = _probabilities(fit, eta).mean(axis=2).T
    return pd.DataFrame(table, rows.index, _levels(fit))


def _is_by_level(fit: Fit, which: str) -> bool:
    return fit.design.family.has_levels and which == "mean"


def _levels(fit: Fit) -> pd.Index:
    assert isinstance(fit.design.outcome, Factor)
    return fit.design.outcome.levels


def _probabilities(fit: Fit, eta: Floats, draws: Ints | slice = slice(None)) -> Floats:
    assert isinstance(fit.design.family, Ordinal)
    thresholds = {name: values[draws] for name, values in fit.posterior.parameters.items()}
    return fit.design.family.probabilities(eta, thresholds)


def _linear_draws(fit: Fit, rows: Rows) -> Iterator[tuple[Ints, Rows, Floats]]:
    """Yield a few rows at a time, with the effects of new groups spread over the draws."""
    for positions, block, eta, unseen in regression.draws_by_block(fit.posterior, rows):
        eta = with_unseen(eta, unseen)
        for part in chunks(len(block), _ROWS_AT_ONCE):
            yield positions[part], block.take(part), eta[part]
