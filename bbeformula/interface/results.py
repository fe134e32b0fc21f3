"""The results of a fit. Each method's work is done in the module named after its task."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from bbeformula import storage
from bbeformula.errors import make_generator
from bbeformula.interface.plots import PlotMethods
from bbeformula.records import Fit
from bbeformula.results import effects, prediction
from bbeformula.results.diagnostics import diagnose, fit_warnings
from bbeformula.results.loo import LeaveOneOut, leave_one_out
from bbeformula.results.observations import dispersion_draws
from bbeformula.results.options import check_alpha
from bbeformula.results.parameters import draws_frame
from bbeformula.results.prediction import rows_to_predict
from bbeformula.results.to_arviz import to_arviz
from bbeformula.validation import CrossValidation, cross_validate

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# The results work from their record alone. They only hold the model for the user, so they need
# not know its class.
_HeldModel = TypeVar("_HeldModel")


class BBEResults(PlotMethods, Generic[_HeldModel]):
    """The posterior of a `BBEModel`, averaged over bases.

    `BBEModel.fit`, `fit` and `load` return one.

    Attributes
    ----------
    model : BBEModel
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
        """Return the linear coefficients' equal-tailed credible intervals, in columns 0 and 1."""
        check_alpha(alpha)
        return self._coefficients.quantile([alpha / 2, 1 - alpha / 2]).set_axis([0, 1]).T

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.record.data.counts.used

    @property
    def scale(self) -> float:
        """The posterior mean of ``sigma^2`` or of the dispersion; 1 in a family with neither."""
        return float(dispersion_draws(self.record).mean())

    @property
    def fittedvalues(self) -> pd.Series:
        """The posterior mean at the rows used, under their labels."""
        return self._fitted.copy()

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted values. A binomial response is a share of its trials."""
        return self.record.rows.y - self.fittedvalues

    @cached_property
    def rsquared(self) -> float:
        """The share explained of the deviance that an intercept and any offset would leave.

        In the Gaussian family that is the response's weighted variance, less the offset.
        """
        return prediction.rsquared(self.record)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """The draws of every scalar parameter, indexed by chain and draw.

        The columns are ``sigma`` or ``dispersion`` if the family has one, the linear
        coefficients, for each smooth ``LABEL.tau``,
        ``LABEL.lambda``, ``LABEL.edf``, ``LABEL.k[INPUT]`` and whatever else its prior infers,
        and ``re(GROUP).sd``.
        """
        return draws_frame(self.record.design, self.record.posterior)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``r_hat``, ``ess_bulk`` and ``ess_tail`` for each column of `draws`."""
        return self._diagnostics.copy()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the warnings that the model and its fit gave."""
        return (*self.record.design.notes, *map(str, fit_warnings(self.record)))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the fit, with ``1 - alpha`` credible intervals and any warnings beneath.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from bbeformula.results.summary import summarise

        return summarise(self.record, self._diagnostics, self.rsquared, self.warnings, alpha)

    def predict(
        self, new: Any = None, *, which: str = "mean", extrapolate: str = "linear"
    ) -> pd.Series:
        """Return the posterior mean of the regression function.

        Parameters
        ----------
        new : DataFrame, optional
            Any frame or mapping that the model could be fitted to; by default the rows used.
        which : {"mean", "linear"}
            The mean of the response, which for the binomial is a probability, or the linear
            predictor with its offsets.
        extrapolate : {"linear", "constant", "nan", "raise"}
            Beyond a smooth's range: continue it linearly and warn, hold it at its last value,
            give NaN, or refuse.

        Returns
        -------
        Series
            On the index of ``new``, with NaN where a row is incomplete.
        """
        rows = rows_to_predict(self.record, new, extrapolate)
        return prediction.point_predictions(self.record, rows, which)

    def get_prediction(
        self,
        new: Any = None,
        *,
        which: str = "mean",
        weights: Any = None,
        extrapolate: str = "linear",
    ) -> prediction.Prediction:
        """Predict with credible and predictive intervals; call ``summary_frame()`` on the result.

        Parameters
        ----------
        new, which, extrapolate
            As in `predict`.
        weights : str or array, optional
            The precision of each new observation, or its binomial trials. By default these come
            from the same columns as in the fit, if ``new`` has them, and are otherwise 1.
        """
        rows = rows_to_predict(self.record, new, extrapolate, weights)
        return prediction.Prediction(self.record, rows, which)

    def predict_draws(
        self,
        new: Any = None,
        *,
        which: str = "mean",
        draws: int | None = None,
        extrapolate: str = "linear",
    ) -> np.ndarray:
        """Return draws of the regression function, shape (draws, rows).

        They are in the order of `draws`. ``draws`` keeps only that many, evenly spaced.
        The other arguments are those of `predict`.
        """
        rows = rows_to_predict(self.record, new, extrapolate)
        return prediction.prediction_draws(self.record, rows, draws, which)

    def simulate(
        self,
        new: Any = None,
        *,
        draws: int | None = None,
        weights: Any = None,
        seed: int | np.random.Generator | None = None,
        extrapolate: str = "linear",
    ) -> np.ndarray:
        """Simulate responses from the posterior predictive distribution, shape (draws, rows).

        Each is drawn around its draw of `predict_draws`, with weights as in `get_prediction`.
        A binomial response is a number of successes.
        """
        rows = rows_to_predict(self.record, new, extrapolate, weights)
        return prediction.prediction_draws(self.record, rows, draws, noise=make_generator(seed))

    def partial_effect(
        self,
        term: str,
        new: Any = None,
        *,
        which: str = "linear",
        derivative: effects.Derivative = 0,
        band: str = "pointwise",
        alpha: float = 0.05,
        points: int | None = None,
        extrapolate: str = "linear",
    ) -> pd.DataFrame:
        """Return one term's part of the linear predictor, with a ``1 - alpha`` credible band.

        Smooths are centred over the rows used. With a numeric ``by``, the effect is the whole
        varying coefficient: the change per unit of that column.

        Parameters
        ----------
        term : str
            A label such as ``"s(x)"``, ``"s(x, by=g)"``, ``"s(x, by=g)[a]"``, ``"C(g)"`` or
            ``"re(g)"``.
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
        return effects.partial_effect(
            self.record, term, new, derivative, band, alpha, points, extrapolate, which
        )

    def loo(self) -> LeaveOneOut:
        """Estimate leave-one-out predictive accuracy without refitting, and warn if unreliable."""
        return leave_one_out(self.record)

    def cross_validate(self, k: Any = None, **options: Any) -> CrossValidation:
        """Call `BBEModel.cross_validate` with this fit's sampler, chains and draws."""
        record = self.record
        return cross_validate(record.specification, k, **(record.sampler_options | options))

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
            Include the responses that `simulate` gives with ``seed``.
        """
        return to_arviz(self.record, log_likelihood, predictive, seed)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the fit to a file that `load` reads.

        Parameters
        ----------
        path : str or path-like
        data : bool
            Whether the file holds the rows used. Without them the model still predicts new rows
            and shows its summary and effects, but has no residuals, LOO or cross-validation.
        """
        storage.save(self.record, path, data)

    def __repr__(self) -> str:
        draws = f"{self.record.posterior.chains} x {self.record.posterior.draws} draws"
        return f"<BBEResults of {self.record.design.formula!r}: {self.nobs} rows, {draws}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _coefficients(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.record.posterior.beta, columns=list(self.record.design.linear_names)
        )

    @cached_property
    def _fitted(self) -> pd.Series:
        return prediction.point_predictions(self.record, rows_to_predict(self.record))

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        record = self.record
        return diagnose(draws_frame(record.design, record.posterior), record.posterior.chains)
