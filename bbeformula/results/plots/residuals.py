"""Checks of the residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from bbeformula.families import Gaussian
from bbeformula.records import Fit
from bbeformula.results import regression, series
from bbeformula.results.escaping import escape_label
from bbeformula.results.observations import typical_observations
from bbeformula.results.plots.layout import draw
from bbeformula.results.plots.style import MAX_POINTS, REFERENCE_LINE, dots, thin

_EXTREMES = 50


def plot_residuals(fit: Fit, ax: Any) -> Figure:
    """Do the work of `BBEResults.plot_diagnostics`."""
    rows, eta, link = fit.rows, regression.mean(fit.posterior, fit.rows), fit.design.family.link
    fitted = link.inverse(eta)
    kind = (
        "standardised residual" if isinstance(fit.design.family, Gaussian) else "quantile residual"
    )
    assert rows.y is not None
    residuals = typical_observations(fit, rows).standardised_residuals(rows.y, eta)
    if fit.design.series:
        residuals, kind = series.innovations(fit, residuals), "standardised innovation"
    count, order = len(residuals), np.argsort(residuals)
    # A sample of many rows would lose the outliers, which are what these plots are for.
    ranks = np.r_[thin(count), :_EXTREMES, count - _EXTREMES : count]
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
        ax.scatter(fitted[shown], np.asarray(rows.y)[shown], **marks)
        ax.axline((fitted.mean(), fitted.mean()), slope=1, **REFERENCE_LINE)
        ax.set(xlabel="fitted value", ylabel=escape_label(fit.design.response))

    return draw([quantiles, against_fitted, histogram, response], ax, size=(4, 3))
