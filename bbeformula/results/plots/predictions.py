"""Plots of predictions over one or two inputs, with the data, and of differences between levels.

A `Scene` makes the rows of such a plot, in which some columns vary and the rest are held.
"""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bbeformula.arrays import thin
from bbeformula.errors import DataError, OptionError, check_flag, suggest
from bbeformula.formula import Axis
from bbeformula.formula.variables import Factor, Variable
from bbeformula.records import Fit, Outline
from bbeformula.results import regression
from bbeformula.results.bands import MEAN_COLUMNS, band_frame, smooth_limits
from bbeformula.results.exclusion import Labels, as_list, without_terms
from bbeformula.results.plots.layout import MAX_LEGEND, Panel, Scales, draw, draw_legend, has_room
from bbeformula.results.plots.maps import MAX_NEIGHBOURS, Map, Plane, at_sites, is_far, panel_size
from bbeformula.results.plots.style import (
    MAX_POINTS,
    REFERENCE_LINE,
    coordinates,
    curve_points,
    dots,
    draw_band,
    escape_label,
    label_axis,
    label_levels,
    mean_title,
    written,
)
from bbeformula.results.prediction import difference, link_to, point_predictions, rows_to_predict

_FEW_VALUES = 6
_QUANTILES = (0.1, 0.5, 0.9)
_MAX_LEVELS = 200
_CAPTION_WIDTH = 56

_STEPS = 101  # over the range of an input whose rows were not saved

_MAP_POINTS = 80
_FEW_CURVES = 4  # one more than of effects, which are centred and so overlap more
_LEVEL_WIDTH = 0.7  # that the levels of ``by`` share around each tick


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
            name: self.at[name] if name in self.at else self._typical(name)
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
        levels = self._known(name).drop_duplicates().sort_values().tolist()
        if self.is_continuous(name) and len(levels) > _FEW_VALUES:
            values = self._known(name).quantile(_QUANTILES, interpolation="nearest")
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
        values = axis.to_numbers(self._known(name))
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
        if not (design.offsets and len(rows)) or design.family.has_levels:
            return rows.y
        data = self.whole.training.data.iloc[positions].assign(**self.held)
        link = design.family.link
        return link.inverse(link(rows.y) - rows.offset + self.fit.design.total_offset(data))

    def _known(self, name: str) -> pd.Series:
        """Return the training column, or without rows its levels or even steps over its range."""
        if (values := _values(self.whole, name)) is None:
            raise DataError(
                "The model was saved without its rows (data=False), so it does not know the values "
                f"of {name}. Give them with at={{{name!r}: [...]}}."
            )
        return values

    def _typical(self, name: str) -> Any:
        """Return the commonest level or the median; without rows, the value that was saved."""
        if not self.whole.has_rows:
            return self.whole.design.template[name].iloc[0]
        values = self.whole.column(name)
        if is_factor(self.whole, name):
            return values.mode().iloc[0]
        return values.quantile(0.5, interpolation="lower")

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


@dataclass(frozen=True)
class PredictionStyle:
    """The options of `BBEResults.plot_predictions` that do not choose its rows."""

    band: str
    alpha: float
    data: bool
    too_far: float | None
    aspect: str | None


def plot_predictions(scene: Scene, ax: Any, style: PredictionStyle, scales: Scales) -> Figure:
    """Do the work of `BBEResults.plot_predictions`."""
    check_flag("data", style.data)
    if len(scene.inputs) == 2:
        maps = _map_panels(scene, style, scales)
        return draw(maps, ax, size=panel_size(maps))
    if len(scene.inputs) != 1:
        raise OptionError(f"x must name one or two columns, not {len(scene.inputs)}.")
    if style.aspect is not None or style.too_far is not None:
        raise OptionError("aspect and too_far are for a map, so x must name two columns.")
    levels = scene.levels(scene.by)

    def panel(shown: list[Any]) -> Panel:
        return scales.on_axis("mean", partial(_draw_one_input, scene, style, shown))

    each = [panel([level]) for level in levels]
    is_group = any(scene.by in group.factor_columns for group in scene.fit.design.groups)
    is_crowd = is_group and len(levels) > MAX_LEGEND  # which is to be seen as a whole
    has_curves = scene.is_continuous(scene.inputs[0])
    if has_curves and len(levels) > _FEW_CURVES and not is_crowd and has_room(each, ax):
        return draw(each, ax)
    return draw([panel(levels)], ax, size=(5.6, 4))


def _draw_one_input(scene: Scene, style: PredictionStyle, levels: list[Any], ax: Axes) -> None:
    draw_level = _draw_curve if scene.is_continuous(scene.inputs[0]) else _draw_points
    lines = [draw_level(scene, style, levels, number, ax) for number in range(len(levels))]
    ax.set_ylabel(mean_title(scene.fit.design))
    caption = _caption(scene, levels[0]) if len(levels) == 1 else scene.caption
    ax.set_title(escape_label(caption), fontsize="small")
    if scene.by is not None and len(levels) > 1:
        draw_legend(ax, lines, map(written, levels), scene.by)


def _caption(scene: Scene, level: Any) -> str:
    """Name one level of ``by``, and say where the other columns are held."""
    name = "" if scene.by is None else f"{scene.by} = {written(level)}"
    return f"{name}\n{scene.caption}".strip()


def _draw_curve(
    scene: Scene, style: PredictionStyle, levels: list[Any], number: int, ax: Axes
) -> Any:
    (name,), level, colour = scene.inputs, levels[number], f"C{number}"
    axis = scene.axis(name)
    steps = scene.steps(name, curve_points(scene.fit.posterior.smooths), [level])
    frame = scene.frame({name: axis.from_numbers(steps)}, level)
    table = _predict(scene, frame, style, [np.arange(len(steps))])
    x, is_crowded = coordinates(axis, steps), len(levels) > MAX_LEGEND
    (line,) = ax.plot(x, table["mean"], color=colour, linewidth=0.8 if is_crowded else 1.5)
    if not is_crowded:
        draw_band(ax, x, table, colour)
    if (shown := _shown_rows(scene, style, levels, number)) is not None:
        x = coordinates(axis, axis.to_numbers(scene.whole.column(name).iloc[shown]))
        _draw_data(scene, shown, x, colour, ax)
    ax.margins(x=0.02)
    label_axis(ax.xaxis, name, axis)
    return line


def _draw_points(
    scene: Scene, style: PredictionStyle, levels: list[Any], number: int, ax: Axes
) -> Any:
    (name,), colour = scene.inputs, f"C{number}"
    ticks, width = pd.Index(scene.levels(name)).unique(), _LEVEL_WIDTH / len(levels)
    table = _predict(scene, scene.frame({name: ticks}, levels[number]), style)
    x = np.arange(len(ticks)) + width * (number - (len(levels) - 1) / 2)
    ax.vlines(x, table["mean_ci_lower"], table["mean_ci_upper"], color=colour, linewidth=2)
    (line,) = ax.plot(x, table["mean"], "o", color=colour, markeredgecolor="white", markersize=7)
    if (shown := _shown_rows(scene, style, levels, number)) is not None:
        own = ticks.get_indexer(scene.whole.column(name).iloc[shown])
        centres, width = (x[own], width) if _has_own_rows(scene) else (own, _LEVEL_WIDTH)
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(shown)) * width
        _draw_data(scene, shown, centres + jitter, colour, ax)
    label_levels(ax, name, [written(tick) for tick in ticks])
    return line


def _predict(
    scene: Scene, frame: pd.DataFrame, style: PredictionStyle, curves: Sequence[np.ndarray] = ()
) -> pd.DataFrame:
    posterior, rows = scene.fit.posterior, rows_to_predict(scene.fit, frame)
    blocks = (
        (at, regression.draws_with_new_groups(posterior, x))
        for at, x in regression.blocks(posterior, rows)
    )
    link = link_to(scene.fit, "mean")
    return band_frame(blocks, rows.index, style.band, style.alpha, link, curves)


def _has_own_rows(scene: Scene) -> bool:
    """Whether each training row belongs to one level of ``by``."""
    return scene.by is not None and not scene.is_continuous(scene.by)


def _shown_rows(
    scene: Scene, style: PredictionStyle, levels: list[Any], number: int
) -> np.ndarray | None:
    """Return the training rows that go with one level; all with the first, if ``by`` has none."""
    has_own_rows = _has_own_rows(scene)
    if not (style.data and scene.whole.has_rows and (number == 0 or has_own_rows)):
        return None
    positions = scene.positions(levels[number])
    positions = positions[scene.whole.observed.is_typical[positions]]
    return positions[thin(len(positions), MAX_POINTS // (len(levels) if has_own_rows else 1))]


def _draw_data(scene: Scene, shown: np.ndarray, x: np.ndarray, colour: str, ax: Axes) -> None:
    colour = colour if _has_own_rows(scene) else "0.35"
    ax.scatter(x, scene.responses(shown), color=colour, zorder=1, **dots(len(shown)))


def _map_panels(scene: Scene, style: PredictionStyle, scales: Scales) -> list[Panel]:
    """Return a map for each level, blank far from its data."""
    for name in scene.inputs:
        if not scene.is_continuous(name):
            raise OptionError(f"A map needs two numbers, but {name} has levels. Pass by={name!r}.")
    levels, axes = scene.levels(scene.by), [scene.axis(name) for name in scene.inputs]
    steps = [[scene.steps(name, _MAP_POINTS, [x]) for name in scene.inputs] for x in levels]
    grid = np.array([np.stack(np.meshgrid(*own), axis=-1) for own in steps])
    limits = np.array([grid.min(axis=(0, 1, 2)), grid.max(axis=(0, 1, 2))])
    plane, extent = Plane(scene.inputs, axes, limits, style.aspect), limits[1] - limits[0]
    has_sites = scene.whole.has_rows or style.too_far not in (None, np.inf)
    sites = [_sites(scene, level) for level in levels] if has_sites else []

    values = np.full(grid.shape[:-1], np.nan)
    for number, (level, points) in enumerate(zip(levels, grid, strict=True)):
        near = np.ones(points.shape[:-1], dtype=bool)
        if sites and len(sites[number]):
            near = ~is_far(points / extent, sites[number] / extent, style.too_far)
        columns = zip(scene.inputs, axes, points[near].T, strict=True)
        frame = scene.frame({name: axis.from_numbers(x) for name, axis, x in columns}, level)
        values[number, near] = point_predictions(scene.fit, rows_to_predict(scene.fit, frame))
    if np.isnan(values).all():
        raise OptionError("The whole map is far from the data. Pass too_far=np.inf to see it.")

    maps: list[Panel] = []
    for number, own in enumerate(np.ma.masked_invalid(values)):
        title = f"{mean_title(scene.fit.design)}\n{escape_label(_caption(scene, levels[number]))}"
        shown = sites[number] if sites and style.data else None
        bulk = at_sites(grid[number], own, sites[number]) if sites else own
        scale = scales.colours("mean", "viridis", bulk)
        maps.append(Map(plane, grid[number], own, title, scale, shown))
    return maps


def _sites(scene: Scene, level: Any) -> np.ndarray:
    positions = scene.positions(level)
    data = scene.whole.training.data.iloc[positions[thin(len(positions), MAX_NEIGHBOURS)]]
    return np.column_stack([scene.axis(name).to_numbers(data[name]) for name in scene.inputs])


def plot_difference(
    scene: Scene, levels: Any, ax: Any, which: str, band: str, alpha: float, scales: Scales
) -> Figure:
    """Do the work of `BBEResults.plot_difference`."""
    if not scene.is_continuous(scene.inputs[0]):
        raise OptionError(
            f"x must be a number, but {scene.inputs[0]} has levels. difference() compares any rows."
        )
    panels = (partial(_draw_pair, scene, x, which, band, alpha) for x in _pairs(scene, levels))
    return draw([scales.on_axis("difference", panel) for panel in panels], ax)


def _pairs(scene: Scene, levels: Any) -> list[list[Any]]:
    if levels is None:
        first, *others = scene.levels(scene.by)
        if not others:
            raise OptionError(f"A difference needs two levels of {scene.by}, not only {first!r}.")
        return [[other, first] for other in others]
    pair = list(levels) if pd.api.types.is_list_like(levels, allow_sets=False) else []
    if len(pair) != 2 or pd.isna(pair).any():
        raise OptionError(f"levels must be two levels of {scene.by}, as (a, b), not {levels!r}.")
    return [pair]


def _draw_pair(
    scene: Scene, pair: list[Any], which: str, band: str, alpha: float, ax: Axes
) -> None:
    (name,) = scene.inputs
    axis = scene.axis(name)
    steps = scene.steps(name, curve_points(scene.fit.posterior.smooths), pair)
    a, b = (scene.frame({name: axis.from_numbers(steps)}, level) for level in pair)
    table = difference(scene.fit, a, b, which, band, alpha, "linear", average=False)
    if band == "pointwise":
        table[MEAN_COLUMNS[2:]] = smooth_limits(table[MEAN_COLUMNS].to_numpy().T).T
    x = coordinates(axis, steps)
    ax.plot(x, table["mean"], color="C0", linewidth=1.5)
    shade = draw_band(ax, x, table, "C0")
    ax.axhline(0, **REFERENCE_LINE)

    mark: dict[str, Any] = {"color": "C3", "linewidth": 4, "solid_capstyle": "butt"}
    sides = table["mean_ci_lower"] > 0, table["mean_ci_upper"] < 0
    for differs in (side.to_numpy() for side in sides if side.any()):
        ax.plot(x, np.where(differs, 0, np.nan), **mark)

    ax.margins(x=0.01)
    label_axis(ax.xaxis, name, axis)
    quantity = mean_title(scene.fit.design) if which == "mean" else "linear predictor"
    ax.set_ylabel(f"difference in {quantity}")
    title = f"{scene.by}: {written(pair[0])} less {written(pair[1])}\n{scene.caption}"
    ax.set_title(escape_label(title.strip()), fontsize="medium")
    text = f"{100 * (1 - alpha):.4g}% {band} band"
    if any(side.any() for side in sides):
        draw_legend(ax, [Line2D([], [], **mark)], [f"{text} excludes zero"])
    else:
        draw_legend(ax, [shade], [f"{text} holds zero throughout"])
