"""Plots that check a fit: its residuals, its traces and its basis sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bbeformula.arrays import thin
from bbeformula.errors import OptionError, suggest
from bbeformula.families import Gaussian
from bbeformula.posterior import PooledDraws, SmoothDraws
from bbeformula.records import Fit
from bbeformula.results import regression, series
from bbeformula.results.diagnostics import diagnose
from bbeformula.results.effects import SmoothEffect, find_effect
from bbeformula.results.exclusion import as_list
from bbeformula.results.observations import typical_observations
from bbeformula.results.parameters import draws_frame, size_parameters
from bbeformula.results.plots.layout import draw
from bbeformula.results.plots.style import MAX_POINTS, REFERENCE_LINE, dots, escape_label

_EXTREMES = 50
_MOST_BINS = 20

_MAX_TRACES = 12
_LOG_SCALE_RATIO = 100


def plot_residuals(fit: Fit, ax: Any) -> Figure:
    """Do the work of `BBEResults.plot_diagnostics`."""
    rows, eta, family = fit.rows, regression.mean(fit.posterior, fit.rows), fit.design.family
    model = typical_observations(fit, rows)
    link, fitted = model.link, model.link.inverse(eta)
    kind = "standardised residual" if isinstance(family, Gaussian) else "quantile residual"
    residuals = model.standardised_residuals(rows.y, eta)
    if fit.design.series:
        residuals, kind = series.innovations(fit, residuals), "standardised innovation"
    count, order = len(residuals), np.argsort(residuals)
    # A sample of many rows would lose the outliers, which are what these plots are for.
    ranks = np.r_[thin(count, MAX_POINTS), :_EXTREMES, count - _EXTREMES : count]
    ranks = np.unique(ranks) if count > MAX_POINTS else np.arange(count)
    shown, marks = order[ranks], dots(len(ranks))

    def quantiles(ax: Axes) -> None:
        ax.scatter(ndtri((ranks + 0.5) / count), residuals[shown], **marks)
        ax.axline((0, 0), slope=1, **REFERENCE_LINE)
        ax.set(xlabel="normal quantile", ylabel=kind)

    def against_fitted(ax: Axes) -> None:
        ax.scatter(eta[shown], residuals[shown], **marks)
        ax.axhline(0, **REFERENCE_LINE)
        ax.set(xlabel="fitted value" if link.is_identity else "linear predictor", ylabel=kind)

    def histogram(ax: Axes) -> None:
        ax.hist(residuals, bins=int(np.clip(np.sqrt(count), 8, 60)), density=True, alpha=0.6)
        z = np.linspace(-4, 4, 200)
        ax.plot(z, np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi), color="0.2", linewidth=1)
        ax.set(xlabel=kind, ylabel="density")

    def response(ax: Axes) -> None:
        y, label = rows.y, escape_label(fit.design.response)
        if family.has_levels or (family.has_trials and np.isin(y, (0, 1)).all()):
            # A few rows of dots would show nothing, where their means show the calibration.
            bins = np.array_split(np.argsort(fitted), int(np.clip(count // 20, 1, _MOST_BINS)))
            pairs, weights = np.c_[fitted, y], rows.weights_or_ones
            means = np.array([np.average(pairs[at], axis=0, weights=weights[at]) for at in bins])
            ax.scatter(means[:, 0], means[:, 1], s=16)
            label = f"observed mean in {len(bins)} bins"
        else:
            ax.scatter(fitted[shown], y[shown], **marks)
        ax.axline((fitted.mean(), fitted.mean()), slope=1, **REFERENCE_LINE)
        ax.set(xlabel="fitted value", ylabel=label)

    return draw([quantiles, against_fitted, histogram, response], ax, size=(4, 3))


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
    draws = draws_frame(fit)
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
    ax.bar(values, counts / len(sizes), width=0.8, edgecolor="C0")  # seen however thin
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
    ax.set_title(escape_label(column.name), fontsize="small")
