"""Leave-one-out cross-validation by Pareto-smoothed importance sampling."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp

from bbeformula.errors import OptionError, warn
from bbeformula.records import Fit
from bbeformula.results import regression, series
from bbeformula.results.observations import observations

_MIN_DRAWS = 25  # the largest fifth of the weights must be five or more


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """The result of `BBEResults.loo`.

    Attributes
    ----------
    elpd, se : float
        The sum over rows of the log predictive density of each given the others, and its
        standard error. Higher is better.
    p_loo : float
        The effective number of parameters.
    pointwise, pareto_k : Series
        Each row's term of ``elpd``, and the shape of its importance weights' tail.
    good_k : float
        A row's term is unreliable when its ``pareto_k`` is larger than this.
    """

    elpd: float
    se: float
    p_loo: float
    pointwise: pd.Series
    pareto_k: pd.Series
    good_k: float

    @property
    def warning(self) -> str | None:
        """What is wrong with the estimate, if anything."""
        bad = int((self.pareto_k > self.good_k).sum())
        if not bad:
            return None
        return (
            f"Pareto k is above {self.good_k:.2f} for {bad} of {len(self.pareto_k)} rows, so LOO "
            "may be too optimistic. These rows are outliers or have few neighbours: find them in "
            "pareto_k, and use cross_validate(), which refits."
        )

    def __repr__(self) -> str:
        lines = [
            f"Leave-one-out cross-validation (PSIS) of {len(self.pointwise)} rows",
            f"elpd      {self.elpd:12.2f}  (standard error {self.se:.2f})",
            f"p_loo     {self.p_loo:12.2f}",
            f"largest k {self.pareto_k.max():12.2f}",
        ]
        return "\n".join(lines + textwrap.wrap(self.warning or "", 80))


def log_likelihoods(fit: Fit) -> Iterator[np.ndarray]:
    """Yield the training rows' log likelihoods in blocks of shape (rows, draws)."""
    fit.refuse_partitioned("A log likelihood for each row", "Score the model with cross_validate()")
    if fit.design.series:
        yield from series.log_likelihoods(fit)
        return
    for _, block in regression.blocks(fit.posterior, fit.rows):
        eta = regression.draws(fit.posterior, block)
        yield observations(fit, block).log_likelihoods(block.y, eta)


def leave_one_out(fit: Fit) -> LeaveOneOut:
    """Estimate each row's predictive density given the others (Vehtari, Gelman and Gabry, 2017)."""
    draws, rows = fit.posterior.total_draws, fit.rows
    if draws < _MIN_DRAWS:
        raise OptionError(f"loo() needs at least {_MIN_DRAWS} draws. Fit again with draws=1000.")
    left_out, shapes, in_sample = [], [], 0.0
    for log_likelihood in log_likelihoods(fit):
        log_weights, shape = _smoothed_log_weights(log_likelihood)
        left_out.append(logsumexp(log_weights + log_likelihood, axis=1))
        shapes.append(shape)
        in_sample += (logsumexp(log_likelihood, axis=1) - np.log(draws)).sum()
    pointwise = np.concatenate(left_out)
    result = LeaveOneOut(
        elpd=float(pointwise.sum()),
        se=float(np.sqrt(len(pointwise) * pointwise.var())),
        p_loo=float(in_sample - pointwise.sum()),
        pointwise=pd.Series(pointwise, index=rows.labels, name="elpd"),
        pareto_k=pd.Series(np.concatenate(shapes), index=rows.labels, name="pareto_k"),
        good_k=float(min(1 - 1 / np.log10(draws), 0.7)),
    )
    if result.warning:
        warn(result.warning)
    return result


def _smoothed_log_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's normalised log importance weights, and its Pareto k."""
    from arviz_stats.base import array_stats

    rows, draws = log_likelihood.shape
    log_weights, shapes = np.zeros((rows, draws)), np.full(rows, np.nan)
    ties = (log_likelihood == log_likelihood.min(axis=1, keepdims=True)).sum(axis=1)
    # ArviZ raises an error if the whole tail that it fits is tied.
    if (varies := ties < int(min(draws / 5, 3 * draws**0.5))).any():
        with np.errstate(all="ignore"):
            log_weights[varies], shapes[varies] = array_stats.psislw(log_likelihood[varies])
    # A tail that is partly tied, or so heavy that it underflows, gives NaN instead of a large k.
    failed = np.isnan(shapes) | ~np.isfinite(log_weights).all(axis=1)
    log_weights[failed] = log_softmax(-log_likelihood[failed], axis=1)
    shapes[failed] = np.where(ties[failed] == draws, 0.0, np.inf)  # equal weights are exact
    return log_weights, shapes
