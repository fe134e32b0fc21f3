"""Turns noise that is correlated, uneven or heavy-tailed into a likelihood of its own.

No one sigma can then scale the priors of the terms. The spread that the linear terms leave does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.errors import DataError
from bbeformula.families.autoregression import Autoregression
from bbeformula.families.location_scale import NormalLocationScale, StudentLocationScale
from bbeformula.posterior import MEAN, Posterior, PredictorDraws
from bbeformula.sampling.problem import GroupData, Problem, Series, SmoothData

Restore = Callable[[Posterior], Posterior]
Term = TypeVar("Term", SmoothData, GroupData)

_SD_PER_MEDIAN = 1.4826  # of normal deviations
_ROBUST_STEPS = 12


def recast(problem: Problem) -> tuple[Problem, Restore]:
    """Return the problem to sample, and the way back from its posterior."""
    if problem.series is not None:
        return _in_order(problem, problem.series)
    if problem.heavy_tails or problem.log_sigma is not None:
        constant = Problem(problem.y, np.ones((len(problem.y), 1)))
        return _stacked(problem, problem.log_sigma or constant)
    return problem, lambda posterior: posterior


class _Units:
    """The response less a robust fit of the linear terms, in units of its spread."""

    def __init__(self, problem: Problem, noise_parameters: int) -> None:
        rows, count = problem.linear.shape
        if rows <= count + noise_parameters + 1:
            raise DataError(
                f"{rows} rows cannot fit {count} linear coefficients and {noise_parameters} "
                "parameters of the noise. Use more rows or fewer terms."
            )
        given = np.ones(rows) if problem.weights is None else problem.weights
        self.weights, root = given / given.mean(), np.sqrt(given / given.mean())
        lengths = np.linalg.norm(problem.linear, axis=0)
        basis, triangle = np.linalg.qr(root[:, None] * problem.linear / lengths)
        residuals, fitted, trust = root * problem.y, np.zeros(count), np.ones(rows)
        for _ in range(_ROBUST_STEPS):
            step = np.linalg.solve((basis.T * trust) @ basis, (trust * residuals) @ basis)
            residuals, fitted = residuals - basis @ step, fitted + step
            self.spread = _spread(residuals)
            if self.spread <= 1e-14 * np.abs(problem.y).max():
                raise DataError(
                    "The response is constant, or an exact function of the linear terms, so there "
                    "is neither noise nor a curve to estimate. Check the response column."
                )
            trust = 1 / np.maximum(1, np.abs(residuals) / (2 * self.spread))
        self.beta = np.linalg.solve(triangle, fitted) / lengths
        self.y = residuals / root / self.spread
        #: What multiplies a sigma in these units, to give that of a row of weight one.
        self.sigma = self.spread * float(np.sqrt(given.mean()))

    def restore(self, posterior: Posterior) -> Posterior:
        return posterior.with_terms(
            beta=self.beta + self.spread * posterior.beta,
            smooths=tuple(each.scaled(self.spread) for each in posterior.smooths),
            groups=tuple(each.scaled(self.spread) for each in posterior.groups),
        )


def _spread(residuals: Floats) -> float:
    """Use the median size, unless so many rows are tied that it says nothing of the rest."""
    median, far = np.quantile(np.abs(residuals), [0.5, 0.9])
    return float(max(_SD_PER_MEDIAN * median, far / 10) or np.abs(residuals).mean())


def _in_order(problem: Problem, series: Series) -> tuple[Problem, Restore]:
    units, order = _Units(problem, 2), series.order
    y, linked = units.y[order], np.isfinite(series.lags)
    ordered = Problem(
        y,
        problem.linear[order],
        smooths=tuple(_with_spill(each.take(order), linked) for each in problem.smooths),
        groups=tuple(each.take(order) for each in problem.groups),
        likelihood=Autoregression(y, units.weights[order], series.lags),
    )

    def restore(drawn: Posterior) -> Posterior:
        sigma = units.sigma * drawn.parameters["sigma"]
        return replace(units.restore(drawn), parameters={**drawn.parameters, "sigma": sigma})

    return ordered, restore


def _with_spill(term: SmoothData, linked: Mask) -> SmoothData:
    """Linked rows join the functions at their inputs, however far apart those are."""
    steps = np.abs(np.diff(term.smooth.to_unit(term.x), axis=0))[linked]
    is_cyclic = [margin.kind == "cc" for margin in term.smooth.margins]
    steps = np.where(is_cyclic, 2 * np.minimum(steps, 1 - steps), steps)
    return replace(term, spill=float(np.quantile(steps.max(axis=1), 0.999)))


def _stacked(problem: Problem, of_sigma: Problem) -> tuple[Problem, Restore]:
    """Put a copy of the rows below them, on which the terms of log sigma act."""
    (rows, count), own = problem.linear.shape, of_sigma.linear
    units = _Units(problem, own.shape[1] + problem.heavy_tails)
    linear = np.zeros((2 * rows, count + own.shape[1]))
    linear[:rows, :count], linear[rows:, count:] = problem.linear, own
    halves, offset = (problem, of_sigma), np.zeros(rows)
    if of_sigma.offset is not None:
        offset = of_sigma.offset
    kind = StudentLocationScale if problem.heavy_tails else NormalLocationScale
    stacked = Problem(
        np.tile(units.y, 2),
        linear,
        smooths=tuple(_on_half(each, i, rows) for i in (0, 1) for each in halves[i].smooths),
        groups=tuple(_on_half(each, i, rows) for i in (0, 1) for each in halves[i].groups),
        likelihood=kind(units.y, units.weights),
        offset=np.append(np.zeros(rows), offset - offset.mean()),
    )

    def restore(drawn: Posterior) -> Posterior:
        smooths, groups = len(problem.smooths), len(problem.groups)
        shift = np.full(drawn.total_draws, np.log(units.sigma) - offset.mean())
        if "df" in drawn.parameters:
            shift -= np.log1p(1 / drawn.parameters["df"])
        constant = np.linalg.lstsq(own, np.ones(rows))[0]
        beta = drawn.beta[:, count:] + shift[:, None] * constant
        sigma = np.exp(beta @ own.mean(axis=0) + offset.mean())
        predictors = {
            MEAN: PredictorDraws(
                drawn.beta[:, :count], drawn.smooths[:smooths], drawn.groups[:groups]
            )
        }
        if problem.log_sigma:
            predictors["sigma"] = PredictorDraws(
                beta, drawn.smooths[smooths:], drawn.groups[groups:]
            )
        parameters = {"sigma": sigma, **drawn.parameters}
        return units.restore(replace(drawn, predictors=predictors, parameters=parameters))

    return stacked, restore


def _on_half(term: Term, half: int, rows: int) -> Term:
    twice = term.take(np.tile(np.arange(rows), 2))
    active = np.repeat([half == 0, half == 1], rows) * 1.0
    return replace(twice, by=active if twice.by is None else active * twice.by)
