"""Learning a design from the training rows, with priors for the smooths that name none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, FormulaError, collect_warnings
from bbeformula.families.poisson import Poisson
from bbeformula.formula.design import Design, Rows
from bbeformula.formula.expression import Expression
from bbeformula.formula.groups import GroupTerm, learn_groups
from bbeformula.formula.identifiability import (
    check_log_sigma,
    refuse_separation,
    separate_free_lines,
)
from bbeformula.formula.linear import LinearPart, spans
from bbeformula.formula.notes import design_notes
from bbeformula.formula.response import check_response, learn_response
from bbeformula.formula.series import learn_series
from bbeformula.formula.smooths import SmoothTerm, learn_curves
from bbeformula.formula.terms import Terms
from bbeformula.formula.training import Training
from bbeformula.formula.variables import Factor, Numeric, learn_plain_numbers, learn_variable
from bbeformula.priors import Adaptive, PenaltyInduced
from bbeformula.priors.support import ROWS_PER_TERM, suits_paper


def learn_design(
    terms: Terms, training: Training, whole: pd.DataFrame | None = None
) -> tuple[Design, Rows]:
    """Learn a design, and encode the training rows with it.

    If these rows are a part of ``whole``, the smooths cover the domain of the whole and the
    response keeps its scale, so that all the parts answer the same question. Whatever is warned of
    on the way becomes a note of the design.
    """
    with collect_warnings() as found:
        try:
            design, rows = _learn(terms, training, training.data if whole is None else whole)
        except DataError as error:
            if not training.notes:
                raise
            raise DataError(f"{training.notes[0]} That may be why: {error}") from error
    notes = dict.fromkeys((*training.notes, *map(str, found), *design.notes))
    return replace(design, notes=tuple(notes)), rows


def _learn(terms: Terms, training: Training, whole: pd.DataFrame) -> tuple[Design, Rows]:
    data = training.data
    outcome = learn_response(terms, whole)
    if isinstance(outcome, Factor):
        terms = replace(terms, family=terms.family.with_levels(tuple(map(str, outcome.levels))))
    terms = replace(terms, family=terms.family.with_weights(training.weights))
    design = _learn_terms(terms, training, whole, outcome)
    design = replace(
        design,
        trials=learn_plain_numbers(terms.trials, whole, "the trials") if terms.trials else None,
        series=learn_series(terms.series, data) if terms.series else None,
    )
    rows = design.encode_clean(data, response=True, weights=training.weights)
    check_response(design, rows)
    design = _check_and_settle(design, rows, data)
    refuse_separation(design, rows, data)
    submodels, their_rows, notes = {}, {}, design.notes
    for name, own_terms in terms.submodels.items():
        own = _learn_terms(own_terms, training, whole, design.outcome)
        their_rows[name] = own.encode_clean(data)
        own = _check_and_settle(
            replace(own, linear=own.linear.marked(own_terms.prefix)), their_rows[name], data
        )
        check_log_sigma(own, their_rows[name], rows)
        if twice := {*design.linear_terms} & {*own.linear_terms}:
            raise FormulaError(
                f"Two terms would be named {min(twice)!r}. Rename the column {name}."
            )
        submodels[name], notes = own, notes + own.notes
    return replace(design, submodels=submodels, notes=notes), replace(rows, submodels=their_rows)


def _learn_terms(
    terms: Terms, training: Training, whole: pd.DataFrame, outcome: Numeric | Factor
) -> Design:
    data = training.data
    smooths = tuple(curve for spec in terms.smooths for curve in learn_curves(spec, data, whole))
    groups = tuple(term for spec in terms.groups for term in learn_groups(spec, data, whole))
    has_errors = training.weights is not None or any(x.offsets for x in terms.submodels.values())
    rows_can_differ = has_errors or terms.trials or isinstance(terms.family, Poisson)
    for group in groups:
        if len(group.cells) == len(data) and group.has_intercepts and not rows_can_differ:
            raise DataError(
                f"{group.label} has a level for every row, and so equals the noise. Drop it."
            )
    return Design(
        terms,
        outcome,
        linear=_learn_linear(terms, [curve for curve in smooths if not curve.code], groups, data),
        smooths=smooths,
        groups=groups,
        offsets=tuple(learn_plain_numbers(x, data, "an offset") for x in terms.offsets),
        weights=training.weights_column,
        template=data.iloc[:1].reset_index(drop=True).copy(),
    )


def _check_and_settle(design: Design, rows: Rows, data: pd.DataFrame) -> Design:
    """Check the terms against their rows, and settle the priors and the notes."""
    design.linear.check_identified(rows.linear)
    _check_intercept(design, rows)
    design = _with_safe_priors(design, rows)
    design = replace(design, notes=tuple(design_notes(design, rows, data)))
    return separate_free_lines(design, rows)


def _learn_linear(
    terms: Terms, curves: list[SmoothTerm], groups: tuple[GroupTerm, ...], data: pd.DataFrame
) -> LinearPart:
    """Learn the linear terms, and add each ``by``'s main effect unless the model has it already."""
    expressions: dict[str, Expression] = {}
    for x in (x for product in terms.linear for x in product):
        if expressions.setdefault(x.name, x).code != x.code:
            raise FormulaError(f"{x.name} is both a column and an expression. Rename the column.")
    variables = {name: learn_variable(x, data) for name, x in expressions.items()}
    part = LinearPart.learn((tuple(variables[x.name] for x in p) for p in terms.linear), data)
    for by in (curve.multiplier for curve in curves if curve.multiplier is not None):
        effect = by.encode(data)
        if isinstance(by, Factor):
            if any(x.has_intercepts and _same_partition(x.encode(data), effect) for x in groups):
                continue
            # Columns that span one arbitrary effect of the levels span them all.
            effect = np.random.default_rng(0).normal(size=len(by.levels))[effect]
        if not spans(part.encode(data), effect):
            part = LinearPart.learn((*part.products, (by,)), data)
    return part


def _same_partition(codes: np.ndarray, others: np.ndarray) -> bool:
    return np.array_equal(pd.factorize(codes)[0], pd.factorize(others)[0])


def _check_intercept(design: Design, rows: Rows) -> None:
    if design.family.has_levels and () not in design.linear.products:
        raise FormulaError(
            "The thresholds of an ordinal response take the place of the intercept, and cannot be "
            "left out. Remove the 0 or -1 from the formula."
        )
    plain = [curve.label for curve in design.smooths if curve.multiplier is None]
    if plain and not spans(rows.linear, np.broadcast_to(1.0, len(rows))):
        raise FormulaError(
            f"{plain[0]} is centred, so the model needs an intercept, or a factor in its place. "
            "Remove the 0 or -1 from the formula."
        )
    if not (design.linear_names or design.groups):
        raise FormulaError(f"{design.formula!r} has nothing to fit. Add a term or an intercept.")


def _with_safe_priors(design: Design, rows: Rows) -> Design:
    """Give the adaptive prior to each such smooth whose inputs or noise do not suit the paper's."""
    unnamed, crowded = _unnamed(design), len(rows) < ROWS_PER_TERM * len(design.smooths)

    def safe(curve: SmoothTerm, x: np.ndarray, by: np.ndarray | None) -> SmoothTerm:
        if curve.term not in unnamed:
            return curve
        suits = design.terms.has_plain_noise and not (crowded or curve.is_interaction)
        suits = suits and suits_paper(curve.smooth.to_unit(x if by is None else x[by != 0]))
        return curve if suits else replace(curve, prior=Adaptive())

    return replace(design, smooths=tuple(map(safe, design.smooths, rows.inputs, rows.by)))


def with_papers_prior(design: Design) -> Design:
    """Give the paper's prior to every such smooth."""
    unnamed, prior = _unnamed(design), PenaltyInduced()
    curves = (replace(c, prior=prior) if c.term in unnamed else c for c in design.smooths)
    return replace(design, smooths=tuple(curves))


def _unnamed(design: Design) -> set[str]:
    return {spec.label for spec in design.terms.smooths if spec.prior is None}
