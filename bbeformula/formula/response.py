"""The response: numbers, an event, or ordinal levels, whose order is never guessed."""

import ast
import math
from dataclasses import replace

import pandas as pd

from bbeformula.errors import DataError, warn
from bbeformula.families.family import is_fractional
from bbeformula.formula.design import Design, Rows
from bbeformula.formula.expression import Categorised, Expression
from bbeformula.formula.frames import is_categorical
from bbeformula.formula.groups import learn_grouping
from bbeformula.formula.quoting import disguise, reveal
from bbeformula.formula.terms import Terms
from bbeformula.formula.text import in_reading_order, likely_events, listed, says_no
from bbeformula.formula.variables import Factor, Numeric, learn_plain_numbers, learn_variable

MAX_LEVELS = 50  # each costs a few passes over the rows in every sweep

_FOR_NUMBERS = 'For a measurement or a count, use another family, such as "gaussian" or "poisson".'


def learn_response(terms: Terms, data: pd.DataFrame) -> Numeric | Factor:
    """Learn numbers or a factor.

    A factor serves a family that has levels, or a single trial: its second level is the event.
    """
    if terms.family.has_levels:
        return _learn_levels(terms.response, data)
    if terms.family.has_trials and terms.trials is None:
        factor = learn_variable(terms.response, data)
        if isinstance(factor, Factor):
            if len(factor.levels) > 2:
                raise _too_many_outcomes(factor)
            if len(factor.levels) == 1:
                raise _one_class(factor.name, f"is {listed(factor.levels)}")
            if factor.levels.dtype != bool:
                return _with_event_last(factor, data)
    return learn_plain_numbers(terms.response, data, "the response")


def _labels_of(x: Expression) -> str:
    """Write the values of a factor without the ``C()`` around them."""
    tree = ast.parse(disguise(x.text), mode="eval").body
    if x.is_categorised and isinstance(tree, ast.Call) and tree.args:
        tree = tree.args[0]
    text = reveal(ast.unparse(tree))
    return text if isinstance(tree, ast.Name | ast.Call) else f"({text})"


def _too_many_outcomes(factor: Factor) -> DataError:
    events, labels = likely_events(factor.levels), _labels_of(factor.expression)
    test = f"{labels} == {events[0]!r}" if len(events) == 1 else f"{labels}.isin({events})"
    return DataError(
        f"A binomial response has two levels, but {factor.name!r} has {len(factor.levels):,}: "
        f"{listed(factor.levels)}. Choose the event, as in I({test}). Every other level then "
        "counts as none, so set unknown outcomes to NaN."
    )


def _with_event_last(factor: Factor, data: pd.DataFrame) -> Factor:
    """Put text in a reader's order, unless the user chose one, and warn if no is then the event."""
    value = factor.expression.evaluate(data)
    if factor.levels.inferred_type != "string" or getattr(value, "levels", None) is not None:
        return factor
    labels = pd.Series(value.values if isinstance(value, Categorised) else value)
    if not is_categorical(labels):
        factor = replace(factor, levels=in_reading_order(factor.levels))
    elif labels.cat.ordered or not factor.levels.is_monotonic_increasing:
        return factor
    other, event = factor.levels
    if in_reading_order(factor.levels)[1] != event or (says_no(event) and not says_no(other)):
        warn(
            f"The event is {event!r}, the second level of {factor.name!r}. To model {other!r}, "
            f"write C({_labels_of(factor.expression)}, levels={[event, other]}); to keep the event "
            "without this warning, list the levels the other way round."
        )
    return factor


def check_response(design: Design, rows: Rows) -> None:
    """Refuse a response outside its family's range, or wholly at one end of it."""
    design.family.check(design.response, rows.y, rows.weights_or_ones)
    escapes = design.family.escapes(rows.y)
    for side, end in zip((-1, 1), design.family.ends, strict=True):
        if (escapes == side).all():
            raise _one_class(design.response, f"has {end}")


def _one_class(name: str, fact: str) -> DataError:
    return DataError(
        f"The response {name!r} {fact} in all the rows used. With one class only, nothing can be "
        "learned: check the column, and the rows that were dropped."
    )


def _learn_levels(response: Expression, data: pd.DataFrame) -> Factor:
    """Learn ordered categories, listed levels or whole numbers."""
    (factor,) = learn_grouping("The response", [response], data).factors
    name, levels, value = factor.name, factor.levels, factor.expression.evaluate(data)
    if len(levels) == 1:
        raise DataError(f"The response {name!r} is {listed(levels)} in all the rows used.")
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} levels, and an ordinal response at most {MAX_LEVELS}. "
            f"Merge some. {_FOR_NUMBERS}"
        )
    values = pd.Series(value.values if isinstance(value, Categorised) else value)
    labels = _labels_of(response)
    advice = f"write C({labels}, levels={levels.tolist()})"
    if isinstance(value, Categorised) and value.levels is not None:
        declared = pd.Index(list(value.levels))
    elif is_categorical(values) and values.cat.ordered:
        declared, advice = values.cat.categories, "call .cat.remove_unused_categories() on it"
    elif levels.dtype.kind in "biuf" and levels.is_monotonic_increasing:
        declared = _even_steps(name, levels, advice)
    else:
        raise DataError(
            f"The levels of {name!r} have no order: {listed(levels)}. List them from the lowest, "
            f"as in C({labels}, levels=[...]), or make the column an ordered categorical."
        )
    if empty := [level for level in declared.tolist() if level not in set(levels)]:
        raise DataError(
            f"No row of {name!r} is at {listed(empty)}, and the data cannot place the thresholds "
            f"of an empty level. To fit the levels that occur, {advice}."
        )
    return factor


def _even_steps(name: str, levels: pd.Index, advice: str) -> pd.Index:
    """Return the scale that whole numbers imply, such as 10, 20, 30, 40 for 10, 20 and 40."""
    numbers = levels.to_numpy(float)
    if is_fractional(numbers).any():
        raise DataError(
            f"{name!r} holds {numbers[is_fractional(numbers)][0]:.10g}, which is not a whole "
            f"number. If these are ordered levels, {advice}. {_FOR_NUMBERS}"
        )
    whole = [round(x) for x in numbers]
    step = max(1, math.gcd(*(x - whole[0] for x in whole)))
    if (whole[-1] - whole[0]) // step >= MAX_LEVELS:
        raise DataError(
            f"{name!r} holds {listed(levels)}, which leaves most levels between them empty. "
            f"Replace any code for a missing value by NaN. To fit these levels, {advice}."
        )
    return pd.Index(range(whole[0], whole[-1] + 1, step))
