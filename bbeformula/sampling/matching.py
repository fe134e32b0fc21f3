"""Finds a Gaussian surrogate that is close to the posterior under another likelihood.

Each row's quadratic has the slope and curvature that its log likelihood has on average under the
surrogate's own posterior. That fixed point is sought in turn with the terms' points.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bbeformula._core import compiled
from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.likelihood import Likelihood, Moments, Quadratic
from bbeformula.parallel import Progress
from bbeformula.sampling.blocks import Arranger, Block, choose_blocks
from bbeformula.sampling.chains import State, Steps
from bbeformula.sampling.conditional import Residual
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.terms import Point
from bbeformula.sampling.tuning import TUNING

LEAST_NOISE = 1e-5  # as a share of the response's spread; rounding spoils the fit below it
NO_NOISE = (
    "The terms fit the response all but exactly, so there is no noise for this model to describe. "
    'Use family="gaussian", without ar() or sigma=.'
)


class _Match(NamedTuple):
    """A surrogate, the moments that it was made for, and the degrees of freedom of those."""

    model: Model
    moments: Moments
    freedom: float

    @property
    def log_precision(self) -> float:
        """The log precision of a common level, which shows how the noise has changed."""
        return math.log(self.model.rows.weigh(np.ones(self.model.rows.count)).sum())

    def distance(self, mean: Floats) -> float:
        """Return the squared distance to another linear predictor, in standard deviations."""
        shift = mean - self.moments.mean
        return float(shift @ self.model.rows.weigh(shift))

    def is_near(self, mean: Floats, slack: float = 1.0) -> bool:
        return self.distance(mean) < slack * (TUNING.near + self.freedom)


def match(model: Model, likelihood: Likelihood, draws: int, bar: Progress) -> Plan:
    """Return the terms' plan under a matched surrogate.

    Noise that is correlated, uneven or heavy-tailed can pass for fine detail, and a search under it
    then never sees that. So detail is also sought under plain noise, and the better end is taken.
    """
    start, parameters = likelihood.start(), np.zeros(len(likelihood.parameters))
    if likelihood.is_quadratic:
        parameters = _typical_parameters(likelihood, [start], parameters)
    current = _surrogate(model, likelihood, Moments(start, 0 * start, parameters), 0.0)
    plan = Plan(current.model, draws, bar)
    plan.place_roughly()
    plan = _alternate(current, plan, likelihood, draws, bar, 0)
    if likelihood.is_additive and model.terms and _as_one_block(plan.model, plan.fit.points):
        with suppress(DataError):  # a fit that leaves no noise is no alternative
            other = _from_plain_noise(plan, likelihood, draws, bar)
            if other and _log_evidence(other, likelihood) > _log_evidence(plan, likelihood):
                return other
    return plan


def _from_plain_noise(plan: Plan, likelihood: Likelihood, draws: int, bar: Progress) -> Plan | None:
    """Match from the fit under independent normal noise, if some basis is much larger there."""
    model, count = plan.model, len(likelihood.y)
    centre, curvature = likelihood.start(), np.ones(model.rows.count)
    centre[:count], curvature[:count] = likelihood.y, likelihood.weights**2
    plain = Plan(model.under(likelihood, Quadratic(centre, 0 * centre, curvature)), draws, bar)
    plain.place_roughly()
    pairs = zip(model.terms, plain.fit.points, plan.fit.points, strict=True)
    sizes = [[term.lattice.functions(each.structure) for each in both] for term, *both in pairs]
    if not any(new >= max(TUNING.steady_functions, 1.5 * old) for new, old in sizes):
        return None
    mean = draw_fits(plain.model, plain.fit.points, 0)[0]
    mean[count:] = math.log(np.std(likelihood.weights * (likelihood.y - mean[:count])) + 1e-300)
    parameters = _typical_parameters(likelihood, [mean], plan.parameters)
    current = _surrogate(model, likelihood, Moments(mean, 0 * mean, parameters), 0.0)
    other = Plan(current.model, draws, bar)
    other.place_as(plain)
    other.refine()
    return _alternate(current, other, likelihood, draws, bar, 1)


def _log_evidence(plan: Plan, likelihood: Likelihood) -> float:
    """Return Laplace's approximation of the posterior at a plan's points, up to a constant."""
    model, points, rows = plan.model, plan.fit.points, plan.model.rows
    block = plan.fit.factor(range(model.linear), Residual(model, model.noise))[1]
    fit = (mean := draw_fits(model, points, 0)[0]) - rows.offset
    total = likelihood.evaluate(mean, plan.parameters)[0]
    total -= np.linalg.slogdet(rows.triangle)[1]  # the flat prior is of the given linear columns
    total -= (block.log_det + block.explained - fit @ rows.weigh(fit)) / 2
    for term, (structure, logit_tau, log_lambda) in enumerate(points):
        total += model.terms[term].lattice.log_prior_of(structure)
        pencil = model.pencil(term, structure)
        total += pencil.log_prior(np.array([logit_tau]), np.array([log_lambda]), 1.0)[0]
    return total


def _alternate(
    current: _Match, plan: Plan, likelihood: Likelihood, draws: int, bar: Progress, first: int
) -> Plan:
    """Match the surrogate to the terms' fit, and place them under it, until neither moves much."""
    for attempt in range(first, TUNING.matching_rounds):
        before, earlier = current, plan
        with np.errstate(over="ignore", invalid="ignore"):  # at points that prove wild
            current = _settle(current, likelihood, earlier.fit.points, bar)
        plan = Plan(_widened(current, likelihood), draws, bar)
        plan.parameters = current.moments.parameters
        if attempt == 0:  # the start's weights were too crude for the search to be trusted
            plan.place_roughly()
        else:
            plan.place_as(earlier)
        is_last = attempt == TUNING.matching_rounds - 1
        is_steady = abs(current.log_precision - before.log_precision) < 0.1
        if attempt == 0 or not (is_last or (is_steady and current.is_near(before.moments.mean))):
            plan.refine()
            continue
        plan.survey()
        if current.is_near(draw_fits(current.model, plan.fit.points, 0)[0], slack=5.0):
            break
        if is_last:  # chains must at least start where the quadratics hold
            plan.place_as(earlier)
    return plan


def _surrogate(model: Model, likelihood: Likelihood, moments: Moments, freedom: float) -> _Match:
    quadratic = likelihood.quadratic(moments)
    if likelihood.needs_noise and np.quantile(quadratic.curvature, 0.75) > LEAST_NOISE**-2:
        raise DataError(NO_NOISE)
    return _Match(model.under(likelihood, quadratic), moments, freedom)


def _widened(match: _Match, likelihood: Likelihood) -> Model:
    """Lower the curvature of the rows that are most in doubt, which leaves the mean where it is.

    Such a row, as a zero among zeros, bounds its predictor on one side only. Its average curvature
    would hold the other side too, and make the surrogate too narrow and its variances too small.
    """
    widening, rows = 1 + match.moments.variance / TUNING.doubtful_variance, match.model.rows
    if widening.max() < 1.1 or likelihood.is_quadratic or rows.surrogate is None:
        return match.model
    _, centre, slope = rows.surrogate
    return match.model.under(likelihood, Quadratic(centre, slope, rows.weights / widening))


def _settle(
    current: _Match, likelihood: Likelihood, points: Sequence[Point], bar: Progress
) -> _Match:
    """Take guarded steps towards the surrogate's own posterior at these points."""
    rows, count = len(likelihood.y), TUNING.matching_draws
    for _ in range(TUNING.matching_steps):
        bar.tick()
        old, (mean, deviations) = current.moments, draw_fits(current.model, points, count)
        variance = np.mean(deviations**2, axis=0)
        freedom = sum(each @ current.model.rows.weigh(each) for each in deviations) / count
        if not np.isfinite(mean.sum() + freedom):  # the points suit these weights too ill to factor
            break
        if old.variance.any():
            if likelihood.needs_noise and freedom > rows - 1 - 2 * math.sqrt(2 * rows / count):
                break  # it interpolates, and steps in the noise could take that to zero by chance
            variance = (variance + old.variance) / 2  # whole steps can swing to and fro
        examples = [mean + sign * each for each in deviations[:2] for sign in (1, -1)]
        parameters = _typical_parameters(likelihood, examples, old.parameters)
        mean = np.minimum(mean, np.maximum(old.mean, likelihood.start()) + TUNING.longest_rise)
        moments = Moments(mean, np.minimum(variance, TUNING.largest_variance), parameters)
        before, current = current, _surrogate(current.model, likelihood, moments, freedom)
        drift = freedom * (current.log_precision - before.log_precision) ** 2
        if current.distance(old.mean) + drift < TUNING.settled:
            break
    return current


def _as_one_block(model: Model, points: Sequence[Point]) -> Block | None:
    """Return the block of all the terms, unless that is too dear to factor."""
    whole = Arranger(model, points)(range(model.linear + 1), moves=False)
    return whole if whole.cost < TUNING.most_cost_of_matching else None


def draw_fits(model: Model, points: Sequence[Point], count: int) -> tuple[Floats, Floats]:
    """Return the mean of the linear predictor at these points, and some deviations from it."""
    whole = _as_one_block(model, points)
    blocks, sweeps = ([whole], 1) if whole else (choose_blocks(model, points), 3)
    sizes = [model.pencil(term, point.structure).size for term, point in enumerate(points)]
    state = State.at(
        model, points, list(map(np.zeros, [*sizes, model.rows.linear_columns])), np.empty(0)
    )
    rng = np.random.default_rng(0)  # the same each time, so that the matching can settle
    chain = compiled.GaussianChain(model, blocks, [], state, Steps.first(blocks, 0), TUNING, rng)
    fits = np.tile(model.rows.offset, (1 + count, 1))
    for draw, fit in enumerate(fits):
        chain.draw_fit(sweeps if draw else sweeps**3, draw > 0, fit)
    return fits[0], fits[1:] - fits[0]


def _typical_parameters(
    likelihood: Likelihood, examples: Sequence[Floats], start: Floats
) -> Floats:
    """Return the parameters that suit such linear predictors best, found one at a time."""
    parameters = start.copy()

    def score(i: int, value: float) -> float:
        parameters[i] = value
        evaluator = compiled.LogLikelihood(likelihood, parameters)
        total = sum(evaluator.evaluate(eta)[0] for eta in examples)
        return total if math.isfinite(total) else -math.inf

    for i in list(range(len(parameters))) * min(len(parameters), 3):
        parameters[i] = _maximise(lambda value, i=i: score(i, value), parameters[i])  # type: ignore[misc]
    return parameters


def _maximise(function: Callable[[float], float], start: float) -> float:
    """Step while that gains, with steps that double on a gain and shrink and turn on a loss."""
    best, height, step = start, function(start), 0.1
    while abs(step) > 0.002:
        if abs(best + step) < 15 and (value := function(best + step)) > height:
            best, height, step = best + step, value, 2 * step
        else:
            step *= -0.5
    return best
