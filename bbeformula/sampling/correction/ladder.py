"""Surveys the terms at several correlations of AR(1) noise, for the dense chain."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbeformula.families.autoregression import Autoregression
from bbeformula.parallel import Progress
from bbeformula.sampling.correction.dense import (
    RUNG,
    DenseModel,
    DenseStepper,
    Noise,
    cost_of_dense,
)
from bbeformula.sampling.correction.surrogate import Surrogate
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.problem import Problem

_MOST_RUNGS = 5  # on either side
# Distances below the best rung's log posterior.
_MATTERS, _HOPELESS = 8.0, 25.0


class _Rung(NamedTuple):
    plan: Plan
    noise: Noise
    score: float


def dense_stepper(
    problem: Problem, plan: Plan, surrogate: Surrogate, bar: Progress
) -> DenseStepper | None:
    """Return the chain, if it suits the model, and add the rungs' surveys to the plan."""
    likelihood = surrogate.likelihood
    cost = cost_of_dense(surrogate, [point.structure for point in plan.fit.points])
    if cost is None or not isinstance(likelihood, Autoregression):
        return None
    model = DenseModel(surrogate, likelihood)
    centre, innovation = likelihood.typical(surrogate.moments.examples[0])
    rungs = [_score(model, plan, Noise(centre, innovation))]
    for direction in (1, -1) if plan.proposals else ():
        last = rungs[0]
        for _ in range(_MOST_RUNGS):
            node = last.noise.node + direction * RUNG
            pinned = replace(problem, likelihood=likelihood.pinned(node))
            own = Plan(surrogate.of(pinned).predictor, 0, bar)
            own.place_as(last.plan)
            own.survey()
            rungs.append(last := _score(model, own, last.noise._replace(node=node)))
            if not last.score > max(each.score for each in rungs) - _HOPELESS:
                break

    top = max(each.score for each in rungs)
    rungs = [rungs[0], *(each for each in rungs[1:] if each.score > top - _MATTERS)]
    weights = np.exp([max(each.score - top, -_MATTERS) / 2 for each in rungs])
    for term, proposal in plan.proposals.items():
        proposal.mix([each.plan.proposals[term].mixtures[0] for each in rungs], weights)
    nodes = np.array([each.noise.node for each in rungs])
    model.likelihood = likelihood.covering(nodes)
    return DenseStepper(model, nodes, rungs[0].noise, cost)


def _score(model: DenseModel, plan: Plan, noise: Noise) -> _Rung:
    """Weigh a rung by the posterior at its terms' modes, once the innovations suit those."""
    members, of_terms = [], 0.0
    for term, point in enumerate(plan.fit.points):
        component = model.predictor.components[term]
        members.append(model.member(term, point.structure, *component.multipliers(point)))
        of_terms += component.log_prior_part(point.structure, *np.array(point[1:])[:, None])[0]
        of_terms += component.lattice.log_prior_of(point.structure)
    step = 1 / math.sqrt(len(model.likelihood.y))
    tried = [noise._replace(innovation=noise.innovation * math.exp(step * k)) for k in range(-4, 5)]
    score, best = max((model.factor(members, each).score, each) for each in tried)
    return _Rung(plan, best, score + of_terms)
