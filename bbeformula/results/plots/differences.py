"""The difference between two levels' curves, and where it is credibly not zero."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bbeformula.errors import OptionError
from bbeformula.results.differences import difference
from bbeformula.results.escaping import escape_label
from bbeformula.results.plots.layout import draw
from bbeformula.results.plots.scene import Scene
from bbeformula.results.plots.style import (
    REFERENCE_LINE,
    coordinates,
    curve_points,
    draw_band,
    label_axis,
    mean_title,
    written,
)


def plot_difference(
    scene: Scene, levels: Any, ax: Any, which: str, band: str, alpha: float
) -> Figure:
    """Do the work of `BBEResults.plot_difference`."""
    if not scene.is_continuous(scene.inputs[0]):
        raise OptionError(
            f"x must be a number, but {scene.inputs[0]} has levels. difference() compares any rows."
        )
    pairs = _pairs(scene, levels)
    return draw([partial(_draw_pair, scene, pair, which, band, alpha) for pair in pairs], ax)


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
    axis, steps = (
        scene.axis(name),
        scene.steps(name, curve_points(scene.fit.posterior.smooths), pair),
    )
    a, b = (scene.frame({name: axis.from_numbers(steps)}, level) for level in pair)
    table = difference(scene.fit, a, b, which, band, alpha, "linear", average=False)
    x = coordinates(axis, steps)
    ax.plot(x, table["mean"], color="C0", linewidth=1.5)
    draw_band(ax, x, table, "C0")
    ax.axhline(0, **REFERENCE_LINE)

    sides = table["mean_ci_lower"] > 0, table["mean_ci_upper"] < 0
    for differs in (side.to_numpy() for side in sides if side.any()):
        zeros = np.where(differs, 0, np.nan)
        (mark,) = ax.plot(x, zeros, color="C3", linewidth=4, solid_capstyle="butt")
        text = f"{100 * (1 - alpha):.4g}% {band} band excludes zero"
        ax.legend([mark], [text], edgecolor="none", fontsize="small")

    ax.margins(x=0.01, y=0.07)
    label_axis(ax.xaxis, name, axis)
    quantity = mean_title(scene.fit.design) if which == "mean" else "linear predictor"
    ax.set_ylabel(f"difference in {quantity}")
    title = f"{scene.by}: {written(pair[0])} less {written(pair[1])}\n{scene.caption}"
    ax.set_title(escape_label(title.strip()), fontsize="medium")
