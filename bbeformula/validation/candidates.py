"""The things that can be cross-validated: each fits some rows and predicts others.

Its ``specification`` holds the cleaned data. ``predict`` fits the rows at ``train`` and returns a
frame for those at ``test``, indexed by position, with the columns of `score` that it can give. That
omits rows of a level that training lacks.
"""

import copy
import inspect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, give_warnings, warn
from bbeformula.fitting import draw_fit, subset
from bbeformula.formula import Design, Rows
from bbeformula.records import Specification
from bbeformula.results.checks import checked
from bbeformula.results.diagnostics import refit_warnings
from bbeformula.results.prediction import score
from bbeformula.validation.folds import RowsInUse


@dataclass(frozen=True)
class Refit:
    """A model of this package, with the options of its ``fit``."""

    specification: Specification
    fit_options: Mapping[str, Any] = field(default_factory=dict)

    def predict(self, train: np.ndarray, test: np.ndarray, seed: int) -> pd.DataFrame:
        part = subset(self.specification, train)
        fit = draw_fit(part, **self.fit_options, seed=seed, progress=False)
        test = _with_seen_levels(self.specification, part, test)
        weights = self.specification.rows.take(test).weights
        data = self.specification.training.data.iloc[test]
        held_out = fit.design.encode(data, response=True, weights=weights)
        give_warnings(refit_warnings(checked(fit), held_out))
        return score(fit, held_out).set_axis(test)


@dataclass(frozen=True)
class EstimatorOnColumns:
    """An estimator that is given a frame of columns as they are."""

    specification: Specification
    estimator: Any
    features: pd.DataFrame

    def predict(self, train: np.ndarray, test: np.ndarray, seed: int) -> pd.DataFrame:
        rows = self.specification.rows.take(train)
        try:
            fitted = _fit_copy(self.estimator, self.features.iloc[train], rows.y, rows.weights)
        except (TypeError, ValueError) as error:
            not_numbers = self.features.select_dtypes(exclude=["number", "bool"]).columns
            if not_numbers.empty:
                raise
            raise DataError(
                f"The estimator refused the data ({error}). If it needs numbers in place of "
                f"{list(not_numbers)}, write it as a pair: (estimator, 'y ~ x + C(g)')."
            ) from error
        return _score_estimator(fitted, self.features.iloc[test], self.specification, test)


@dataclass(frozen=True)
class EstimatorOnDesign:
    """An estimator that is given the columns of a linear formula, less the intercept."""

    specification: Specification
    estimator: Any

    def predict(self, train: np.ndarray, test: np.ndarray, seed: int) -> pd.DataFrame:
        part = subset(self.specification, train)
        test = _with_seen_levels(self.specification, part, test)
        old = part.rows
        new = part.design.encode(self.specification.training.data.iloc[test])
        columns = np.array(part.design.linear_names) != "Intercept"
        fitted = _fit_copy(self.estimator, old.linear[:, columns], old.y - old.offset, old.weights)
        scores = _score_estimator(fitted, new.linear[:, columns], self.specification, test)
        return scores.assign(mean=scores["mean"] + new.offset)


Candidate = Refit | EstimatorOnColumns | EstimatorOnDesign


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


def _with_seen_levels(whole: Specification, part: Specification, test: np.ndarray) -> np.ndarray:
    seen = test[~part.design.has_unseen_level(whole.training.data.iloc[test])]
    if len(seen) == 0:
        raise DataError(
            "Every test row has a factor level that the training rows lack. Choose other folds, "
            "or write the factor as re(g), which can predict a new group."
        )
    return seen


def _fit_copy(estimator: Any, features: Any, y: Any, weights: np.ndarray | None) -> Any:
    clone = getattr(estimator, "__sklearn_clone__", None)
    fresh = copy.deepcopy(estimator) if clone is None else clone()
    options = {}
    if weights is not None:
        if "sample_weight" in inspect.signature(fresh.fit).parameters:
            # Precisions have a unit, and an estimator's penalty is meant for weights near 1.
            options["sample_weight"] = weights / weights.mean()
        else:
            warn("The estimator's fit takes no sample_weight, so it was fitted without weights.")
    fresh.fit(features, y, **options)
    return fresh


def _score_estimator(
    estimator: Any, features: Any, whole: Specification, test: np.ndarray
) -> pd.DataFrame:
    """Return its predictions and, if it gives the probability of a success, their log density."""
    family, rows = whole.design.family, whole.rows.take(test)
    weights = rows.weights_or_ones
    classifies = family.has_trials and hasattr(estimator, "predict_proba")
    mean = estimator.predict_proba(features)[:, -1] if classifies else estimator.predict(features)
    mean = np.asarray(mean, dtype=float).ravel()
    if len(mean) != len(features) or not np.isfinite(mean).all():
        raise DataError("The estimator's predict must give one finite number for each row.")
    observed = family.observed(rows.y, weights)
    scores = {
        "observed": observed,
        "mean": mean,
        "trials": family.trials(weights),
        "copies": family.copies(weights),
    }
    if classifies and not family.parameters:
        scores["log_density"] = family.log_density(observed, family.link(mean), {}, weights)
    return pd.DataFrame(scores, index=test)


def shared_rows(models: Mapping[Hashable, Specification]) -> RowsInUse:
    """Find the rows that every model can use, and check that the responses there agree."""
    mask = np.logical_and.reduce([model.training.used for model in models.values()])
    if not mask.any():
        raise DataError("No row is complete for all of the models. Compare fewer at a time.")
    first, *others = models.values()
    if others:
        check_responses(
            {name: (x.design, x.rows.take(mask[x.training.used])) for name, x in models.items()}
        )
    index = first.training.data.index[mask[first.training.used]]
    return RowsInUse(mask, index, first.observed.source)


def check_responses(models: Mapping[Hashable, tuple[Design, Rows]]) -> None:
    """Refuse models whose encodings of the same rows differ in what was observed."""
    (first_name, (first, rows)), *others = models.items()
    reference, copies = _response(first, rows)
    for name, (design, rows) in others:
        observed, own_copies = _response(design, rows)
        if np.abs(observed - reference).max() > 1e-9 * np.ptp(reference):
            raise DataError(
                f"The model {first_name!r} predicts {first.response} but {name!r} "
                f"predicts {design.response}. Errors and densities on different scales "
                "cannot be ranked: give every model the same response."
            )
        if not np.allclose(own_copies, copies):
            raise DataError(
                f"The weights of {first_name!r} and of {name!r} disagree on how often each row was "
                "observed, so they are models of different data. Give them the same weights."
            )


def _response(design: Design, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the observations, and how often each was made."""
    weights = rows.weights_or_ones
    return design.family.observed(rows.y, weights), design.family.copies(weights)
