"""Cross-validation of several models on the same rows and the same folds."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, give_warnings, make_generator
from bbeformula.families import Gaussian
from bbeformula.records import Specification
from bbeformula.results.options import check_alpha
from bbeformula.validation.candidates import Candidate, EstimatorOnColumns, Refit
from bbeformula.validation.cross_validation import CrossValidation
from bbeformula.validation.folds import RowsInUse, make_folds, warn_of_random_folds
from bbeformula.validation.scores import keep_shared_rows
from bbeformula.validation.table import Comparison
from bbeformula.validation.trials import gather_warnings, run_trials


def compare_candidates(
    candidates: Mapping[Hashable, Candidate],
    k: int | None,
    *,
    folds: Any,
    groups: Any,
    seed: int | None,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> Comparison:
    """Do the work of `compare`, which documents the options."""
    check_alpha(alpha)
    fold_rng, fit_rng = make_generator(seed).spawn(2)
    metric = _ranking_metric(candidates)
    rows = _shared_rows({name: candidate.specification for name, candidate in candidates.items()})
    splits = make_folds(rows, k, folds, groups, fold_rng)
    warn_of_random_folds([x.specification.design for x in candidates.values()], folds, groups)
    runs = run_trials(
        candidates.values(), rows.mask, splits, fit_rng, n_jobs=n_jobs, progress=progress
    )
    runs, warnings = keep_shared_rows(runs)
    results = {}
    for name, trials in zip(candidates, runs, strict=True):
        results[name] = CrossValidation.from_trials(trials, rows.index, alpha)
        warnings += [type(warning)(f"{name}: {warning}") for warning in gather_warnings(trials)]
    give_warnings(warnings)
    dropped = len(rows.mask) - len(rows.index)
    return Comparison(results, metric, dropped=dropped, warnings=list(map(str, warnings)))


def on_columns(estimator: Any, models: list[Specification]) -> Candidate:
    """Give an estimator the first model's response and weights, and every model's predictors."""
    first = models[0]
    columns = {
        # Rows that this model dropped come out as NaN here, and are never used.
        name: model.training.data[name].set_axis(np.flatnonzero(model.training.used))
        for model in models
        for name in model.design.predictor_columns
    }
    features = pd.DataFrame(columns, index=np.flatnonzero(first.training.used))
    return EstimatorOnColumns(first, estimator, features)


def _ranking_metric(candidates: Mapping[Hashable, Candidate]) -> str:
    """Choose the score to rank by, and refuse to weigh probabilities against densities."""
    families = {name: each.specification.design.family for name, each in candidates.items()}
    by_kind = {
        family.is_discrete: f"{name!r} is {family.name}"
        for name, family in families.items()
        if isinstance(candidates[name], Refit)
    }
    if len(by_kind) > 1:
        raise DataError(
            f"The model {by_kind[True]}, and gives the probability of a count, but "
            f"{by_kind[False]}, and gives a density per unit of a continuous response. These "
            "cannot be ranked: compare each kind on its own, or the rmse of their cross_validate()."
        )
    has_sigma = any(each.specification.design.submodels for each in candidates.values())
    is_gaussian = all(isinstance(x, Gaussian) for x in families.values())
    return "rmse" if is_gaussian and not has_sigma else "log_density"


def _shared_rows(models: Mapping[Hashable, Specification]) -> RowsInUse:
    """Find the rows that every model can use, and check that the responses there agree."""
    mask = np.logical_and.reduce([model.training.used for model in models.values()])
    if not mask.any():
        raise DataError("No row is complete for all of the models. Compare fewer at a time.")
    (first_name, first), *others = models.items()
    reference, copies = _response(first, mask)
    for name, model in others:
        observed, own_copies = _response(model, mask)
        if np.abs(observed - reference).max() > 1e-9 * np.ptp(reference):
            raise DataError(
                f"The model {first_name!r} predicts {first.design.response} but {name!r} "
                f"predicts {model.design.response}. Errors and densities on different scales "
                "cannot be ranked: give every model the same response."
            )
        if not np.allclose(own_copies, copies):
            raise DataError(
                f"The weights of {first_name!r} and of {name!r} disagree on how often each row was "
                "observed, so they are models of different data. Give them the same weights."
            )
    return RowsInUse(
        mask, first.training.data.index[mask[first.training.used]], first.observed.source
    )


def _response(model: Specification, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observations at ``mask``, and how often each was made."""
    assert model.rows.y is not None
    family, kept = model.design.family, mask[model.training.used]
    weights = model.rows.weights_or_ones[kept]
    return family.observed(model.rows.y[kept], weights), family.copies(weights)
