"""Plots of partial effects: curves, levels and surfaces."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bbeformula.arrays import Ints, thin
from bbeformula.errors import OptionError
from bbeformula.families import Submodel
from bbeformula.formula import Axis, Numeric, Rows
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.effects import (
    Derivative,
    Effect,
    GroupEffect,
    LinearEffect,
    SmoothEffect,
    find_effect,
)
from bbeformula.results.exclusion import as_list
from bbeformula.results.observations import typical_link, typical_observations
from bbeformula.results.plots.layout import (
    DIVERGING,
    FEW_CURVES,
    MAX_LEGEND,
    Block,
    Panel,
    Scales,
    draw,
    draw_legend,
    flatten,
    has_room,
)
from bbeformula.results.plots.maps import MAX_NEIGHBOURS, Map, Plane, at_sites, is_far, panel_size
from bbeformula.results.plots.style import (
    MAX_POINTS,
    REFERENCE_LINE,
    coordinates,
    curve_points,
    dots,
    draw_band,
    effect_title,
    escape_label,
    label_axis,
    label_levels,
    written,
)

_POINTS_IN_CROWD, _MOST_POOLED = 40, 100

_SLICE_QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Style:
    """The options of `BBEResults.plot`."""

    derivative: Derivative
    band: str
    alpha: float
    se: bool
    residuals: bool
    rug: bool
    too_far: float | None
    which: str
    aspect: str | None

    def summarise(self, effect: Effect, rows: Rows, curves: Sequence[Ints] = ()) -> pd.DataFrame:
        """Return a term's mean and band at these rows; ``curves`` is as in `band_frame`."""
        return effect.summarise(rows, self.band, self.alpha, self.which, curves)


def plot_effects(
    fit: Fit, terms: str | Sequence[str] | None, ax: Any, style: Style, scales: Scales
) -> Figure:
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
    together: list[Panel | Block] = []
    apart: list[Panel | Block] = []
    for effect in effects:
        own = replace(effect, fit=fit if effect.fit is fit else of_sigma)
        panels, by_level = _panels(own.differentiated(style.derivative), style, scales)
        together += panels
        apart += by_level or panels
    parts = apart if has_room(apart, ax) else together
    return draw(parts, ax, size=panel_size(flatten(parts)))


def _with_scatter(fit: Fit) -> Fit:
    """Return the fit of sigma, with the sigma that each residual suggests as its response."""
    own = fit.submodels["sigma"]
    if not fit.has_rows:
        return own
    model, eta = typical_observations(fit, fit.rows), regression.mean(fit.posterior, fit.rows)
    sizes = np.abs(model.standardised_residuals(fit.rows.y, eta))
    rows = replace(own.rows, response=sizes * np.sqrt(model.dispersion * np.pi / 2))
    return replace(own, data=replace(own.observed, rows=rows))


def _default_terms(fit: Fit) -> list[str]:
    design = fit.design
    labels = [curve.term for curve in design.smooths] + [group.label for group in design.groups]
    if labels:
        return list(dict.fromkeys(labels))
    linear = [LinearEffect(fit, label) for label in design.linear_terms]
    plain = [effect.label for effect in linear if effect.names and len(effect.continuous) < 2]
    return plain or ([] if isinstance(design.family, Submodel) else list(design.linear_terms))


def _panels(
    effect: Effect, style: Style, scales: Scales
) -> tuple[Sequence[Panel | Block], list[Panel]]:
    """Return a term's panels and, if it has more than a few curves, a panel for each instead."""
    on_axis = partial(scales.on_axis, _quantity(effect))
    if isinstance(effect, SmoothEffect) and len(effect.names) > 1:
        return [_surface(curve, style, scales) for curve in effect.split()], []
    if len(effect.continuous) > 1:
        raise OptionError(
            f"{effect.label} is a linear term in several numbers, which has no plot. "
            f"partial_effect({effect.label!r}) gives its values on a grid."
        )
    if not effect.continuous:
        return [on_axis(partial(draw_levels, effect, style))], []
    if isinstance(effect, GroupEffect):
        count = len(effect.term.levels)
        shown = np.unique(np.linspace(0, count - 1, _MOST_POOLED).astype(int))
        each = [on_axis(partial(draw_pooled, effect, style, one)) for one in shown[:, None]]
        whole = on_axis(partial(draw_pooled, effect, style, shown))
        return [whole], each if FEW_CURVES < count <= MAX_LEGEND else []
    curves = Curves(effect, style)
    levels = list(curves.tables)
    each = [on_axis(partial(curves.draw, [level])) for level in levels]
    return [on_axis(partial(curves.draw, levels))], each if len(levels) > FEW_CURVES else []


def _quantity(effect: Effect) -> Hashable:
    """Identify a term's unit: its predictor's, per unit of any ``by`` or input of a derivative."""
    per = {name: n for name, n in zip(effect.names, effect.orders, strict=True) if n}
    by = None
    if isinstance(effect, SmoothEffect) and effect.is_coefficient:
        by = effect.term.by
    elif isinstance(effect, GroupEffect) and effect.is_coefficient and effect.term.along:
        by = effect.term.along.name
    return id(effect.fit), by, frozenset(per.items())


@dataclass(frozen=True)
class Curves:
    """A term against its one number, with a curve for each level of its factors."""

    effect: Effect
    style: Style

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each level's mean and band along ``x``."""
        grid, rows = self._grid
        codes, levels = pd.factorize(_level_names(grid[self._factors]))
        curves = [np.flatnonzero(codes == code) for code in range(len(levels))]
        table = self.style.summarise(self.effect, rows, curves)
        table["x"] = coordinates(self._axis, self._axis.to_numbers(grid[self._name]))
        return {level: table.iloc[own] for level, own in zip(levels, curves, strict=True)}

    def draw(self, levels: Sequence[str], ax: Axes) -> None:
        """Draw the curves of these levels."""
        style, lines = self.style, []
        data = self._data[self._data["level"].isin(levels)]
        for number, level in enumerate(levels):
            colour, curve, own = f"C{number}", self.tables[level], data[data["level"] == level]
            lines += ax.plot(curve["x"], curve["mean"], color=colour, linewidth=1.5, zorder=3)
            if style.se and len(levels) <= MAX_LEGEND:
                draw_band(ax, curve["x"], curve, colour)
            mark = colour if len(levels) > 1 else "0.35"
            if self._has_residuals:
                ax.scatter(own["x"], own["partial"], color=mark, zorder=1, **dots(len(data)))
            if style.rug and self.effect.fit.has_rows:
                _draw_rug(ax, own["x"], mark)
        _name_curves(ax, lines, levels, ", ".join(self._factors))
        if any(self.effect.orders):
            ax.axhline(0, **REFERENCE_LINE)
        ax.margins(x=0.01)
        label_axis(ax.xaxis, self._name, self._axis)
        axes = [Axis.of(self._grid[0][name]) for name in self.effect.names]
        ax.set_ylabel(effect_title(self.effect, axes, style.which))

    @property
    def _name(self) -> str:
        return self.effect.continuous[0]

    @property
    def _axis(self) -> Axis:
        return Axis.of(self._grid[0][self._name])

    @property
    def _factors(self) -> list[str]:
        return [column for column in self._grid[0] if column != self._name]

    @property
    def _has_residuals(self) -> bool:
        return self.style.residuals and not (any(self.effect.orders) or self.effect.is_coefficient)

    @cached_property
    def _grid(self) -> tuple[pd.DataFrame, Rows]:
        if not isinstance(self.effect, SmoothEffect):
            return self.effect.grid(None)
        smooths = self.effect.fit.posterior.smooths
        return self.effect.grid(curve_points(smooths[i] for i in self.effect.curves))

    @cached_property
    def _data(self) -> pd.DataFrame:
        if not (self.effect.fit.has_rows or self._has_residuals):
            return pd.DataFrame({"x": [], "level": []})
        data = _observations(self.effect, self._factors, self.style.which)
        return data.assign(x=coordinates(self._axis, data["x"].to_numpy()))


def draw_pooled(effect: GroupEffect, style: Style, shown: np.ndarray, ax: Axes) -> None:
    """Draw the pooled curves of the levels at these positions, with bands if they are few."""
    (name,), few = effect.continuous, len(shown) <= MAX_LEGEND
    points = curve_points(()) if few else _POINTS_IN_CROWD
    grid, rows = effect.grid(points)
    rows = rows.take((shown[:, None] * points + np.arange(points)).ravel())
    curves = np.split(np.arange(len(rows)), len(shown))
    table, axis = style.summarise(effect, rows, curves), Axis.of(grid[name])
    x = coordinates(axis, axis.to_numbers(grid[name][:points]))
    lines = []
    for number, own in enumerate(curves):
        look = {"color": f"C{number}"} if few else {"color": "C0", "alpha": 0.4, "linewidth": 0.8}
        lines += ax.plot(x, table["mean"].iloc[own], **look)
        if style.se and len(shown) <= FEW_CURVES:
            draw_band(ax, x, table.iloc[own], f"C{number}")
    _name_curves(ax, lines, [effect.term.levels[i] for i in shown], effect.term.name)
    if style.which == "linear":
        ax.axhline(0, **REFERENCE_LINE)
    ax.margins(x=0.01)
    label_axis(ax.xaxis, name, axis)
    ax.set_ylabel(effect_title(effect, [axis], style.which))


def _name_curves(ax: Axes, lines: Sequence[Any], levels: Sequence[Any], factor: str) -> None:
    if len(levels) > 1:
        draw_legend(ax, lines, levels, factor)
    elif factor:
        ax.set_title(escape_label(f"{factor} = {levels[0]}"), fontsize="medium")


def draw_levels(effect: Effect, style: Style, ax: Axes) -> None:
    """Draw a point and an interval for each level; those of groups in order of size."""
    grid, rows = effect.grid(None)
    table = style.summarise(effect, rows)
    table["level"] = _level_names(grid)
    if isinstance(effect, GroupEffect):
        table = table.sort_values("mean")
    positions, size = np.arange(len(table)), float(np.clip(100 / len(table), 1.5, 4))
    if style.which == "linear":
        ax.axhline(0, **REFERENCE_LINE)
    if style.se:
        limits = table["mean_ci_lower"], table["mean_ci_upper"]
        ax.vlines(positions, *limits, color="C0", alpha=0.5, linewidth=0.4 * size)
    ax.plot(positions, table["mean"], "o", color="C0", markersize=size)
    label_levels(ax, ", ".join(grid.columns), table["level"].tolist())
    ax.set_ylabel(effect_title(effect, [Axis()] * len(effect.names), style.which))


def _level_names(factors: pd.DataFrame) -> np.ndarray:
    return np.array([", ".join(map(str, levels)) for levels in factors.to_numpy(object)])


def _observations(effect: Effect, factors: list[str], which: str) -> pd.DataFrame:
    """Return the input, level and partial residual of the rows that bear on a term."""
    fit, positions = effect.fit, effect.training_positions()
    positions = positions[fit.observed.is_typical[positions]]
    positions = positions[thin(len(positions), MAX_POINTS)]
    rows = fit.rows.take(positions)
    own = regression.mean(fit.posterior, effect.on_scale(effect.isolate(rows), which))
    if isinstance(effect, SmoothEffect):
        x, levels = rows.inputs[effect.curves[0]][:, 0], effect.levels(rows)
    else:
        levels = fit.training.data.iloc[positions]
        values = levels[effect.continuous[0]]
        x = Axis.of(values).to_numbers(values)
    partial = partial_residuals(fit, rows, own, which)
    return pd.DataFrame({"x": x, "level": _level_names(levels[factors]), "partial": partial})


def partial_residuals(fit: Fit, rows: Rows, term: np.ndarray, which: str) -> np.ndarray:
    """Add to a term the working residuals times the root of their weights, as ``plot.gam`` does.

    Those are Pearson's residuals, which stay moderate where an event is rare. On the scale of the
    mean they are multiplied by the standard deviation that the row would have on the term's curve,
    per unit of its exposure.
    """
    eta, link = regression.mean(fit.posterior, rows), typical_link(fit)
    pearson = (rows.y - link.inverse(eta)) / _spread(fit, rows, eta)
    if which != "mean":
        return term + pearson
    exposure = link.slope(term + rows.offset) / link.slope(term) if rows.offset.any() else 1
    return link.inverse(term) + pearson * _spread(fit, rows, term + rows.offset) / exposure


def _spread(fit: Fit, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Return the root of the variance function over the prior weight."""
    family = fit.design.family
    if isinstance(family, Submodel):  # the sigma that a residual suggests is in proportion to it
        return family.link.slope(eta)
    if family.has_additive_noise:
        return 1 / np.sqrt(rows.weights_or_ones)
    model = typical_observations(fit, rows)
    weights = model.weights
    variance = family.variance(eta, model.parameters, weights)
    variance = variance / (family.trials(weights) ** 2 * family.copies(weights))
    # That is the gamma's dispersion, and unlike the Tweedie's it has no unit.
    scale = 1 if family.is_discrete else np.median(variance * weights / model.link.slope(eta) ** 2)
    return np.sqrt(np.maximum(variance / scale, np.finfo(float).tiny))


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


def _surface(effect: SmoothEffect, style: Style, scales: Scales) -> Block:
    """Return maps of one smooth and of its standard error, blank far from the data.

    A third input is cut at three quantiles, each with its error beneath, and a fourth is held at
    its median. Without training rows these are taken over each input's range, and nothing is
    blank.
    """
    inputs = effect.term.inputs
    lower, upper = effect.term.limits
    names, axes = [x.name for x in inputs], [x.axis for x in inputs]
    plane = Plane(names[:2], axes[:2], np.array([lower[:2], upper[:2]]), style.aspect)
    has_sites = effect.fit.has_rows or style.too_far not in (None, np.inf)
    sites = _sites(effect) if has_sites else np.array([lower, upper])

    points = 120 if len(inputs) == 2 else 60
    method: Any = "nearest" if has_sites else "linear"  # between two years there are no data
    cuts = np.unique(np.quantile(sites[:, 2:3], _SLICE_QUANTILES, axis=0, method=method))
    cuts = cuts if len(inputs) > 2 else np.zeros(1)
    grid = np.tile(np.median(sites, axis=0), (len(cuts), points, points, 1))
    grid[..., 0], grid[..., 1] = np.meshgrid(*np.linspace(lower[:2], upper[:2], points).T)
    grid[..., 2:3] = np.reshape(cuts, (-1, 1, 1, 1))
    flat = grid.reshape(-1, len(inputs))
    too_far = style.too_far if has_sites else np.inf
    far = is_far(flat / (upper - lower), sites / (upper - lower), too_far)
    rows = effect.at_inputs(flat)
    table = style.summarise(effect, rows)

    captions = [", ".join(map(_place, inputs[2:], held)) for held in grid[:, 0, 0, 2:]]
    quantity = _quantity(effect)

    def maps(column: str, title: str, colours: str, shown: np.ndarray | None) -> list[Map]:
        values = np.ma.masked_array(table[column].to_numpy(), far).reshape(grid.shape[:-1])
        return [
            Map(plane, at, own, f"{title}\n{escape_label(caption)}", scale, shown)
            for at, own, caption in zip(grid, values, captions, strict=True)
            for bulk in [at_sites(at, own, sites) if has_sites and column == "mean" else own]
            for scale in [scales.colours(quantity, colours, bulk)]
        ]

    title = effect_title(effect, axes, style.which)
    if style.which == "mean" and effect.term.level is not None:
        title += escape_label(f", {effect.term.by} = {effect.term.level}")
    shown = sites if style.rug and has_sites and len(inputs) == 2 else None
    is_centred = style.which == "linear" and not effect.is_coefficient
    means = maps("mean", title, DIVERGING if is_centred or any(effect.orders) else "viridis", shown)
    if is_centred and scales.sharey and not (scales.logy or far.all()):
        # As a curve's axis holds its band: a surface that is within its error of zero stays pale.
        means[0].scale.cover(np.ma.array([2 * table["mean_se"][~far].median()]))
    if not style.se:
        return [means]
    errors = maps("mean_se", "standard error", "YlOrBr", None)
    return [means + errors] if len(cuts) == 1 else [means, errors]


def _sites(effect: SmoothEffect) -> np.ndarray:
    positions, x = effect.training_positions(), effect.fit.rows.inputs[effect.curves[0]]
    return x[positions[thin(len(positions), MAX_NEIGHBOURS)]]


def _place(numeric: Numeric, number: float) -> str:
    return f"{numeric.name} = {written(numeric.axis.from_numbers([number])[0])}"
