"""Cross-validation of one model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bbeformula.errors import check_choice, give_warnings, make_generator
from bbeformula.records import Specification
from bbeformula.results.options import check_alpha
from bbeformula.validation.candidates import Refit
from bbeformula.validation.folds import RowsInUse, make_folds, warn_of_random_folds
from bbeformula.validation.scores import (
    METRICS,
    keep_shared_rows,
    metric_titles,
    out_of_fold,
    score_folds,
)
from bbeformula.validation.trials import Trial, gather_warnings, run_trials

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
    fold_rng, fit_rng = make_generator(seed).spawn(2)
    training = specification.training
    rows = RowsInUse(training.used, training.data.index, specification.observed.source)
    splits = make_folds(rows, k, folds, groups, fold_rng)
    warn_of_random_folds([specification.design], folds, groups)
    runs = run_trials(
        [Refit(specification, fit_options)],
        rows.mask,
        splits,
        fit_rng,
        n_jobs=n_jobs,
        progress=progress,
    )
    (trials,), unscored = keep_shared_rows(runs)
    give_warnings([*gather_warnings(trials), *unscored])
    return CrossValidation.from_trials(trials, rows.index, alpha)
