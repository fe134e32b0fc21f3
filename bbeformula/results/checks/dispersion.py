"""Rows that hold less information than the model credits them with.

Counts may scatter more than a family without a dispersion allows, or weights may count a row many
times though it was observed once.
"""

import math
from itertools import combinations_with_replacement, count, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints, sum_by
from bbeformula.families.family import is_fractional
from bbeformula.records import Fit
from bbeformula.results.checks.reader import MOST_ROWS, Finding, RowReader
from bbeformula.results.observations import typical_link

# Below this ratio of variances, standard errors are understated by less than a tenth.
_LEAST_RATIO = 1.2
_LEAST_Z = 3.0
_FEWEST_FREE_ROWS = 6
# Of what polynomials leave of noise, more polynomials leave about as much, for each row that is
# still free. They leave far less of a smooth function.
_STILL_LEFT = 0.25
_SPIKY_POWER = 1.02
_ROWS_PER_OUTCOME = 10  # with as many, equal weights for equal outcomes are no coincidence


class Scatter(NamedTuple):
    """The variance of the rows over the model's, and its excess over 1 in standard errors."""

    ratio: float
    z: float

    @property
    def is_excessive(self) -> bool:
        return self.ratio >= _LEAST_RATIO and self.z >= _LEAST_Z


_NO_EXCESS = Scatter(1.0, 0.0)


def overdispersion(reader: RowReader) -> Finding | None:
    """Find counts that clearly scatter too much, in a family that has no dispersion."""
    fit, family = reader.fit, reader.fit.design.family
    if not family.if_overdispersed:
        return None
    if family.has_trials and (reader.has_copies or (fit.rows.weights_or_ones <= 1).all()):
        return None  # a binary outcome has the variance that its mean implies
    found = max(scatter(reader), _scatter_about_polynomials(reader), key=lambda each: each.z)
    if not found.is_excessive:
        return None
    return Finding(
        f"The counts are overdispersed: they vary {found.ratio:,.1f} times as much as the "
        f"{family.name} family allows, so intervals are too narrow and smooths may follow the "
        f'noise. Use family="{family.if_overdispersed}".',
        [curve.label for curve in fit.design.smooths],
    )


def counts_as_amounts(fit: Fit) -> Finding | None:
    """Find a Tweedie that has put a spike of density at each multiple of its dispersion."""
    if "power" not in fit.posterior.parameters:
        return None
    if (power := np.median(fit.posterior.parameters["power"])) > _SPIKY_POWER:
        return None
    return Finding(
        f"The power is {power:.3f}, near its lower limit, so the positive values of "
        f"{fit.design.response!r} lie at the multiples of one amount, as counts do. Their density "
        'then means little. Fit the counts with family="negative-binomial".',
        [],
    )


def scatter(reader: RowReader) -> Scatter:
    """Compare each squared residual with an unbiased estimate of its variance.

    For a Poisson count that is the count itself (Cameron and Trivedi, 1990). For successes it is
    the sum of the single trials' squared residuals, which gives Tarone's score.
    """
    rows, family = reader.fit.rows, reader.fit.design.family
    eta, weights = reader.eta(np.arange(len(rows))), rows.weights_or_ones
    mean, trials = family.link.inverse(eta), family.trials(weights)
    estimates, pairs = rows.y, np.ones(len(rows))
    if family.has_trials:
        estimates = trials * (rows.y * (1 - mean) ** 2 + (1 - rows.y) * mean**2)
        pairs = (1 - 1 / trials).clip(0)
    differences = (trials * (rows.y - mean)) ** 2 - estimates
    variances = family.variance(eta, {}, weights)
    return _summed(reader.fit, differences, variances, pairs, family.copies(weights))


def inflated_weights(reader: RowReader) -> Finding | None:
    """Find weights that stand for no independent observations, such as those that balance classes.

    A true table of frequencies lists the other outcomes of the same predictors too. Its residuals
    then cancel within each such cell, but for what the model lacks.
    """
    fit, family = reader.fit, reader.fit.design.family
    if not reader.has_copies:
        return None
    rows, everyone = fit.rows, np.arange(len(fit.rows))
    weights, eta, cells = rows.weights_or_ones, reader.eta(everyone), reader.cells(everyone)
    link = typical_link(fit)
    residuals = rows.y - link.inverse(eta)
    # The variance of one copy; the information is its slope squared over that, for each copy.
    variances = weights * link.slope(eta) ** 2 / reader.weights(everyone)
    summands = np.column_stack([residuals, residuals**2, variances, np.ones(len(rows))])
    totals, squares, variances, copies = sum_by(
        cells, weights[:, None] * summands, cells.max() + 1
    ).T
    pairs = (1 - 1 / copies).clip(0)
    found = _summed(fit, totals**2 - squares, variances, pairs, np.ones(len(copies)))
    # A term that the model lacks also adds up within cells, but to far less than this.
    if_independent = np.bincount(cells, (weights * residuals) ** 2)
    scale = 1 / (variances + 1)
    is_uncancelled = scale @ totals**2 > scale @ if_independent / 4
    ratio = if_independent.sum() / squares.sum()
    is_inflated = (found.is_excessive and is_uncancelled) or _follow_outcome(rows.y, weights)
    if ratio < _LEAST_RATIO or not is_inflated or _is_table(rows.y, cells):
        return None
    instead = "An exposure belongs in offset(np.log(...))."
    if not family.link.is_exponential:
        instead = "To favour a rare class, lower the threshold on the predicted probability."
    if is_fractional(weights).any() and not _follow_outcome(rows.y, weights):
        instead += " Scale a survey's weights w down, as in w * w.sum() / (w**2).sum()."
    return Finding(
        f"The weights claim about {ratio:,.1f} times the information that the rows have. In the "
        f"{family.name} family a row of weight w counts as w independent observations, so the "
        "data are overdispersed, intervals are too narrow and smooths may follow the noise. "
        f"Unless that is what the weights mean, fit without them. {instead}",
        [curve.label for curve in fit.design.smooths],
    )


def _is_table(y: Floats, cells: Ints) -> bool:
    """Whether most rows share their cell with other outcomes, and none with its own."""
    is_shared = np.bincount(cells)[cells] > 1
    return is_shared.mean() > 0.5 and not pd.MultiIndex.from_arrays([cells, y]).has_duplicates


def _follow_outcome(y: Floats, weights: Floats) -> bool:
    """Whether the outcome alone decides a row's weight."""
    codes, outcomes = pd.factorize(y)
    of_outcome = np.empty(len(outcomes))
    of_outcome[codes] = weights
    return len(y) >= _ROWS_PER_OUTCOME * len(outcomes) and (of_outcome[codes] == weights).all()


def _summed(
    fit: Fit, differences: Floats, variances: Floats, pairs: Floats, copies: Floats
) -> Scatter:
    """Add up differences that have the mean 0 and the variance ``2 pairs variance^2``.

    Each is divided by ``variance + 1`` and not by the variance, or a chance pair of events in a
    row that expects none would decide the matter.
    """
    size = variances / (variances + 1)
    total, squares = float(copies @ size), float(copies @ (pairs * size**2))
    if not squares:
        return _NO_EXCESS
    # Fitting takes about one row's worth of squared residual for each degree of freedom.
    used = min(sum(_degrees_of_freedom(fit)), float(copies.sum())) * squares / total
    excess = float(copies @ (differences / (variances + 1)) + used)
    return Scatter(1 + excess / max(total - used, 1), excess / math.sqrt(2 * squares))


def _scatter_about_polynomials(reader: RowReader) -> Scatter:
    """Refit smooths that have used up most of the rows, with polynomials that cannot do so.

    A few rows, or several smooths together, can be interpolated, which leaves no residuals.
    """
    fit, everyone = reader.fit, np.arange(len(reader.fit.rows))
    of_linear, of_smooths, of_groups = _degrees_of_freedom(fit)
    free = int(len(everyone) - of_linear - of_groups)
    has_absorbed = 2 * of_smooths > free >= _FEWEST_FREE_ROWS and 4 * of_groups < len(everyone)
    if not has_absorbed or len(everyone) > MOST_ROWS or reader.has_copies:
        return _NO_EXCESS
    roots = np.sqrt(reader.weights(everyone))
    values = roots * reader.residuals(everyone, range(len(fit.design.smooths)), 0)

    def left_by(columns: int) -> tuple[float, float]:
        design = roots[:, None] * np.column_stack([fit.rows.linear, *_polynomials(fit, columns)])
        coefficients, _, rank, _ = np.linalg.lstsq(design, values)
        freedom = len(values) - rank - of_groups
        return float(np.sum((values - design @ coefficients) ** 2) / freedom), float(freedom)

    (before, _), (ratio, freedom) = left_by(free // 2), left_by(2 * free // 3)
    if ratio < _STILL_LEFT * before:
        return _NO_EXCESS
    # The cube root of a mean of squares is near normal (Wilson and Hilferty).
    return Scatter(ratio, (ratio ** (1 / 3) - 1 + 2 / (9 * freedom)) * math.sqrt(9 * freedom / 2))


def _polynomials(fit: Fit, columns: int) -> list[Floats]:
    """Share out Chebyshev's polynomials among the smooths, in proportion to their freedom."""
    edf = np.array([draws.parameters["edf"].mean() for draws in fit.posterior.smooths])
    shares, found = np.diff(np.rint(columns * edf.cumsum() / edf.sum()), prepend=0), []
    for x, by, share in zip(fit.rows.inputs, fit.rows.by, shares.astype(int), strict=True):
        own = x if by is None else x[by != 0]
        unit = (x - own.min(axis=0)) / np.ptp(own, axis=0)
        angles, axes = np.arccos(2 * unit.clip(0, 1) - 1), range(x.shape[1])
        products = (each for n in count(1) for each in combinations_with_replacement(axes, n))
        for factors in islice(products, share):
            column = np.cos(np.bincount(factors, minlength=len(axes)) * angles).prod(axis=1)
            found.append(column if by is None else by * column)
    return found


def _degrees_of_freedom(fit: Fit) -> tuple[float, float, float]:
    """Return those of the linear terms, of the smooths and of the groups, in the rows at hand."""
    posterior = fit.posterior
    smooths = (curve.parameters["edf"].mean() for curve in posterior.smooths)
    groups = (group.edf.mean() for group in posterior.groups)
    share = len(fit.rows) / fit.data.counts.n_used
    return share * posterior.beta.shape[1], share * sum(smooths), share * sum(groups)
