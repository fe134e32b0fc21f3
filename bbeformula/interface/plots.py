"""The plotting methods of the results. matplotlib is imported only when one is called."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bbeformula.records import Fit
from bbeformula.results.effects import Derivative
from bbeformula.results.exclusion import Labels, as_list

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
        aspect: str | None = None,
        sharey: bool = True,
        logy: bool = False,
    ) -> "Figure":
        """Plot partial effects: curves, surfaces, slices through larger smooths, and levels.

        Parameters
        ----------
        term : str or list of str, optional
            By default every smooth and term of groups, or without any, the linear terms; and
            likewise for the formula for sigma.
        ax : Axes or array of Axes, optional
            One Axes for each panel, or a single one whose space the panels share. More than three
            curves of a factor get a panel each, unless ``ax`` has too few for that.
        which, derivative, band, alpha
            As in `partial_effect`.
        se : bool
            Show the uncertainty: a band, or beside a surface a map of its standard error.
        residuals : bool
            Add partial residuals to curves. As in mgcv, they are working residuals times the root
            of their weights.
        rug : bool
            Mark where the data are.
        too_far : float, optional
            Blank a surface further than this from the data, each input's range counting as 1.
            By default it suits the spacing of the data; ``np.inf`` blanks nothing.
        aspect : {"equal", "lonlat", "latlon"}, optional
            Give a surface its true shape: its inputs are coordinates in one unit, or degrees of
            longitude and latitude in this order. North is then up.
        sharey : bool
            Give effects in the same unit one vertical axis, and surfaces one colour scale, so
            that a null term looks null. False fits each panel to its own effect.
        logy : bool
            Make that axis, or the colours of a map, logarithmic. It needs positive values, as
            ``which="mean"`` gives for counts.
        """
        from bbeformula.results.plots.effects import Style, plot_effects
        from bbeformula.results.plots.layout import Scales

        style = Style(derivative, band, alpha, se, residuals, rug, too_far, which, aspect)
        return plot_effects(self.record, term, ax, style, Scales(sharey, logy))

    def plot_predictions(
        self,
        x: str | Sequence[str],
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        exclude: Labels = None,
        ax: Any = None,
        band: str = "pointwise",
        alpha: float = 0.05,
        data: bool = True,
        too_far: float | None = None,
        aspect: str | None = None,
        sharey: bool = True,
        logy: bool = False,
    ) -> "Figure":
        """Plot the mean of the response over one or two columns, with the others held.

        Parameters
        ----------
        x : str or pair of str
            A column of numbers for curves, a factor for intervals, or two columns for a map.
        by : str, optional
            A column with a curve or a map for each level, or for three quantiles of a number.
        at : dict, optional
            Values to hold columns at, instead of their medians and commonest levels. For ``x``
            and ``by``, the range or the levels to show.
        exclude : str or list of str, optional
            As in `predict`. Groups are left out too, unless ``x``, ``by`` or ``at`` names them.
        ax, band, alpha, too_far, aspect, sharey, logy
            As in `plot`.
        data : bool
            Show the rows of the fit that have the levels asked for.
        """
        from bbeformula.results.plots.layout import Scales
        from bbeformula.results.plots.predictions import PredictionStyle, Scene, plot_predictions

        scene = Scene(self.record, as_list(x), None if by is None else str(by), at, exclude)
        style = PredictionStyle(band, alpha, data, too_far, aspect)
        return plot_predictions(scene, ax, style, Scales(sharey, logy))

    def plot_difference(
        self,
        x: str,
        by: str,
        levels: Sequence[Any] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        exclude: Labels = None,
        ax: Any = None,
        which: str = "mean",
        band: str = "simultaneous",
        alpha: float = 0.05,
        sharey: bool = True,
    ) -> "Figure":
        """Plot the `difference` between levels along ``x``, and mark where its band excludes zero.

        Parameters
        ----------
        x, by : str
            A column of numbers, and the column whose levels are compared.
        levels : pair, optional
            ``(a, b)`` for a less b. By default a panel shows each later level less the first.
        at, exclude, ax, sharey
            As in `plot_predictions`.
        which, band, alpha
            As in `difference`. The band is simultaneous, since the eye searches the whole curve.
        """
        from bbeformula.results.plots.layout import Scales
        from bbeformula.results.plots.predictions import Scene, plot_difference

        scene = Scene(self.record, [str(x)], str(by), at, exclude)
        return plot_difference(scene, levels, ax, which, band, alpha, Scales(sharey, logy=False))

    def plot_diagnostics(self, *, ax: Any = None) -> "Figure":
        """Plot four checks of the residuals, which are standard normal if the model is right.

        Outside the Gaussian family they are randomised quantile residuals. A binary or ordinal
        response is shown as its means in bins of the fitted value. Of a large Dask frame, a random
        sample of the rows is shown.

        Parameters
        ----------
        ax
            As in `plot`.
        """
        from bbeformula.results.plots.diagnostics import plot_residuals

        return plot_residuals(self.record.typical, ax)

    def plot_basis_size(self, term: str | None = None, *, ax: Any = None) -> "Figure":
        """Plot the posterior of the number of basis functions, for each input of each smooth.

        Parameters
        ----------
        term : str, optional
            The label of one smooth; by default all of them.
        ax
            As in `plot`.
        """
        from bbeformula.results.plots.diagnostics import plot_basis_size

        return plot_basis_size(self.record, term, ax)

    def plot_trace(self, columns: str | Sequence[str] | None = None, *, ax: Any = None) -> "Figure":
        """Plot each chain of some columns of `draws`.

        Parameters
        ----------
        columns : str or list of str, optional
            By default the twelve with the smallest effective sample size.
        ax
            As in `plot`.
        """
        from bbeformula.results.plots.diagnostics import plot_trace

        return plot_trace(self.record, columns, ax)
