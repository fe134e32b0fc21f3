"""Cross-validation of one model, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bbeformula.errors import BBEWarning, check_alpha, check_choice, give_warnings
from bbeformula.records import Specification
from bbeformula.validation.candidates import Candidate, Refit
from bbeformula.validation.partitioned import run_partitioned
from bbeformula.validation.trials import (
    METRICS,
    Run,
    gather_warnings,
    metric_titles,
    run_trials,
    score_folds,
)

FIT_OPTIONS = ("chains", "draws", "sampler")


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
        out, and the average for one held out more than once. For a Dask frame it is lazy.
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
    def of(cls, run: Run, alpha: float) -> "CrossValidation":
        seconds = sum(trial.seconds for trial in run.trials)
        return cls(score_folds(run.trials, alpha), run.predictions, alpha, seconds)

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
    refit = {None: Refit(specification, fit_options)}
    (run,), unscored = run_candidates(refit, k, folds, groups, seed, alpha, n_jobs, progress)
    give_warnings([*gather_warnings(run.trials), *unscored])
    return CrossValidation.of(run, alpha)


def run_candidates(
    candidates: Mapping[Any, Candidate],
    k: int | None,
    folds: Any,
    groups: Any,
    seed: int | None,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Run], list[BBEWarning]]:
    """Try each candidate on each fold, wherever the rows lie."""
    if any(each.specification.is_partitioned for each in candidates.values()):
        return run_partitioned(candidates, k, folds, groups, seed, alpha, progress)
    return run_trials(candidates, k, folds, groups, seed, n_jobs, progress)
