"""Plots of predictions over one or two inputs, with the data, and of differences between levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bbeformula.errors import OptionError
from bbeformula.results import regression
from bbeformula.results.bands import MEAN_COLUMNS, band_frame, smooth_limits
from bbeformula.results.options import check_flag
from bbeformula.results.plots.layout import (
    MAX_LEGEND,
    Panel,
    draw,
    draw_legend,
    has_room,
)
from bbeformula.results.plots.maps import MAX_NEIGHBOURS, Map, Plane, at_sites, is_far, panel_size
from bbeformula.results.plots.scales import Scales
from bbeformula.results.plots.scene import Scene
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
    thin,
    written,
)
from bbeformula.results.prediction import difference, link_to, point_predictions, rows_to_predict

_MAP_POINTS = 80
_FEW_CURVES = 4  # one more than of effects, which are centred and so overlap more
_LEVEL_WIDTH = 0.7  # that the levels of ``by`` share around each tick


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
