"""What the plots share: options, labels in the user's terms, and thinning of large data."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, rcParams
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from bbeformula.families import Submodel
from bbeformula.formula import Axis, Design
from bbeformula.posterior import SmoothDraws
from bbeformula.results.effects import Effect, LinearEffect
from bbeformula.results.latex import escape_latex

MAX_POINTS = 5000
MAX_NAMED_LEVELS = 25
REFERENCE_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0.5}

_POINTS_PER_BASIS_FUNCTION = 6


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
    elif isinstance(side.get_major_locator(), AutoLocator):
        side.get_major_locator().set_params(steps=[1, 2, 5, 10])  # no tick at day 2.5


def label_levels(ax: Axes, name: str, levels: Sequence[str]) -> None:
    """Label a horizontal axis that has a level at each whole number."""
    if len(levels) <= MAX_NAMED_LEVELS:
        crowded = len(levels) * (max(map(len, levels)) + 1) > 45
        slant: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ax.set_xticks(range(len(levels)), map(escape_label, levels), **slant)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    else:
        ax.set_xticks([])
        name += f" ({len(levels)} levels)"
    ax.set_xlabel(escape_label(name))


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


def effect_title(effect: Effect, axes: list[Axis], which: str) -> str:
    """Name a term or its derivative, such as ``d s(x) / d x``."""
    if which == "mean":
        return mean_title(effect.fit.design)
    if not any(orders := effect.orders):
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


def draw_band(ax: Axes, x: Any, table: pd.DataFrame, colour: str) -> Any:
    """Shade the credible band of a curve."""
    limits = table["mean_ci_lower"], table["mean_ci_upper"]
    return ax.fill_between(x, *limits, color=colour, alpha=0.22, linewidth=0, zorder=2)


def dots(count: int) -> dict[str, Any]:
    """Return options for ``scatter`` under which ``count`` points stay readable."""
    size = np.interp(np.log10(max(count, 1)), [2, 3.7], [12, 3])
    return {"s": size, "alpha": 0.5, "linewidths": 0, "rasterized": count > 1000}


def escape_label(text: object) -> str:
    """Return ``text`` for a matplotlib label, title or legend entry."""
    if rcParams["text.usetex"]:
        return escape_latex(text)
    return str(text).replace("$", r"\$") if rcParams["text.parse_math"] else str(text)
