"""The distribution of the responses at some rows, given draws of their linear predictor.

``eta`` has shape (rows, draws). So has ``unseen``, the variance that groups new to the model add
to it, unless it is None. ``y`` is on the scale of the mean; see `Family`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaincinv, log_softmax, logsumexp, ndtr, ndtri

from bbeformula.arrays import Floats
from bbeformula.families import Family, Gaussian, Link, Ordinal, Parameters
from bbeformula.families.links import normal_scores
from bbeformula.families.student_t import StudentT
from bbeformula.formula import Rows
from bbeformula.records import Fit
from bbeformula.results import mixture, regression
from bbeformula.results.mixture import condense

_TINY = 1e-15

_NODES, _WEIGHTS = hermegauss(15)
_MAX_STEPS = 100
_LONGEST_STEP = 1.5
_WIDEST_DIFFERENCE = 0.25
_CLOSE = 0.05  # in standard deviations of the integrand

_FARTHEST_PEAK = 64.0  # of a row's likelihood, from its fitted eta
_SIDES = np.array([-0.01, 0.01])

_LOG_WEIGHT_NODES = np.linspace(-10, 4, 21)  # in standard deviations of the weight's logarithm


@dataclass(frozen=True, eq=False)
class Observations:
    """Responses of any family. ``weights`` has one value per row, and each parameter per draw.

    A parameter that has a formula has the shape of ``eta``.
    """

    family: Family
    parameters: Parameters
    weights: Floats

    @property
    def dispersion(self) -> Floats:
        return self.family.dispersion(self.parameters)

    @property
    def link(self) -> Link:
        return self.family.mean_link(self.parameters)

    def log_likelihoods(self, y: Floats, eta: Floats) -> Floats:
        """Return the log likelihood of each row, with all its copies, under each draw."""
        weights = self.weights[:, None]
        value = self.family.observed(y[:, None], weights)
        densities = self.family.log_density(value, eta, self.parameters, weights)
        return self.family.copies(weights) * densities

    def score(self, y: Floats, eta: Floats, unseen: Floats | None) -> tuple[Floats, Floats]:
        """Return the posterior predictive log density and distribution function at ``y``."""
        family, weights = self.family, self.weights[:, None]
        value = family.observed(y[:, None], weights)
        densities = family.log_density(value, eta, self.parameters, weights)
        if unseen is not None:
            new = unseen[:, 0] > 0
            densities[new] = integrated_log_density(
                family, value[new], eta[new], unseen[new], self.parameters, weights[new]
            )
        cdf = self._cdf(value[:, 0], with_unseen(eta, unseen))
        return logsumexp(densities, axis=1) - np.log(eta.shape[1]), cdf

    def _cdf(self, value: Floats, eta: Floats) -> Floats:
        return condense(self.family, eta, self.parameters, self.weights).cdf(value)

    def interval(self, eta: Floats, unseen: Floats | None, alpha: float) -> Floats:
        """Return the equal-tailed posterior predictive interval, shape (2, rows)."""
        usable, eta = self.family.usable(self.weights), with_unseen(eta, unseen)
        limits = np.where(self.weights == 0, [[0.0], [self.family.largest]], np.nan)
        predictive = condense(self.family, eta[usable], self.parameters, self.weights[usable])
        limits[:, usable] = predictive.quantile(alpha / 2), predictive.quantile(1 - alpha / 2)
        return limits

    def simulate(self, eta: Floats, draws: np.ndarray, rng: np.random.Generator) -> Floats:
        """Return an observation for each row under each of the chosen ``draws``."""
        usable = self.family.usable(self.weights)[:, None]
        weights = np.where(usable, self.weights[:, None], 1.0)
        parameters = {name: values[..., draws] for name, values in self.parameters.items()}
        simulated = self.family.simulate(eta[:, draws], parameters, weights, rng)
        return np.where(usable, simulated, np.nan)

    def standardised_residuals(self, y: Floats, eta: Floats) -> Floats:
        """Return randomised quantile residuals (Dunn and Smyth, 1996), for one ``eta`` per row.

        They are about standard normal if the model is right, and the same in every call. This and
        the next two methods are for `typical_observations`.
        """
        value = self.family.observed(y, self.weights)
        given = value, eta, self.parameters, self.weights
        shares = self.family.cdf(*given)
        if (has_mass := self.family.has_mass(value)).any():
            # A stream of its own, which no data were simulated from.
            jitter = np.random.default_rng([len(y), 1996]).random(len(y))
            shares -= jitter * np.exp(np.where(has_mass, self.family.log_density(*given), -np.inf))
        return ndtri(shares.clip(_TINY, 1 - _TINY))

    def information(self, eta: Floats) -> Floats:
        """Return each row's Fisher information on its one ``eta``."""
        slope = self.family.trials(self.weights) * self.link.slope(eta)
        variance = self.family.variance(eta, self.parameters, self.weights)
        ratio = np.divide(slope, variance, out=np.zeros(len(eta)), where=variance > 0)
        return self.family.copies(self.weights) * slope * ratio

    def share_explained(self, y: Floats, eta: Floats, offset: Floats, counts: Floats) -> float:
        """Return ``1 - deviance / null deviance``, with an intercept and the offset as null.

        Each row stands for its number in ``counts``.
        """
        from scipy.optimize import minimize_scalar

        def loss(eta: Floats) -> float:
            return -float(counts @ self.log_likelihoods(y, eta[:, None])[:, 0])

        link, peaks_at_mean = self.link, self.family.peaks_at_mean
        weights = counts * self.weights
        total, exposure = weights @ y, weights @ link.inverse(offset)
        if offset.any() or not peaks_at_mean:
            start = np.log(total / exposure) if peaks_at_mean else np.median(eta - offset)
            null = minimize_scalar(lambda level: loss(offset + level), (start - 1, start + 1)).fun
        else:
            null = loss(offset + link(total / weights.sum()))
        least = loss(link(y) if peaks_at_mean else self._likeliest(y, eta))
        return float(1 - (loss(eta) - least) / (null - least)) if np.ptp(y - offset) else np.nan

    def _likeliest(self, y: Floats, near: Floats) -> Floats:
        """Return the ``eta`` that suits each row best, by bisection on the sign of the slope."""
        for step in _FARTHEST_PEAK / 2.0 ** np.arange(1, 20):
            below, above = self.log_likelihoods(y, near[:, None] + step * _SIDES).T
            near = near + np.where(above > below, step, -step)
        return near


class OrdinalObservations(Observations):
    """Thresholds move with ``eta`` from draw to draw, so no draws are merged."""

    family: Ordinal

    def _cdf(self, value: Floats, eta: Floats) -> Floats:
        return self.family.cdf(value[:, None], eta, self.parameters, self.weights).mean(axis=1)

    def interval(self, eta: Floats, unseen: Floats | None, alpha: float) -> Floats:
        numbers, eta = self.family.numbers, with_unseen(eta, unseen)
        below = np.array([self._cdf(np.array([number]), eta) for number in numbers[:-1]])
        return np.array([numbers[(below < p).sum(axis=0)] for p in (alpha / 2, 1 - alpha / 2)])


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

    def share_explained(self, y: Floats, eta: Floats, offset: Floats, counts: Floats) -> float:
        target, weights = y - offset, counts * self.weights
        deviations = target - np.average(target, weights=weights)
        return float(1 - (weights @ (y - eta) ** 2) / (weights @ deviations**2))

    def _variances(self, unseen: Floats | None) -> Floats:
        """One row if all rows are alike; NaN without a positive weight."""
        variances = np.atleast_2d(self.dispersion)
        if (self.weights != 1).any():
            variances = variances * (1 / np.where(self.weights > 0, self.weights, np.nan))[:, None]
        return variances if unseen is None else variances + unseen


class StudentObservations(NormalObservations):
    """For intervals, each draw takes one of the normals that Student's t is a mixture of."""

    def score(self, y: Floats, eta: Floats, unseen: Floats | None) -> tuple[Floats, Floats]:
        densities = self.log_likelihoods(y, eta)
        if unseen is not None:
            new, squares = unseen[:, 0] > 0, np.broadcast_to(super()._variances(None), eta.shape)
            densities[new] = log_density_with_normal(
                y[new], eta[new], squares[new], self.parameters["df"], unseen[new]
            )
        cdf = mixture.cdf(y, eta, self._variances(unseen))
        return logsumexp(densities, axis=1) - np.log(eta.shape[1]), cdf

    def standardised_residuals(self, y: Floats, eta: Floats) -> Floats:
        return Observations.standardised_residuals(self, y, eta)

    def _variances(self, unseen: Floats | None) -> Floats:
        variances = super()._variances(None) / _spread_weights(self.parameters["df"].tobytes())
        return variances if unseen is None else variances + unseen


_KINDS = {Gaussian: NormalObservations, StudentT: StudentObservations, Ordinal: OrdinalObservations}


def observations(fit: Fit, rows: Rows) -> Observations:
    """Return the observation model at some rows, under every draw."""
    return _at_rows(fit, rows, fit.family_parameters, regression.draws_with_new_groups)


def typical_observations(fit: Fit, rows: Rows) -> Observations:
    """Return it with a typical value of each parameter: one for all the rows, or one for each."""
    family, draws = fit.design.family, fit.posterior.parameters
    parameters = {x.name: np.array([x.typical(draws[x.name])]) for x in family.parameters}
    return _at_rows(fit, rows, parameters, regression.mean)


def typical_link(fit: Fit) -> Link:
    """Return the link to the mean of the response, which may depend on thresholds."""
    family, draws = fit.design.family, fit.posterior.parameters
    if not family.has_levels:
        return family.link
    return family.mean_link({name: x.mean(keepdims=True) for name, x in draws.items()})


def _at_rows(
    fit: Fit, rows: Rows, parameters: dict[str, Floats], evaluate: Callable[..., Floats]
) -> Observations:
    """A parameter that has a formula takes the values that ``evaluate`` gives it."""
    for name, own in fit.submodels.items():
        eta = evaluate(own.posterior, rows.submodels[name])
        parameters[name] = own.design.family.link.inverse(eta)
    family = fit.design.family
    kind = next((own for of, own in _KINDS.items() if isinstance(family, of)), Observations)
    return kind(family, parameters, rows.weights_or_ones)


def with_unseen(eta: Floats, unseen: Floats | None) -> Floats:
    """Give each draw one value of the new groups' intercepts, spread evenly over their prior."""
    return eta if unseen is None else eta + np.sqrt(unseen) * normal_scores(eta.shape[1])


def integrated_log_density(
    family: Family,
    value: Floats,
    eta: Floats,
    variance: Floats,
    parameters: Parameters,
    weights: Floats,
) -> Floats:
    """Return the log of the mean of the density when ``eta`` has normal noise of this variance.

    A large count pins the intercept down far more closely than its prior does, so simulated
    intercepts would miss it. Gauss-Hermite quadrature is centred on the integrand instead, whose
    mode Newton's method finds from differences over about one standard deviation.
    ``value`` and ``weights`` have shape (rows, 1).
    """

    def log_integrand(at: Floats) -> Floats:
        return family.log_density(value, at, parameters, weights) - (at - eta) ** 2 / variance / 2

    mode, sd = eta.copy(), np.sqrt(variance)
    for _ in range(_MAX_STEPS):
        width = np.minimum(sd, _WIDEST_DIFFERENCE)
        below, middle, above = (log_integrand(mode + side * width) for side in (-1, 0, 1))
        curvature = np.maximum((2 * middle - below - above) / width**2, 1 / variance)
        step, sd = (above - below) / (2 * width * curvature), curvature**-0.5
        mode += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if ((np.abs(step) < _CLOSE * sd) & (width < 2 * sd)).all():
            break
    terms = [
        np.log(weight) + node**2 / 2 + log_integrand(mode + node * sd)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    ]
    return logsumexp(terms, axis=0) + np.log(sd / np.sqrt(2 * np.pi * variance))


@lru_cache(maxsize=2)
def _spread_weights(df: bytes) -> Floats:
    """Give each draw one weight, so that together they cover the weights' distribution evenly.

    Student's t is a mixture of normals: given a gamma weight, the noise is normal.
    """
    shape = np.frombuffer(df) / 2
    # Reversed, or they would be correlated with the effects of new groups, which use these.
    return gammaincinv(shape, ndtr(normal_scores(len(shape))[::-1])) / shape


def log_density_with_normal(
    y: Floats, eta: Floats, dispersion: Floats, df: Floats, variance: Floats
) -> Floats:
    """Return the log density of t noise plus normal noise of this variance, under each draw."""
    logs = _LOG_WEIGHT_NODES[:, None] * np.sqrt(2 / df)
    shares = log_softmax(df / 2 * (logs - np.exp(logs)), axis=0)
    terms = [
        share + mixture.normal_log_density(y, eta, variance + dispersion / np.exp(log))
        for share, log in zip(shares, logs, strict=True)
    ]
    return logsumexp(terms, axis=0)
