"""`compare`: from whatever users may enter to candidates that can be cross-validated."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from bbeformula.errors import BBEError, OptionError, check_choice
from bbeformula.fitting import with_data
from bbeformula.formula.frames import is_partitioned
from bbeformula.interface.model import BBEModel
from bbeformula.interface.results import BBEResults
from bbeformula.partitioned.source import showing
from bbeformula.partitioned.support import IN_MEMORY, refuse_sampler
from bbeformula.validation import Comparison
from bbeformula.validation.candidates import Candidate, EstimatorOnDesign, Refit, on_columns
from bbeformula.validation.cross_validation import FIT_OPTIONS, compare_candidates
from bbeformula.validation.trials import Options

MODEL_OPTIONS = tuple(inspect.signature(BBEModel.from_formula).parameters)[2:]  # its keywords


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

    The ranking is by RMSE if every model is Gaussian with one sigma, and otherwise by log
    predictive density. Only rows that every model can use take part. A model that fails in a fold
    is reported in a warning and beneath the table, and costs no other result. What a fitted model
    has already warned of is not repeated for its folds.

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
        The rows on which every model is refitted and scored.
    k, folds, groups, seed, alpha, n_jobs, progress
        As in `BBEModel.cross_validate`.
    **options
        Keywords of `BBEModel.from_formula`, such as ``family`` and ``prior``, for the entries
        given as formulas; and ``chains``, ``draws`` or ``sampler`` for every refit.

    Returns
    -------
    `Comparison`

    Raises
    ------
    DataError
        If the responses differ, as ``y`` and ``np.log(y)`` do, or if some models take the
        response for a count and others for continuous.
    """
    for option in options:
        check_choice("An option for the models", option, MODEL_OPTIONS + FIT_OPTIONS)
    entries = _name_entries(models)
    if is_partitioned(data):
        refuse_sampler(options.get("sampler"))
        for name, entry in entries.items():
            if _is_estimator(entry) or isinstance(entry, tuple | list):
                raise OptionError(
                    f"The estimator {name!r} cannot be given a Dask DataFrame. Leave it out, or "
                    f"{IN_MEMORY}."
                )
    with showing(progress):
        candidates = _read_entries(entries, data, options)
    warned = {name: x.warnings for name, x in entries.items() if isinstance(x, BBEResults)}
    shared = Options(k, folds, groups, seed, alpha, n_jobs, progress)
    return compare_candidates(candidates, warned, shared)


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
    for_pairs = {"family": _first_family(entries.values()), **options, "sigma": None}
    for name, entry in entries.items():
        if not _is_estimator(entry):
            own = for_pairs if isinstance(entry, tuple | list) else options
            try:
                with_formula[name] = _read_entry(entry, data, own)
            except BBEError as error:
                raise type(error)(f"In the model {name!r}: {error}") from error
    if not with_formula:
        raise OptionError(
            "No formula says what the estimators should predict, and from what. Add a formula, "
            'or write an entry as a pair, such as (estimator, "y ~ x + z").'
        )
    specifications = [candidate.specification for candidate in with_formula.values()]
    return {
        name: with_formula.get(name) or on_columns(entry, specifications)
        for name, entry in entries.items()
    }


def _read_entry(entry: Any, data: Any, options: Mapping[str, Any]) -> Candidate:
    model_options, fit_options = _pick(options, MODEL_OPTIONS), _pick(options, FIT_OPTIONS)
    match entry:
        case str():
            model = BBEModel.from_formula(entry, data, **model_options)
            return Refit(model.specification, fit_options)
        case BBEModel():
            return Refit(with_data(entry.specification, data), fit_options)
        case BBEResults():
            own = entry.record.sampler_options
            return Refit(with_data(entry.record, data), own | fit_options)
        case (estimator, str(formula)) if _is_estimator(estimator):
            specification = BBEModel.from_formula(formula, data, **model_options).specification
            if (design := specification.design).smooths or design.groups or design.series:
                raise OptionError(
                    f"An estimator's formula takes only linear terms, as in 'y ~ x + z', and "
                    f"{formula!r} has others."
                )
            if design.offsets and not design.family.link.is_identity:
                raise OptionError(
                    f"An estimator has no link through which the offset of {formula!r} could act. "
                    "Write it as a plain term."
                )
            return EstimatorOnDesign(specification, estimator)
    raise OptionError(
        f"A {type(entry).__name__} cannot be compared. Give a formula, a BBEModel, a BBEResults, "
        "an instance of an estimator with fit and predict, or a pair (estimator, formula)."
    )


def _first_family(entries: Iterable[Any]) -> Any:
    """Return the family in which an estimator's formula is read, unless one is given."""
    models = (entry.model if isinstance(entry, BBEResults) else entry for entry in entries)
    families = (x.specification.design.family for x in models if isinstance(x, BBEModel))
    return next(families, "gaussian")


def _is_estimator(entry: Any) -> bool:
    return not isinstance(entry, type) and all(hasattr(entry, verb) for verb in ("fit", "predict"))


def _pick(options: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}
