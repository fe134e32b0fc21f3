"""The rows that a model is fitted to, each column read as the formula uses it."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, OptionError
from bbeformula.families.family import is_fractional, refuse_rows
from bbeformula.formula.expression import Expression
from bbeformula.formula.frames import clean, is_missing, kind_of, lost_digits, read_weights, select
from bbeformula.formula.terms import Terms
from bbeformula.formula.text import all_numbers, read_iso_times, refuse_misread
from bbeformula.formula.variables import learn_plain_numbers


class NoRowsError(DataError):
    """No row can be used, which in one partition of many is no fault."""


@dataclass(frozen=True, eq=False)
class Training:
    """The caller's rows, less those that lack a value or weigh nothing.

    Attributes
    ----------
    data
        The clean used columns of the rows used, under the caller's labels.
    used
        Which of the caller's rows those are.
    given_weights, weights_column
        The weights of all the caller's rows, and the column that they came from; or None.
    missing
        What the caller asked to be done about incomplete rows.
    n_missing, n_zero_weight
        How many rows were left out, and why.
    notes
        Warnings about the columns as they were given.
    """

    data: pd.DataFrame
    used: np.ndarray
    given_weights: np.ndarray | None
    weights_column: str | None
    missing: str
    n_missing: int = 0
    n_zero_weight: int = 0
    notes: tuple[str, ...] = ()

    @property
    def weights(self) -> np.ndarray | None:
        """The weights of the rows used."""
        return None if self.given_weights is None else self.given_weights[self.used]

    def take(self, positions: np.ndarray) -> "Training":
        """Return some of the rows used, as if no others had been given."""
        data, weights = self.data.iloc[positions], self.weights
        used = np.ones(len(data), dtype=bool)
        given = None if weights is None else weights[positions]
        return Training(data, used, given, self.weights_column, self.missing)


def read_training(terms: Terms, frame: pd.DataFrame, weights: Any, missing: str) -> Training:
    """Clean the rows that a model uses, and read text as times where it can be nothing else."""
    training = _usable_rows(frame, terms.columns, weights, missing)
    if terms.trials:
        training = _with_some_trials(training, terms.response, terms.trials)
    data, given = training.data, select(frame, terms.columns)
    first = int(training.used.argmax())
    unlabelled = [
        x for x in (terms.response, *terms.predictors, *terms.of_noise) if x not in terms.labelling
    ]
    # Cleaning has turned datetime.time into text, which is what C(), re() and expressions get.
    clocks = [x for x in unlabelled if isinstance(given[x.columns[0]].iloc[first], datetime.time)]
    for name in {x.name for x in (*terms.continuous, *clocks) if x.is_column}:
        if kind_of(data[name]) == "text":
            data[name] = read_iso_times(data[name])
    if not training.used.all():
        for x in unlabelled:
            _refuse_text_in_dropped_rows(x, data, given)
    notes = (lost_digits(x, name, given[name], data[name]) for x, name in terms.ids)
    return replace(training, notes=tuple(filter(None, notes)))


def _usable_rows(frame: pd.DataFrame, names: Iterable[str], weights: Any, missing: str) -> Training:
    """Leave out the rows that lack a value or weigh nothing, and clean the rest."""
    if len(frame) == 0:
        raise NoRowsError("The data have no rows.")
    column = weights if isinstance(weights, str) else None
    columns = select(frame, names if column is None else [*names, column])
    gaps = {name: is_missing(values) for name, values in columns.items()}
    given = None if weights is None else read_weights(weights, frame)
    if given is not None and column is None:
        gaps["weights="] = np.isnan(given)
    incomplete = np.logical_or.reduce(list(gaps.values()))
    used = ~incomplete if given is None else ~incomplete & (given > 0)
    n_missing, n_used = int(incomplete.sum()), int(used.sum())
    if n_missing and (missing == "raise" or n_missing == len(frame)):
        counts = ", ".join(f"{n!r} in {gap.sum():,}" for n, gap in gaps.items() if gap.any())
        advice = 'Fill them, or pass missing="drop".' if n_used else "No row is left to fit."
        raise (DataError if n_used else NoRowsError)(
            f"Values are missing in {n_missing:,} of {len(frame):,} rows: {counts}. {advice}"
        )
    if not n_used:
        raise NoRowsError("Every complete row has the weight zero, so no row is left to fit.")
    data, n_weightless = clean(columns, used, frame.index), len(frame) - n_missing - n_used
    return Training(data, used, given, column, missing, n_missing, n_weightless)


def _refuse_text_in_dropped_rows(
    expression: Expression, data: pd.DataFrame, given: dict[str, pd.Series]
) -> None:
    """Name the cell that made a column of numbers text, though its row was dropped as incomplete.

    That is the usual fate of a row of units under the header.
    """
    numerals = [x for x in expression.columns if data[x].dtype == object and all_numbers(data[x])]
    if numerals and (expression.is_column or not _evaluates(expression, data)):
        for name in numerals:
            refuse_misread(name, given[name].dropna().astype(str).astype(object))


def _evaluates(expression: Expression, data: pd.DataFrame) -> bool:
    try:
        expression.learn(data)
    except DataError:
        return False
    return True


def _with_some_trials(training: Training, response: Expression, total: Expression) -> Training:
    """Check the counts, and leave out the rows without trials as if they weighed nothing."""
    if training.given_weights is not None:
        raise OptionError(
            "In the binomial family the weights are the trials, which the formula gives already. "
            "Leave weights= out; to repeat a row, multiply its successes and failures."
        )
    data, name = training.data, response.name
    successes = learn_plain_numbers(response, data, "the successes").encode(data)
    trials = learn_plain_numbers(total, data, "the trials").encode(data)
    advice = "Successes and failures are counts."
    refuse_rows(name, successes, successes < 0, "negative", advice)
    refuse_rows(name, successes, is_fractional(successes), "not a whole number", advice)
    fault = "out of trials that are not a whole number"
    refuse_rows(name, trials, is_fractional(trials), fault, advice)
    advice = "There cannot be more successes than trials, nor a negative number of failures."
    refuse_rows(name, successes, successes > trials + 0.5, "more than its trials", advice)
    keep = trials > 0.5
    if not keep.any():
        raise NoRowsError(
            f"Every complete row has no trials of {name!r}, so no row is left to fit."
        )
    if keep.all():
        return training
    used = training.used.copy()
    used[training.used] = keep
    dropped = int(np.count_nonzero(~keep))
    return replace(training, data=data[keep].copy(), used=used, n_zero_weight=dropped)
