"""A fit without its training rows, which still predicts and shows its effects."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bbeformula.errors import BBEError, StorageError
from bbeformula.formula import Axis, Design, SmoothTerm
from bbeformula.formula.frames import is_categorical
from bbeformula.formula.groups import Grouping
from bbeformula.formula.series import SeriesTerm
from bbeformula.formula.variables import Factor
from bbeformula.posterior import Basis, SmoothDraws
from bbeformula.records import Fit, Outline
from bbeformula.results.concurvity import measure_concurvity
from bbeformula.results.prediction import rsquared
from bbeformula.results.terms import LinearEffect, SmoothEffect
from bbeformula.splines import Margin, Smooth

_FEW_LABELS = 10  # more may be identifiers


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
    """A series has no effect of its own, so any can be new. Keep only the example's."""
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
            yield (
                name,
                distinct.cat.remove_unused_categories() if is_categorical(distinct) else distinct,
            )
        elif is_numeric:
            axis = Axis.of(distinct)
            lower, upper = axis.to_numbers(distinct.iloc[[0, -1]])
            yield name, pd.Series(axis.from_numbers(np.linspace(lower, upper, most + 1)))


def _made_up_row(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """Return a row that the formula can encode: means, and the commonest levels.

    A factor made by an expression may have no level at the means. Its columns then take their
    commonest combination.
    """
    parts = design.predictors.values()
    variables = [
        x for part in parts for x in (*part.linear.variables, *(c.multiplier for c in part.smooths))
    ]
    factors = [x for x in variables if isinstance(x, Factor)]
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
    from bbeformula.splines.marginal_basis import marginal_basis

    def reduced(margin: Margin, size: int) -> Margin:
        if margin.quantiles is None:
            return margin
        return replace(margin, quantiles=tuple(marginal_basis(margin, size).breaks.tolist()))

    bases = tuple(Basis(tuple(map(reduced, *basis)), basis.sizes) for basis in draws.bases)
    return replace(draws, smooth=smooth, bases=bases)
