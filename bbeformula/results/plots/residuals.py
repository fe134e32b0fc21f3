"""Checks of the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from bbeformula.results.escaping import escape_label
from bbeformula.results.plots.layout import draw
from bbeformula.results.plots.style import MAX_POINTS, REFERENCE_LINE, dots, thin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bbeformula.results.results import BBEResults

_RESIDUAL = "standardised residual"
_EXTREMES = 50


def plot_residuals(results: BBEResults, ax: Any) -> Figure:
    """Do the work of `BBEResults.plot_diagnostics`."""
    rows, fitted = results.model._rows, results.fittedvalues.to_numpy()
    weights = 1 if rows.weights is None else rows.weights
    residuals = results.resid.to_numpy() * np.sqrt(weights / results.scale)
    count, order = len(residuals), np.argsort(residuals)
    # A sample of many rows would lose the outliers, which are what these plots are for.
    ranks = np.r_[thin(count), :_EXTREMES, count - _EXTREMES : count]
    ranks = np.unique(ranks) if count > MAX_POINTS else np.arange(count)
    shown, marks = order[ranks], dots(len(ranks))

    def quantiles(ax: Axes) -> None:
        ax.scatter(ndtri((ranks + 0.5) / count), residuals[shown], **marks)
        ax.axline((0, 0), slope=1, **REFERENCE_LINE)
        ax.set(xlabel="normal quantile", ylabel=_RESIDUAL)

    def against_fitted(ax: Axes) -> None:
        ax.scatter(fitted[shown], residuals[shown], **marks)
        ax.axhline(0, **REFERENCE_LINE)
        ax.set(xlabel="fitted value", ylabel=_RESIDUAL)

    def histogram(ax: Axes) -> None:
        ax.hist(residuals, bins=int(np.clip(np.sqrt(count), 8, 60)), density=True, alpha=0.6)
        z = np.linspace(-4, 4, 200)
        ax.plot(z, np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi), color="0.2", linewidth=1)
        ax.set(xlabel=_RESIDUAL, ylabel="density")

    def response(ax: Axes) -> None:
        ax.scatter(fitted[shown], np.asarray(rows.y)[shown], **marks)
        ax.axline((fitted.mean(), fitted.mean()), slope=1, **REFERENCE_LINE)
        ax.set(xlabel="fitted value", ylabel=escape_label(results.model._design.response))

    return draw([quantiles, against_fitted, histogram, response], ax, size=(4, 3))
