"""Panels for terms of one number, and for terms of levels."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bbeformula.formula import Axis
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.effects import derivative_orders, on_scale
from bbeformula.results.escaping import escape_label
from bbeformula.results.plots.style import (
    MAX_LEGEND,
    MAX_NAMED_LEVELS,
    REFERENCE_LINE,
    Style,
    coordinates,
    curve_points,
    dots,
    draw_band,
    effect_title,
    label_axis,
    label_levels,
    thin,
)
from bbeformula.results.prediction import link_to
from bbeformula.results.terms import GroupEffect, LinearEffect, SmoothEffect

_POOLED_POINTS, _MOST_POOLED = 40, 100


def draw_curves(fit: Fit, effect: SmoothEffect | LinearEffect, style: Style, ax: Axes) -> None:
    """Draw a term against its one number, with a curve for each level of its factors."""
    name = effect.continuous[0]
    orders = derivative_orders(effect, style.derivative)
    grid, rows = effect.grid(_grid_points(fit, effect), orders)
    table = style.summarise(effect, rows, orders)
    axis, factors = Axis.of(grid[name]), [column for column in grid if column != name]
    table["x"] = coordinates(axis, axis.to_numbers(grid[name]))
    has_residuals = style.residuals and not any(orders) and not effect.is_coefficient
    data = pd.DataFrame({"x": [], "level": []})
    if fit.has_rows or has_residuals:
        data = _observations(fit, effect, factors, style.which)
        data["x"] = coordinates(axis, data["x"].to_numpy())

    curves = table.groupby(_level_names(grid[factors]), sort=False)
    lines = []
    for number, (level, curve) in enumerate(curves):
        colour, own = f"C{number}", data[data["level"] == level]
        lines += ax.plot(curve["x"], curve["mean"], color=colour, linewidth=1.5, zorder=3)
        if style.se:
            draw_band(ax, curve["x"], curve, colour)
        mark = colour if factors else "0.35"
        if has_residuals:
            ax.scatter(own["x"], own["partial"], color=mark, zorder=1, **dots(len(data)))
        if style.rug and fit.has_rows:
            _draw_rug(ax, own["x"], mark)
    if factors and len(lines) <= MAX_LEGEND:
        names = [escape_label(level) for level, _ in curves]
        title = escape_label(", ".join(factors))
        ax.legend(lines, names, title=title, edgecolor="none", fontsize="small")
    if any(orders):
        ax.axhline(0, **REFERENCE_LINE)
    ax.margins(x=0.01, y=0.07)
    label_axis(ax.xaxis, name, axis)
    axes = [Axis.of(grid[each]) for each in effect.names]
    ax.set_ylabel(effect_title(effect, orders, axes, style.which))


def draw_pooled(fit: Fit, effect: GroupEffect, style: Style, ax: Axes) -> None:
    """Draw the posterior mean of each level's curve, or of evenly chosen levels among very many."""
    (name,), orders = effect.continuous, derivative_orders(effect, style.derivative)
    grid, rows = effect.grid(_POOLED_POINTS, orders)
    levels = len(grid) // _POOLED_POINTS
    shown = np.unique(np.linspace(0, levels - 1, _MOST_POOLED).astype(int))
    rows = rows.take((shown[:, None] * _POOLED_POINTS + np.arange(_POOLED_POINTS)).ravel())
    table, axis = style.summarise(effect, rows, orders), Axis.of(grid[name])
    x = coordinates(axis, axis.to_numbers(grid[name][:_POOLED_POINTS]))
    lines, few = [], levels <= MAX_LEGEND
    for number, own in enumerate(np.split(np.arange(len(table)), len(shown))):
        look = {"color": f"C{number}"} if few else {"color": "C0", "alpha": 0.4, "linewidth": 0.8}
        lines += ax.plot(x, table["mean"].iloc[own], **look)
        if few and style.se:
            draw_band(ax, x, table.iloc[own], f"C{number}")
    if few:
        names = [escape_label(str(level)) for level in effect.term.levels]
        title = escape_label(effect.term.name)
        ax.legend(lines, names, title=title, edgecolor="none", fontsize="small")
    if style.which == "linear":
        ax.axhline(0, **REFERENCE_LINE)
    ax.margins(x=0.01, y=0.07)
    label_axis(ax.xaxis, name, axis)
    ax.set_ylabel(effect_title(effect, orders, [axis], style.which))


def draw_levels(fit: Fit, effect: LinearEffect | GroupEffect, style: Style, ax: Axes) -> None:
    """Draw a point and an interval for each level; those of groups in order of size."""
    orders = derivative_orders(effect, style.derivative)
    grid, rows = effect.grid(None, orders)
    table = style.summarise(effect, rows, orders)
    table["level"] = _level_names(grid)
    if isinstance(effect, GroupEffect):
        table = table.sort_values("mean")
    positions, few = np.arange(len(table)), len(table) <= MAX_NAMED_LEVELS
    if style.which == "linear":
        ax.axhline(0, **REFERENCE_LINE)
    if style.se:
        limits = table["mean_ci_lower"], table["mean_ci_upper"]
        ax.vlines(positions, *limits, color="C0", alpha=0.5, linewidth=1.5 if few else 0.6)
    ax.plot(positions, table["mean"], "o", color="C0", markersize=4 if few else 1.5)
    label_levels(ax, ", ".join(grid.columns), table["level"].tolist())
    ax.set_ylabel(effect_title(effect, orders, [Axis()] * len(orders), style.which))


def _grid_points(fit: Fit, effect: SmoothEffect | LinearEffect) -> int | None:
    if isinstance(effect, LinearEffect):
        return None
    return curve_points(fit.posterior.smooths[i] for i in effect.curves)


def _level_names(factors: pd.DataFrame) -> np.ndarray:
    return np.array([", ".join(map(str, levels)) for levels in factors.to_numpy(object)])


def _observations(
    fit: Fit, effect: SmoothEffect | LinearEffect, factors: list[str], which: str
) -> pd.DataFrame:
    """Return the input, level and partial residual of the rows that bear on a term.

    A residual is carried to the term's curve along the tangents of the link.
    """
    training = fit.rows
    positions = effect.training_positions()
    positions = positions[thin(len(positions))]
    rows = training.take(positions)
    own = regression.mean(fit.posterior, on_scale(effect, effect.isolate(rows, ()), (), which))
    if isinstance(effect, SmoothEffect):
        x, levels = rows.inputs[effect.curves[0]][:, 0], effect.levels(rows)
    else:
        levels = fit.training.data.iloc[positions]
        values = levels[effect.continuous[0]]
        x = Axis.of(values).to_numbers(values)
    eta, link, scale = (
        regression.mean(fit.posterior, rows),
        fit.design.family.link,
        link_to(fit, which),
    )
    assert rows.y is not None
    working = (rows.y - link.inverse(eta)) / link.slope(eta)
    partial = scale.inverse(own) + scale.slope(own) * working
    return pd.DataFrame({"x": x, "level": _level_names(levels[factors]), "partial": partial})


def _draw_rug(ax: Axes, x: Any, colour: str) -> None:
    opacity = float(np.clip(150 / max(len(x), 1), 0.1, 0.7))
    ax.plot(
        x,
        np.zeros(len(x)),
        linestyle="",
        marker=2,  # a tick that points up
        markersize=5,
        markeredgewidth=0.6,
        color=colour,
        alpha=opacity,
        transform=ax.get_xaxis_transform(),
    )
