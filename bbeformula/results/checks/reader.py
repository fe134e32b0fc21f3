"""What the checks share: a few of a fit's rows with their residuals, and local polynomials."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints, thin
from bbeformula.formula import Numeric
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.observations import typical_link, typical_observations

_MOST_OTHER_COLUMNS = 30
# A curve with more degrees of freedom than this for each point may have absorbed the noise.
_ABSORBING = 0.1

MOST_ROWS = 2_048


class Finding(NamedTuple):
    """What to tell the user, and the labels of the curves that the fault makes too wiggly."""

    text: str
    curves: list[str]

    def explains(self, note: str) -> bool:
        """Whether a note on a prior is about one of these curves, and so about a symptom.

        A lambda far in its prior's tail is none: that comes of precise data, whatever their noise.
        """
        return "far in the tail" not in note and any(f" {label}" in note for label in self.curves)


class RowReader:
    """Reads rows by their positions among those used, and works out nothing twice."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._eta = np.empty(len(fit.rows))
        self._has_eta = np.zeros(len(fit.rows), dtype=bool)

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
        used = self.fit.training.used
        in_frame = positions if used.all() else np.flatnonzero(used)[positions]
        for name, column in self.other_columns.items():
            values = column.array.take(in_frame)
            if column.dtype.kind == "f":
                numbers = values.to_numpy(float, na_value=np.nan)
                if (numbers != numbers.round()).any():
                    continue
            try:
                codes = values.factorize()[0]
            except (TypeError, NotImplementedError):  # lists and the like
                continue
            if codes.min() == 0 < codes.max():
                yield name, codes

    @cached_property
    def has_copies(self) -> bool:
        """Whether weights say how often each row was observed, as in a table of frequencies."""
        family, rows = self.fit.design.family, self.fit.rows
        if rows.weights is None or (rows.weights == 1).all():
            return False
        if family.has_trials:
            return bool(((rows.y == 0) | (rows.y == 1)).all())
        return bool((family.copies(rows.weights) != 1).any())

    def cells(self, positions: Ints, within: Floats | None = None) -> Ints:
        """Number the distinct combinations of the predictors, and of ``within`` if it is given."""
        cells = np.zeros_like(positions) if within is None else pd.factorize(within)[0]
        for column in self._own_columns.values():
            cells = pd.factorize(cells * len(cells) + column.take(positions).factorize()[0])[0]
        return cells

    def eta(self, positions: Ints) -> Floats:
        """Return the posterior mean of the linear predictor."""
        if len(new := positions[~self._has_eta[positions]]):
            self._eta[new] = regression.mean(self.fit.posterior, self.fit.rows.take(new))
            self._has_eta[new] = True
        return self._eta[positions]

    def weights(self, positions: Ints) -> Floats:
        """Return the precisions of the `residuals`, up to a constant."""
        fit, family = self.fit, self.fit.design.family
        if family.has_additive_noise and not fit.submodels:
            weights = fit.rows.weights
            return np.ones(positions.shape) if weights is None else weights[positions]
        model = typical_observations(fit, fit.rows.take(positions.ravel()))
        if family.has_additive_noise:
            return (model.weights / model.dispersion).reshape(positions.shape)
        return model.information(self.eta(positions.ravel())).reshape(positions.shape)

    def residuals(self, positions: Ints, suspects: Iterable[int], points: int) -> Floats:
        """Return working residuals, plus each suspect curve that may have absorbed the noise.

        They are on the scale of the link, so that one set of checks serves every family.
        """
        rows, posterior, link = self.fit.rows, self.fit.posterior, typical_link(self.fit)
        eta = self.eta(positions)
        total = (rows.y[positions] - link.inverse(eta)) / link.slope(eta)
        for i in suspects:
            curve, by = posterior.smooths[i], rows.by[i]
            if curve.parameters["edf"].mean() > _ABSORBING * points:
                total += curve.mean(rows.inputs[i][positions], by if by is None else by[positions])
        return total

    @cached_property
    def _own_columns(self) -> dict[str, pd.api.extensions.ExtensionArray]:
        return {name: self.fit.column(name).array for name in self.fit.design.predictor_columns}


def neighbouring(values: Floats) -> Ints:
    """Return the positions of about `MOST_ROWS` middle values, with all that tie with them."""
    if len(values) <= MOST_ROWS:
        return np.arange(len(values))
    half = max(MOST_ROWS / len(values), 0.01) / 2
    lower, upper = np.quantile(values[thin(len(values), MOST_ROWS)], [0.5 - half, 0.5 + half])
    near = np.flatnonzero((lower <= values) & (values <= upper))
    return near[neighbouring(values[near])] if 2 * MOST_ROWS < len(near) < len(values) / 2 else near


def local_polynomials(x: Floats, weights: Floats, degree: int) -> Floats:
    """Return each neighbourhood's orthonormal polynomials, times the roots of the weights.

    ``x`` has the shape (neighbourhoods, points, inputs), and the result (neighbourhoods, points,
    polynomials), in rising order of degree.
    """
    centred = x - x.mean(axis=1, keepdims=True)
    reach = abs(centred).max(axis=1, keepdims=True)
    unit = centred / np.where(reach > 0, reach, 1)
    powers = [
        unit[..., list(inputs)].prod(axis=2) * np.sqrt(weights)
        for order in range(degree + 1)
        for inputs in combinations_with_replacement(range(x.shape[2]), order)
    ]
    return np.linalg.qr(np.stack(powers, axis=2))[0]


def remainder(polynomials: Floats, values: Floats) -> Floats:
    """Return what the polynomials leave of each neighbourhood's values."""
    coefficients = np.einsum("npk,np->nk", polynomials, values)
    return values - np.einsum("npk,nk->np", polynomials, coefficients)
