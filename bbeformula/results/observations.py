"""The distribution of a response, given the regression function.

Everything that the results know of the Gaussian observation model is here. ``means`` are draws of
the regression function, of shape (rows, draws).
"""

from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.formula import Rows
from bbeformula.posterior import Posterior
from bbeformula.results import mixture


@dataclass(frozen=True, eq=False)
class GaussianObservations:
    """Normal noise at some rows: a row of weight ``w`` has the variance ``sigma^2 / w``.

    ``unseen`` is the variance that groups new to the model add to the regression function.
    """

    sigma: Floats
    weights: Floats | None

    @property
    def scale(self) -> float:
        """The posterior mean of the variance of a row of weight 1."""
        return float(np.mean(self.sigma**2))

    def log_likelihoods(self, y: Floats, means: Floats) -> Floats:
        """Return the log density of each row's response under each draw."""
        return mixture.normal_log_density(y, means, self._variances())

    def score(self, y: Floats, means: Floats, unseen: Floats | None) -> tuple[Floats, Floats]:
        """Return the posterior predictive log density and distribution function at ``y``."""
        variances = self._variances(unseen)
        return mixture.log_density(y, means, variances), mixture.cdf(y, means, variances)

    def interval(self, means: Floats, unseen: Floats | None, alpha: float) -> Floats:
        """Return the equal-tailed posterior predictive interval, shape (2, rows)."""
        limits = mixture.interval(means, self._variances(unseen), alpha)
        if self.weights is not None:
            limits[:, self.weights == 0] = [[-np.inf], [np.inf]]
        return limits

    def simulate(self, means: Floats, draws: np.ndarray, rng: np.random.Generator) -> Floats:
        """Return a response for each row under each of the chosen ``draws``."""
        sds = np.sqrt(self._variances()[:, draws])
        return means[:, draws] + sds * rng.standard_normal((len(means), len(draws)))

    def standardised_residuals(self, y: Floats, fitted: Floats) -> Floats:
        """Return residuals that are about standard normal if the model is right."""
        return (y - fitted) * np.sqrt((1 if self.weights is None else self.weights) / self.scale)

    def share_explained(self, y: Floats, fitted: Floats, offset: Floats) -> float:
        """Return R-squared: the share explained of the weighted variance, less any offset."""
        target = y - offset
        deviations = target - np.average(target, weights=self.weights)
        unexplained = np.average((y - fitted) ** 2, weights=self.weights)
        return float(1 - unexplained / np.average(deviations**2, weights=self.weights))

    def _variances(self, unseen: Floats | None = None) -> Floats:
        """One row if all rows are alike; NaN without a positive weight."""
        variances = self.sigma[None, :] ** 2
        if self.weights is not None:
            variances = variances * (1 / np.where(self.weights > 0, self.weights, np.nan))[:, None]
        return variances if unseen is None else variances + unseen


def observations(posterior: Posterior, rows: Rows | None = None) -> GaussianObservations:
    """Return the observation model at some rows; by default at a row of weight 1."""
    return GaussianObservations(posterior.sigma, None if rows is None else rows.weights)
