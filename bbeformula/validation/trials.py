"""Run each candidate on each fold, and score the rows held out."""

import re
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import chunks
from bbeformula.errors import BBEError, BBEWarning, DataError, collect_warnings, make_generator
from bbeformula.parallel import run_tasks
from bbeformula.results.prediction import SCORE_COLUMNS
from bbeformula.validation.candidates import Candidate, shared_rows
from bbeformula.validation.folds import Fold, make_folds, warn_of_random_folds

METRICS = ["rmse", "mae", "log_density", "coverage"]


@dataclass(frozen=True)
class Options:
    """The options that `BBEModel.cross_validate` documents, and `compare` shares."""

    k: int | None
    folds: Any
    groups: Any
    seed: int | None
    alpha: float
    n_jobs: int | None
    progress: bool | None


@dataclass(frozen=True)
class Trial:
    """One candidate on one fold. Unless it failed, it has the ``totals`` of `add_up`."""

    fold: Hashable
    error: BBEError | None
    warnings: Sequence[BBEWarning]
    seconds: float
    totals: pd.Series | None = None


class Run(NamedTuple):
    """One candidate on every fold, with its out-of-fold predictions of so many ``rows``."""

    trials: Sequence[Trial]
    predictions: Any
    rows: int


def run_trials(named: Mapping[Hashable, Candidate], options: Options) -> tuple[list[Run], int]:
    """Try each candidate on each fold. Also count the held-out rows that some could not predict."""
    candidates = named.values()
    rows = shared_rows({name: each.specification for name, each in named.items()})
    fold_rng, fit_rng = make_generator(options.seed).spawn(2)
    folds = make_folds(rows, options.k, options.folds, options.groups, fold_rng)
    if options.folds is None and options.groups is None:
        warn_of_random_folds(x.specification.design for x in candidates)
    # A fold's seed depends on neither the candidate nor the worker.
    seeds = fit_rng.integers(2**63, size=len(folds)).tolist()
    tasks = []
    for candidate in candidates:
        positions = np.flatnonzero(rows.mask[candidate.specification.training.used])
        for fold, seed in zip(folds, seeds, strict=True):
            tasks.append((fold.label, _predict, candidate, positions, fold, seed))
    n_jobs, progress = options.n_jobs, options.progress
    done = run_tasks(attempt, tasks, n_jobs=n_jobs, progress=progress, description="Folds")

    # Keep in each fold the rows that every candidate predicted, so that scores are paired.
    kept = [fold.test for fold in folds]
    for at, (scores, _) in zip(cycle(range(len(folds))), done):
        if scores is not None:
            kept[at] = kept[at][np.isin(kept[at], scores.index)]
    lost = sum(len(fold.test) for fold in folds) - sum(map(len, kept))
    runs = (done[own] for own in chunks(len(done), len(folds)))
    return [_scored(run, kept, rows.index, options.alpha) for run in runs], lost


def attempt(fold: Hashable, work: Callable[..., Any], *arguments: Any) -> tuple[Any, Trial]:
    """Return the result of some work on a fold, or None if it fails, and how it went."""
    start, result, error = time.perf_counter(), None, None
    with collect_warnings() as warnings:
        try:
            result = work(*arguments)
        except BBEError as ours:
            error = ours
    return result, Trial(fold, error, warnings, time.perf_counter() - start)


def _predict(candidate: Candidate, positions: np.ndarray, fold: Fold, seed: int) -> pd.DataFrame:
    """Return the columns of `score`, indexed by position among the rows in use."""
    try:
        scores = candidate.predict(positions[fold.train], positions[fold.test], seed)
    except BBEError:
        raise
    except Exception as foreign:
        # An estimator may raise anything, even something that cannot travel between processes.
        raise DataError(f"{type(foreign).__name__}: {foreign}") from foreign
    return scores.reindex(columns=SCORE_COLUMNS).set_axis(np.searchsorted(positions, scores.index))


def _scored(
    run: Sequence[tuple[Any, Trial]], kept: Sequence[np.ndarray], index: pd.Index, alpha: float
) -> Run:
    """A row's prediction is NaN if it was never held out, and the mean if more than once."""
    trials, (total, count) = [], np.zeros((2, len(index)))
    for (scores, trial), own in zip(run, kept, strict=True):
        if scores is not None:
            trial = replace(trial, totals=add_up(scores.loc[own], alpha))
            total[own] += scores["mean"].loc[own].to_numpy()
            count[own] += 1
        trials.append(trial)
    return Run(trials, pd.Series(total / np.where(count > 0, count, np.nan), index), len(index))


def gather_warnings(trials: Sequence[Trial]) -> list[BBEWarning]:
    """Word one warning for each way in which a candidate's folds failed, and each kind of doubt."""
    failures: dict[str, list[Hashable]] = {}
    doubts: dict[Hashable, dict[Hashable, BBEWarning]] = {}
    for trial in trials:
        if trial.error is not None:
            failures.setdefault(str(trial.error), []).append(trial.fold)
        for warning in trial.warnings:
            doubts.setdefault(_kind(warning), {}).setdefault(trial.fold, warning)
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


def score_folds(trials: Sequence[Trial]) -> pd.DataFrame:
    """Give a row of scores for each fold; what cannot be had is NaN."""
    scores = [{"rows": 0} if x.totals is None else _score(x.totals) for x in trials]
    index = pd.Index([trial.fold for trial in trials], name="fold", tupleize_cols=False)
    return pd.DataFrame(scores, index=index, columns=[*METRICS, "rows"])


def add_up(rows: pd.DataFrame, alpha: float) -> pd.Series:
    """Return the sums from which the scores of these rows follow."""
    error, copies = rows["observed"] - rows["mean"] * rows["trials"], rows["copies"]
    summands = {
        "squares": error**2,
        "errors": error.abs(),
        "copies": copies,
        "log_density": copies * rows["log_density"],
        "coverage": copies * _covered(rows["cdf_below"], rows["cdf"], alpha),
    }
    sums = {name: values.sum(min_count=1) for name, values in summands.items()}
    return pd.Series({**sums, "rows": len(rows)})


def _score(totals: pd.Series) -> dict[str, float]:
    per_row, per_copy = totals / totals["rows"], totals / totals["copies"]
    return {
        "rmse": np.sqrt(per_row["squares"]),
        "mae": per_row["errors"],
        "log_density": per_copy["log_density"],
        "coverage": per_copy["coverage"],
        "rows": int(totals["rows"]),
    }


def _covered(below: pd.Series, cdf: pd.Series, alpha: float) -> pd.Series:
    """Return the share of each response's own probability that lies in the central interval.

    A continuous response is in or out. A count on a limit is partly in, so that the right model
    covers ``1 - alpha`` (Czado, Gneiting and Held, 2009), and not more as the whole interval does.
    """
    low, high = alpha / 2, 1 - alpha / 2
    shares = (cdf.clip(low, high) - below.clip(low, high)) / (cdf - below)
    return shares.mask(cdf == below, cdf.between(low, high) * 1.0)
