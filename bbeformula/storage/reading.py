"""From a document that follows the `schema` to the record of a fit, if its parts agree."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import StorageError
from bbeformula.families import Family
from bbeformula.formula import Axis, Design, GroupTerm, LinearTerm, Numeric, Terms, Training
from bbeformula.formula.baselines import ALL_ROWS
from bbeformula.formula.columns import kind_of, make_plain
from bbeformula.formula.expression import Expression
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.response import check_response
from bbeformula.formula.terms import SmoothSpec
from bbeformula.formula.variables import Factor, Matrix
from bbeformula.posterior import GroupDraws, Posterior
from bbeformula.records import Fit, Observed, Outline, RowCounts
from bbeformula.storage.expressions import read_expression
from bbeformula.storage.families import read_family, read_parameters
from bbeformula.storage.notation import Document, require
from bbeformula.storage.reading_smooths import read_curves, read_options, read_prior
from bbeformula.storage.witness import check_witness


def read_fit(document: Document, context: Mapping[str, Any]) -> Fit:
    """Build a fit, taking the functions that a file cannot hold from ``context``."""
    if lacking := sorted(set(_supplied_names(document)) - context.keys()):
        pairs = ", ".join(f"{name!r}: {name}" for name in lacking)
        raise StorageError(
            f"The formula {document['formula']!r} uses {', '.join(lacking)}, and a saved model "
            f"holds no code. If you trust the file, use load(path, context={{{pairs}}})."
        )
    (family, noise), sampling = read_family(document["family"]), document["sampling"]
    design, posterior = _design_and_posterior(document, family, context)
    read_rows = _observed if document["rows"]["kind"] == "kept" else _outline
    data = read_rows(document["rows"], design)
    notes = tuple(document["notes"]["fit"])
    fit = Fit(design, noise, data, posterior, sampling["sampler"], sampling["seed"], notes)
    check_witness(fit, document["witness"])
    return fit


def _supplied_names(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and isinstance(node.get("expression"), dict):
        yield from node["expression"]["supplied"]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _supplied_names(child)


def _design_and_posterior(
    document: Document, family: Family, context: Mapping[str, Any]
) -> tuple[Design, Posterior]:
    require(len(document["predictors"]) == 1, "a model has one predictor, of the mean")
    (predictor,) = document["predictors"]
    require(predictor["link"] == family.link.name, f"the link must be {family.link.name}")
    chains, per_chain = document["sampling"]["chains"], document["sampling"]["draws"]
    draws = chains * per_chain
    require(draws > 0, "there must be some draws")

    def of_kind(kind: str) -> list[Document]:
        return [term for term in predictor["terms"] if term["kind"] == kind]

    linear, written = _linear(of_kind("linear"), context)
    shape = draws, len(linear.names)
    require(predictor["coefficients"].shape == shape, f"the coefficients must have shape {shape}")
    sigma, dispersion = read_parameters(document["family"], draws)
    specs, curves = [], []
    for term in of_kind("smooth"):
        inputs = tuple(_variable(each["variable"], context) for each in term["inputs"])
        by = term["by"] and _variable(term["by"], context)
        specs.append(_smooth_spec(term, inputs, by))
        curves += read_curves(term, inputs, by, draws)
    groups = [_group(term, context, draws) for term in of_kind("random-intercepts")]
    offsets = tuple(_variable(term["variable"], context) for term in of_kind("offset"))
    outcome = _variable(document["response"], context)
    trials = document["trials"] and _variable(document["trials"], context)
    if isinstance(outcome, Factor):
        require(len(outcome.levels) == 2 and not trials, "a factor response is one of two levels")
    is_plain = not trials and isinstance(outcome, Numeric)
    require(is_plain or family.has_trials, f"a {family.name} response must be one number")

    terms = Terms(
        document["formula"],
        _unlearned(outcome),
        written,
        tuple(specs),
        tuple(_unlearned(group) for group, _ in groups),
        tuple(map(_unlearned, offsets)),
        family,
        trials and _unlearned(trials),
    )
    design = Design(
        terms,
        outcome,
        linear,
        smooths=tuple(curve for curve, _ in curves),
        groups=tuple(group for group, _ in groups),
        offsets=offsets,
        weights=document["weights_column"],
        template=document["example_row"],
        notes=tuple(document["notes"]["data"]),
        trials=trials,
    )
    _check_design(design)
    posterior = Posterior(
        chains,
        per_chain,
        sigma,
        predictor["coefficients"],
        smooths=tuple(each for _, each in curves),
        groups=tuple(each for _, each in groups),
        notes=tuple(document["notes"]["priors"]),
        dispersion=dispersion,
    )
    return design, posterior


def _variable(entry: Document, context: Mapping[str, Any]) -> Any:
    expression = read_expression(entry["expression"], context)
    if entry["kind"] == "factor":
        levels = entry["levels"]
        require(len(levels) and levels.is_unique, f"{expression.text} must have distinct levels")
        return Factor(expression, levels)
    if entry["kind"] == "matrix":
        return Matrix(expression, entry["width"])
    return Numeric(expression, Axis(entry["kind"], entry.get("zone")))


def _unlearned(variable: Numeric | Factor | Matrix) -> Expression:
    return replace(variable.expression, state={})


def _linear(
    entries: list[Document], context: Mapping[str, Any]
) -> tuple[LinearPart, tuple[tuple[Expression, ...], ...]]:
    """Return the linear part, and those of its products that the formula spells out."""
    products, written, terms = [], [], []
    names: list[str] = []
    for entry in entries:
        product = tuple(_variable(each, context) for each in entry["variables"])
        positions = tuple(range(len(names), len(names) + len(entry["names"])))
        columns = tuple(dict.fromkeys(name for x in product for name in x.columns))
        products.append(product)
        terms.append(LinearTerm(entry["label"], positions, columns))
        names += entry["names"]
        if not entry["implied"]:
            written.append(tuple(map(_unlearned, product)))
    return LinearPart(tuple(products), tuple(names), tuple(terms)), tuple(written)


def _smooth_spec(
    term: Document, inputs: tuple[Numeric, ...], by: Numeric | Factor | None
) -> SmoothSpec:
    return SmoothSpec(
        term["label"],
        tuple(map(_unlearned, inputs)),
        tuple(read_options(each["options"]) for each in term["inputs"]),
        None if by is None else _unlearned(by),
        term["domain"],
        term["prior"] and read_prior(term["prior"]),
    )


def _group(term: Document, context: Mapping[str, Any], draws: int) -> tuple[GroupTerm, GroupDraws]:
    factor, effects, sd = _variable(term["variable"], context), term["effects"], term["sd"]
    group = GroupTerm(factor.expression, factor.levels)
    require(
        effects.shape == (draws, len(group.levels)) and len(sd) == draws and sd.min() > 0,
        f"{group.label} must have {draws} draws of {len(group.levels)} levels and of a positive sd",
    )
    return group, GroupDraws(group.label, effects, sd)


def _check_design(design: Design) -> None:
    others = [x.label for x in design.linear.terms] + [x.label for x in design.groups]
    for names in (
        design.linear_names,
        [*others, *(spec.label for spec in design.terms.smooths)],
        [*others, *(curve.label for curve in design.smooths)],
    ):
        require(len(set(names)) == len(names), "two terms or coefficients have the same name")
    columns = {*design.terms.columns, design.weights} - {None}
    example = design.template
    require(
        example.shape == (1, len(columns)) and set(example) == columns,
        "the example must be one row of the columns that the model reads",
    )
    require(all(_is_plain(*pair) for pair in example.items()), "a column has an unknown type")
    curves = [x for curve in design.smooths for x in (*curve.inputs, curve.multiplier)]
    levels: dict[str, pd.Index] = {}
    for x in (design.outcome, *design.offsets, *design.linear.variables, *curves):
        if isinstance(x, Factor):
            first = levels.setdefault(x.expression.code, x.levels)
            require(first.equals(x.levels), f"{x.name} must have the same levels in every term")
        if isinstance(x, Numeric):
            value = np.ravel(x.expression.evaluate(example))[0]
            require(not isinstance(value, str), f"{x.name} must not be text")
    width = design.encode_clean(example, response=True).linear.shape[1]
    require(width == len(design.linear_names), f"the linear terms must name {width} coefficients")


def _is_plain(name: str, values: pd.Series) -> bool:
    return kind_of(make_plain(name, values)) == kind_of(values)


def _observed(entry: Document, design: Design) -> Observed:
    data: pd.DataFrame = entry["data"]
    used, weights = entry["used"], entry["weights"]
    require(data.dtypes.equals(design.template.dtypes), "the rows must have the example's columns")
    require(
        0 < len(data) == used.sum() == len(used) - entry["n_missing"] - entry["n_zero_weight"],
        "the counts of rows used and dropped must add up",
    )
    require(data.notna().all(axis=None), "the rows used must be complete")
    require(weights is not None or design.weights is None, "the weights are absent")
    given = None
    if weights is not None:
        require(len(weights) == len(data) and weights.min() > 0, "each row must weigh something")
        given = np.zeros(len(used))  # those of the rows left out are not saved
        given[used] = weights
    counts = entry["n_missing"], entry["n_zero_weight"]
    training = Training(data, used, given, design.weights, entry["missing"], *counts)
    rows = design.encode_clean(data, response=True, weights=weights)
    require(all(codes.min() >= 0 for codes in rows.codes), "a row's group is not among the levels")
    check_response(design, rows)
    return Observed(training, rows)


def _outline(entry: Document, design: Design) -> Outline:
    coefficients = {x.label for x in design.smooths if isinstance(x.multiplier, Numeric)}
    require(
        entry["slopes"].keys() == coefficients
        and all(len(each) == len(design.linear_names) for each in entry["slopes"].values()),
        "each varying coefficient must have a slope for each linear column",
    )
    for name, values in entry["columns"].items():
        is_known = name in design.predictor_columns and len(values) and values.notna().all()
        require(is_known, f"the outline of {name!r} must be values of one of the model's columns")
        same = _is_plain(name, values) and kind_of(values) == kind_of(design.template[name])
        require(same, f"the outline of {name!r} must have the type of that column")
    for x in design.linear.variables:
        if isinstance(x, Factor) and x.expression.is_column and x.name in entry["columns"]:
            x.encode_known(entry["columns"][x.name].to_frame(x.name))
    shapes = {x.label: (2, len(x.inputs)) for x in design.smooths}
    for label, limits in entry["level_limits"].items():
        is_range = limits.shape == shapes.get(label) and (limits[0] < limits[1]).all()
        require(is_range, f"the limits of {label} must be a range for each input of a curve")
    counts = RowCounts(entry["n_used"], entry["n_missing"], entry["n_zero_weight"])
    rsquared = np.nan if entry["rsquared"] is None else entry["rsquared"]
    held = entry["baselines"]
    labels = {ALL_ROWS, *(curve.label for curve in design.smooths if curve.code is not None)}
    require(
        (not held or held.keys() == labels)
        and all(len(each) == len(design.linear_names) for each in held.values()),
        "the model and each level's curve must have a baseline for each linear column",
    )
    return Outline(counts, rsquared, entry["columns"], entry["slopes"], entry["level_limits"], held)
