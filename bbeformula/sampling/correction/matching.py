"""Finds a surrogate that is close to the posterior, and the plan that goes with it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood, Moments
from bbeformula.parallel import Progress
from bbeformula.sampling.blocks import Arranger, Block
from bbeformula.sampling.chains import Stepper, make_chain, make_state, offer_points
from bbeformula.sampling.components.component import Point
from bbeformula.sampling.correction.chain import Corrector
from bbeformula.sampling.correction.ladder import dense_stepper
from bbeformula.sampling.correction.surrogate import Surrogate
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.problem import Problem

_MOST_SURVEYS = 12
_MOST_STEPS = 25
_DRAWS = 24
_LONGEST_STEP = 4.0  # of a row's linear predictor, upwards
_LARGEST_VARIANCE = 25.0
_PAIRS_OF_EXAMPLES = 3
_NEAR_DISPERSION = 0.1  # in its logarithm
# Squared distances between two means, in the surrogate's standard deviations.
_SETTLED = 0.1
_NEAR = 10.0  # beside the degrees of freedom
_FAR = 5.0  # times that


def match(problem: Problem, draws: int, bar: Progress) -> tuple[Plan, Stepper]:
    """Place the terms under the surrogate, and match it to their fit, until neither moves much."""
    assert problem.likelihood is not None
    plain, start = Predictor.of(replace(problem, weights=None)), problem.likelihood.start()
    surrogate = Surrogate(problem, plain, Moments(start, 0 * start, 1.0, (start,)))
    plan = Plan(surrogate.predictor, draws, bar)
    plan.place_roughly()
    for attempt in range(_MOST_SURVEYS):
        before, earlier = surrogate.moments, plan
        with np.errstate(over="ignore", invalid="ignore"):  # at points that prove wild
            surrogate = _settle(problem, plain, surrogate, earlier.fit.points, bar)
        plan = Plan(surrogate.predictor, draws, bar)
        if attempt == 0:  # the start's weights were too crude for the search to be trusted
            plan.place_roughly()
        else:
            plan.place_as(earlier)
        last = attempt == _MOST_SURVEYS - 1
        drift = abs(math.log(surrogate.moments.dispersion / before.dispersion))
        if attempt == 0 or not (last or (drift < _NEAR_DISPERSION and _is_near(surrogate, before))):
            plan.refine()
            continue
        plan.survey()
        if _is_near(surrogate, _moments(surrogate, plan.fit.points), _FAR):
            break
        if last:  # chains must at least start where the quadratics hold
            plan.place_as(earlier)
    if len(surrogate.quadratics.links) and (dense := dense_stepper(problem, plan, surrogate, bar)):
        return plan, dense
    block = _joint_block(plan.predictor, plan.fit.points)
    return plan, Corrector(surrogate, block, surrogate.moments.dispersion)


def _settle(
    problem: Problem, plain: Predictor, surrogate: Surrogate, points: Sequence[Point], bar: Progress
) -> Surrogate:
    """Match the surrogate to its own fit at these points."""
    for _ in range(_MOST_STEPS):
        bar.tick()
        previous, moments = surrogate.moments, _moments(surrogate, points)
        if not np.isfinite(moments.mean).all():  # the points suit these weights too ill to factor
            break
        surrogate = Surrogate(problem, plain, moments)
        if _distance(surrogate, previous) < _SETTLED:
            break
    return surrogate


def _is_near(surrogate: Surrogate, other: Moments, slack: float = 1.0) -> bool:
    return _distance(surrogate, other) < slack * (_NEAR + surrogate.freedom(other))


def _joint_block(predictor: Predictor, points: Sequence[Point]) -> Block:
    return Arranger(predictor, points)(range(predictor.linear + 1), moves=False)


def _moments(surrogate: Surrogate, points: Sequence[Point]) -> Moments:
    """Take a guarded step towards the surrogate's own posterior at these points."""
    predictor, old = surrogate.predictor, surrogate.moments
    sizes = [c.pencil(p.structure).size for c, p in zip(predictor.components, points, strict=True)]
    sizes.append(predictor.data.linear_columns)
    state = make_state(list(map(np.zeros, sizes)), max(sizes))
    chain = make_chain(predictor, offer_points(predictor, [[point] for point in points]), state)
    joint = surrogate.factor(chain, _joint_block(predictor, points))
    mean = surrogate.draw(joint, np.zeros(sum(sizes))).eta
    rng, variance = np.random.default_rng(0), np.zeros(len(mean))  # the same noise at every step
    examples: tuple[Floats, ...] = ()
    freedom = 0.0
    for draw in range(_DRAWS):
        deviation = surrogate.draw(joint, rng.standard_normal(sum(sizes))).eta - mean
        variance += deviation**2 / _DRAWS
        freedom += surrogate.squared_length(deviation) / _DRAWS
        if draw < _PAIRS_OF_EXAMPLES:
            examples += mean - deviation, mean + deviation
    if old.variance.any() and _interpolates(surrogate.likelihood, freedom):
        return old
    dispersion = surrogate.likelihood.typical_dispersion(examples)
    if old.variance.any():  # whole steps can swing to and fro where a row's curvature is tiny
        variance = (variance + old.variance) / 2
    mean = np.minimum(mean, np.maximum(old.mean, surrogate.likelihood.start()) + _LONGEST_STEP)
    return Moments(mean, np.minimum(variance, _LARGEST_VARIANCE), dispersion, examples)


def _interpolates(likelihood: Likelihood, freedom: float) -> bool:
    """Whether a step in the noise would be chance, which repeated can take it to zero."""
    rows = len(likelihood.y)
    return likelihood.needs_noise and freedom > rows - 1 - 2 * math.sqrt(2 * rows / _DRAWS)


def _distance(surrogate: Surrogate, other: Moments) -> float:
    own = surrogate.moments
    of_dispersion = surrogate.freedom(own) * math.log(own.dispersion / other.dispersion) ** 2
    return surrogate.squared_length(own.mean - other.mean) + of_dispersion
