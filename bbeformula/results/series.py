"""What the noise of ``ar()`` means for simulation, residuals and leaving out one row."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.errors import DataError
from bbeformula.formula import Rows
from bbeformula.records import Fit
from bbeformula.results import mixture, regression


class Neighbours(NamedTuple):
    """The row before or after each row, and the lag to it, which is infinite if there is none."""

    rows: Ints
    lags: Floats


def neighbours(fit: Fit, rows: Rows) -> tuple[Neighbours, Neighbours]:
    """Return each row's predecessor and successor in its series."""
    assert fit.design.series is not None and rows.times is not None
    order, lags = fit.design.series.arrange(rows.times)
    ranks, padded = order.argsort(), np.r_[np.inf, lags, np.inf]
    before = Neighbours(np.roll(order, 1)[ranks], padded[:-1][ranks])
    return before, Neighbours(np.roll(order, -1)[ranks], padded[1:][ranks])


def correlations(fit: Fit, lags: Floats) -> Floats:
    """Return the correlation at these lags, for the posterior median of rho."""
    return np.median(_rho(fit)) ** lags


def simulate(fit: Fit, rows: Rows, draws: Ints, rng: np.random.Generator) -> Floats:
    """Draw the noise of new series at these rows, under the chosen ``draws``."""
    term = fit.design.series
    assert term is not None and rows.times is not None
    (order, lags), rho = term.arrange(rows.times), _rho(fit)[draws]
    if rho.min() < 0 and (lags != np.rint(lags)).any():
        raise DataError(
            f"The correlation of {term.label} may be negative, and then exists only "
            f"at whole lags. Simulate at times that are multiples of {term.unit} apart."
        )
    noise = rng.standard_normal((len(rows), len(draws)))
    for earlier, row, lag in zip(order[:-1], order[1:], lags, strict=True):
        correlation = rho**lag
        noise[row] = correlation * noise[earlier] + np.sqrt(1 - correlation**2) * noise[row]
    weights = np.where(rows.weights_or_ones > 0, rows.weights_or_ones, np.nan)
    return noise * fit.posterior.parameters["sigma"][draws] / np.sqrt(weights)[:, None]


def innovations(fit: Fit, residuals: Floats) -> Floats:
    """Return ``(e - r e_before) / sqrt(1 - r^2)`` for residuals ``e`` and ``r = rho^lag``."""
    before = neighbours(fit, fit.rows)[0]
    correlation = correlations(fit, before.lags)
    return (residuals - correlation * residuals[before.rows]) / np.sqrt(1 - correlation**2)


def log_likelihoods(fit: Fit) -> Iterator[Floats]:
    """Yield the density of each training row given all the others, in blocks of (rows, draws)."""
    posterior, sides = fit.posterior, neighbours(fit, fit.rows)

    def residuals(rows: Rows) -> Floats:
        errors = rows.y[:, None] - regression.draws(posterior, rows)
        return errors * np.sqrt(rows.weights_or_ones)[:, None]

    for positions, block in regression.blocks(posterior, fit.rows):
        pull, precision = np.zeros((2, len(block), posterior.total_draws))
        precision += 1
        for side in sides:
            correlation = _rho(fit) ** side.lags[positions, None]
            gain = correlation / (1 - correlation**2)
            pull += gain * residuals(fit.rows.take(side.rows[positions]))
            precision += gain * correlation
        errors = residuals(block) - pull / precision
        variances = posterior.parameters["sigma"] ** 2 / precision
        densities = mixture.normal_log_density(np.zeros(len(block)), errors, variances)
        yield densities + np.log(block.weights_or_ones)[:, None] / 2


def _rho(fit: Fit) -> Floats:
    return fit.posterior.parameters["rho"]
