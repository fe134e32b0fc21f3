"""From a document to the training rows, or to their outline."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.formula import Design, Numeric, Training
from bbeformula.formula.design import ALL_ROWS
from bbeformula.formula.frames import kind_of, make_plain
from bbeformula.formula.learning import check_response
from bbeformula.formula.variables import Factor
from bbeformula.records import Concurvity, Observed, Outline, RowCounts
from bbeformula.storage.notation import Document, require


def is_plain(name: str, values: pd.Series) -> bool:
    """Whether a column has a type that cleaning could have left."""
    return kind_of(make_plain(name, values)) == kind_of(values)


def read_observed(entry: Document, design: Design) -> Observed:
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
    codes = [each for part in (rows, *rows.submodels.values()) for each in part.codes]
    require(all(each.min() >= 0 for each in codes), "a row's group is not among the levels")
    if design.series and rows.times is not None:
        design.series.arrange(rows.times)
    check_response(design, rows)
    return Observed(training, rows)


def read_outline(entry: Document, design: Design) -> Outline:
    parts = design.predictors.values()
    require(len(entry["predictors"]) == len(parts), "each predictor must have an outline")
    counts = RowCounts(entry["n_used"], entry["n_missing"], entry["n_zero_weight"])
    outline, *others = (
        _outline(*pair, counts) for pair in zip(entry["predictors"], parts, strict=True)
    )
    return replace(
        outline,
        rsquared=np.nan if entry["rsquared"] is None else entry["rsquared"],
        concurvity=Concurvity(entry["edf"], entry["concurvity"], tuple(entry["notes"])),
        submodels=dict(zip(design.submodels, others, strict=True)),
    )


def _outline(entry: Document, design: Design, counts: RowCounts) -> Outline:
    coefficients = {x.label for x in design.smooths if isinstance(x.multiplier, Numeric)}
    require(
        entry["slopes"].keys() == coefficients
        and all(len(each) == len(design.linear_names) for each in entry["slopes"].values()),
        "each varying coefficient must have a slope for each linear column",
    )
    for name, values in entry["columns"].items():
        is_known = name in design.predictor_columns and len(values) and values.notna().all()
        require(is_known, f"the outline of {name!r} must be values of one of the model's columns")
        same = is_plain(name, values) and kind_of(values) == kind_of(design.template[name])
        require(same, f"the outline of {name!r} must have the type of that column")
    for x in design.linear.variables:
        if isinstance(x, Factor) and x.expression.is_column and x.name in entry["columns"]:
            x.encode_known(entry["columns"][x.name].to_frame(x.name))
    shapes = {x.label: (2, len(x.inputs)) for x in design.smooths}
    for label, limits in entry["level_limits"].items():
        is_range = limits.shape == shapes.get(label) and (limits[0] < limits[1]).all()
        require(is_range, f"the limits of {label} must be a range for each input of a curve")
    held = entry["baselines"]
    labels = {ALL_ROWS, *(curve.label for curve in design.smooths if curve.code is not None)}
    require(
        held.keys() == labels
        and all(len(each) == len(design.linear_names) for each in held.values()),
        "the model and each level's curve must have a baseline for each linear column",
    )
    return Outline(counts, np.nan, entry["columns"], entry["slopes"], entry["level_limits"], held)
