"""Reading the training rows in the light of what the formula does with each column."""

import datetime
from typing import Any

import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.columns import kind_of
from bbeformula.formula.expression import Expression
from bbeformula.formula.frames import select
from bbeformula.formula.iso_times import read_iso_times
from bbeformula.formula.terms import Terms
from bbeformula.formula.text import all_numbers, refuse_misread
from bbeformula.formula.training import Training
from bbeformula.formula.trials import with_some_trials


def read_training(terms: Terms, frame: pd.DataFrame, weights: Any, missing: str) -> Training:
    """Clean the rows that a model uses, and read text as times where it can be nothing else."""
    training = Training.read(frame, terms.columns, weights, missing)
    if terms.trials:
        training = with_some_trials(training, terms.response, terms.trials)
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
    return training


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
