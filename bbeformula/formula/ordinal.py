"""The levels of an ordinal response, whose order is never guessed."""

import math

import pandas as pd

from bbeformula.errors import DataError
from bbeformula.families.family import is_fractional
from bbeformula.formula.expression import Categorised, Expression
from bbeformula.formula.frames import is_categorical
from bbeformula.formula.groups import learn_grouping
from bbeformula.formula.text import listed
from bbeformula.formula.variables import Factor

MAX_LEVELS = 50  # each costs a few passes over the rows in every sweep

_FOR_NUMBERS = 'For a measurement or a count, use another family, such as "gaussian" or "poisson".'


def learn_levels(response: Expression, data: pd.DataFrame, labels: str) -> Factor:
    """Learn ordered categories, listed levels or whole numbers. ``labels`` spells the values."""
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
