"""Plots of the draws themselves: traces and basis sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bbeformula.errors import OptionError, suggest
from bbeformula.posterior import PooledDraws, SmoothDraws
from bbeformula.records import Fit
from bbeformula.results.diagnostics import diagnose
from bbeformula.results.escaping import escape_label
from bbeformula.results.options import as_list
from bbeformula.results.parameters import draws_frame, size_parameters
from bbeformula.results.plots.layout import draw
from bbeformula.results.terms import SmoothEffect, find_effect

_MAX_TRACES = 12
_LOG_SCALE_RATIO = 100


def plot_basis_size(fit: Fit, term: str | None, ax: Any) -> Figure:
    """Do the work of `BBEResults.plot_basis_size`."""
    drawn = (
        x
        for part in fit.predictors.values()
        for x in (*part.posterior.smooths, *part.posterior.groups)
    )
    curves = [x for x in drawn if isinstance(x, SmoothDraws | PooledDraws)]
    if term is not None:
        effect = find_effect(fit, term)
        own = effect.curves if isinstance(effect, SmoothEffect) else ()
        labels = {effect.label, *(effect.fit.design.smooths[i].label for i in own)}
        curves = [x for x in curves if x.smooth.label in labels]
    if not curves:
        raise OptionError(f"{term or fit.design.formula} has no smooth, so it has no basis size.")
    panels = [
        partial(_draw_sizes, curve.smooth.label, name, sizes)
        for curve in curves
        for name, sizes in size_parameters(curve).items()
    ]
    return draw(panels, ax, size=(3.8, 2.8))


def plot_trace(fit: Fit, columns: str | Sequence[str] | None, ax: Any) -> Figure:
    """Do the work of `BBEResults.plot_trace`."""
    draws = draws_frame(fit.design, fit.posterior)
    if columns is None:
        ess = diagnose(draws, fit.posterior.chains, tail=False)["ess_bulk"][draws.nunique() > 1]
        slowest = ess.sort_values().index[:_MAX_TRACES]
        columns = [name for name in draws if name in slowest]
    columns = as_list(columns)
    for name in columns:
        if name not in draws:
            raise OptionError(f"draws has no column {name!r}.{suggest(name, draws.columns)}")
    return draw([partial(_draw_trace, draws[name]) for name in columns], ax, size=(3.8, 2.1))


def _draw_sizes(label: str, name: str, sizes: np.ndarray, ax: Axes) -> None:
    values, counts = np.unique(sizes, return_counts=True)
    ax.bar(values, counts / len(sizes), width=0.8)
    ax.set_xlim(values[0] - 1.5, values[-1] + 1.5)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=escape_label(name), ylabel="posterior probability")
    ax.set_title(escape_label(label), fontsize="medium")


def _draw_trace(column: pd.Series, ax: Axes) -> None:
    ax.plot(column.unstack("chain").to_numpy(), linewidth=0.4, alpha=0.7)
    if column.dtype.kind in "iu":
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    elif 0 < _LOG_SCALE_RATIO * column.min() < column.max():
        ax.set_yscale("log")
    ax.margins(x=0)
    ax.set_xlabel("draw")
    ax.set_title(escape_label(column.name), fontsize="medium")
