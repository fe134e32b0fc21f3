"""From a document's predictor to its terms and their draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.formula import Design, LinearTerm, Numeric
from bbeformula.formula.expression import Expression
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.smooths import SmoothSpec
from bbeformula.formula.variables import Factor
from bbeformula.posterior import PredictorDraws
from bbeformula.storage.groups import read_group
from bbeformula.storage.notation import Document, require
from bbeformula.storage.reading_smooths import read_curves, read_options, read_prior
from bbeformula.storage.variables import read_variable, unlearned


def read_predictor(
    entry: Document, design: Design, context: Mapping[str, Any], draws: int
) -> tuple[Design, PredictorDraws]:
    """Put the terms into a design that has none yet, and return it with their draws."""
    link = design.family.link.name
    require(entry["link"] == link, f"the link must be {link}")

    def of_kind(*kinds: str) -> list[Document]:
        return [term for term in entry["terms"] if term["kind"] in kinds]

    linear, written = _linear(of_kind("linear"), context)
    shape = draws, len(linear.names)
    require(entry["coefficients"].shape == shape, f"the coefficients must have shape {shape}")
    specs, curves = [], []
    for term in of_kind("smooth"):
        inputs = tuple(read_variable(each["variable"], context) for each in term["inputs"])
        by = term["by"] and read_variable(term["by"], context)
        specs.append(_smooth_spec(term, inputs, by))
        curves += read_curves(term, inputs, by, draws)
    groups = [read_group(term, context, draws) for term in of_kind("groups", "pooled-curves")]
    offsets = tuple(read_variable(term["variable"], context) for term in of_kind("offset"))

    terms = replace(
        design.terms,
        linear=written,
        smooths=tuple(specs),
        groups=tuple(group.spec for group in groups),
        offsets=tuple(map(unlearned, offsets)),
    )
    design = replace(
        design,
        terms=terms,
        linear=linear,
        smooths=tuple(curve for curve, _ in curves),
        groups=tuple(group.term for group in groups),
        offsets=offsets,
    )
    return design, PredictorDraws(
        beta=entry["coefficients"],
        smooths=tuple(each for _, each in curves),
        groups=tuple(group.draws for group in groups),
    )


def check_predictor(design: Design) -> None:
    """Refuse terms that disagree with each other, or with the example row."""
    others = [x.label for x in design.linear.terms] + [x.label for x in design.groups]
    for names in (
        design.linear_names,
        [*others, *(spec.label for spec in design.terms.smooths)],
        [*others, *(curve.label for curve in design.smooths)],
    ):
        require(len(set(names)) == len(names), "two terms or coefficients have the same name")
    read = {name for x in design.linear.variables for name in x.columns}
    require(read <= {*design.predictor_columns}, "a linear term is not in the formula")
    example = design.template
    curves = [x for curve in design.smooths for x in (*curve.inputs, curve.multiplier)]
    curves += [group.along for group in design.groups]
    levels: dict[str, pd.Index] = {}
    for x in (design.outcome, *design.offsets, *design.linear.variables, *curves):
        if isinstance(x, Factor):
            first = levels.setdefault(x.expression.code, x.levels)
            require(first.equals(x.levels), f"{x.name} must have the same levels in every term")
        if isinstance(x, Numeric):
            value = np.ravel(x.expression.evaluate(example))[0]
            require(not isinstance(value, str), f"{x.name} must not be text")
    width = design.linear.encode(example).shape[1]
    require(width == len(design.linear_names), f"the linear terms must name {width} coefficients")


def _linear(
    entries: list[Document], context: Mapping[str, Any]
) -> tuple[LinearPart, tuple[tuple[Expression, ...], ...]]:
    """Return the linear part, and those of its products that the formula spells out."""
    products, written, terms = [], [], []
    names: list[str] = []
    for entry in entries:
        product = tuple(read_variable(each, context) for each in entry["variables"])
        positions = tuple(range(len(names), len(names) + len(entry["names"])))
        columns = tuple(dict.fromkeys(name for x in product for name in x.columns))
        products.append(product)
        terms.append(LinearTerm(entry["label"], positions, columns))
        names += entry["names"]
        if not entry["implied"]:
            written.append(tuple(map(unlearned, product)))
    return LinearPart(tuple(products), tuple(names), tuple(terms)), tuple(written)


def _smooth_spec(
    term: Document, inputs: tuple[Numeric, ...], by: Numeric | Factor | None
) -> SmoothSpec:
    return SmoothSpec(
        term["label"],
        tuple(map(unlearned, inputs)),
        tuple(read_options(each["options"]) for each in term["inputs"]),
        None if by is None else unlearned(by),
        term["domain"],
        term["prior"] and read_prior(term["prior"]),
        term["interaction"],
    )
