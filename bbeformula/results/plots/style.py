"""What the plots share: options, panels, labels in the user's terms, and thinning of large data."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bbeformula.errors import OptionError
from bbeformula.families import Submodel
from bbeformula.formula import Axis, Design, Rows
from bbeformula.posterior import SmoothDraws
from bbeformula.results.effects import Derivative, summarise_effect
from bbeformula.results.latex import escape_latex
from bbeformula.results.terms import Effect, LinearEffect, Orders

MAX_POINTS = 5000
MAX_LEGEND = 10  # the length of the default colour cycle
MAX_NAMED_LEVELS = 25
REFERENCE_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0.5}

_POINTS_PER_BASIS_FUNCTION = 6

Panel = Callable[[Axes], None]

_MAX_PANELS = 60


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

    def summarise(self, effect: Effect, rows: Rows, orders: Orders) -> pd.DataFrame:
        """Return a term's mean and band at these rows."""
        return summarise_effect(effect, rows, orders, self.band, self.alpha, self.which)


def coordinates(axis: Axis, numbers: np.ndarray) -> np.ndarray:
    """Return what matplotlib should be given for these numbers: dates in UTC, or themselves."""
    if axis.kind != "date":
        return numbers
    return Axis("date").from_numbers(numbers.ravel()).to_numpy().reshape(numbers.shape)


def label_axis(side: Any, name: str, axis: Axis) -> None:
    """Label ``ax.xaxis`` or ``ax.yaxis`` with an input's name, and its dates if it has them."""
    side.set_label_text(escape_label(f"{name} ({axis.unit})" if axis.kind == "duration" else name))
    if axis.kind == "date":
        locator = dates.AutoDateLocator(tz=axis.zone, minticks=3, maxticks=7)
        side.set_major_locator(locator)
        side.set_major_formatter(dates.ConciseDateFormatter(locator, tz=axis.zone))


def label_levels(ax: Axes, name: str, levels: Sequence[str]) -> None:
    """Label a horizontal axis that has a level at each whole number."""
    if len(levels) <= MAX_NAMED_LEVELS:
        crowded = len(levels) * (max(map(len, levels)) + 1) > 45
        ax.set_xticks(range(len(levels)), map(escape_label, levels), rotation=90 * crowded)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    else:
        ax.set_xticks([])
        name += f" ({len(levels)} levels)"
    ax.set_xlabel(escape_label(name))


def draw_legend(ax: Axes, lines: Sequence[Any], names: Iterable[Any], title: str) -> None:
    """Name the lines, unless there are too many to tell apart."""
    if len(lines) <= MAX_LEGEND:
        labels = [escape_label(name) for name in names]
        ax.legend(lines, labels, title=escape_label(title), edgecolor="none", fontsize="small")


def written(value: Any) -> str:
    """Write a column's value briefly."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return pd.Index([value]).round("min").astype(str)[0]
    if isinstance(value, float):
        return f"{value:.0f}" if 1_000 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


def mean_title(design: Design) -> str:
    """Name the mean of the response."""
    if isinstance(design.family, Submodel):
        return design.family.parameter
    quantity = "probability" if design.family.has_trials else "mean"
    event = "" if design.event is None else f" = {design.event}"
    return escape_label(f"{quantity} of {design.response}{event}")


def effect_title(effect: Effect, orders: Orders, axes: list[Axis], which: str) -> str:
    """Name a term or its derivative, such as ``d s(x) / d x``."""
    if which == "mean":
        return mean_title(effect.fit.design)
    if not any(orders):
        prefix = "effect of " if isinstance(effect, LinearEffect) else ""
        return escape_label(prefix + effect.label)
    powers = {1: "", 2: "²", 3: "³"}
    taken = [(name, o, a) for name, o, a in zip(effect.names, orders, axes, strict=True) if o]
    below = " ".join(f"d {name}{powers[order]}" for name, order, _ in taken)
    unit = " (days)" if any(axis.unit for *_, axis in taken) else ""
    above = powers.get(sum(orders), f"^{sum(orders)}")
    return escape_label(f"d{above} {effect.label} / {below}{unit}")


def curve_points(curves: Iterable[SmoothDraws]) -> int:
    """Return enough points to follow the finest of these curves."""
    largest = max((curve.sizes.max() for curve in curves), default=0)
    return max(200, _POINTS_PER_BASIS_FUNCTION * int(largest))


def draw_band(ax: Axes, x: Any, table: pd.DataFrame, colour: str) -> None:
    """Shade the credible band of a curve."""
    limits = table["mean_ci_lower"], table["mean_ci_upper"]
    ax.fill_between(x, *limits, color=colour, alpha=0.22, linewidth=0, zorder=2)


def thin(count: int, limit: int = MAX_POINTS) -> np.ndarray:
    """Return the positions of all the rows, or of a fixed random sample if there are too many."""
    if count <= limit:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, limit, replace=False))


def dots(count: int) -> dict[str, Any]:
    """Return options for ``scatter`` under which ``count`` points stay readable."""
    size = np.interp(np.log10(max(count, 1)), [2, 3.7], [12, 3])
    return {"s": size, "alpha": 0.5, "linewidths": 0, "rasterized": count > 1000}


def draw(panels: Sequence[Panel], ax: Any, *, size: tuple[float, float] = (4.8, 3.4)) -> Figure:
    """Draw each panel on its own axes. ``size`` is a panel's, in inches, on a new figure."""
    if not 0 < len(panels) <= _MAX_PANELS:
        raise OptionError(
            f"This plot would have {len(panels)} panels, and can have 1 to {_MAX_PANELS}. "
            "Name what you want to see in the first argument."
        )
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    is_new = ax is None
    if is_new:
        _, ax = plt.subplots(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(np.ravel(ax))
    if not all(isinstance(one, Axes) for one in axes):
        raise OptionError(f"ax must be a matplotlib Axes or an array of them, not {ax!r}.")
    if len(axes) == 1 < len(panels) and (cell := axes[0].get_subplotspec()):
        grid = cell.subgridspec(rows, columns)
        axes[0].set_subplotspec(grid[0])
        axes += [axes[0].figure.add_subplot(grid[i]) for i in range(1, len(panels))]
    if len(axes) < len(panels):
        raise OptionError(f"This plot has {len(panels)} panels, but ax has {len(axes)} Axes.")
    for panel, one in zip(panels, axes, strict=False):
        if is_new:
            one.spines[["top", "right"]].set_visible(False)
        panel(one)
    return axes[0].figure.figure  # the Axes may lie in a subfigure


def escape_label(text: object) -> str:
    """Return ``text`` for a matplotlib label, title or legend entry."""
    if rcParams["text.usetex"]:
        return escape_latex(text)
    return str(text).replace("$", r"\$") if rcParams["text.parse_math"] else str(text)
