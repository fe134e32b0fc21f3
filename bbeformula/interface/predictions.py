"""The methods of the results that predict: at rows, between rows, and for one term."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.formula import Need
from bbeformula.records import Fit
from bbeformula.results import effects, lazy, prediction
from bbeformula.results.exclusion import Labels, without_terms
from bbeformula.results.prediction import rows_to_predict


class PredictionMethods:
    """Predictions, differences and effects of a fit."""

    record: Fit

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
        derivative: effects.Derivative = 0,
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
        effect = effects.find_effect(self.record, term).differentiated(derivative)
        if new is not None:
            return effect.summarise_at(new, extrapolate, band, alpha, which)
        return effect.summarise_grid(points, band, alpha, which)
