"""The training rows as a part of a document, and back; or else their outline.

A fit with only an outline still predicts and shows its effects. A selection of rows holds every
category, and every label of a MultiIndex, of the whole, so what is saved is trimmed of them.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.errors import BBEError, StorageError
from bbeformula.formula import Axis, Design, Numeric, SmoothTerm, Terms, Training
from bbeformula.formula.design import ALL_ROWS
from bbeformula.formula.expression import Expression
from bbeformula.formula.frames import is_categorical, kind_of, make_plain
from bbeformula.formula.groups import Grouping
from bbeformula.formula.response import check_response
from bbeformula.formula.series import SeriesTerm
from bbeformula.formula.variables import Factor
from bbeformula.posterior import Basis, SmoothDraws
from bbeformula.records import Concurvity, Fit, Observed, Outline, RowCounts
from bbeformula.results.concurvity import measure_concurvity
from bbeformula.results.effects import LinearEffect, SmoothEffect
from bbeformula.results.prediction import rsquared
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import marginal_basis
from bbeformula.storage.schema import (
    MATRIX,
    VECTOR,
    Added,
    Array,
    Document,
    Maybe,
    Named,
    Value,
    added,
    from_record,
    require,
    to_keywords,
)

_TRAINING = {
    "used": Array(np.bool_, 1),
    "missing": {"drop", "raise"},
    "n_missing": int,
    "n_zero_weight": int,
}
_COUNTS = {"n_used": int, "n_missing": int, "n_zero_weight": Maybe(int)}
_OUTLINE = {
    "columns": Named(Value(pd.Series)),
    "slopes": Named(VECTOR),
    "level_limits": Named(MATRIX),
    "baselines": Named(VECTOR),
}
ROWS = {
    "kept": {**_TRAINING, "data": Value(pd.DataFrame), "weights": Maybe(VECTOR)},
    "outline": {
        **_COUNTS,
        "n_sampled": Added(int),
        "passes": Added(int),
        "rsquared": Maybe(float),
        "edf": float,
        "concurvity": Named(float),
        "notes": [str],
        "predictors": [_OUTLINE],
    },
}

# These give or take a category that no row need have.
_CATEGORY_METHODS = {"cat", "codes", "Categorical", "fillna", "mask", "where", "replace"}
_DECLARED_FACTOR = re.compile(r"C\(_columns\[[^]]*\](, .*)?\)")

_FEW_LABELS = 10  # more may be identifiers


def example_row(fit: Fit) -> pd.DataFrame:
    if fit.has_rows:  # trimmed with the others, so that it has the same categories
        return trim_frame(fit.training.data, fit.design.terms).head(1).reset_index(drop=True)
    return trim_frame(fit.design.template, fit.design.terms)


def write_rows(fit: Fit) -> Document:
    if isinstance(outline := fit.data, Outline):
        concurvity = measure_concurvity(fit)
        return {
            "kind": "outline",
            **from_record(_COUNTS, outline.counts),
            **added(n_sampled=outline.counts.n_sampled, passes=outline.counts.passes),
            "rsquared": outline.rsquared if np.isfinite(outline.rsquared) else None,
            "edf": concurvity.edf,
            "concurvity": dict(concurvity.shares),
            "notes": list(concurvity.notes),
            "predictors": [from_record(_OUTLINE, part.data) for part in fit.predictors.values()],
        }
    data, weights = trim_frame(fit.training.data, fit.design.terms), fit.training.weights
    return {
        "kind": "kept",
        **from_record(_TRAINING, fit.training),
        "data": data,
        "weights": weights,
    }


def has_plain_type(name: str, values: pd.Series) -> bool:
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
    copied = to_keywords(_TRAINING, entry)
    training = Training(data, given_weights=given, weights_column=design.weights, **copied)
    rows = design.encode_clean(data, response=True, weights=weights)
    require(not rows.has_new_groups, "a row's group is not among the levels")
    if design.series and rows.times is not None:
        design.series.arrange(rows.times)
    check_response(design, rows)
    return Observed.whole(training, rows)


def read_outline(entry: Document, design: Design) -> Outline:
    parts = design.predictors.values()
    require(len(entry["predictors"]) == len(parts), "each predictor must have an outline")
    counts = RowCounts(**{name: entry[name] for name in RowCounts._fields if name in entry})
    outline, *others = (
        _read_one_outline(*pair, counts) for pair in zip(entry["predictors"], parts, strict=True)
    )
    return replace(
        outline,
        rsquared=np.nan if entry["rsquared"] is None else entry["rsquared"],
        concurvity=Concurvity(entry["edf"], entry["concurvity"], tuple(entry["notes"])),
        submodels=dict(zip(design.submodels, others, strict=True)),
    )


def _read_one_outline(entry: Document, design: Design, counts: RowCounts) -> Outline:
    coefficients = {x.label for x in design.smooths if isinstance(x.multiplier, Numeric)}
    require(
        entry["slopes"].keys() == coefficients
        and all(len(each) == len(design.linear_names) for each in entry["slopes"].values()),
        "each varying coefficient must have a slope for each linear column",
    )
    for name, values in entry["columns"].items():
        is_known = name in design.predictor_columns and len(values) and values.notna().all()
        require(is_known, f"the outline of {name!r} must be values of one of the model's columns")
        same = has_plain_type(name, values) and kind_of(values) == kind_of(design.template[name])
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
    return Outline(counts, np.nan, **to_keywords(_OUTLINE, entry))


def trim_frame(frame: pd.DataFrame, terms: Terms) -> pd.DataFrame:
    """Drop unused labels, and the unused categories of columns whose formula cannot tell."""
    trimmed = frame.set_axis(trim_index(frame.index))
    for name, values in frame.items():
        if is_categorical(values):
            readers = [
                x for x in (terms.response, *terms.predictors, *terms.of_noise) if name in x.columns
            ]
            if not any(_depends_on_categories(x, values.cat.ordered) for x in readers):
                trimmed[name] = values.array.remove_unused_categories()
    return trimmed


def trim_index(index: pd.Index) -> pd.Index:
    """Drop the labels and categories that no row has."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([trim_index(level) for level in index.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


def _depends_on_categories(expression: Expression, ordered: bool) -> bool:
    if expression.is_column or _DECLARED_FACTOR.fullmatch(expression.code):
        return False
    nodes = list(ast.walk(ast.parse(expression.code, mode="eval")))
    compares = any(isinstance(node, ast.Compare) for node in nodes)
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    compares = compares or bool(methods & {"lt", "le", "gt", "ge", "between", "clip"})
    return (ordered and compares) or bool(methods & _CATEGORY_METHODS)


def without_rows(fit: Fit) -> Fit:
    """Replace the rows by their outline, and whatever else holds their values."""
    if not fit.has_rows:
        return fit
    row = _made_up_row(fit.design, fit.training.data)
    outlined = fit.map_predictors(lambda part: _outlined(part, row))
    assert isinstance(outlined.data, Outline)
    data = replace(outlined.data, rsquared=rsquared(fit), concurvity=measure_concurvity(fit))
    return replace(outlined, data=data)


def _outlined(fit: Fit, row: pd.DataFrame) -> Fit:
    curves = [SmoothEffect(fit, x.label, (i,)) for i, x in enumerate(fit.design.smooths)]
    slopes = {curve.label: curve.main_effect() for curve in curves if curve.is_coefficient}
    design = replace(
        fit.design,
        template=row,
        smooths=tuple(map(_without_quantiles, fit.design.smooths)),
        series=fit.design.series and _without_names(fit.design.series, row),
    )
    smooths = map(_with_knots_alone, fit.posterior.smooths, (x.smooth for x in design.smooths))
    posterior = fit.posterior.with_terms(smooths=tuple(smooths))
    columns = dict(_stand_in_columns(fit))
    data = Outline(fit.data.counts, np.nan, columns, slopes, fit.level_limits, fit.baselines)
    return replace(fit, design=design, data=data, posterior=posterior)


def _without_names(series: SeriesTerm, row: pd.DataFrame) -> SeriesTerm:
    """Keep only the example row's series: predictions need no other's name."""
    if series.by is None:
        return series
    factors = tuple(replace(x, levels=x.levels[x.encode(row).clip(0)]) for x in series.by.factors)
    return replace(series, by=Grouping(factors, np.zeros((1, len(factors)), np.int64)))


def _stand_in_columns(fit: Fit) -> Iterator[tuple[str, pd.Series]]:
    """Yield columns that give each linear term the same grid as the real ones.

    Text with many more values than the terms have levels, as in ``C(id.str[0])``, has no stand-in.
    """
    effects = [LinearEffect(fit, label) for label in fit.design.linear_terms]
    for name in dict.fromkeys(name for effect in effects for name in effect.names):
        most = max(effect.most_levels for effect in effects if name in effect.names)
        distinct = fit.column(name).drop_duplicates().sort_values().reset_index(drop=True)
        is_numeric = distinct.dtype.kind in "iufmM"
        if len(distinct) <= (most if is_numeric else max(most, _FEW_LABELS)):
            is_coded = is_categorical(distinct)
            yield name, distinct.cat.remove_unused_categories() if is_coded else distinct
        elif is_numeric:
            axis = Axis.of(distinct)
            lower, upper = axis.to_numbers(distinct.iloc[[0, -1]])
            yield name, pd.Series(axis.from_numbers(np.linspace(lower, upper, most + 1)))


def _made_up_row(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """Return a row that the formula can encode: means, and the commonest levels.

    A factor made by an expression may have no level at the means. Its columns then take their
    commonest combination.
    """
    factors = [x for part in design.predictors.values() for x in part.fixed_factors]
    for held in ([x for x in factors if x.expression.is_column], factors):
        row = pd.DataFrame({name: _typical(values) for name, values in data.items()})
        if names := list(dict.fromkeys(name for x in held for name in x.columns)):
            cells = data[names].reset_index(drop=True).groupby(names, observed=True).ngroup()
            row[names] = data[names].iloc[[_commonest(cells)]].reset_index(drop=True)
        try:
            design.encode_clean(row, response=True)
        except BBEError:
            continue
        return row
    raise StorageError(
        f"{design.formula!r} cannot be saved with data=False, because it has no value at the means "
        "of its columns. Compute its expressions as columns of the data, and fit again."
    )


def _typical(values: pd.Series) -> pd.Series:
    if values.dtype.kind not in "iufmM":
        return values.iloc[[_commonest(values)]].reset_index(drop=True)
    return pd.Series([values.mean()]).astype(values.dtype)


def _commonest(values: pd.Series) -> int:
    """Return the position of a row that has the commonest value."""
    codes = pd.factorize(values, sort=True)[0]
    return int(np.argmax(codes == np.bincount(codes).argmax()))


def _without_quantiles(curve: SmoothTerm) -> SmoothTerm:
    """Drop the quantiles that place the knots: in small data they are the input's own values."""
    margins = tuple(replace(margin, quantiles=None) for margin in curve.smooth.margins)
    return replace(curve, smooth=replace(curve.smooth, margins=margins))


def _with_knots_alone(draws: SmoothDraws, smooth: Smooth) -> SmoothDraws:
    """Give each basis its own knots as its quantiles, which makes the same basis."""

    def reduced(margin: Margin, size: int) -> Margin:
        if margin.quantiles is None:
            return margin
        return replace(margin, quantiles=tuple(marginal_basis(margin, size).breaks.tolist()))

    bases = tuple(Basis(tuple(map(reduced, *basis)), basis.sizes) for basis in draws.bases)
    return replace(draws, smooth=smooth, bases=bases)
