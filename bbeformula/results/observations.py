"""The distribution of the responses at some rows, given draws of their linear predictor.

``eta`` has shape (rows, draws). So has ``unseen``, the variance that groups new to the model add
to it, unless it is None. ``y`` is on the scale of the mean; see `Family`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtri

from bbeformula.arrays import Floats
from bbeformula.families import Family, Gaussian
from bbeformula.families.links import Log, normal_scores
from bbeformula.families.student_t import StudentT
from bbeformula.formula import Rows
from bbeformula.records import Fit
from bbeformula.results import mixture, regression, student
from bbeformula.results.condensed import condense
from bbeformula.results.new_groups import integrated_log_density

_TINY = 1e-15


@dataclass(frozen=True, eq=False)
class Observations:
    """Responses of any family. ``weights`` has one value per row, and ``dispersion`` per draw.

    If sigma has a formula, ``dispersion`` has the shape of ``eta``.
    """

    family: Family
    dispersion: Floats
    weights: Floats

    def log_likelihoods(self, y: Floats, eta: Floats) -> Floats:
        """Return the log likelihood of each row, with all its copies, under each draw."""
        weights = self.weights[:, None]
        value = self.family.observed(y[:, None], weights)
        densities = self.family.log_density(value, eta, self.dispersion, weights)
        return self.family.copies(weights) * densities

    def score(self, y: Floats, eta: Floats, unseen: Floats | None) -> tuple[Floats, Floats]:
        """Return the posterior predictive log density and distribution function at ``y``."""
        family, weights = self.family, self.weights[:, None]
        value = family.observed(y[:, None], weights)
        densities = family.log_density(value, eta, self.dispersion, weights)
        if unseen is not None:
            new = unseen[:, 0] > 0
            densities[new] = integrated_log_density(
                family, y[new, None], eta[new], unseen[new], self.dispersion, weights[new]
            )
        predictive = condense(family, _with_unseen(eta, unseen), self.dispersion, self.weights)
        return logsumexp(densities, axis=1) - np.log(eta.shape[1]), predictive.cdf(value[:, 0])

    def interval(self, eta: Floats, unseen: Floats | None, alpha: float) -> Floats:
        """Return the equal-tailed posterior predictive interval, shape (2, rows)."""
        usable, eta = self.family.usable(self.weights), _with_unseen(eta, unseen)
        limits = np.where(self.weights == 0, [[0.0], [np.inf]], np.nan)
        predictive = condense(self.family, eta[usable], self.dispersion, self.weights[usable])
        limits[:, usable] = predictive.quantile(alpha / 2), predictive.quantile(1 - alpha / 2)
        return limits

    def simulate(self, eta: Floats, draws: np.ndarray, rng: np.random.Generator) -> Floats:
        """Return an observation for each row under each of the chosen ``draws``."""
        usable = self.family.usable(self.weights)[:, None]
        weights = np.where(usable, self.weights[:, None], 1.0)
        family, dispersion = self._family_at(draws), self.dispersion[..., draws]
        simulated = family.simulate(eta[:, draws], dispersion, weights, rng)
        return np.where(usable, simulated, np.nan)

    def standardised_residuals(self, y: Floats, eta: Floats) -> Floats:
        """Return randomised quantile residuals (Dunn and Smyth, 1996), for one ``eta`` per row.

        They are about standard normal if the model is right, and the same in every call. This and
        `share_explained` are for `typical_observations`.
        """
        value = self.family.observed(y, self.weights)
        given = value, eta, self.dispersion, self.weights
        shares = self.family.cdf(*given)
        if self.family.is_discrete:
            # A stream of its own, which no data were simulated from.
            jitter = np.random.default_rng([len(y), 1996]).random(len(y))
            shares -= jitter * np.exp(self.family.log_density(*given))
        return ndtri(shares.clip(_TINY, 1 - _TINY))

    def share_explained(self, y: Floats, eta: Floats, offset: Floats) -> float:
        """Return the share explained of the deviance of an intercept and the offset."""
        from scipy.optimize import minimize_scalar

        def loss(eta: Floats) -> float:
            return -self.log_likelihoods(y, eta[:, None]).sum()

        link = self.family.link
        total, exposure = self.weights @ y, self.weights @ link.inverse(offset)
        if offset.any():
            start = np.log(total / exposure)
            null = minimize_scalar(lambda level: loss(offset + level), (start - 1, start + 1)).fun
        else:
            null = loss(offset + link(total / self.weights.sum()))
        least = loss(link(y))
        return float(1 - (loss(eta) - least) / (null - least)) if np.ptp(y - offset) else np.nan

    def _family_at(self, draws: np.ndarray) -> Family:
        return self.family


class NormalObservations(Observations):
    """Gaussian responses, for which all this has closed forms, with new groups too."""

    def score(self, y: Floats, eta: Floats, unseen: Floats | None) -> tuple[Floats, Floats]:
        variances = self._variances(unseen)
        return mixture.log_density(y, eta, variances), mixture.cdf(y, eta, variances)

    def interval(self, eta: Floats, unseen: Floats | None, alpha: float) -> Floats:
        limits = mixture.interval(eta, self._variances(unseen), alpha)
        limits[:, self.weights == 0] = [[-np.inf], [np.inf]]
        return limits

    def standardised_residuals(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) * np.sqrt(self.weights / self.dispersion)

    def share_explained(self, y: Floats, eta: Floats, offset: Floats) -> float:
        target = y - offset
        deviations = target - np.average(target, weights=self.weights)
        unexplained = np.average((y - eta) ** 2, weights=self.weights)
        return float(1 - unexplained / np.average(deviations**2, weights=self.weights))

    def _variances(self, unseen: Floats | None) -> Floats:
        """One row if all rows are alike; NaN without a positive weight."""
        variances = np.atleast_2d(self.dispersion)
        if (self.weights != 1).any():
            variances = variances * (1 / np.where(self.weights > 0, self.weights, np.nan))[:, None]
        return variances if unseen is None else variances + unseen


class StudentObservations(NormalObservations):
    """For intervals, each draw takes one of the normals that Student's t is a mixture of."""

    family: StudentT

    def score(self, y: Floats, eta: Floats, unseen: Floats | None) -> tuple[Floats, Floats]:
        densities = self.log_likelihoods(y, eta)
        if unseen is not None:
            new, squares = unseen[:, 0] > 0, np.broadcast_to(super()._variances(None), eta.shape)
            densities[new] = student.log_density_with_normal(
                y[new], eta[new], squares[new], self.family.df, unseen[new]
            )
        cdf = mixture.cdf(y, eta, self._variances(unseen))
        return logsumexp(densities, axis=1) - np.log(eta.shape[1]), cdf

    def standardised_residuals(self, y: Floats, eta: Floats) -> Floats:
        return Observations.standardised_residuals(self, y, eta)

    def _family_at(self, draws: np.ndarray) -> Family:
        return replace(self.family, df=self.family.df[draws])

    def _variances(self, unseen: Floats | None) -> Floats:
        variances = super()._variances(None) / student.spread_weights(self.family.df)
        return variances if unseen is None else variances + unseen


def observations(fit: Fit, rows: Rows) -> Observations:
    """Return the observation model at some rows, under every draw."""
    posterior, dispersion = fit.posterior, dispersion_draws(fit)
    if posterior.log_sigma is not None:
        assert rows.log_sigma is not None
        log_sigma = regression.draws_with_new_groups(posterior.log_sigma, rows.log_sigma)
        dispersion = Log().inverse(2 * log_sigma)
    return _of_family(fit, dispersion, posterior.df, rows)


def typical_observations(fit: Fit, rows: Rows) -> Observations:
    """Return it at the posterior means, with one dispersion for all the rows or one for each."""
    posterior, dispersion = fit.posterior, dispersion_draws(fit).mean(keepdims=True)
    if posterior.log_sigma is not None:
        assert rows.log_sigma is not None
        dispersion = Log().inverse(2 * regression.mean(posterior.log_sigma, rows.log_sigma))
    df = None if posterior.df is None else np.median(posterior.df, keepdims=True)
    return _of_family(fit, dispersion, df, rows)


def _of_family(fit: Fit, dispersion: Floats, df: Floats | None, rows: Rows) -> Observations:
    family = fit.design.family
    if isinstance(family, StudentT):
        return StudentObservations(replace(family, df=df), dispersion, rows.weights_or_ones)
    kind = NormalObservations if isinstance(family, Gaussian) else Observations
    return kind(family, dispersion, rows.weights_or_ones)


def dispersion_draws(fit: Fit) -> Floats:
    """Return the draws of the dispersion: ``sigma^2``, or ones in a family that has neither."""
    posterior = fit.posterior
    return posterior.sigma**2 if posterior.dispersion is None else posterior.dispersion


def _with_unseen(eta: Floats, unseen: Floats | None) -> Floats:
    """Give each draw one value of the new groups' intercepts, spread evenly over their prior."""
    return eta if unseen is None else eta + np.sqrt(unseen) * normal_scores(eta.shape[1])
