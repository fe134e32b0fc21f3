"""What a run of the chains shows about how well each term mixes."""

from collections.abc import Sequence

import numpy as np

from bbeformula.arrays import Floats, Mask, group_rows
from bbeformula.sampling.chains import Run
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.trace import Path, pad_together

# Autocorrelation times, in kept draws: as short batches show them, and as halves of chains do.
_MOST_TIME = 4.2
_MOST_TIME_OF_HALVES = 9.0  # an R-hat of 1.008 at 1,000 draws
_FEWEST_HALVES = 8
_BATCH = 20
_RARE = 0.01  # a share of the draws


def slow_terms(predictor: Predictor, runs: Sequence[Run]) -> Mask:
    """Mark the terms that mix slowly; the last entry stands for the linear terms and the noise."""
    batches = len(runs[0].noise) // _BATCH
    if batches * len(runs) < _BATCH:
        return np.zeros(predictor.linear + 1, dtype=bool)
    whole = [each.take(slice(batches * _BATCH)) for each in runs]
    scalars, gamma = [], np.concatenate([each.coefficients[-1] for each in whole])
    for term, component in enumerate(predictor.components):
        path = Path(*map(np.concatenate, zip(*(each.paths[term] for each in whole), strict=True)))
        scalars.append(_scalars(path, component.lattice.inputs))
        if component.plain is not component and component.lattice.inputs:
            # Its spare constant trades freely with the intercept, and would hide a slow one.
            padded = pad_together([each.coefficients[term] for each in whole])
            for structure, draws in group_rows(path.structures).items():
                own = padded[draws, : component.pencil(structure).size]
                gamma[draws] += component.export(structure, own)[1]
    beta = predictor.data.to_beta(gamma)
    scalars.append(np.vstack([np.concatenate([each.noise for each in whole]).T, beta.T]))
    return np.array([_is_slow(series, 2 * len(runs)) for series in scalars])


def acceptance(path: Path) -> float:
    return float(np.mean(np.diff(path.logit_tau + path.log_lambda) != 0))


def longest_stay(path: Path) -> tuple[int, int]:
    """Return the most draws for which a term stood still, and the first of them."""
    moves = np.flatnonzero(np.diff(path.logit_tau + path.log_lambda, prepend=np.inf, append=np.inf))
    stays = np.diff(moves)
    return int(stays.max()), int(moves[stays.argmax()])


def _scalars(path: Path, inputs: int) -> Floats:
    """List the sizes, tau, lambda, the penalty's weight, and which shape a draw has."""
    structures, logit_tau, log_lambda = path
    series = [*np.log(structures.T[:inputs]), logit_tau, log_lambda]
    series.append(log_lambda + np.logaddexp(0, logit_tau))
    for shapes in structures.T[inputs:]:
        series += [shapes <= value for value in np.unique(shapes)[:-1]]
    return np.array(series, dtype=float)


def _is_slow(series: Floats, halves: int) -> bool:
    """Estimate each row's autocorrelation time from the means of batches."""
    # A few far draws must not decide it, any more than they do in the ranks of the diagnostics.
    ordered, edge = np.sort(series[:, ::4], axis=1), int(_RARE * series.shape[1] / 4)
    lower, upper = ordered[:, [edge]], ordered[:, [-1 - edge]]
    series = series.clip(lower, upper)[(lower < upper)[:, 0]]

    def exceeds(limit: float, batches: int) -> bool:
        length = series.shape[1] // batches
        means = series.reshape(len(series), batches, length).mean(axis=2)
        return bool((length * means.var(axis=1, ddof=1) > limit * series.var(axis=1)).any())

    batches = series.shape[1] // _BATCH
    if exceeds(_MOST_TIME * (1 + 2 * np.sqrt(2 / batches)), batches):  # allowing for its noise
        return True
    return halves >= _FEWEST_HALVES and exceeds(_MOST_TIME_OF_HALVES, halves)
