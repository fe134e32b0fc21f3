"""The collapsed sampler for one large term beside the linear columns, under plain Gaussian noise.

Its candidates do not depend on the chain, so all are evaluated first, a structure at a time and
sharing factorisations. The chains then only accept or reject.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints, chunks, group_rows
from bbeformula.sampling.chains import Job
from bbeformula.sampling.collect import Trace, export
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.model import LOG_DET_TOLERANCE, Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.terms import Batch, Path
from bbeformula.sampling.tuning import TUNING

_TASKS = 40  # enough for the bar to move and for workers to share them evenly


class _Request(NamedTuple):
    structure: Structure
    logit_tau: Floats
    log_lambda: Floats
    seed: int


class _Evaluation(NamedTuple):
    logit_tau: Floats
    log_lambda: Floats
    log_posterior: Floats
    sigma: Floats
    gamma: Floats
    coefficients: Floats
    edf: Floats


def suits(plan: Plan) -> bool:
    model = plan.model
    if model.linear != 1 or model.rows.surrogate or model.terms[0].has_two_penalties:
        return False
    cost = model.terms[0].lattice.cost(plan.typical(0).structure)
    return plan.blocks[0].terms == (0, 1) and cost >= TUNING.alone_cost


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    model, proposal, lattice = (
        plan.model,
        compiled.Proposal(plan.proposals[0]),
        plan.model.terms[0].lattice,
    )
    codes, drawn = proposal.sample(model.charts[0], job.chains * (TUNING.warm_up + job.draws), rng)
    groups = {lattice.decode(code): rows for (code,), rows in group_rows(codes[:, None]).items()}
    groups = {each: rows for each, rows in groups.items() if lattice.log_prior_of(each) > -math.inf}
    seeds = rng.integers(2**63, size=len(groups)).tolist()
    requests = [
        _Request(structure, drawn[rows, 0], drawn[rows, 1], seed)
        for (structure, rows), seed in zip(groups.items(), seeds, strict=True)
    ]
    tasks = [(model, requests[part]) for part in chunks(len(requests), len(requests) // _TASKS)]
    done = job.bar.run(_evaluate_all, tasks, n_jobs=job.n_jobs, description="sampling")
    evaluations = dict(zip(groups, (each for task in done for each in task), strict=True))
    del done
    log_weight = np.full(len(codes), -np.inf)
    for structure, rows in groups.items():
        log_weight[rows] = evaluations[structure].log_posterior - drawn[rows, 2]

    kept = _accept_or_reject(log_weight, job.chains, rng)[:, TUNING.warm_up :].ravel()
    path = Path(np.empty((len(kept), len(lattice.axes)), np.int64), *np.empty((2, len(kept))))
    sigma, gamma = np.empty(len(kept)), np.empty((len(kept), model.rows.linear_columns))
    batches = {}
    for (code,), draws in group_rows(codes[kept, None]).items():
        path.structures[draws] = structure = lattice.decode(code)
        own, where = evaluations.pop(structure), groups[structure].searchsorted(kept[draws])
        path.logit_tau[draws], path.log_lambda[draws] = own.logit_tau[where], own.log_lambda[where]
        sigma[draws], gamma[draws] = own.sigma[where], own.gamma[where]
        batches[structure] = Batch(draws, own.coefficients[where], own.edf[where])
    return Trace(sigma[:, None], gamma, [path], [batches])


def _evaluate_all(model: Model, requests: Sequence[_Request]) -> list[_Evaluation]:
    return [_evaluate(model, *request) for request in requests]


def _evaluate(
    model: Model, structure: Structure, logit_tau: Floats, log_lambda: Floats, seed: int
) -> _Evaluation:
    """Round ``s = (1 + b) / a`` so that candidates share factorisations, and draw from each.

    The chain then samples the trapezoid rule in ``log s``. Its step is at most 1.4 posterior
    standard deviations, at which that rule errs by 1e-4, and usually under half of one.
    """
    term, pencil, free = model.terms[0], model.pencil(0, structure), model.charts[0].free
    a, b = term.precision(logit_tau, log_lambda)
    s = (1 + b) / a
    if free[1] and (free[0] or term.prior.tau_range == (0, 0)):
        step = min(0.05, 2 / math.sqrt(pencil.size))
        s = np.exp(step * np.rint(np.log(s) / step))
        a = (1 + b) / s
        logit_tau = np.log(term.count * b / a) if free[0] else logit_tau
        log_lambda = -np.log(a + term.count * b)

    order = s.argsort(kind="stable")
    drawn = compiled.draw_alone(
        pencil, model.noise, s[order], b[order], np.random.default_rng(seed)
    )
    drawn = drawn[order.argsort()]
    log_posterior = drawn[:, -1] + pencil.log_prior(logit_tau, log_lambda, LOG_DET_TOLERANCE)
    log_posterior += term.lattice.log_prior_of(structure)
    coefficients, shift = export(model, 0, structure, drawn[:, : pencil.size])
    sigma, gamma = drawn[:, -2].copy(), drawn[:, pencil.size : -2] + shift
    edf = model.edf(0, structure, a, b)
    return _Evaluation(logit_tau, log_lambda, log_posterior, sigma, gamma, coefficients, edf)


def _accept_or_reject(log_weight: Floats, chains: int, rng: np.random.Generator) -> Ints:
    """Return the candidate that each chain holds after each step."""
    weights = log_weight.tolist()
    hurdles = (log_weight + rng.exponential(size=len(log_weight))).tolist()
    held = np.arange(len(log_weight)).reshape(chains, -1)
    start = int(np.argmax(log_weight > -np.inf))
    for chain in held:
        current = start
        for step, candidate in enumerate(chain.tolist()):
            if hurdles[candidate] > weights[current]:
                current = candidate
            chain[step] = current
    return held
