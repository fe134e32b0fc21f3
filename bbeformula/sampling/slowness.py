"""Which terms of some chains mix slowly, and by how much."""

from collections.abc import Sequence

import numpy as np

from bbeformula.arrays import Floats, group_rows
from bbeformula.posterior.mixing import r_hat_and_ess
from bbeformula.sampling.chains import Run
from bbeformula.sampling.model import Model
from bbeformula.sampling.terms import Path
from bbeformula.sampling.tuning import TUNING

_BATCH = 20  # draws whose mean shows their autocorrelation


def can_judge(chains: int, draws: int) -> bool:
    """With fewer draws, an estimate of the autocorrelation is too noisy to act on."""
    return draws >= 5 * _BATCH and chains * draws >= _BATCH**2


def slow_terms(model: Model, runs: Sequence[Run]) -> Floats:
    """Return how many times faster each term should mix; then the linear terms, and the noise."""
    if not can_judge(len(runs), len(runs[0].codes)):
        return np.ones(model.linear + 2)
    whole = Run.join([each._replace(values=np.empty(0)) for each in runs])
    slowness = [_of_term(model, i, whole.path(model, i), len(runs)) for i in range(model.linear)]
    count = model.rows.linear_columns
    gamma = np.concatenate([each.coefficients(model.linear, slice(None), count) for each in runs])
    others = model.rows.to_beta(gamma).T, whole.parameters.T
    return np.array(slowness + [_slowness(_suspects(each, len(runs))) for each in others])


def _of_term(model: Model, number: int, path: Path, chains: int) -> float:
    """Judge what users see of a term, and more leniently its shape, of which they see a part."""
    term = model.terms[number]
    sizes, shapes = np.hsplit(path.structures, [term.lattice.inputs])
    seen = _suspects(np.array([*sizes.T, *term.parameters(path).values()], dtype=float), chains)
    if len(seen) and sizes.size:  # only then is the edf worth its cost
        (a, b), edf = term.precision(path.logit_tau, path.log_lambda), np.empty(len(sizes))
        for structure, draws in group_rows(path.structures).items():
            edf[draws] = model.edf(number, structure, a[draws], b[draws])
        seen = np.concatenate([seen, edf.reshape(1, chains, -1)])
    indicators = (shapes == np.unique(shapes)).T.reshape(-1, len(shapes)) * 1.0
    return max(_slowness(seen), _slowness(_suspects(indicators, chains)) / TUNING.lenience)


def _suspects(series: Floats, chains: int) -> Floats:
    """Return those series whose means of batches vary much, as (count, chains, draws)."""
    count, draws = len(series), series.shape[1] // chains
    traces, ends = series.reshape(count, chains, draws), draws // _BATCH * _BATCH
    means = traces[..., :ends].reshape(count, chains * ends // _BATCH, _BATCH).mean(axis=2)
    return traces[_BATCH * means.var(axis=1) > TUNING.suspect_time * series.var(axis=1) + 1e-20]


def _slowness(traces: Floats) -> float:
    count, chains, draws = traces.shape
    if not count:
        return 1.0
    (r_hat, ess), (limit, aim) = r_hat_and_ess(traces), TUNING.slow_and_good_time
    time = chains * draws / ess.min()
    # With fewer chains, R-hat is too noisy to act on.
    is_apart = chains >= 4 and (np.nanmax(r_hat) - 1) * draws > (TUNING.slow_r_hat - 1) * 1000
    return max(time / aim, TUNING.least_growth) if is_apart or time > limit else 1.0
