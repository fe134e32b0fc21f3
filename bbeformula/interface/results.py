"""The results of a fit. Each method's work is done in the module named after its task."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from bbeformula import storage
from bbeformula.errors import check_alpha, collect_warnings, give_warnings, without_repeats
from bbeformula.interface.plots import PlotMethods
from bbeformula.interface.predictions import PredictionMethods
from bbeformula.records import Concurvity, Fit
from bbeformula.results import lazy, prediction
from bbeformula.results.concurvity import measure_concurvity
from bbeformula.results.diagnostics import diagnose, fit_warnings
from bbeformula.results.loo import LeaveOneOut, leave_one_out
from bbeformula.results.parameters import coefficient_columns, draws_frame, to_arviz
from bbeformula.results.prediction import rows_to_predict
from bbeformula.validation import CrossValidation

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# The model makes the results, so they cannot import its class.
_HeldModel = TypeVar("_HeldModel", bound=Any)


class BBEResults(PredictionMethods, PlotMethods, Generic[_HeldModel]):
    """The posterior of a `BBEModel`, averaged over bases.

    `BBEModel.fit`, `fit` and `load` return one. Its names follow statsmodels where they can. Every
    plot returns its matplotlib figure.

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
