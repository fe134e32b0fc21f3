"""What the checks read at some of a fit's rows: columns, weights and residuals."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints
from bbeformula.formula import Numeric
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.observations import typical_observations

_MOST_OTHER_COLUMNS = 30
# A curve with more degrees of freedom than this for each point may have absorbed the noise.
_ABSORBING = 0.1


class RowReader:
    """Reads rows by their positions among those used, and works out nothing twice."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._residuals = np.empty(len(fit.rows))
        self._has_residual = np.zeros(len(fit.rows), dtype=bool)

    @cached_property
    def inputs(self) -> dict[str, tuple[Numeric, Floats]]:
        """Each number that the terms read, with its values, by its text."""
        design, rows = self.fit.design, self.fit.rows
        found = {
            x.expression.text: (x, values)
            for curve, table in zip(design.smooths, rows.inputs, strict=True)
            for x, values in zip(curve.inputs, table.T, strict=True)
        }
        linear = dict(zip(design.linear_names, rows.linear.T, strict=True))
        for x in design.linear.variables:
            if isinstance(x, Numeric) and x.name in linear:
                found.setdefault(x.expression.text, (x, linear[x.name]))
        return found

    @cached_property
    def other_columns(self) -> dict[str, pd.Series]:
        """The first columns of the caller's frame that the model does not read, with every row."""
        source = self.fit.observed.source
        if source is None:
            return {}
        read, names = set(self.fit.training.data), source.columns.drop_duplicates(keep=False)
        others = [name for name in names.tolist() if isinstance(name, str) and name not in read]
        return {name: source[name] for name in others[:_MOST_OTHER_COLUMNS]}

    def column(self, name: str) -> pd.Series:
        """Return any column at all the rows used."""
        if name not in self.other_columns:
            return self.fit.column(name)
        used = self.fit.training.used
        return self.other_columns[name] if used.all() else self.other_columns[name][used]

    def labels(self, positions: Ints) -> Iterator[tuple[str, Ints]]:
        """Yield each column that could name groups, the model's own first, with its codes."""
        for name, column in self._own_columns.items():
            if (codes := column.take(positions).factorize()[0]).any():
                yield name, codes
        in_frame = positions if self._in_frame is None else self._in_frame[positions]
        for name, column in self.other_columns.items():
            values = column.array.take(in_frame)
            if column.dtype.kind == "f" and not _are_whole(values.to_numpy(float, na_value=np.nan)):
                continue
            try:
                codes = values.factorize()[0]
            except (TypeError, NotImplementedError):  # lists and the like
                continue
            if codes.min() == 0 < codes.max():
                yield name, codes

    def weights(self, positions: Ints) -> Floats:
        """Return the rows' precisions."""
        if self.fit.submodels:
            model = typical_observations(self.fit, self.fit.rows.take(positions.ravel()))
            return (model.weights / model.dispersion).reshape(positions.shape)
        weights = self.fit.rows.weights
        return np.ones(positions.shape) if weights is None else weights[positions]

    def residuals(self, positions: Ints, suspects: Iterable[int], points: int) -> Floats:
        """Return the residuals, plus each suspect curve that may have absorbed the noise."""
        rows, posterior = self.fit.rows, self.fit.posterior
        if len(new := positions[~self._has_residual[positions]]):
            some = rows.take(new)
            self._residuals[new] = some.y - regression.mean(posterior, some)
            self._has_residual[new] = True
        total = self._residuals[positions]
        for i in suspects:
            curve, by = posterior.smooths[i], rows.by[i]
            if curve.parameters["edf"].mean() > _ABSORBING * points:
                total += curve.mean(rows.inputs[i][positions], by if by is None else by[positions])
        return total

    @cached_property
    def _own_columns(self) -> dict[str, pd.api.extensions.ExtensionArray]:
        return {name: self.fit.column(name).array for name in self.fit.design.predictor_columns}

    @cached_property
    def _in_frame(self) -> Ints | None:
        used = self.fit.training.used
        return None if used.all() else np.flatnonzero(used)


def _are_whole(values: Floats) -> bool:
    return bool((values == values.round()).all())
