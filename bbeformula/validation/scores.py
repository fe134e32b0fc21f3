"""Scores of held-out rows."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.errors import BBEWarning
from bbeformula.validation.trials import Trial

METRICS = ["rmse", "mae", "log_density", "coverage"]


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
