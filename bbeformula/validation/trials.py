"""Run every candidate on every fold, keeping what each trial gave, warned of or died of."""

import time
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bbeformula.errors import BBEError, BBEWarning, DataError, collect_warnings
from bbeformula.parallel import run_tasks
from bbeformula.results.prediction import SCORE_COLUMNS
from bbeformula.validation.candidates import Candidate
from bbeformula.validation.folds import Fold


@dataclass(frozen=True)
class Trial:
    """One candidate on one fold. ``rows`` is indexed by position among the rows in use."""

    fold: Fold
    rows: pd.DataFrame | None
    error: BBEError | None
    warnings: Sequence[BBEWarning]
    seconds: float


def run_trials(
    candidates: Iterable[Candidate],
    mask: np.ndarray,
    folds: Sequence[Fold],
    rng: np.random.Generator,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> list[list[Trial]]:
    """Try the candidates on the caller's rows at ``mask``; raise only if every trial fails."""
    # A fold's seed depends on neither the candidate nor the worker.
    seeds = rng.integers(2**63, size=len(folds)).tolist()
    tasks = []
    for candidate in candidates:
        positions = np.flatnonzero(mask[candidate.specification.training.used])
        tasks += [(candidate, positions, *pair) for pair in zip(folds, seeds, strict=True)]
    trials = run_tasks(_try, tasks, n_jobs=n_jobs, progress=progress, description="Folds")
    errors = [trial.error for trial in trials if trial.error is not None]
    if len(errors) == len(trials):
        raise errors[0]
    return [trials[start : start + len(folds)] for start in range(0, len(trials), len(folds))]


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
    doubts: dict[type[BBEWarning], dict[Hashable, BBEWarning]] = {}
    for trial in trials:
        if trial.error is not None:
            failures.setdefault(str(trial.error), []).append(trial.fold.label)
        for warning in trial.warnings:
            doubts.setdefault(type(warning), {}).setdefault(trial.fold.label, warning)
    gathered = [
        BBEWarning(f"Failed in {_name_folds(labels, len(trials))}, left unscored: {message}")
        for message, labels in failures.items()
    ]
    for category, by_fold in doubts.items():
        first = next(iter(by_fold.values()))
        gathered.append(category(f"In {_name_folds(list(by_fold), len(trials))}: {first}"))
    return gathered


def _name_folds(labels: Sequence[Hashable], total: int) -> str:
    if len(labels) == 1:
        return f"fold {labels[0]}"
    return f"{len(labels)} of {total} folds, first in fold {labels[0]}"
