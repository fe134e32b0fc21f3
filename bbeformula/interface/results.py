"""The results of a fit. Each method's work is done in the module named after its task.

matplotlib and statsmodels are imported only when a method needs them.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from bbeformula import storage
from bbeformula.errors import check_alpha, collect_warnings, give_warnings, without_repeats
from bbeformula.formula import Need
from bbeformula.records import Concurvity, Fit
from bbeformula.results import lazy, prediction
from bbeformula.results.concurvity import measure_concurvity
from bbeformula.results.diagnostics import diagnose, fit_warnings
from bbeformula.results.effects import Derivative, find_effect, partial_effect
from bbeformula.results.exclusion import Labels, as_list, without_terms
from bbeformula.results.loo import LeaveOneOut, leave_one_out
from bbeformula.results.parameters import coefficient_columns, draws_frame, to_arviz
from bbeformula.results.prediction import rows_to_predict
from bbeformula.validation import CrossValidation

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

# The model makes the results, so they cannot import its class.
_HeldModel = TypeVar("_HeldModel", bound=Any)


class BBEResults(Generic[_HeldModel]):
    """The posterior of a `BBEModel`, averaged over bases.

    `BBEModel.fit`, `fit` and `load` return one. Its names follow statsmodels where they can. Every
    plot returns its matplotlib figure, and takes as ``ax`` either one Axes per panel, or a single
    Axes, whose space the panels then share.

    Attributes
    ----------
    model : BBEModel
        The model that was fitted.
    """

    def __init__(self, model: _HeldModel, record: Fit) -> None:
        self.model = model
        self.record = record

    @property
    def params(self) -> pd.Series:
        """The posterior means of the linear coefficients."""
        return self._coefficients.mean()

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations of the linear coefficients."""
        return self._coefficients.std(ddof=0)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the linear coefficients' equal-tailed ``1 - alpha`` credible intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        check_alpha(alpha)
        return self._coefficients.quantile([alpha / 2, 1 - alpha / 2]).set_axis([0, 1]).T

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.record.data.counts.n_used

    @property
    def scale(self) -> float:
        """The posterior mean of ``sigma^2`` or of the dispersion; 1 in a family with neither."""
        record = self.record
        return float(record.design.family.dispersion(record.posterior.parameters).mean())

    @property
    def fittedvalues(self) -> pd.Series:
        """The posterior mean at the rows used; if ordinal, that of the level's number."""
        if self.record.is_partitioned:
            return lazy.at_rows_used(self.record, residuals=False)
        return self._fitted.copy()

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted values. A binomial response is a share of its trials."""
        if self.record.is_partitioned:
            return lazy.at_rows_used(self.record, residuals=True)
        return self.record.rows.y - self.fittedvalues

    @cached_property
    def rsquared(self) -> float:
        """The share explained of the deviance that an intercept and any offset would leave.

        In the Gaussian family that is the response's weighted variance, less the offset. For a
        large Dask frame it is estimated from the sample of rows, as `edf` and `concurvity` are.
        """
        return prediction.rsquared(self.record)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole fit. What terms share counts once."""
        return self._concurvity.edf

    @property
    def concurvity(self) -> pd.Series:
        """By term, the share of its effect that the other linear and smooth terms could mimic.

        At 0 the term is distinct from them, and at 1 only the priors tell it apart.
        """
        return pd.Series(self._concurvity.shares, dtype=float, name="concurvity")

    @cached_property
    def draws(self) -> pd.DataFrame:
        """The draws of every scalar parameter, indexed by chain and draw.

        The columns are:

        - the family's parameters, such as ``sigma``, ``df`` or ``dispersion``;
        - the linear coefficients;
        - for each smooth, ``LABEL.tau``, ``LABEL.lambda``, ``LABEL.edf``, ``LABEL.k[INPUT]`` and
          whatever else its prior infers;
        - ``LABEL.sd`` for each term of groups, and ``LABEL.rho`` for ``ar()``;
        - the same for the terms of sigma, whose labels begin with ``sigma:``.
        """
        return draws_frame(self.record)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``r_hat``, ``ess_bulk`` and ``ess_tail`` for each column of `draws`."""
        return self._diagnostics.copy()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the warnings that the model and its fit gave, and of any on concurvity."""
        return (
            *self.record.design.notes,
            *map(str, fit_warnings(self.record)),
            *self._concurvity.notes,
        )

    def summary(self, alpha: float = 0.05, *, detail: bool = False) -> "Summary":
        """Summarise the fit in a line for each term, with any warnings beneath.

        A smooth's line has its edf, its median basis size, the probabilities that it is zero or a
        line if its prior allows those, its prior, and the worst R-hat and ESS of its parameters.
        A term of groups has its edf and its standard deviation.

        Parameters
        ----------
        alpha : float
            The credible intervals have probability ``1 - alpha``.
        detail : bool
            Give a line to each parameter of each smooth instead, such as ``tau`` and ``lambda``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from bbeformula.results.summary import summarise

        return summarise(
            self.record, self._diagnostics, self.rsquared, self.edf, self.warnings, alpha, detail
        )

    def predict(
        self,
        new: Any = None,
        *,
        which: str = "mean",
        exclude: Labels = None,
        extrapolate: str = "linear",
    ) -> Any:
        """Return the posterior mean of the regression function.

        Parameters
        ----------
        new : DataFrame, optional
            Any frame or mapping that the model could be fitted to; by default the rows used.
        which : {"mean", "linear"}
            The mean of the response, which for the binomial is a probability, or the linear
            predictor with its offsets.
        exclude : str or list of str, optional
            Terms to leave out of the linear predictor, such as ``"re(g)"``, ``"s(x)"``,
            ``"s(x, by=g)[a]"``, ``"z"`` or ``"offset(t)"``. ``new`` can do without the columns
            that only they read.
        extrapolate : {"linear", "constant", "nan", "raise"}
            Beyond a smooth's range: continue it linearly and warn, hold it at its last value,
            give NaN, or refuse.

        Returns
        -------
        Series or DataFrame
            On the index of ``new``, with NaN where a row is incomplete. The mean of an ordinal
            response is a frame, with a column of probabilities for each level. For a Dask frame
            the result is lazy, and has the same partitions.
        """
        fit = without_terms(self.record, exclude)
        function = partial(prediction.predict, which, extrapolate)
        if lazy.is_needed(fit, new):
            source = lazy.rows_of(self.record if new is None else fit, new)
            return lazy.mapped(function, fit, source)
        return function(fit, new)

    def get_prediction(
        self,
        new: Any = None,
        *,
        which: str = "mean",
        weights: Any = None,
        exclude: Labels = None,
        extrapolate: str = "linear",
    ) -> Any:
        """Predict with credible and predictive intervals; call ``summary_frame()`` on the result.

        Parameters
        ----------
        new, which, exclude, extrapolate
            As in `predict`.
        weights : str or array, optional
            The precision of each new observation, or its binomial trials. By default these come
            from the same columns as in the fit, if ``new`` has them, and are otherwise 1.

        Returns
        -------
        Prediction
            For a Dask frame, its methods and attributes give lazy Dask objects.
        """
        fit = without_terms(self.record, exclude)
        function = partial(prediction.get_prediction, which, extrapolate, weights)
        if lazy.is_needed(fit, new):
            source = lazy.rows_of(self.record if new is None else fit, new, weights)
            return lazy.LazyPrediction(function, fit, source)
        return function(fit, new)

    def predict_draws(
        self,
        new: Any = None,
        *,
        which: str = "mean",
        draws: int | None = None,
        exclude: Labels = None,
        extrapolate: str = "linear",
    ) -> np.ndarray:
        """Return draws of the regression function, shape (draws, rows).

        They are in the order of `draws`. ``draws`` keeps only that many, evenly spaced.
        The other arguments are those of `predict`. An ordinal response's probabilities have the
        levels along a third axis.
        """
        fit = without_terms(self.record, exclude)
        return prediction.prediction_draws(
            fit, rows_to_predict(fit, new, extrapolate), draws, which
        )

    def simulate(
        self,
        new: Any = None,
        *,
        draws: int | None = None,
        weights: Any = None,
        seed: int | np.random.Generator | None = None,
        exclude: Labels = None,
        extrapolate: str = "linear",
    ) -> np.ndarray:
        """Simulate responses from the posterior predictive distribution, shape (draws, rows).

        Each is drawn around its draw of `predict_draws`, with weights as in `get_prediction`.
        New groups are drawn afresh for each seed.
        A binomial response is a number of successes. Under ``ar()`` the rows are new series.
        """
        fit = without_terms(self.record, exclude)
        rows = rows_to_predict(fit, new, extrapolate, weights, Need.SIMULATION)
        return prediction.simulate(fit, rows, draws, seed)

    def difference(
        self,
        a: Any,
        b: Any,
        *,
        which: str = "mean",
        band: str = "pointwise",
        alpha: float = 0.05,
        exclude: Labels = None,
        extrapolate: str = "linear",
        average: bool = False,
    ) -> pd.DataFrame:
        """Return the prediction at the rows ``a`` less that at ``b``, with a credible band.

        Parameters
        ----------
        a, b : DataFrame
            Rows as for `predict`. They pair by position, or a single row stands against all.
        which, exclude, extrapolate
            As in `predict`. The linear scale gives a log ratio of means, or of odds.
        band, alpha
            As in `partial_effect`.
        average : bool
            Return one row: the difference averaged over the complete pairs.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, on the index of ``a``,
            or of ``b`` if a single row ``a`` stands against several.
        """
        fit = without_terms(self.record, exclude)
        return prediction.difference(fit, a, b, which, band, alpha, extrapolate, average)

    def partial_effect(
        self,
        term: str,
        new: Any = None,
        *,
        which: str = "linear",
        derivative: Derivative = 0,
        band: str = "pointwise",
        alpha: float = 0.05,
        points: int | None = None,
        extrapolate: str = "linear",
    ) -> pd.DataFrame:
        """Return one term's part of the linear predictor, with a ``1 - alpha`` credible band.

        Smooths are centred over the rows used. With a numeric ``by``, the effect is the whole
        varying coefficient, or a group's slope: the change per unit of that column.

        Parameters
        ----------
        term : str
            A label such as ``"s(x)"``, ``"s(x, by=g)"``, ``"s(x, by=g)[a]"``, ``"C(g)"``,
            ``"re(g)"`` or ``"sigma:s(x)"``.
        new : DataFrame, optional
            Rows with the term's own columns; by default a grid over the term's range.
        which : {"linear", "mean"}
            The term itself, or the mean of the response as it varies, with the other linear terms
            at their averages, and the other smooths, groups and offsets at zero.
        derivative : int, sequence or mapping
            0, 1 or 2; with several inputs, an order for each, such as ``{"lon": 1}``. It is
            per unit of the input, and per day for dates and durations.
        band : {"pointwise", "simultaneous"}
            Whether the band holds at each row, or at all the rows at once.
        points : int, optional
            The number of grid points per input.
        extrapolate : str
            As in `predict`.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, after the grid's
            columns or on the index of ``new``.
        """
        effect = find_effect(self.record, term).differentiated(derivative)
        return partial_effect(effect, new, points, extrapolate, band, alpha, which)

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

    def loo(self) -> LeaveOneOut:
        """Estimate leave-one-out predictive accuracy without refitting, and warn if unreliable.

        Returns
        -------
        `LeaveOneOut`
        """
        return leave_one_out(self.record)

    def cross_validate(self, k: Any = None, **options: Any) -> CrossValidation:
        """Call `BBEModel.cross_validate` with this fit's sampler, chains and draws.

        What this fit has already warned of is not repeated for its folds.

        Returns
        -------
        `CrossValidation`
        """
        with collect_warnings() as found:
            result = self.model.cross_validate(k, **(self.record.sampler_options | options))
        give_warnings(without_repeats(found, self.warnings))
        return result

    def to_arviz(
        self,
        *,
        log_likelihood: bool | None = None,
        predictive: bool = False,
        seed: int | None = None,
    ) -> Any:
        """Return the fit as ArviZ's ``InferenceData`` (0.x) or as a ``DataTree`` (1.x).

        Parameters
        ----------
        log_likelihood : bool, optional
            Include each row's log likelihood under each draw; by default if under 400 MB.
        predictive : bool
            Include responses from the posterior predictive distribution.
        seed : int, optional
            Fixes those responses, as in `simulate`.
        """
        return to_arviz(self.record, log_likelihood, predictive, seed)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the fit to a file that `load` reads.

        Parameters
        ----------
        path : str or path-like
            By convention it ends in ``.bbe``.
        data : bool
            Whether the file holds the rows used. Without them the model still predicts new rows
            and shows its summary and effects, but has no residuals, LOO or cross-validation. The
            rows of a Dask frame are never saved.
        """
        storage.save(self.record, path, data)

    def __repr__(self) -> str:
        draws = f"{self.record.posterior.chains} x {self.record.posterior.draws} draws"
        return f"<BBEResults of {self.record.design.formula!r}: {self.nobs} rows, {draws}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _coefficients(self) -> pd.DataFrame:
        design = self.record.design
        every = pd.DataFrame(self.record.posterior.beta, columns=list(design.linear_names))
        return every[list(coefficient_columns(design))]

    @cached_property
    def _fitted(self) -> pd.Series:
        return prediction.point_predictions(self.record, rows_to_predict(self.record))

    @cached_property
    def _concurvity(self) -> Concurvity:
        return measure_concurvity(self.record)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(draws_frame(self.record), self.record.posterior.chains)
