"""Whether the chains have mixed: the table of diagnostics, and the warning."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bbeformula.errors import BBEWarning, ConvergenceWarning, PriorWarning
from bbeformula.formula import Rows
from bbeformula.posterior import mixing
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.parameters import draws_frame


class Limits(NamedTuple):
    """The largest R-hat and the smallest effective sample size that pass."""

    r_hat: float
    ess: int


FOR_INFERENCE = Limits(1.01, 400)
# A mean of 50 effective draws adds a fiftieth of its posterior variance to the squared error.
FOR_SCORES = Limits(1.1, 50)

_MIN_DRAWS = 8  # per chain; with fewer, nothing can be estimated
_NEARLY_CONSTANT = 0.99
_MAX_CHECKED = 24
_MAX_PREDICTIONS = 20
_BATCHES_PER_CHAIN = 8
_LONG_CHAIN = 500  # draws; shorter chains may be apart only because they are short
_MODEST_DRAWS, _MODEST_MULTIPLE = 10_000, 4  # more than both is never advised
_BATCHES = 32
_MOVES_WITH = 0.6  # a correlation of that many means; chance gives it a spread of 0.18
_SLOW = 2.0  # the variance of the means, over that which independent draws would give
_MAX_NAMED = 4
_OFTEN_STRAIGHT = 0.1  # a share of the draws


def diagnose(draws: pd.DataFrame, chains: int, *, tail: bool = True) -> pd.DataFrame:
    """Return the rank-normalised split R-hat and the bulk and tail ESS of each column.

    A constant column is known exactly: its R-hat is 1 and its ESS is the number of draws.
    """
    values = draws.to_numpy(float).T
    varies = np.ptp(values, axis=1) > 0
    traces = values[varies].reshape(varies.sum(), chains, len(draws) // chains)
    table = np.tile([1.0, len(draws), len(draws)], (len(values), 1))
    if traces.shape[2] < _MIN_DRAWS:
        table[:] = np.nan
    elif varies.any():
        table[varies, 0], table[varies, 1] = mixing.r_hat_and_ess(traces)
        if tail:
            table[varies, 2] = mixing.tail_ess(traces)
    frame = pd.DataFrame(table, index=draws.columns, columns=["r_hat", "ess_bulk", "ess_tail"])
    return frame if tail else frame.iloc[:, :2]


def fit_warnings(fit: Fit) -> list[BBEWarning]:
    """Return the warnings about a fit: about its chains, its residuals and its priors."""
    return _warnings(fit, draws_frame(fit), FOR_INFERENCE)


def refit_warnings(fit: Fit, held_out: Rows) -> list[BBEWarning]:
    """Return the warnings about a fit of which only its predictions of these rows are used."""
    positions = np.unique(np.linspace(0, len(held_out) - 1, _MAX_PREDICTIONS).astype(int))
    rows = held_out.take(positions)
    names = [f"the prediction of row {label}" for label in rows.index]
    draws = pd.DataFrame(regression.draws(fit.posterior, rows).T, columns=names)
    return _warnings(fit, draws.assign(**fit.family_parameters), FOR_SCORES)


def _warnings(fit: Fit, draws: pd.DataFrame, limits: Limits) -> list[BBEWarning]:
    judge = partial(mixing_warning, draws, fit.posterior.chains, fit.sampler, limits)
    message = judge() and judge(_draws_by_term(fit))  # which are gathered only to name a cause
    notes = [*map(BBEWarning, fit.notes), *map(PriorWarning, fit.posterior.notes)]
    return [ConvergenceWarning(message), *notes] if message else notes


def _draws_by_term(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return the draws of each term but the linear ones. The curves of a ``by`` are one term."""
    series = fit.design.series
    labels = [(series.label, series.label)] if series else []
    for part in fit.design.predictors.values():
        labels += [(x.term, x.label) for x in part.smooths + part.groups]
    draws, columns = draws_frame(fit), dict[str, list[str]]()
    for term, label in labels:
        columns.setdefault(term, []).extend(x for x in draws if x.startswith(f"{label}."))
    return {term: draws[names] for term, names in columns.items()}


def mixing_warning(
    draws: pd.DataFrame,
    chains: int,
    sampler: str,
    limits: Limits = FOR_INFERENCE,
    terms: Mapping[str, pd.DataFrame] | None = None,
) -> str | None:
    """Return what to tell the user if the chains have not mixed. ``terms`` has each one's draws."""
    per_chain = len(draws) // chains
    if per_chain < _MIN_DRAWS:
        return (
            f"{per_chain} draws per chain are too few to tell whether the chains have mixed. "
            "Fit again with draws=1000."
        )
    table = diagnose(_suspects(draws, chains), chains, tail=False)
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    faults = []
    if r_hat > limits.r_hat:
        faults.append(f"R-hat is {r_hat:.3f} for {table['r_hat'].idxmax()} (limit {limits.r_hat})")
    if ess < limits.ess:
        name = table["ess_bulk"].idxmin()
        faults.append(f"the effective sample size is {int(ess)} for {name} (minimum {limits.ess})")
    if not faults:
        return None

    found = f"The chains have not mixed: {' and '.join(faults)}."
    longer = 500 * math.ceil(per_chain * max(2, 1.5 * limits.ess / ess) / 500)
    is_modest = longer <= max(_MODEST_DRAWS, 500 * math.ceil(_MODEST_MULTIPLE * per_chain / 500))
    slowest_first = table.sort_values("ess_bulk").index
    apart = [name for name in slowest_first if _is_apart(draws[name], chains)]
    if per_chain < _LONG_CHAIN or (is_modest and not apart):
        other = ', or with sampler="collapsed", which mixes faster' if sampler == "paper" else ""
        return f"{found} Fit again with draws={longer if is_modest else 1000}{other}."

    involved = _moving_with(draws[(apart or slowest_first)[0]], terms or {})
    where = f" in {_listed(list(involved))}" if involved else ""
    if apart:
        cause = f"They sit in different modes{where}, and more draws are unlikely to join them."
    else:
        cause = f"They move so slowly{where} that no modest number of draws will do."
    return f"{found} {cause} {_remedy(involved, sampler)}"


def _is_apart(draws: pd.Series, chains: int) -> bool:
    """Tell whether two chains have no value in common among the middle 80% of their draws."""
    lower, upper = np.quantile(draws.to_numpy(float).reshape(chains, -1), (0.1, 0.9), axis=1)
    return bool(lower.max() > upper.min())


def _moving_with(worst: pd.Series, terms: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the terms with a parameter whose slow moves follow those of ``worst``, closest first.

    The means of batches of ranks keep the slow moves, and average out the quick ones.
    """
    batches = np.arange(len(worst)) * _BATCHES // len(worst)
    leading, closeness = worst.rank().groupby(batches).mean(), {}
    for label, draws in terms.items():
        ranks = draws.rank()
        means = ranks.groupby(batches).mean()
        is_slow = means.var() * len(worst) / _BATCHES > _SLOW * ranks.var()
        closeness[label] = max(means.loc[:, is_slow].corrwith(leading).abs(), default=0.0)
    closest = sorted(closeness, key=closeness.__getitem__, reverse=True)[:_MAX_NAMED]
    return {label: terms[label] for label in closest if closeness[label] > _MOVES_WITH}


def _remedy(involved: Mapping[str, pd.DataFrame], sampler: str) -> str:
    """Say what to change, when more draws will not help."""
    if sampler == "paper":
        return 'Fit again with sampler="collapsed", which mixes faster.'
    if len(involved) > 1:
        return "These terms can explain the same signal, and trade it. Keep only one of them."
    for label, draws in involved.items():
        if draws.filter(regex=r"\.(linear|zero)$").sum(axis=1).mean() > _OFTEN_STRAIGHT:
            return f"{label} may well be straight, whatever k is. Put linear terms in its place."
        sizes = draws.filter(regex=r"\.k\[")
        # The curves of a by factor have a size each, and k= gives them all the same.
        by_input = sizes.T.groupby(lambda name: name.rpartition(".k[")[2], sort=False).max().T
        if (sizes.nunique() > 1).any():
            k = by_input.quantile(0.9, interpolation="higher").astype(int).tolist()
            return f"Fix the basis of {label} with k={k[0] if len(k) == 1 else tuple(k)}."
        return f"Drop {label}, or put a simpler term in its place."
    return "Find the parameters in plot_trace(), and drop the terms that they belong to."


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _suspects(draws: pd.DataFrame, chains: int) -> pd.DataFrame:
    """Return the columns worth a full check, so that its cost does not grow with the model.

    A column that almost never leaves one value is left out: its rare visits elsewhere give
    erratic diagnostics and hardly affect the fit. Of the others, those whose batch means vary
    most are kept, since slow mixing and disagreeing chains both inflate these.
    """
    values = draws.to_numpy(float)
    sides = np.sign(values - np.median(values, axis=0))
    moving = np.flatnonzero((sides == 0).mean(axis=0) < _NEARLY_CONSTANT)
    sides = sides[:, moving]
    batches = np.array_split(sides, chains * _BATCHES_PER_CHAIN)
    slowness = np.var([batch.mean(axis=0) for batch in batches], axis=0) / sides.var(axis=0)
    return draws.iloc[:, np.sort(moving[np.argsort(-slowness)[:_MAX_CHECKED]])]
