"""The plotting methods of the results. matplotlib is imported only when one is called."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bbeformula.records import Fit
from bbeformula.results.effects import Derivative

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods:
    """Plots of a fit.

    Each returns the figure, and takes as ``ax`` either one Axes per panel, or a single Axes,
    whose space the panels then share.
    """

    record: Fit

    def plot(
        self,
        term: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        which: str = "linear",
        derivative: Derivative = 0,
        band: str = "pointwise",
        alpha: float = 0.05,
        se: bool = True,
        residuals: bool = False,
        rug: bool = True,
        too_far: float | None = None,
    ) -> "Figure":
        """Plot partial effects: curves, surfaces, slices through larger smooths, and levels.

        Parameters
        ----------
        term : str or list of str, optional
            By default every smooth and ``re()`` term, or without any, the linear terms.
        ax : Axes or array of Axes, optional
        which, derivative, band, alpha
            As in `partial_effect`.
        se : bool
            Show the uncertainty: a band, or beside a surface a map of its standard error.
        residuals : bool
            Add partial residuals to curves.
        rug : bool
            Mark where the data are.
        too_far : float, optional
            Blank a surface further than this from the data, each input's range counting as 1.
            By default it suits the spacing of the data; ``np.inf`` blanks nothing.
        """
        from bbeformula.results.plots.effects import plot_effects
        from bbeformula.results.plots.style import Style

        style = Style(derivative, band, alpha, se, residuals, rug, too_far, which)
        return plot_effects(self.record, term, ax, style)

    def plot_diagnostics(self, *, ax: Any = None) -> "Figure":
        """Plot four checks of the residuals, which are standard normal if the model is right.

        Outside the Gaussian family they are randomised quantile residuals.
        """
        from bbeformula.results.plots.residuals import plot_residuals

        return plot_residuals(self.record, ax)

    def plot_basis_size(self, term: str | None = None, *, ax: Any = None) -> "Figure":
        """Plot the posterior of the number of basis functions, for each input of each smooth."""
        from bbeformula.results.plots.chains import plot_basis_size

        return plot_basis_size(self.record, term, ax)

    def plot_trace(self, columns: str | Sequence[str] | None = None, *, ax: Any = None) -> "Figure":
        """Plot each chain of some columns of `draws`; by default the twelve slowest."""
        from bbeformula.results.plots.chains import plot_trace

        return plot_trace(self.record, columns, ax)
