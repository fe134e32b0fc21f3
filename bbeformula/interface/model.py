"""A model before it is fitted, and the calls that give results: `fit` and `load`."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from bbeformula import storage
from bbeformula.errors import OptionError, check_choice, give_warnings, suggest, warn
from bbeformula.families import resolve_family
from bbeformula.fitting import draw_fit, specify
from bbeformula.formula import as_frame, caller_scope, parse_formula
from bbeformula.formula.frames import is_partitioned
from bbeformula.interface.results import BBEResults
from bbeformula.partitioned.source import showing, without_rows
from bbeformula.partitioned.support import refuse_sampler
from bbeformula.priors import NoisePrior, Prior, resolve_prior
from bbeformula.records import Specification
from bbeformula.results import lazy
from bbeformula.results.checks import checked
from bbeformula.results.diagnostics import fit_warnings
from bbeformula.validation.candidates import Refit
from bbeformula.validation.cross_validation import CrossValidation, cross_validate
from bbeformula.validation.trials import Options

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_FROM_R = dict.fromkeys(("correlation", "rho"), " Put ar(t), or ar(t, by=g), in the formula.")
_FROM_R["random"] = " Put re(g), or re(g, by=x), in the formula."


def _suggests_keywords(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Answer a misspelt keyword with the nearest right one."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if unknown := kwargs.keys() - known.keys():
            name = min(unknown)
            raise OptionError(
                f"{function.__name__}() has no option {name!r}."
                + (_FROM_R.get(name) or suggest(name, known))
            )
        return function(*args, **kwargs)

    return checked


class BBEModel:
    """A regression on linear terms, smooths and groups, with its priors.

    Build one with `from_formula`.

    Attributes
    ----------
    formula : str
    data : DataFrame
        A cleaned copy of the columns and rows that are used.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification = specification

    @classmethod
    @_suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        sigma: str | None = None,
        prior: str | Prior | None = None,
        weights: Any = None,
        missing: str = "drop",
        kappa: float | None = None,
        a_sigma: float = 0.0,
        b_sigma: float = 0.0,
        context: Mapping[str, Any] | None = None,
    ) -> "BBEModel":
        """Read a formula, and check and clean the data for it.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ s(x) + te(lon, lat) + C(g)"``. It is run as Python code.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of columns. It is never changed. A Dask frame
            is read on the active ``Client``, or else by Dask's local scheduler.
        family : str or statsmodels family
            ``"gaussian"`` or ``"student-t"``; with the log link ``"poisson"``,
            ``"negative-binomial"``, ``"gamma"`` or ``"tweedie"``; with the logit link
            ``"binomial"``, ``"bernoulli"``, ``"beta-binomial"``, ``"beta"`` or ``"ordinal"``. A
            binomial response is 0 or 1, a factor of two levels, ``cbind(successes, failures)``, or
            a share with its trials as ``weights``. An ordinal one is an ordered categorical, or
            whole numbers.
        sigma : str, optional
            A formula for the logarithm of sigma, such as ``"~ s(x) + g"``, in the first two.
        prior : str or prior object, optional
            The prior of every smooth that does not name its own. By default a smooth has
            ``"penalty-induced"`` if the noise is plain Gaussian and its rows are many and evenly
            spread, and else ``"adaptive"``.
        weights : str or array-like, optional
            Precision weights, or their column: a row's noise has variance ``sigma^2 / weight``.
            They are precisions in the gamma, Tweedie and beta families too, and the binomial's
            trials. They say how often a count or a level was observed, and so do fractional
            weights on a binary response. Rows of weight zero are left out.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value that is used.
        kappa : float, optional
            Gives the intercept the prior ``N(0, kappa^2 sigma^2)``; by default it is flat.
        a_sigma, b_sigma : float
            Shape and scale of the inverse gamma prior on ``sigma^2``; zeros give Jeffreys's.
        context : mapping, optional
            The functions and variables that the formula may use; by default the caller's.

        Returns
        -------
        BBEModel
        """
        check_choice("missing", missing, ("drop", "raise"))
        if not isinstance(context, Mapping | None):
            raise OptionError(f"context must be a dict of names and values, not {context!r}.")
        noise = NoisePrior(kappa, a_sigma, b_sigma)
        frame = data if is_partitioned(data) else as_frame(data)
        columns = without_rows(frame) if is_partitioned(frame) else frame
        scope = caller_scope() if context is None else context
        family, prior = resolve_family(family), resolve_prior(prior)
        terms = parse_formula(formula, columns, scope, prior, weights, family, sigma)
        specification = specify(terms, frame, weights, missing, noise)
        for note in specification.design.notes:
            warn(note)
        return cls(specification)

    @property
    def formula(self) -> str:
        """The formula as typed."""
        return self.specification.design.formula

    @property
    def data(self) -> pd.DataFrame:
        """A cleaned copy of the columns and rows that are used; of a Dask frame, a lazy one."""
        if self.specification.is_partitioned:
            return lazy.cleaned(self.specification)
        return self.specification.training.data.copy()

    @_suggests_keywords
    def fit(
        self,
        *,
        chains: int = 4,
        draws: int = 1000,
        seed: int | np.random.Generator | None = 0,
        sampler: str = "collapsed",
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> "BBEResults[BBEModel]":
        """Draw from the posterior.

        Parameters
        ----------
        chains, draws : int
            The number of chains, and of draws kept from each.
        seed : int, Generator or None
            Fixes the draws, whatever ``n_jobs`` is. None gives fresh ones each time.
        sampler : {"collapsed", "paper"}
            The first mixes far better. The second serves the penalty-induced prior only, which
            it gives to every smooth that has none named.
        n_jobs : int
            Chains to run at once, through joblib; -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar; by default only on long work in a terminal or notebook.

        Returns
        -------
        BBEResults
        """
        record = draw_fit(
            self.specification,
            chains=chains,
            draws=draws,
            seed=seed,
            sampler=sampler,
            n_jobs=n_jobs,
            progress=progress,
        )
        record = checked(record)
        give_warnings(fit_warnings(record))
        return BBEResults(self, record)

    def cross_validate(
        self,
        k: int | None = None,
        *,
        folds: Any = None,
        groups: Any = None,
        seed: int | None = 0,
        alpha: float = 0.05,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> CrossValidation:
        """Refit without each fold in turn, and score the predictions of that fold.

        Each refit learns everything from its training rows, except the domain of each smooth.

        Parameters
        ----------
        k : int, optional
            The number of random folds; 20 unless ``folds`` is given.
        folds : str, array-like, Series or scikit-learn splitter, optional
            Each row's fold, as a column name or as labels, or an object with a ``split`` method.
            For a Dask frame, this and ``groups`` must name columns.
        groups : str, array-like or Series, optional
            Rows that stay together in random folds, or the groups that the splitter needs.
        seed : int or None
            Fixes the random folds and the refits, whatever ``n_jobs`` is.
        alpha : float
            Coverage is that of central predictive intervals of probability ``1 - alpha``.
        n_jobs, progress
            As in `fit`, for the folds. Those of a Dask frame run in turn, each on all the workers.
        **fit_options
            ``chains``, ``draws`` or ``sampler``, as in `fit`.

        Returns
        -------
        CrossValidation
        """
        options = Options(k, folds, groups, seed, alpha, n_jobs, progress)
        return cross_validate(Refit(self.specification, fit_options), options)

    def __repr__(self) -> str:
        return f"<BBEModel: {self.formula}, {self.specification.data.counts.n_used:,} rows>"


@_suggests_keywords
def fit(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    sigma: str | None = None,
    prior: str | Prior | None = None,
    weights: Any = None,
    missing: str = "drop",
    kappa: float | None = None,
    a_sigma: float = 0.0,
    b_sigma: float = 0.0,
    context: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    seed: int | np.random.Generator | None = 0,
    sampler: str = "collapsed",
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> BBEResults[BBEModel]:
    """Build a model and fit it.

    Parameters
    ----------
    formula, data, family, sigma, prior, weights, missing, kappa, a_sigma, b_sigma, context
        As in `BBEModel.from_formula`.
    chains, draws, seed, sampler, n_jobs, progress
        As in `BBEModel.fit`.

    Returns
    -------
    BBEResults
    """
    if is_partitioned(data):
        refuse_sampler(sampler)
    with showing(progress):
        model = BBEModel.from_formula(
            formula,
            data,
            family=family,
            sigma=sigma,
            prior=prior,
            weights=weights,
            missing=missing,
            kappa=kappa,
            a_sigma=a_sigma,
            b_sigma=b_sigma,
            context=context,
        )
    return model.fit(
        chains=chains, draws=draws, seed=seed, sampler=sampler, n_jobs=n_jobs, progress=progress
    )


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None
) -> BBEResults[BBEModel]:
    """Read a model that `BBEResults.save` wrote.

    No pickle is read, and only allow-listed expressions are evaluated.

    Parameters
    ----------
    path : str or path-like
    context : mapping, optional
        By name, the functions of your own that the formula calls. The file can call whatever you
        pass, so pass nothing else.

    Returns
    -------
    BBEResults

    Raises
    ------
    StorageError
        If the file is damaged, inconsistent or newer, or needs a function that was not passed.
    """
    record = storage.load(path, context)
    return BBEResults(BBEModel(record.specification), record)
