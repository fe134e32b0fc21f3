"""Cross-validation: run each candidate on each fold, and score the rows held out."""

import re
import time
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import chunks
from bbeformula.errors import (
    BBEError,
    BBEWarning,
    DataError,
    check_choice,
    collect_warnings,
    give_warnings,
    make_generator,
)
from bbeformula.parallel import run_tasks
from bbeformula.records import Specification
from bbeformula.results.options import check_alpha
from bbeformula.results.prediction import SCORE_COLUMNS
from bbeformula.validation.candidates import Candidate, Refit
from bbeformula.validation.folds import Fold, RowsInUse, make_folds, warn_of_random_folds

METRICS = ["rmse", "mae", "log_density", "coverage"]

FIT_OPTIONS = ("chains", "draws", "sampler")


@dataclass(frozen=True)
class Trial:
    """One candidate on one fold. ``rows`` is indexed by position among the rows in use."""

    fold: Fold
    rows: pd.DataFrame | None
    error: BBEError | None
    warnings: Sequence[BBEWarning]
    seconds: float


def run_trials(
    candidates: Collection[Candidate],
    rows: RowsInUse,
    k: int | None,
    folds: Any,
    groups: Any,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[list[Trial]], list[BBEWarning]]:
    """Try each candidate on each fold, scored on the same rows; raise only if every trial fails."""
    fold_rng, fit_rng = make_generator(seed).spawn(2)
    splits = make_folds(rows, k, folds, groups, fold_rng)
    warn_of_random_folds([x.specification.design for x in candidates], folds, groups)
    # A fold's seed depends on neither the candidate nor the worker.
    seeds = fit_rng.integers(2**63, size=len(splits)).tolist()
    tasks = []
    for candidate in candidates:
        positions = np.flatnonzero(rows.mask[candidate.specification.training.used])
        tasks += [(candidate, positions, *pair) for pair in zip(splits, seeds, strict=True)]
    trials = run_tasks(_try, tasks, n_jobs=n_jobs, progress=progress, description="Folds")
    errors = [trial.error for trial in trials if trial.error is not None]
    if len(errors) == len(trials):
        raise errors[0]
    return keep_shared_rows([trials[own] for own in chunks(len(trials), len(splits))])


def _try(candidate: Candidate, positions: np.ndarray, fold: Fold, seed: int) -> Trial:
    start = time.perf_counter()
    rows, error = None, None
    with collect_warnings() as warnings:
        try:
            rows = candidate.predict(positions[fold.train], positions[fold.test], seed)
            rows = rows.reindex(columns=SCORE_COLUMNS)
            rows = rows.set_axis(np.searchsorted(positions, rows.index))
        except BBEError as ours:
            error = ours
        except Exception as foreign:
            # An estimator may raise anything, even something that cannot travel between processes.
            error = DataError(f"{type(foreign).__name__}: {foreign}")
            error.__cause__ = foreign
    return Trial(fold, rows, error, warnings, time.perf_counter() - start)


def gather_warnings(trials: Sequence[Trial]) -> list[BBEWarning]:
    """Word one warning for each way in which a candidate's folds failed, and each kind of doubt."""
    failures: dict[str, list[Hashable]] = {}
    doubts: dict[Hashable, dict[Hashable, BBEWarning]] = {}
    for trial in trials:
        if trial.error is not None:
            failures.setdefault(str(trial.error), []).append(trial.fold.label)
        for warning in trial.warnings:
            doubts.setdefault(_kind(warning), {}).setdefault(trial.fold.label, warning)
    gathered = [
        BBEWarning(f"Failed in {_name_folds(labels, len(trials))}, left unscored: {message}")
        for message, labels in failures.items()
    ]
    for by_fold in doubts.values():
        first = next(iter(by_fold.values()))
        gathered.append(type(first)(f"In {_name_folds(list(by_fold), len(trials))}: {first}"))
    return gathered


def _kind(warning: BBEWarning) -> Hashable:
    """A warning without a class of its own is known by its first words."""
    if type(warning) is not BBEWarning:
        return type(warning).__name__
    return tuple(re.sub(r"'[^']*'|[\d.,%]", "", str(warning)).split()[:2])


def _name_folds(labels: Sequence[Hashable], total: int) -> str:
    if len(labels) == 1:
        return f"fold {labels[0]}"
    return f"{len(labels)} of {total} folds, first in fold {labels[0]}"


def metric_titles(alpha: float) -> dict[str, str]:
    """Name each metric for a reader."""
    titles = ["RMSE", "MAE", "Log density", f"{100 * (1 - alpha):g}% coverage"]
    return dict(zip(METRICS, titles, strict=True))


def keep_shared_rows(runs: Collection[list[Trial]]) -> tuple[list[list[Trial]], list[BBEWarning]]:
    """Keep in each fold the rows that every candidate predicted, so that scores are paired."""
    kept: list[list[Trial]] = [[] for _ in runs]
    lost = 0
    for rivals in zip(*runs, strict=True):
        shared = test = rivals[0].fold.test
        for trial in rivals:
            if trial.rows is not None:
                shared = shared[np.isin(shared, trial.rows.index)]
        lost += len(test) - len(shared)
        for run, trial in zip(kept, rivals, strict=True):
            run.append(trial if trial.rows is None else replace(trial, rows=trial.rows.loc[shared]))
    message = (
        f"{lost} held-out row(s) have a factor level that their training rows lack, and are left "
        "out of every score. To score them, merge rare levels or write the factor as re(g)."
    )
    return kept, [BBEWarning(message)] if lost else []


def score_folds(trials: Sequence[Trial], alpha: float) -> pd.DataFrame:
    """Give a row of scores for each fold; what cannot be had is NaN."""
    scores = [{"rows": 0} if trial.rows is None else _score(trial.rows, alpha) for trial in trials]
    index = pd.Index([trial.fold.label for trial in trials], name="fold", tupleize_cols=False)
    return pd.DataFrame(scores, index=index, columns=[*METRICS, "rows"])


def _score(rows: pd.DataFrame, alpha: float) -> dict[str, float]:
    error = rows["observed"] - rows["mean"] * rows["trials"]
    shares = rows["copies"] / rows["copies"].sum()
    return {
        "rmse": np.sqrt((error**2).mean()),
        "mae": error.abs().mean(),
        "log_density": (shares * rows["log_density"]).sum(min_count=1),
        "coverage": (shares * _covered(rows["cdf_below"], rows["cdf"], alpha)).sum(min_count=1),
        "rows": len(rows),
    }


def _covered(below: pd.Series, cdf: pd.Series, alpha: float) -> pd.Series:
    """Return the share of each response's own probability that lies in the central interval.

    A continuous response is in or out. A count on a limit is partly in, so that the right model
    covers ``1 - alpha`` (Czado, Gneiting and Held, 2009), and not more as the whole interval does.
    """
    low, high = alpha / 2, 1 - alpha / 2
    shares = (cdf.clip(low, high) - below.clip(low, high)) / (cdf - below)
    return shares.mask(cdf == below, cdf.between(low, high) * 1.0)


def out_of_fold(trials: Sequence[Trial], index: pd.Index) -> pd.Series:
    """Give each row's prediction: NaN if it was never held out, the mean if more than once."""
    total, count = np.zeros((2, len(index)))
    for trial in trials:
        if trial.rows is not None:
            total[trial.rows.index] += trial.rows["mean"].to_numpy()
            count[trial.rows.index] += 1
    return pd.Series(total / np.where(count > 0, count, np.nan), index=index)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """How well a model predicted rows that it was not fitted to.

    Attributes
    ----------
    scores : DataFrame
        A row per fold: ``rmse``, ``mae``, the mean log predictive density ``log_density``,
        the ``coverage`` of the predictive intervals, and the number of ``rows`` scored.
    predictions : Series
        The out-of-fold posterior mean of each row in use: NaN for a row that was never held
        out, and the average for one held out more than once.
    alpha : float
        The intervals have probability ``1 - alpha``.
    seconds : float
        Time spent fitting and predicting, summed over the folds.
    """

    scores: pd.DataFrame
    predictions: pd.Series
    alpha: float
    seconds: float

    @property
    def rmse(self) -> float:
        """The mean over the folds of the root mean squared error."""
        return float(self.scores["rmse"].mean())

    @classmethod
    def from_trials(
        cls, trials: Sequence[Trial], index: pd.Index, alpha: float
    ) -> "CrossValidation":
        seconds = sum(trial.seconds for trial in trials)
        return cls(score_folds(trials, alpha), out_of_fold(trials, index), alpha, seconds)

    def __repr__(self) -> str:
        scores = self.scores[METRICS].rename(columns=metric_titles(self.alpha))
        table = pd.DataFrame({"mean": scores.mean(), "std err": scores.sem()})
        title = (
            f"Cross-validation: {scores['RMSE'].count()} folds, {self.scores['rows'].sum():,} rows"
        )
        return f"{title}\n{table.to_string(float_format='{:.4g}'.format)}"


def cross_validate(
    specification: Specification,
    k: int | None,
    *,
    folds: Any = None,
    groups: Any = None,
    seed: int | None = 0,
    alpha: float = 0.05,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **fit_options: Any,
) -> CrossValidation:
    """Do the work of `BBEModel.cross_validate`, which documents the options."""
    for option in fit_options:
        check_choice("An option for the refits", option, FIT_OPTIONS)
    check_alpha(alpha)
    training, refit = specification.training, Refit(specification, fit_options)
    rows = RowsInUse(training.used, training.data.index, specification.observed.source)
    (trials,), unscored = run_trials([refit], rows, k, folds, groups, seed, n_jobs, progress)
    give_warnings([*gather_warnings(trials), *unscored])
    return CrossValidation.from_trials(trials, rows.index, alpha)
