"""Learning a design from the training rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.default_priors import with_safe_priors
from bbeformula.formula.design import Design, GroupTerm
from bbeformula.formula.expression import Expression
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.notes import design_notes
from bbeformula.formula.overlap import separate_free_lines
from bbeformula.formula.rank import spans
from bbeformula.formula.response import check_response, learn_response
from bbeformula.formula.rows import Rows
from bbeformula.formula.separation import refuse_separation
from bbeformula.formula.smooths import SmoothTerm, learn_curves
from bbeformula.formula.terms import Terms
from bbeformula.formula.training import Training
from bbeformula.formula.variables import Factor, learn_plain_numbers, learn_variable


def learn_design(
    terms: Terms, training: Training, whole: pd.DataFrame | None = None
) -> tuple[Design, Rows]:
    """Learn a design, and encode the training rows with it.

    If these rows are a part of ``whole``, the smooths cover the domain of the whole and the
    response keeps its scale, so that all the parts answer the same question.
    """
    data = training.data
    whole = data if whole is None else whole
    outcome = learn_response(terms, whole)
    smooths = tuple(curve for spec in terms.smooths for curve in learn_curves(spec, data, whole))
    first_curves = [curve for curve in smooths if not curve.code]
    design = Design(
        terms,
        outcome,
        linear=_learn_linear(terms, first_curves, data),
        smooths=smooths,
        groups=tuple(_learn_group(x, terms, training) for x in terms.groups),
        offsets=tuple(learn_plain_numbers(x, data, "an offset") for x in terms.offsets),
        weights=training.weights_column,
        template=data.iloc[:1].reset_index(drop=True).copy(),
        trials=learn_plain_numbers(terms.trials, whole, "the trials") if terms.trials else None,
    )
    rows = design.encode_clean(data, response=True, weights=training.weights)
    check_response(design, rows)
    design.linear.check_identified(rows.linear)
    _check_intercept(design, rows)
    design = with_safe_priors(design, rows)
    design = replace(design, notes=tuple(design_notes(design, rows)))
    design = separate_free_lines(design, rows)
    refuse_separation(design, rows, data)
    return design, rows


def _learn_group(expression: Expression, terms: Terms, training: Training) -> GroupTerm:
    factor = learn_variable(expression, training.data, as_factor=True)
    if not isinstance(factor, Factor):
        raise FormulaError(f"re({expression.text}) must have one label to a row.")
    group = GroupTerm(factor.expression, factor.levels)
    if len(group.levels) == 1:
        raise DataError(f"{group.label} has only one level in the rows used. Drop it.")
    rows_can_differ = training.weights is not None or terms.trials or terms.family.if_overdispersed
    if len(group.levels) == len(training.data) and not rows_can_differ:
        raise DataError(
            f"{group.label} has a level for every row, and so equals the noise. Drop it."
        )
    return group


def _learn_linear(terms: Terms, curves: list[SmoothTerm], data: pd.DataFrame) -> LinearPart:
    """Learn the linear terms, and add each ``by``'s main effect unless they contain it already."""
    expressions: dict[str, Expression] = {}
    for x in (x for product in terms.linear for x in product):
        if expressions.setdefault(x.name, x).code != x.code:
            raise FormulaError(f"{x.name} is both a column and an expression. Rename the column.")
    variables = {name: learn_variable(x, data) for name, x in expressions.items()}
    part = LinearPart.learn((tuple(variables[x.name] for x in p) for p in terms.linear), data)
    for by in (curve.multiplier for curve in curves if curve.multiplier is not None):
        effect = by.encode(data)
        if isinstance(by, Factor):
            # Columns that span one arbitrary effect of the levels span them all.
            effect = np.random.default_rng(0).normal(size=len(by.levels))[effect]
        if not spans(part.encode(data), effect):
            part = LinearPart.learn((*part.products, (by,)), data)
    return part


def _check_intercept(design: Design, rows: Rows) -> None:
    plain = [curve.label for curve in design.smooths if curve.multiplier is None]
    if plain and not spans(rows.linear, np.broadcast_to(1.0, len(rows))):
        raise FormulaError(
            f"{plain[0]} is centred, so the model needs an intercept, or a factor in its place. "
            "Remove the 0 or -1 from the formula."
        )
    if not (design.linear_names or design.groups):
        raise FormulaError(f"{design.formula!r} has nothing to fit. Add a term or an intercept.")
