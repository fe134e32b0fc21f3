"""Whether counts scatter more than a Poisson fit allows."""

import math
from typing import NamedTuple

from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.checks.finding import Finding

# Below this ratio of variances, standard errors are understated by less than a tenth.
_LEAST_RATIO = 1.2
_LEAST_Z = 3.5


class Scatter(NamedTuple):
    """The variance of the rows over the model's, and its excess over 1 in standard errors."""

    ratio: float
    z: float


def overdispersion(fit: Fit) -> Finding | None:
    """Find rows that clearly scatter too much, if a wider family is at hand."""
    family = fit.design.family
    if family.if_overdispersed is None:
        return None
    ratio, z = scatter(fit)
    if ratio < _LEAST_RATIO or z < _LEAST_Z:
        return None
    return Finding(
        f"The counts are overdispersed: they vary {ratio:,.1f} times as much as the {family.name} "
        "family allows, so intervals are too narrow and smooths may follow the noise. Use "
        f'family="{family.if_overdispersed}".',
        [curve.label for curve in fit.design.smooths],
    )


def scatter(fit: Fit) -> Scatter:
    """Compare squared residuals with the counts themselves, as Cameron and Trivedi (1990) do.

    Each difference has the mean 0 and the variance ``2 mu^2``. It is divided by ``mu + 1`` and not
    by ``mu``, or a chance pair of events in a row that expects none would decide the matter.
    """
    rows = fit.rows
    assert rows.y is not None
    mean = fit.design.family.link.inverse(regression.mean(fit.posterior, rows))
    copies, size = rows.weights_or_ones, mean / (mean + 1)
    total, squares = copies @ size, copies @ size**2
    # Fitting takes about one row's worth of squared residual for each degree of freedom.
    used = _degrees_of_freedom(fit) * squares / total
    excess = copies @ (((rows.y - mean) ** 2 - rows.y) / (mean + 1)) + used
    return Scatter(1 + excess / max(total - used, 1), excess / math.sqrt(2 * squares))


def _degrees_of_freedom(fit: Fit) -> float:
    posterior = fit.posterior
    smooths = (curve.parameters["edf"].mean() for curve in posterior.smooths)
    groups = (group.edf.mean() for group in posterior.groups)
    return posterior.beta.shape[1] + sum(smooths) + sum(groups)
