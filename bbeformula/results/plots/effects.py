"""Plots of partial effects: curves, levels and surfaces."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bbeformula.errors import OptionError
from bbeformula.families import Submodel
from bbeformula.formula import Axis, Numeric
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.effects import derivative_orders, on_scale
from bbeformula.results.observations import typical_observations
from bbeformula.results.options import as_list
from bbeformula.results.plots.maps import DIVERGING, MAX_NEIGHBOURS, Maps, Plane, is_far
from bbeformula.results.plots.style import (
    MAX_LEGEND,
    MAX_NAMED_LEVELS,
    REFERENCE_LINE,
    Panel,
    Style,
    coordinates,
    curve_points,
    dots,
    draw,
    draw_band,
    draw_legend,
    effect_title,
    label_axis,
    label_levels,
    thin,
    written,
)
from bbeformula.results.prediction import link_to
from bbeformula.results.terms import Effect, GroupEffect, LinearEffect, SmoothEffect, find_effect

_POOLED_POINTS, _MOST_POOLED = 40, 100

_SLICE_QUANTILES = (0.1, 0.5, 0.9)


def plot_effects(fit: Fit, terms: str | Sequence[str] | None, ax: Any, style: Style) -> Figure:
    """Do the work of `BBEResults.plot`."""
    if terms is None:
        effects = [
            find_effect(fit, label)
            for part in fit.predictors.values()
            for label in _default_terms(part)
        ]
        if style.derivative:  # levels have no derivative
            effects = [x for x in effects if x.continuous] or effects
        if style.which == "mean":  # a varying coefficient has no value on that scale
            effects = [x for x in effects if not x.is_coefficient] or effects
    else:
        effects = [find_effect(fit, label) for label in as_list(terms)]
    of_sigma = _with_scatter(fit) if any(x.fit is not fit for x in effects) else fit
    panels = (_panels(fit if x.fit is fit else of_sigma, x, style) for x in effects)
    return draw([panel for own in panels for panel in own], ax)


def _with_scatter(fit: Fit) -> Fit:
    """Return the fit of sigma, with the sigma that each residual suggests as its response."""
    own = fit.submodels["sigma"]
    if not fit.has_rows:
        return own
    assert fit.rows.y is not None
    model, eta = typical_observations(fit, fit.rows), regression.mean(fit.posterior, fit.rows)
    sizes = np.abs(model.standardised_residuals(fit.rows.y, eta))
    rows = replace(own.rows, y=sizes * np.sqrt(model.dispersion * np.pi / 2))
    return replace(own, data=replace(own.observed, rows=rows))


def _default_terms(fit: Fit) -> list[str]:
    design = fit.design
    labels = [curve.term for curve in design.smooths] + [group.label for group in design.groups]
    if labels:
        return list(dict.fromkeys(labels))
    linear = [LinearEffect(fit, label) for label in design.linear_terms]
    plain = [effect.label for effect in linear if effect.names and len(effect.continuous) < 2]
    return plain or ([] if isinstance(design.family, Submodel) else list(design.linear_terms))


def _panels(fit: Fit, effect: Effect, style: Style) -> list[Panel]:
    if isinstance(effect, GroupEffect):
        return [partial(draw_pooled if effect.continuous else draw_levels, fit, effect, style)]
    if isinstance(effect, SmoothEffect):
        if len(effect.names) == 1:
            return [partial(draw_curves, fit, effect, style)]
        return [panel for curve in effect.split() for panel in _surface_panels(fit, curve, style)]
    if len(effect.continuous) > 1:
        raise OptionError(
            f"{effect.label} is a linear term in several numbers, which has no plot. "
            f"partial_effect({effect.label!r}) gives its values on a grid."
        )
    return [partial(draw_curves if effect.continuous else draw_levels, fit, effect, style)]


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
    if factors:
        draw_legend(ax, lines, (level for level, _ in curves), ", ".join(factors))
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
    draw_legend(ax, lines, effect.term.levels, effect.term.name)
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
    eta, link = regression.mean(fit.posterior, rows), fit.design.family.link
    scale = link_to(fit, which)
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


def _surface_panels(fit: Fit, effect: SmoothEffect, style: Style) -> list[Panel]:
    """Return maps of one smooth and of its standard error, blank far from the data.

    A third input is cut at three quantiles, and a fourth held at its median. Without training
    rows these are taken over each input's range, and nothing is blank.
    """
    orders = derivative_orders(effect, style.derivative)
    inputs = effect.term.inputs
    lower, upper = effect.term.limits
    names, axes = [x.name for x in inputs], [x.axis for x in inputs]
    plane = Plane(names[:2], axes[:2], np.array([lower[:2], upper[:2]]), style.aspect)
    has_sites = fit.has_rows or style.too_far not in (None, np.inf)
    sites = _sites(fit, effect) if has_sites else np.array([lower, upper])

    points = 120 if len(inputs) == 2 else 60
    cuts = np.quantile(sites[:, 2], _SLICE_QUANTILES) if len(inputs) > 2 else [0]
    grid = np.tile(np.median(sites, axis=0), (len(cuts), points, points, 1))
    grid[..., 0], grid[..., 1] = np.meshgrid(*np.linspace(lower[:2], upper[:2], points).T)
    grid[..., 2:3] = np.reshape(cuts, (-1, 1, 1, 1))
    flat = grid.reshape(-1, len(inputs))
    too_far = style.too_far if has_sites else np.inf
    far = is_far(flat / (upper - lower), sites / (upper - lower), too_far)
    rows = effect.at_inputs(flat, orders)
    table = style.summarise(effect, rows, orders)

    def masked(column: str) -> np.ma.MaskedArray:
        return np.ma.masked_array(table[column].to_numpy(), far).reshape(grid.shape[:-1])

    title = effect_title(effect, orders, axes, style.which)
    captions = [", ".join(map(_place, inputs[2:], held)) for held in grid[:, 0, 0, 2:]]
    shown = [sites[thin(len(sites))]] if style.rug and has_sites and len(inputs) == 2 else []
    is_centred = style.which == "linear" and not effect.is_coefficient
    colours = DIVERGING if is_centred or any(orders) else "viridis"
    maps = [Maps(plane, grid, masked("mean"), title, captions, colours, shown)]
    if style.se:
        maps.append(Maps(plane, grid, masked("mean_se"), "standard error", captions, "YlOrBr"))
    return [partial(each.draw, number) for each in maps for number in range(len(cuts))]


def _sites(fit: Fit, effect: SmoothEffect) -> np.ndarray:
    positions = effect.training_positions()
    return fit.rows.inputs[effect.curves[0]][positions[thin(len(positions), MAX_NEIGHBOURS)]]


def _place(numeric: Numeric, number: float) -> str:
    return f"{numeric.name} = {written(numeric.axis.from_numbers([number])[0])}"
