"""R-hat and effective sample sizes, of traces with the shape (parameters, chains, draws).

They follow Vehtari et al. (2021), and equal ArviZ's. Every fit is checked, and importing ArviZ
would take longer than a small fit does.
"""

import numpy as np
from scipy.special import ndtri


def r_hat_and_ess(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank-normalised split R-hat and the bulk ESS."""
    bulk = _normal_scores(traces)
    spread = _normal_scores(abs(traces - np.median(traces, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moved
        return np.fmax(_split_r_hat(bulk), _split_r_hat(spread)), _split_ess(bulk)


def tail_ess(traces: np.ndarray) -> np.ndarray:
    cuts = np.quantile(traces, (0.05, 0.95), axis=(1, 2), keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.minimum(*(_split_ess((traces <= cut) * 1.0) for cut in cuts))


def _normal_scores(traces: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank among all the chains."""
    scores = np.empty(traces.shape)
    for trace, score in zip(traces, scores, strict=True):
        _, which, counts = np.unique(trace.ravel(), return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        score.flat = ndtri((ranks - 3 / 8) / (trace.size + 1 / 4))[which]
    return scores


def _split_r_hat(traces: np.ndarray) -> np.ndarray:
    within, total = _variances(_split(traces))
    return np.sqrt(total / within)


def _split_ess(traces: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs, while those are positive and fall (Geyer, 1992)."""
    halves = _split(traces)
    count, length = halves[0].size, halves.shape[2]
    within, total = _variances(halves)
    spectra = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), 2 * length)
    covariances = np.fft.irfft((abs(spectra) ** 2).mean(axis=1))[:, :length] / length
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    even = correlations[:, : length - 2 : 2]
    pairs = even + correlations[:, 1 : length - 1 : 2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=1)
    is_summed[:, -1] = False
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=is_summed) - 1
    # The next even lag lowers the estimate's variance for antithetic chains.
    following = np.arange(len(pairs)), is_summed.sum(axis=1)
    time += np.where((even[following] > 0) | (pairs[following] >= 0), even[following], 0)
    return np.where(total > 0, count / np.maximum(time, 1 / np.log10(count)), count)


def _variances(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance within chains, and the estimate of the posterior's from all of them."""
    within, length = traces.var(axis=2, ddof=1).mean(axis=1), traces.shape[2]
    return within, within * (length - 1) / length + traces.mean(axis=2).var(axis=1, ddof=1)


def _split(traces: np.ndarray) -> np.ndarray:
    half = traces.shape[2] // 2
    return np.hstack([traces[..., :half], traces[..., -half:]])
