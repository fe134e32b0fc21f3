"""Panels for smooths of two or more inputs."""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from bbeformula.errors import OptionError
from bbeformula.formula import Numeric
from bbeformula.records import Fit
from bbeformula.results.effects import derivative_orders
from bbeformula.results.escaping import escape_label
from bbeformula.results.plots.layout import Panel
from bbeformula.results.plots.style import Style, coordinates, effect_title, label_axis, thin
from bbeformula.results.terms import SmoothEffect

_SLICE_QUANTILES = (0.1, 0.5, 0.9)
_SCALE = (0.01, 0.99)
_DIVERGING = "RdBu_r"
_MIN_TOO_FAR = 0.04
_MAX_NEIGHBOURS = 100_000


@dataclass(frozen=True)
class _Maps:
    """One quantity over the first two inputs, at each slice through the others."""

    inputs: tuple[Numeric, ...]
    grid: np.ndarray  # (slices, points, points, inputs)
    values: np.ma.MaskedArray  # (slices, points, points)
    title: str
    colours: str
    sites: np.ndarray | None = None

    def draw(self, number: int, ax: Axes) -> None:
        grid, values = self.grid[number], self.values[number]
        x, y = self._coordinates(grid)
        # The slices share one scale, which leaves out the extremes at the edge of the data.
        shown = self.values.compressed() if self.values.count() else self.values.data
        levels = MaxNLocator(20, steps=[1, 2, 2.5, 5]).tick_values(*np.quantile(shown, _SCALE))
        norm = CenteredNorm(0, np.abs(levels).max()) if self.colours == _DIVERGING else None
        filled = ax.contourf(x, y, values, levels, cmap=self.colours, norm=norm, extend="both")
        ax.contour(x, y, values, levels, colors="0.15", linewidths=0.15, linestyles="solid")
        ticks = MaxNLocator(8, steps=[1, 2, 5]).tick_values(levels[0], levels[-1])
        ticks = [tick for tick in ticks if levels[0] <= tick <= levels[-1]]
        ax.figure.colorbar(filled, ax=ax, ticks=ticks).outline.set_linewidth(0.4)
        if self.sites is not None:
            x, y = self._coordinates(self.sites)
            ax.scatter(x, y, s=1.5, color="black", alpha=0.4, linewidths=0, rasterized=True)
        for side, numeric in zip((ax.xaxis, ax.yaxis), self.inputs, strict=False):
            label_axis(side, numeric.name, numeric.axis)
        held = zip(self.inputs[2:], grid[0, 0, 2:], strict=True)
        place = ", ".join(f"{numeric.name} = {_value(numeric, at)}" for numeric, at in held)
        ax.set_title(f"{self.title}\n{escape_label(place)}".strip(), fontsize="medium")

    def _coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = (numeric.axis for numeric in self.inputs[:2])
        return coordinates(first, points[..., 0]), coordinates(second, points[..., 1])


def surface_panels(fit: Fit, effect: SmoothEffect, style: Style) -> list[Panel]:
    """Return maps of one smooth and of its standard error, blank far from the data.

    A third input is cut at three quantiles, and a fourth held at its median. Without training
    rows these are taken over each input's range, and nothing is blank.
    """
    orders = derivative_orders(effect, style.derivative)
    inputs = effect.term.inputs
    lower, upper = np.array([(m.lower, m.upper) for m in effect.term.smooth.margins]).T
    has_sites = fit.has_rows or style.too_far not in (None, np.inf)
    sites = _sites(fit, effect) if has_sites else np.array([lower, upper])

    points = 120 if len(inputs) == 2 else 60
    cuts = np.quantile(sites[:, 2], _SLICE_QUANTILES) if len(inputs) > 2 else [0]
    grid = np.tile(np.median(sites, axis=0), (len(cuts), points, points, 1))
    grid[..., 0], grid[..., 1] = np.meshgrid(*np.linspace(lower[:2], upper[:2], points).T)
    grid[..., 2:3] = np.reshape(cuts, (-1, 1, 1, 1))
    flat = grid.reshape(-1, len(inputs))
    too_far = style.too_far if has_sites else np.inf
    far = _is_far(flat / (upper - lower), sites / (upper - lower), too_far)
    rows = effect.at_inputs(flat, orders)
    table = style.summarise(effect, rows, orders)

    def masked(column: str) -> np.ma.MaskedArray:
        return np.ma.masked_array(table[column].to_numpy(), far).reshape(grid.shape[:-1])

    title = effect_title(effect, orders, [numeric.axis for numeric in inputs], style.which)
    shown = sites[thin(len(sites))] if style.rug and has_sites and len(inputs) == 2 else None
    maps = [
        _Maps(inputs, grid, masked("mean"), title, _DIVERGING if any(orders) else "viridis", shown)
    ]
    if style.se:
        maps.append(_Maps(inputs, grid, masked("mean_se"), "standard error", "YlOrBr"))
    return [partial(each.draw, number) for each in maps for number in range(len(cuts))]


def _sites(fit: Fit, effect: SmoothEffect) -> np.ndarray:
    positions = effect.training_positions()
    return fit.rows.inputs[effect.curves[0]][positions[thin(len(positions), _MAX_NEIGHBOURS)]]


def _is_far(points: np.ndarray, sites: np.ndarray, too_far: float | None) -> np.ndarray:
    if too_far is not None and not (isinstance(too_far, Real) and too_far > 0):
        raise OptionError(f"too_far must be a positive number or None, not {too_far!r}.")
    tree = KDTree(np.unique(sites, axis=0))
    if too_far is None:
        # At twice the usual gap, evenly scattered data leave no holes.
        gaps = tree.query(tree.data, k=2)[0][:, 1]
        too_far = max(_MIN_TOO_FAR, 2 * np.quantile(gaps, 0.9, method="lower"))
    return tree.query(points)[0] > too_far


def _value(numeric: Numeric, number: float) -> str:
    value = numeric.axis.from_numbers([number])
    return f"{number:.4g}" if numeric.axis.kind == "number" else value.round("min").astype(str)[0]
