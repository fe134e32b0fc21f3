"""Cross-validation of several models on the same rows and the same folds."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import BBEError, DataError, OptionError, check_choice, make_generator
from bbeformula.model import BBEModel
from bbeformula.results import BBEResults
from bbeformula.results.options import check_alpha
from bbeformula.validation.candidates import (
    Candidate,
    EstimatorOnColumns,
    EstimatorOnDesign,
    Refit,
)
from bbeformula.validation.cross_validation import FIT_OPTIONS, CrossValidation, give_warnings
from bbeformula.validation.folds import RowsInUse, make_folds
from bbeformula.validation.scores import keep_shared_rows
from bbeformula.validation.table import Comparison
from bbeformula.validation.trials import gather_warnings, run_trials

MODEL_OPTIONS = ("prior", "weights", "missing", "kappa", "a_sigma", "b_sigma", "context")


def compare(
    models: Mapping[Any, Any] | Iterable[str],
    data: Any,
    k: int | None = None,
    *,
    folds: Any = None,
    groups: Any = None,
    seed: int | None = 0,
    alpha: float = 0.05,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Rank models by cross-validation on the same rows and the same folds.

    Only rows that every model can use take part. A model that fails in a fold is reported in a
    warning and beneath the table, and costs no other result.

    Parameters
    ----------
    models : mapping, or list of formulas
        From a name to any of these:

        - a formula;
        - a `BBEModel` or `BBEResults`, which is refitted to ``data`` with its own options;
        - an estimator with scikit-learn's ``fit`` and ``predict``, which is given a frame of
          the columns that the other models' right-hand sides read;
        - a pair ``(estimator, formula)``, in which the estimator is given the matrix of a
          linear formula, with factors coded and without the intercept.
    data : DataFrame
    k, folds, groups, seed, alpha, n_jobs, progress
        As in `BBEModel.cross_validate`.
    **options
        Keywords of `BBEModel.from_formula`, such as ``prior`` and ``weights``, for the entries
        given as formulas; and ``chains``, ``draws`` or ``sampler`` for every refit.

    Returns
    -------
    Comparison

    Raises
    ------
    DataError
        If the responses differ, as ``y`` and ``np.log(y)`` do.
    """
    for option in options:
        check_choice("An option for the models", option, MODEL_OPTIONS + FIT_OPTIONS)
    check_alpha(alpha)
    fold_rng, fit_rng = make_generator(seed).spawn(2)
    candidates = _read_entries(_name_entries(models), data, options)
    rows = _shared_rows({name: candidate.model for name, candidate in candidates.items()})
    splits = make_folds(rows, k, folds, groups, fold_rng)
    runs = run_trials(
        candidates.values(), rows.mask, splits, fit_rng, n_jobs=n_jobs, progress=progress
    )
    runs, warnings = keep_shared_rows(runs)
    results = {}
    for name, trials in zip(candidates, runs, strict=True):
        results[name] = CrossValidation._from_trials(trials, rows.index, alpha)
        warnings += [type(warning)(f"{name}: {warning}") for warning in gather_warnings(trials)]
    give_warnings(warnings)
    dropped = len(rows.mask) - len(rows.index)
    return Comparison(results, dropped=dropped, warnings=[str(warning) for warning in warnings])


def _name_entries(models: Any) -> Mapping[Hashable, Any]:
    if isinstance(models, list | tuple) and all(isinstance(entry, str) for entry in models):
        models = {formula: formula for formula in models}
    if not isinstance(models, Mapping) or not models:
        raise OptionError(
            "models must be a list of formulas, or a dict from names to formulas, models, "
            'results or estimators, such as {"line": "y ~ x", "curve": "y ~ s(x)"}.'
        )
    return models


def _read_entries(
    entries: Mapping[Hashable, Any], data: Any, options: Mapping[str, Any]
) -> dict[Hashable, Candidate]:
    with_formula = {}
    for name, entry in entries.items():
        if not _is_estimator(entry):
            try:
                with_formula[name] = _read_entry(entry, data, options)
            except BBEError as error:
                raise type(error)(f"In the model {name!r}: {error}") from error
    if not with_formula:
        raise OptionError(
            "No formula says what the estimators should predict, and from what. Add a formula, "
            'or write an entry as a pair, such as (estimator, "y ~ x + z").'
        )
    models = [candidate.model for candidate in with_formula.values()]
    return {
        name: with_formula.get(name) or _on_columns(entry, models)
        for name, entry in entries.items()
    }


def _read_entry(entry: Any, data: Any, options: Mapping[str, Any]) -> Candidate:
    model_options, fit_options = _pick(options, MODEL_OPTIONS), _pick(options, FIT_OPTIONS)
    match entry:
        case str():
            return Refit(BBEModel.from_formula(entry, data, **model_options), fit_options)
        case BBEModel():
            return Refit(entry._with_data(data), fit_options)
        case BBEResults():
            own = _pick(entry._fit_options, FIT_OPTIONS)
            return Refit(entry.model._with_data(data), own | fit_options)
        case (estimator, str(formula)) if _is_estimator(estimator):
            model = BBEModel.from_formula(formula, data, **model_options)
            if model._design.smooths or model._design.groups:
                raise OptionError(
                    f"An estimator's formula takes only linear terms, as in 'y ~ x + z', and "
                    f"{formula!r} has others."
                )
            return EstimatorOnDesign(model, estimator)
    raise OptionError(
        f"A {type(entry).__name__} cannot be compared. Give a formula, a BBEModel, a BBEResults, "
        "an instance of an estimator with fit and predict, or a pair (estimator, formula)."
    )


def _on_columns(estimator: Any, models: list[BBEModel]) -> Candidate:
    """Give an estimator the first model's response and weights, and every model's predictors."""
    first = models[0]
    columns = {
        # Rows that this model dropped come out as NaN here, and are never used.
        name: model.data[name].set_axis(np.flatnonzero(model._used))
        for model in models
        for name in model._design.predictor_columns
    }
    features = pd.DataFrame(columns, index=np.flatnonzero(first._used))
    return EstimatorOnColumns(first, estimator, features)


def _shared_rows(models: Mapping[Hashable, BBEModel]) -> RowsInUse:
    """Find the rows that every model can use, and check that the responses there agree."""
    mask = np.logical_and.reduce([model._used for model in models.values()])
    if not mask.any():
        raise DataError("No row is complete for all of the models. Compare fewer at a time.")
    (first_name, first), *others = models.items()
    reference = _response(first, mask)
    for name, model in others:
        if np.abs(_response(model, mask) - reference).max() > 1e-9 * np.ptp(reference):
            raise DataError(
                f"The model {first_name!r} predicts {first._design.response} but {name!r} "
                f"predicts {model._design.response}. Errors and densities on different scales "
                "cannot be ranked: give every model the same response."
            )
    return RowsInUse(mask, first.data.index[mask[first._used]], first._source)


def _response(model: BBEModel, mask: np.ndarray) -> np.ndarray:
    assert model._rows.y is not None
    return model._rows.y[mask[model._used]]


def _is_estimator(entry: Any) -> bool:
    return not isinstance(entry, type) and all(hasattr(entry, verb) for verb in ("fit", "predict"))


def _pick(options: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}
