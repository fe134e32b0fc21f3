"""Puts a problem into the form that is sampled: its rows in order, and its noise as a likelihood.

If noise is correlated, uneven or heavy-tailed, no one sigma can scale the priors of the terms. The
spread that the linear terms leave does, so the response is sampled in units of that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.errors import DataError
from bbeformula.families.autoregression import Autoregression
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.location_scale import NormalLocationScale, StudentLocationScale
from bbeformula.posterior import MEAN, Posterior
from bbeformula.sampling.problem import Predictor, Problem, SmoothData
from bbeformula.sampling.rows import NOTHING_TO_ESTIMATE

_SD_PER_MEDIAN = 1.4826  # of normal deviations
_HUBER_STEPS = 12


class Recast(NamedTuple):
    """The problem to sample, its likelihood unless that is plainly Gaussian, and the way back."""

    problem: Problem
    likelihood: Likelihood | None
    restore: Callable[[Posterior], Posterior] = lambda posterior: posterior


def recast(problem: Problem) -> Recast:
    if problem.order is not None and problem.lags is not None:
        return _with_correlation(problem.take(problem.order), problem.lags)
    problem = level_by_level(problem)
    if problem.family.has_heavy_tails or "sigma" in problem.predictors:
        return _with_scale(problem)
    return Recast(problem, problem.family.likelihood(problem.y, problem.weights_or_ones))


def level_by_level(problem: Problem) -> Problem:
    """Put the rows of each level of a ``by`` together, so that its curve passes over no others."""
    first_term = np.zeros(len(problem.y), np.int64)
    for number, term in enumerate(reversed(problem.predictors[MEAN].smooths), start=1):
        if term.by is not None and not term.by.all():
            first_term[term.by != 0] = -number
    return problem.take(first_term.argsort(kind="stable")) if first_term.any() else problem


class Units:
    """The response less a robust fit of the linear terms, in units of its spread."""

    def __init__(self, problem: Problem, noise_parameters: int) -> None:
        mean, given = problem.predictors[MEAN], problem.weights_or_ones
        (rows, count), y = mean.linear.shape, problem.y - mean.offset_or_zeros
        if rows <= count + noise_parameters + 1:
            raise DataError(
                f"{rows} rows cannot fit {count} linear coefficients and {noise_parameters} "
                "parameters of the noise. Use more rows or fewer terms."
            )
        self.weights, root = given / given.mean(), np.sqrt(given / given.mean())
        lengths = np.linalg.norm(mean.linear, axis=0)
        basis, triangle = np.linalg.qr(root[:, None] * mean.linear / lengths)
        residuals, fitted, trust = root * y, np.zeros(count), np.ones(rows)
        for _ in range(_HUBER_STEPS):
            step = np.linalg.solve((basis.T * trust) @ basis, (trust * residuals) @ basis)
            residuals, fitted = residuals - basis @ step, fitted + step
            self.spread = _spread(residuals)
            if self.spread <= 1e-14 * np.abs(y).max():
                raise DataError(NOTHING_TO_ESTIMATE)
            trust = 1 / np.maximum(1, np.abs(residuals) / (2 * self.spread))
        self.beta = np.linalg.solve(triangle, fitted) / lengths
        self.y, self.mean = residuals / root / self.spread, replace(mean, offset=None)
        #: What multiplies a sigma in these units, to give that of a row of weight one.
        self.sigma = self.spread * float(np.sqrt(given.mean()))

    def restore(self, posterior: Posterior, sigma: Floats) -> Posterior:
        posterior = posterior.with_terms(
            beta=self.beta + self.spread * posterior.beta,
            smooths=tuple(each.scaled(self.spread) for each in posterior.smooths),
            groups=tuple(each.scaled(self.spread) for each in posterior.groups),
        )
        return replace(posterior, parameters={**posterior.parameters, "sigma": sigma})


def _spread(residuals: Floats) -> float:
    """Use the median size, unless so many rows are tied that it says nothing of the rest."""
    median, far = np.quantile(np.abs(residuals), [0.5, 0.9])
    return float(max(_SD_PER_MEDIAN * median, far / 10) or np.abs(residuals).mean())


def _with_correlation(problem: Problem, lags: Floats) -> Recast:
    units = Units(problem, 2)
    smooths = tuple(_with_link_reach(each, np.isfinite(lags)) for each in units.mean.smooths)
    return Recast(
        replace(problem, predictors={MEAN: replace(units.mean, smooths=smooths)}),
        Autoregression(units.y, units.weights, lags),
        lambda drawn: units.restore(drawn, units.sigma * drawn.parameters["sigma"]),
    )


def _with_link_reach(term: SmoothData, linked: Mask) -> SmoothData:
    """Linked rows join the functions at their inputs, however far apart those are."""
    steps = np.abs(np.diff(term.smooth.to_unit(term.x), axis=0))[linked]
    is_cyclic = [margin.kind == "cc" for margin in term.smooth.margins]
    steps = np.where(is_cyclic, 2 * np.minimum(steps, 1 - steps), steps)
    return replace(term, link_reach=float(np.quantile(steps.max(axis=1), 0.999)))


def _with_scale(problem: Problem) -> Recast:
    """Give log sigma a predictor, if only an intercept."""
    ones, has_heavy_tails = np.ones((len(problem.y), 1)), problem.family.has_heavy_tails
    of_sigma = problem.predictors.get("sigma", Predictor(ones))
    units, offset = (
        Units(problem, of_sigma.linear.shape[1] + has_heavy_tails),
        of_sigma.offset_or_zeros,
    )
    predictors = {MEAN: units.mean, "sigma": replace(of_sigma, offset=offset - offset.mean())}

    def restore(drawn: Posterior) -> Posterior:
        shift = np.full((drawn.total_draws, 1), np.log(units.sigma) - offset.mean())
        if has_heavy_tails:
            shift[:, 0] -= np.log1p(1 / drawn.parameters["df"])
        own = drawn.predictors["sigma"]
        own = replace(own, beta=own.beta + shift * np.linalg.lstsq(of_sigma.linear, ones)[0].T)
        kept = {
            name: own if name == "sigma" else drawn.predictors[name] for name in problem.predictors
        }
        sigma = np.exp(own.beta @ of_sigma.linear.mean(axis=0) + offset.mean())
        return units.restore(replace(drawn, predictors=kept), sigma)

    kind = StudentLocationScale if has_heavy_tails else NormalLocationScale
    return Recast(replace(problem, predictors=predictors), kind(units.y, units.weights), restore)
