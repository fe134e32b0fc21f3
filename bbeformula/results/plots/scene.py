"""The rows that a plot of predictions is made of: some columns vary, and the rest are held."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, OptionError, suggest
from bbeformula.formula import Axis
from bbeformula.formula.variables import Factor, Variable
from bbeformula.records import Fit, Outline
from bbeformula.results.exclusion import Labels, without_terms
from bbeformula.results.options import as_list
from bbeformula.results.plots.style import written

_FEW_VALUES = 6
_QUANTILES = (0.1, 0.5, 0.9)
_MAX_LEVELS = 200
_CAPTION_WIDTH = 56

_STEPS = 101


class Scene:
    """The ``inputs`` of a plot, the column that it is split ``by``, and the values ``at`` others.

    Attributes
    ----------
    whole, fit
        The fit as it is, and without the excluded terms and the groups that are not named.
    held
        The value of each other column that ``fit`` reads.
    """

    def __init__(
        self, whole: Fit, inputs: Sequence[str], by: str | None, at: Any, exclude: Labels
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise OptionError(f"at must be a dict of columns and their values, not {at!r}.")
        self.whole, self.inputs, self.by = whole, list(inputs), by
        self.at = {str(name): value for name, value in (at or {}).items()}
        varying = [*inputs, *([] if by is None else [by])]
        _check_columns(whole, varying, self.at)
        self._factors = {name for name in (*varying, *self.at) if is_factor(whole, name)}
        named = {*varying, *self.at} - {name for name in inputs if self.is_continuous(name)}
        unnamed = [g.label for g in whole.design.groups if not named >= {*g.factor_columns}]
        self.fit = without_terms(whole, unnamed + ([] if exclude is None else as_list(exclude)))
        self.held = {
            name: self.at[name] if name in self.at else typical_value(whole, name)
            for name in self.fit.design.predictor_columns
            if name not in varying
        }
        self._of_groups = self._traits_of_groups()

    @property
    def caption(self) -> str:
        """Say where the other columns are held."""
        traits = {name for table in self._of_groups for name in table}
        held = [f"{name} = {written(x)}" for name, x in self.held.items() if name not in traits]
        return textwrap.fill(", ".join(held), _CAPTION_WIDTH, max_lines=2, placeholder=" ...")

    def axis(self, name: str) -> Axis:
        return Axis.of(self.whole.design.template[name])

    def is_continuous(self, name: str) -> bool:
        """Whether a column that the user named holds numbers rather than labels."""
        return name not in self._factors

    def levels(self, name: str | None) -> list[Any]:
        """Return the values asked for, or a factor's levels, or three quantiles of a number."""
        if name is None:
            return [None]
        if name in self.at:
            return _listed(self.at[name])
        levels = levels_of(self.whole, name)
        if self.is_continuous(name) and len(levels) > _FEW_VALUES:
            values = known_values(self.whole, name).quantile(_QUANTILES, interpolation="nearest")
            return values.drop_duplicates().tolist()
        if len(levels) > _MAX_LEVELS:
            raise OptionError(
                f"{name} has {len(levels):,} levels, and a plot can show {_MAX_LEVELS}. Choose "
                f"some with at={{{name!r}: [...]}}."
            )
        return levels

    def steps(self, name: str, points: int, levels: Sequence[Any]) -> np.ndarray:
        """Return even steps over the range asked for, or else the one that these levels share."""
        axis = self.axis(name)
        if name in self.at:
            return np.linspace(*_asked_range(name, axis, self.at[name]), points)
        values = axis.to_numbers(known_values(self.whole, name))
        ranges = [values]
        if self.whole.has_rows:
            of_levels = (values[self._is_at({self.by: level})] for level in levels)
            ranges += [own for own in of_levels if len(own) and np.ptp(own)]
        else:
            ranges += self._saved_limits(name, levels)
        lower, upper = max(own.min() for own in ranges), min(own.max() for own in ranges)
        if lower >= upper:
            raise OptionError(
                f"The levels {' and '.join(map(repr, levels))} of {self.by} share no range of "
                f"{name}. To compare them all the same, give at={{{name!r}: (lower, upper)}}."
            )
        return np.linspace(lower, upper, points)

    def frame(self, inputs: Mapping[str, Any], level: Any) -> pd.DataFrame:
        """Return new data with these values of the inputs, at one level of ``by``."""
        by = {} if self.by is None else {self.by: level}
        frame = pd.DataFrame({**inputs, **by, **self.held})
        for traits in self._of_groups:
            own = frame[traits.index.names].join(traits, on=traits.index.names)
            is_known = own.notna().all(axis=1)
            for name in traits:
                frame[name] = own[name].where(is_known, self.held[name])
        return frame

    def positions(self, level: Any) -> np.ndarray:
        """Return the training rows that have this level, and any other that was asked for."""
        return np.flatnonzero(self._is_at(self.at | {self.by: level}))

    def responses(self, positions: np.ndarray) -> np.ndarray:
        """Return the response in these training rows, moved to the offset of the plot."""
        rows, design = self.whole.rows.take(positions), self.whole.design
        assert rows.y is not None
        if not (design.offsets and len(rows)) or design.family.has_levels:
            return rows.y
        data = self.whole.training.data.iloc[positions].assign(**self.held)
        link = design.family.link
        return link.inverse(link(rows.y) - rows.offset + self.fit.design.total_offset(data))

    def _saved_limits(self, name: str, levels: Sequence[Any]) -> list[np.ndarray]:
        """List the ranges of an input in the curves of these levels that stop short."""
        limits = self.whole.level_limits
        return [
            limits[curve.label][:, at]
            for curve in self.fit.design.smooths
            if curve.label in limits and curve.by in (self.by, f"C({self.by})")
            for at, x in enumerate(curve.inputs)
            if x.name == name and curve.level in levels
        ]

    def _is_at(self, values: Mapping[Any, Any]) -> np.ndarray:
        """Mark the training rows whose factors have these values. Numbers may have any."""
        matches = np.ones(len(self.whole.rows), dtype=bool)
        for name, value in values.items():
            if name in self._factors:
                matches &= self.whole.column(name).isin(_listed(value)).to_numpy()
        return matches

    def _traits_of_groups(self) -> list[pd.DataFrame]:
        """Tabulate by group the held columns that never vary within one, as a patient's sex."""
        free = [name for name in self.held if name not in self.at]
        tables = []
        for group in self.fit.design.groups if self.whole.has_rows and free else ():
            keys = list(group.factor_columns)
            within = self.whole.training.data.reset_index(drop=True).groupby(keys, observed=True)
            tables.append(within[free].first().loc[:, within[free].nunique().max() == 1])
        return tables


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _asked_range(name: str, axis: Axis, values: Any) -> tuple[float, float]:
    problem = OptionError(f"at[{name!r}] must be a range between two {axis.kind}s, not {values!r}.")
    try:
        numbers = axis.to_numbers(_listed(values))
    except (TypeError, ValueError) as error:
        raise problem from error
    if not 0 < np.ptp(numbers) < np.inf:
        raise problem
    return numbers.min(), numbers.max()


def _check_columns(fit: Fit, varying: Sequence[str], at: Mapping[str, Any]) -> None:
    columns = fit.design.predictor_columns
    for name in (*varying, *at):
        if name not in columns:
            raise OptionError(
                f"The model reads no column {name!r}.{suggest(name, columns)} "
                f"It reads: {', '.join(columns) or 'none'}."
            )
        if varying.count(name) > 1:
            raise OptionError(f"{name} is named twice. Give it as an input or as by, once.")
    for name, value in at.items():
        if not _listed(value) or pd.isna(_listed(value)).any():
            raise OptionError(f"at[{name!r}] must not be empty or missing, but is {value!r}.")
        if name not in varying and pd.api.types.is_list_like(value):
            raise OptionError(
                f"at[{name!r}] must be one value, since {name} is held. To show several, pass "
                f"by={name!r} as well."
            )


def known_values(fit: Fit, name: str) -> pd.Series:
    """Return the training column, or without rows its levels or even steps over its range."""
    values = _values(fit, name)
    if values is None:
        raise DataError(
            f"The model was saved without its rows (data=False), so it does not know the values of "
            f"{name}. Give them with at={{{name!r}: [...]}}."
        )
    return values


def is_factor(fit: Fit, name: str) -> bool:
    """Whether a column holds labels, or numbers that serve as labels."""
    if fit.design.template[name].dtype.kind not in "iufmM":
        return True
    if (values := _values(fit, name)) is None:
        return False
    distinct = values.nunique()

    def labels_it(x: Variable) -> bool:
        return isinstance(x, Factor) and name in x.expression.columns and distinct <= len(x.levels)

    # Groups decide only if nothing else does: in s(year) + re(year), the year is a number.
    readers = [x for x in fit.design.variables if name in x.columns]
    readers = readers or [x for group in fit.design.groups for x in group.factors]
    return distinct <= 2 or any(map(labels_it, readers))


def levels_of(fit: Fit, name: str) -> list[Any]:
    """Return a column's distinct values, in order."""
    return known_values(fit, name).drop_duplicates().sort_values().tolist()


def typical_value(fit: Fit, name: str) -> Any:
    """Return the commonest level or the median; without rows, the value that was saved."""
    if not fit.has_rows:
        return fit.design.template[name].iloc[0]
    values = fit.column(name)
    if is_factor(fit, name):
        return values.mode().iloc[0]
    return values.quantile(0.5, interpolation="lower")


def _values(fit: Fit, name: str) -> pd.Series | None:
    if not isinstance(fit.data, Outline) or name in fit.data.columns:
        return fit.column(name)
    for curve in fit.design.smooths:
        for x, (lower, upper) in zip(curve.inputs, curve.limits.T, strict=True):
            if x.expression.is_column and x.name == name:
                return pd.Series(x.axis.from_numbers(np.linspace(lower, upper, _STEPS)))
    for group in fit.design.groups:
        for factor in group.factors:
            if factor.expression.is_column and factor.name == name:
                return pd.Series(factor.levels)
        if group.smooth and group.along and group.along.name == name:
            (margin,) = group.smooth.margins
            steps = np.linspace(margin.lower, margin.upper, _STEPS)
            return pd.Series(group.along.axis.from_numbers(steps))
    return None
