"""The response, as its family reads it."""

import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.design import Design
from bbeformula.formula.groups import learn_grouping
from bbeformula.formula.labels import listed
from bbeformula.formula.rows import Rows
from bbeformula.formula.terms import Terms
from bbeformula.formula.variables import Factor, Numeric, learn_plain_numbers, learn_variable


def learn_response(terms: Terms, data: pd.DataFrame) -> Numeric | Factor:
    """Learn numbers, or a factor: of a single trial, whose second level is the event, or of any
    number of levels if the family has them.
    """
    if terms.family.has_levels:
        return learn_grouping("The response", [terms.response], data).factors[0]
    if terms.family.has_trials and terms.trials is None:
        factor = learn_variable(terms.response, data)
        if isinstance(factor, Factor):
            if len(factor.levels) > 2:
                raise DataError(
                    f"A binomial response has two levels, but {factor.name!r} has "
                    f"{len(factor.levels):,}: {listed(factor.levels)}. Choose the event, as in "
                    f"I({terms.response.text} == {factor.levels.tolist()[-1]!r})."
                )
            if len(factor.levels) == 1:
                raise _one_class(factor.name, f"is {listed(factor.levels)}")
            if factor.levels.dtype != bool:
                return factor
    return learn_plain_numbers(terms.response, data, "the response")


def check_response(design: Design, rows: Rows) -> None:
    """Refuse a response outside its family's range, or wholly at one end of it."""
    assert rows.y is not None
    design.family.check(design.response, rows.y, rows.weights_or_ones)
    escapes = design.family.escapes(rows.y)
    if (escapes < 0).all():
        raise _one_class(design.response, "has no events")
    if (escapes > 0).all():
        raise _one_class(design.response, "has only successes")


def _one_class(name: str, fact: str) -> DataError:
    return DataError(
        f"The response {name!r} {fact} in all the rows used. With one class only, nothing can be "
        "learned: check the column, and the rows that were dropped."
    )
