"""Refusing data under which a flat prior leaves no posterior, with the cause and a remedy."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bbeformula.errors import DataError
from bbeformula.formula.design import Design
from bbeformula.formula.labels import listed
from bbeformula.formula.overlap import free_lines
from bbeformula.formula.rows import Rows
from bbeformula.formula.separated_rows import separated_rows
from bbeformula.formula.variables import Factor


def refuse_separation(design: Design, rows: Rows, data: pd.DataFrame) -> None:
    """Name the terms with flat priors that separate the response, if any do."""
    assert rows.y is not None
    escapes = design.family.escapes(rows.y)
    if not escapes.any():
        return
    _refuse_pure_groups(design, rows, escapes)
    parts = {x.label: rows.linear[:, list(x.positions)] for x in design.linear.terms}
    parts |= {term: np.column_stack(x) for term, x in free_lines(design, rows).items() if x}
    if parts.keys() <= {"Intercept"} or (separated := _separated_by(parts, escapes)) is None:
        return
    for label in reversed([label for label in parts if label != "Intercept"]):
        fewer = {other: columns for other, columns in parts.items() if other != label}
        if fewer and (still := _separated_by(fewer, escapes)) is not None:
            parts, separated = fewer, still
    labels = [label for label in parts if label != "Intercept"]
    fact, advice = _of_levels(design, labels, data, escapes) or _of_terms(design, labels, separated)
    raise DataError(
        f"{fact} This is separation: the best coefficients are infinite, and under their flat "
        f"prior there is no posterior. {advice}"
    )


def _separated_by(parts: Mapping[str, np.ndarray], escapes: np.ndarray) -> np.ndarray | None:
    return separated_rows(np.hstack(list(parts.values())), escapes)


def _of_terms(design: Design, labels: list[str], separated: np.ndarray) -> tuple[str, str]:
    """Say what is wrong, and what to do."""
    fact = (
        f"{design.response!r} is predicted perfectly by {' and '.join(labels)} in at least "
        f"{separated.sum():,} of {len(separated):,} rows."
    )
    if free := [label for label in labels if label not in design.linear_terms]:
        return (
            fact,
            f"A P-spline prior leaves the straight lines in {free[0]} free: use the default.",
        )
    return fact, f"Drop {'one of these terms' if len(labels) > 1 else 'this term'}."


def _of_levels(
    design: Design, labels: list[str], data: pd.DataFrame, escapes: np.ndarray
) -> tuple[str, str] | None:
    """Say the same of single levels, if these terms are of factors and such levels are to blame."""
    products = dict(zip(design.linear_terms, design.linear.products, strict=True))
    variables = {x.name: x for label in labels for x in products.get(label, ())}
    factors = [x for x in variables.values() if isinstance(x, Factor)]
    if len(factors) < len(variables) or not products.keys() >= set(labels):
        return None
    levels = [x.levels[x.encode(data)].astype(str) for x in factors]
    cells = pd.Series(escapes).groupby(np.array(list(map(":".join, zip(*levels, strict=True)))))
    pure = {"no events": cells.max() < 0, "only successes": cells.min() > 0}
    facts = [f"{kind} at {listed(x.index[x])}" for kind, x in pure.items() if x.any()]
    if not facts:
        return None
    advice = "Merge each such level with another, or drop its rows"
    if np.logical_or(*pure.values()).all():
        advice = "Drop the term"
    elif len(factors) == 1:
        advice += f", or write re({factors[0].expression.text}) instead"
    where = f"Among the levels of {':'.join(variables)}"
    return f"{where}, {design.response!r} has {', and '.join(facts)}.", f"{advice}."


def _refuse_pure_groups(design: Design, rows: Rows, escapes: np.ndarray) -> None:
    for group, codes in zip(design.groups, rows.codes, strict=True):
        if (
            group.has_intercepts
            and (np.abs(np.bincount(codes, escapes)) == np.bincount(codes)).all()
        ):
            raise DataError(
                f"{design.response!r} never varies within a level of {group.label}. This is "
                "separation: the best spread of the groups is infinite. Drop the term, and fit "
                "one row for each group."
            )
