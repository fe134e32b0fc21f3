"""Run each candidate on each fold, and score the rows held out."""

import re
import time
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import chunks
from bbeformula.errors import (
    BBEError,
    BBEWarning,
    DataError,
    collect_warnings,
    make_generator,
)
from bbeformula.parallel import run_tasks
from bbeformula.results.prediction import SCORE_COLUMNS
from bbeformula.validation.candidates import Candidate, shared_rows
from bbeformula.validation.folds import Fold, make_folds, warn_of_random_folds

METRICS = ["rmse", "mae", "log_density", "coverage"]


@dataclass(frozen=True)
class Trial:
    """One candidate on one fold. ``rows`` is indexed by position among the rows in use.

    Rows that stay on Dask's workers give only their ``totals``; see `add_up`.
    """

    fold: Fold
    rows: pd.DataFrame | None
    error: BBEError | None
    warnings: Sequence[BBEWarning]
    seconds: float
    totals: pd.Series | None = None


class Run(NamedTuple):
    """One candidate on every fold, with its out-of-fold predictions of so many ``rows``."""

    trials: Sequence[Trial]
    predictions: Any
    rows: int


def run_trials(
    named: Mapping[Hashable, Candidate],
    k: int | None,
    folds: Any,
    groups: Any,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Run], list[BBEWarning]]:
    """Try each candidate on each fold, scored on the same rows; raise only if every trial fails."""
    candidates = named.values()
    rows = shared_rows({name: each.specification for name, each in named.items()})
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
    runs, warnings = keep_shared_rows([trials[own] for own in chunks(len(trials), len(splits))])
    return [Run(run, out_of_fold(run, rows.index), len(rows.index)) for run in runs], warnings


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
    return kept, unscored_warnings(lost)


def unscored_warnings(lost: int) -> list[BBEWarning]:
    message = (
        f"{lost} held-out row(s) have a factor level that their training rows lack, and are left "
        "out of every score. To score them, merge rare levels or write the factor as re(g)."
    )
    return [BBEWarning(message)] if lost else []


def score_folds(trials: Sequence[Trial], alpha: float) -> pd.DataFrame:
    """Give a row of scores for each fold; what cannot be had is NaN."""
    totals = (x.totals if x.rows is None else add_up(x.rows, alpha) for x in trials)
    scores = [{"rows": 0} if each is None else _score(each) for each in totals]
    index = pd.Index([trial.fold.label for trial in trials], name="fold", tupleize_cols=False)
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


def out_of_fold(trials: Sequence[Trial], index: pd.Index) -> pd.Series:
    """Give each row's prediction: NaN if it was never held out, the mean if more than once."""
    total, count = np.zeros((2, len(index)))
    for trial in trials:
        if trial.rows is not None:
            total[trial.rows.index] += trial.rows["mean"].to_numpy()
            count[trial.rows.index] += 1
    return pd.Series(total / np.where(count > 0, count, np.nan), index=index)
