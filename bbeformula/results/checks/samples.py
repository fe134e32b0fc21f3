"""The few rows that a check looks at, and what they hold."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints
from bbeformula.records import Fit
from bbeformula.results import regression

MOST_ROWS = 2_048
_MOST_OTHER_COLUMNS = 30
# A curve with more degrees of freedom than this for each point may have absorbed the noise.
_ABSORBING = 0.1


def scattered(count: int) -> Ints:
    """Return the positions of all of ``count`` rows, or of a fixed random sample."""
    if count <= MOST_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_ROWS, replace=False))


def neighbouring(values: Floats) -> Ints:
    """Return the positions of about `MOST_ROWS` middle values, with all that tie with them."""
    if len(values) <= MOST_ROWS:
        return np.arange(len(values))
    half = max(MOST_ROWS / len(values), 0.01) / 2
    lower, upper = np.quantile(values[scattered(len(values))], [0.5 - half, 0.5 + half])
    near = np.flatnonzero((lower <= values) & (values <= upper))
    return near[neighbouring(values[near])] if 2 * MOST_ROWS < len(near) < len(values) / 2 else near


def other_columns(fit: Fit) -> dict[str, pd.Series]:
    """Return the first columns of the caller's frame that the model does not read, whole."""
    source = fit.observed.source
    if source is None:
        return {}
    is_other = ~source.columns.duplicated(keep=False) & ~source.columns.isin(fit.training.data)
    names = [name for name in source.columns[is_other] if isinstance(name, str)]
    return {name: source[name] for name in names[:_MOST_OTHER_COLUMNS]}


def label_columns(fit: Fit, positions: Ints) -> Iterator[tuple[str, Ints]]:
    """Yield each column that could name groups, the model's own first, with these rows' codes."""
    others, used = other_columns(fit), fit.training.used
    in_frame = positions if used.all() else np.flatnonzero(used)[positions]
    for name in (*fit.design.predictor_columns, *others):
        column, at = (others[name], in_frame) if name in others else (fit.column(name), positions)
        values = column.array.take(at)
        if column.dtype.kind == "f" and (values.to_numpy(float, na_value=np.nan) % 1 != 0).any():
            continue
        try:
            codes = values.factorize()[0]
        except (TypeError, NotImplementedError):  # lists and the like
            continue
        if codes.min() == 0 < codes.max():
            yield name, codes


def precisions(fit: Fit, positions: Ints) -> Floats:
    """Return the weights of these rows."""
    return np.ones(len(positions)) if fit.rows.weights is None else fit.rows.weights[positions]


def residuals(fit: Fit, positions: Ints, suspects: Iterable[int] = (), points: int = 0) -> Floats:
    """Return the residuals, plus each suspect curve that may have absorbed noise at its points."""
    rows = fit.rows.take(positions)
    assert rows.y is not None
    total = rows.y - regression.mean(fit.posterior, rows)
    for i in suspects:
        curve = fit.posterior.smooths[i]
        if curve.parameters["edf"].mean() > _ABSORBING * points:
            total += curve.mean(rows.inputs[i], rows.by[i])
    return total
