"""Panels for smooths of two or more inputs."""

from functools import partial

import numpy as np

from bbeformula.formula import Numeric
from bbeformula.records import Fit
from bbeformula.results.effects import derivative_orders
from bbeformula.results.plots.layout import Panel
from bbeformula.results.plots.maps import DIVERGING, MAX_NEIGHBOURS, Maps, Plane, is_far
from bbeformula.results.plots.style import Style, effect_title, thin, written
from bbeformula.results.terms import SmoothEffect

_SLICE_QUANTILES = (0.1, 0.5, 0.9)


def surface_panels(fit: Fit, effect: SmoothEffect, style: Style) -> list[Panel]:
    """Return maps of one smooth and of its standard error, blank far from the data.

    A third input is cut at three quantiles, and a fourth held at its median. Without training
    rows these are taken over each input's range, and nothing is blank.
    """
    orders = derivative_orders(effect, style.derivative)
    inputs = effect.term.inputs
    lower, upper = np.array([(m.lower, m.upper) for m in effect.term.smooth.margins]).T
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
