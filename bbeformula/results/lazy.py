"""Predictions for a Dask DataFrame, which its workers compute partition by partition."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.formula import Design, column_names
from bbeformula.formula.expression import columns_of
from bbeformula.formula.frames import is_partitioned
from bbeformula.partitioned.reading import Reader, conformed, encode
from bbeformula.partitioned.source import Source, without_rows
from bbeformula.records import Fit, Outline, Specification
from bbeformula.results.bands import MEAN_COLUMNS
from bbeformula.results.prediction import OBS_COLUMNS, Prediction, point_predictions


def is_needed(fit: Fit, new: Any) -> bool:
    return fit.is_partitioned if new is None else is_partitioned(new)


def rows_of(fit: Fit, new: Any = None, weights: Any = None) -> Source:
    """Return the columns of ``new`` that a prediction may read, or else the rows of the fit."""
    if not isinstance(weights, str | None):
        raise OptionError("With a Dask DataFrame, weights must be the name of a column.")
    if new is None:
        return replace(fit.partitions, choose=partial(_used, fit.reader)).reading([weights])
    terms = fit.design.terms
    wanted = (*columns_of((*terms.predictors, *terms.of_noise, terms.trials)), fit.design.weights)
    return Source(new).reading([*(x for x in column_names(new) if x in wanted), weights])


def mapped(function: Callable[[Fit, pd.DataFrame], Any], fit: Fit, source: Source) -> Any:
    """Apply a function lazily. A trial on no rows checks the columns and the options at once."""
    task = partial(function, for_workers(fit))
    return source.map(task, task(without_rows(source.frame)))


def for_workers(fit: Fit) -> Fit:
    """Return a fit that can predict new rows, and holds none of its own."""

    def outlined(part: Fit) -> Fit:
        data = Outline(part.data.counts, np.nan, {}, {}, part.level_limits, {})
        return replace(part, data=data)

    return fit.map_predictors(outlined)


def at_rows_used(fit: Fit, *, residuals: bool) -> Any:
    """Return the fitted values or the residuals, as a Dask Series."""
    task = partial(_at_rows_used, for_workers(fit), fit.reader, residuals)
    return fit.partitions.map(task, task(without_rows(fit.partitions.frame)))


def cleaned(model: Specification) -> Any:
    """Return the columns and rows that a model uses, as a Dask DataFrame."""
    like = model.design.template.iloc[:0].set_axis(without_rows(model.partitions.frame).index)
    return model.partitions.map(partial(_cleaned, model.design, model.reader, like), like)


def _cleaned(
    design: Design, reader: Reader, like: pd.DataFrame, frame: pd.DataFrame
) -> pd.DataFrame:
    training = reader.read(frame)
    return like if training is None else conformed(design, training.data)


def _at_rows_used(fit: Fit, reader: Reader, residuals: bool, frame: pd.DataFrame) -> pd.Series:
    if (training := reader.read(frame)) is None:
        return pd.Series(index=frame.index[:0], dtype=float)
    rows = encode(fit.design, training)
    fitted = point_predictions(fit, rows)
    return rows.y - fitted if residuals else fitted


def _used(reader: Reader, frame: pd.DataFrame) -> pd.DataFrame:
    training = reader.read(frame)
    return frame.iloc[:0] if training is None else frame[training.used]


class LazyPrediction:
    """A `Prediction` for a Dask DataFrame. It has the same names, which give Dask objects."""

    def __init__(
        self, make: Callable[[Fit, pd.DataFrame], Prediction], fit: Fit, source: Source
    ) -> None:
        self._make, self._fit, self._source = make, fit, source
        make(fit, without_rows(source.frame))

    def summary_frame(self, alpha: float = 0.05) -> Any:
        return mapped(partial(_summary_frame, self._make, alpha), self._fit, self._source)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Any:
        return self._columns(OBS_COLUMNS if obs else MEAN_COLUMNS[2:], alpha)

    @property
    def predicted_mean(self) -> Any:
        return self._columns("mean")

    @property
    def se_mean(self) -> Any:
        return self._columns("mean_se")

    def _columns(self, names: str | list[str], alpha: float = 0.05) -> Any:
        function = partial(_summary_frame, self._make, alpha, names=names)
        return mapped(function, self._fit, self._source)


def _summary_frame(
    make: Callable[[Fit, pd.DataFrame], Prediction],
    alpha: float,
    fit: Fit,
    frame: pd.DataFrame,
    names: Any = slice(None),
) -> Any:
    return make(fit, frame).summary_frame(alpha).loc[:, names]
