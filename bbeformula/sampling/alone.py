"""The collapsed sampler for one large term beside the linear columns.

Its candidates do not depend on the chain, so all are evaluated first, a structure at a time and
sharing factorisations. The chains then only accept or reject.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, chunks, group_rows
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.kernels.alone import draw_alone
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.trace import Batch, Job, Path, Trace

_WARM_UP = 15
_TASKS = 40
_LARGEST_STEP = 0.05
_LEAST_COST = 1e5  # of a factorisation that is worth sharing


class _Request(NamedTuple):
    structure: Structure
    logit_tau: Floats
    log_lambda: Floats
    seed: int


class _Evaluation(NamedTuple):
    logit_tau: Floats
    log_lambda: Floats
    log_density: Floats
    sigma: Floats
    gamma: Floats
    coefficients: Floats
    edf: Floats


def suits(plan: Plan) -> bool:
    if len(components := plan.predictor.components) > 1:
        return False
    leads_the_linear_columns = plan.blocks[0].terms == (0, 1)
    cost = components[0].lattice.cost(structure := plan.fit.points[0].structure)
    has_one_gram = components[0].pencil(structure).weighted_gram is None
    return leads_the_linear_columns and has_one_gram and cost >= _LEAST_COST


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    candidates = plan.proposals[0].draw(job.chains * (_WARM_UP + job.draws), plan.fit.points, rng)
    groups, log_weight = candidates.groups, candidates.log_weight
    seeds = rng.integers(2**63, size=len(groups)).tolist()
    requests = [
        _Request(structure, candidates.logit_tau[rows], candidates.log_lambda[rows], seed)
        for (structure, rows), seed in zip(groups.items(), seeds, strict=True)
    ]
    tasks = [(plan.predictor, requests[i]) for i in chunks(len(requests), len(requests) // _TASKS)]
    done = job.bar.run(_evaluate_all, tasks, n_jobs=job.n_jobs, description="sampling")
    evaluations = dict(zip(groups, (each for task in done for each in task), strict=True))
    del done
    for structure, rows in groups.items():
        log_weight[rows] += evaluations[structure].log_density

    kept = _accept_or_reject(log_weight, job.chains, rng)[:, _WARM_UP:].ravel()
    path = Path(candidates.structures[kept], np.empty(len(kept)), np.empty(len(kept)))
    sigma, gamma = np.empty(len(kept)), np.empty((len(kept), plan.predictor.data.linear_columns))
    batches = {}
    for structure, draws in group_rows(path.structures).items():
        own, where = evaluations.pop(structure), groups[structure].searchsorted(kept[draws])
        path.logit_tau[draws], path.log_lambda[draws] = own.logit_tau[where], own.log_lambda[where]
        sigma[draws], gamma[draws] = own.sigma[where], own.gamma[where]
        batches[structure] = Batch(draws, own.coefficients[where], own.edf[where])
    return Trace(sigma[:, None], gamma, [path], [batches])


def _evaluate_all(predictor: Predictor, requests: Sequence[_Request]) -> list[_Evaluation]:
    return [_evaluate(predictor, *request) for request in requests]


def _evaluate(
    predictor: Predictor, structure: Structure, logit_tau: Floats, log_lambda: Floats, seed: int
) -> _Evaluation:
    """Round ``a`` so that candidates share factorisations, and draw from each.

    The chain then samples the trapezoid rule in ``log a``. Its step is at most 1.4 posterior
    standard deviations, at which that rule errs by 1e-4, and usually under half of one.
    """
    component, workspace = predictor.components[0], predictor.workspace
    pencil, rng = component.pencil(structure), np.random.default_rng(seed)
    (a, b), levels = component.precision(logit_tau, log_lambda), np.arange(len(logit_tau))
    if component.free[1] and (component.free[0] or component.prior.tau_range == (0, 0)):
        step = min(_LARGEST_STEP, 2 / math.sqrt(pencil.size))
        levels = np.rint(np.log((1 + b) / a) / step).astype(np.int64)
        a = (1 + b) * np.exp(-step * levels)
        rounded_tau, log_lambda = component.parameters(a, b)
        logit_tau = rounded_tau if component.free[0] else logit_tau

    workspace.make_room()
    numbers = workspace.numbers(0, structure)
    drawn = np.empty((len(a), pencil.size + predictor.data.linear_columns + 2))
    draw_alone(
        workspace.store,
        predictor.noise,
        numbers,
        a,
        b,
        levels,
        levels.argsort(kind="stable"),
        drawn,
        rng,
    )
    coefficients, shift = component.export(structure, drawn[:, : pencil.size])
    log_density = drawn[:, -1] + component.log_prior_part(structure, logit_tau, log_lambda)
    log_density[~component.within_limits(logit_tau, log_lambda)] = -np.inf
    sigma, gamma = drawn[:, -2].copy(), drawn[:, pencil.size : -2] + shift
    edf = pencil.edf(a, b)
    return _Evaluation(logit_tau, log_lambda, log_density, sigma, gamma, coefficients, edf)


def _accept_or_reject(log_weight: Floats, chains: int, rng: np.random.Generator) -> Ints:
    """Return the candidate that each chain holds after each step. All start from the last."""
    start = len(log_weight) - 1
    weights, hurdles = log_weight.tolist(), (log_weight[:-1] + rng.exponential(size=start)).tolist()
    held = np.arange(start).reshape(chains, -1)
    for chain in held:
        current = start
        for step, candidate in enumerate(chain.tolist()):
            if hurdles[candidate] > weights[current]:
                current = candidate
            chain[step] = current
    return held
