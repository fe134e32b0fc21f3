"""The collapsed sampler for a model with one penalised term.

Proposals do not depend on the chain, so all of them are evaluated first, a structure at a time,
and the chains then only accept or reject.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, chunks, group_rows
from bbeformula.sampling.chains import Job, Trace
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.likelihood.system import Factor, System
from bbeformula.sampling.likelihood.terms import Term
from bbeformula.sampling.planning import Plan

_WARM_UP = 15
_TASKS = 40
_LARGEST_STEP = 0.05
_ENTRIES_PER_CALL = 12_000  # a band this large takes as long to factor as the calls around it


class _Request(NamedTuple):
    structure: Structure
    logit_tau: Floats
    log_lambda: Floats
    seed: int


class _Evaluation(NamedTuple):
    logit_tau: Floats
    log_lambda: Floats
    log_density: Floats
    edf: Floats
    sigma: Floats
    gamma: Floats
    coefficients: Floats


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    length = _WARM_UP + job.draws
    candidates = plan.proposals[0].draw(job.chains * length, rng)
    groups = candidates.groups()
    seeds = rng.integers(2**63, size=len(groups)).tolist()
    requests = [
        _Request(structure, candidates.logit_tau[rows], candidates.log_lambda[rows], seed)
        for (structure, rows), seed in zip(groups.items(), seeds, strict=True)
    ]
    tasks = [(plan.model, requests[i]) for i in chunks(len(requests), len(requests) // _TASKS)]
    done = job.bar.run(_evaluate_all, tasks, n_jobs=job.n_jobs, description="sampling")
    logit_tau, log_lambda, log_density, edf, sigma, gamma, coefficients = zip(
        *(evaluation for task in done for evaluation in task), strict=True
    )

    evaluated = np.concatenate(list(groups.values()))
    candidates.logit_tau[evaluated] = np.concatenate(logit_tau)
    candidates.log_lambda[evaluated] = np.concatenate(log_lambda)
    log_weight = candidates.log_weight
    log_weight[evaluated] += np.concatenate(log_density)
    kept = _accept_or_reject(log_weight, job.chains, rng)[:, _WARM_UP:].ravel()
    order = np.argsort(evaluated)
    where = order[evaluated[order].searchsorted(kept)]
    rows = [row for group in coefficients for row in group]
    return Trace(
        np.concatenate(sigma)[where],
        np.concatenate(gamma)[where],
        [candidates.points(kept)],
        [np.concatenate(edf)[where]],
        [[rows[i] for i in where]],
    )


def _evaluate_all(model: Model, requests: Sequence[_Request]) -> list[_Evaluation]:
    return [_evaluate(model, *request) for request in requests]


def _evaluate(
    model: Model, structure: Structure, logit_tau: Floats, log_lambda: Floats, seed: int
) -> _Evaluation:
    term, rng = model.terms[0], np.random.default_rng(seed)
    system = System(model, [0], [structure], model.data.response)
    a, b = term.precision(logit_tau, log_lambda)
    rounded, batches = _round_to_share(term, system, a, b)
    if shared := bool(batches):
        a = rounded
        logit_tau, log_lambda = term.parameters(a, b)
    else:
        batches = [np.arange(len(a))[part] for part in chunks(len(a), system.stack_size)]

    parts = []
    for rows in batches:
        factor = Factor(system, a[None, rows], b[None, rows], shared)
        sigma, (coefficients, gamma) = factor.draw(rng)
        coefficients, shift = term.export(structure, coefficients)
        parts.append((factor.log_likelihood(), sigma, gamma + shift, coefficients))
    order = np.argsort(np.concatenate(batches))
    log_likelihood, sigma, gamma, coefficients = (
        np.concatenate(column)[order] for column in zip(*parts, strict=True)
    )
    log_density = log_likelihood + term.log_prior_part(structure, logit_tau, log_lambda)
    log_density[~term.within_limits(logit_tau, log_lambda)] = -np.inf
    edf = system.pencils[0].edf(a, b)
    return _Evaluation(logit_tau, log_lambda, log_density, edf, sigma, gamma, coefficients)


def _round_to_share(term: Term, system: System, a: Floats, b: Floats) -> tuple[Floats, list[Ints]]:
    """Round ``a`` so that proposals share factorisations, and list those that do, if it pays.

    The chain then samples the trapezoid rule in ``log a``. Its step is at most 1.4 posterior
    standard deviations, at which that rule errs by 1e-4, and usually under half of one.
    """
    pencil = system.pencils[0]
    step = min(_LARGEST_STEP, 2 / math.sqrt(pencil.size))
    levels = np.rint(np.log((1 + b) / a) / step).astype(np.int64)
    distinct = len(np.unique(levels))
    saved = (len(a) - distinct) * pencil.gram.size
    if not term.free.all() or saved <= distinct * _ENTRIES_PER_CALL:
        return a, []
    return (1 + b) * np.exp(-step * levels), list(group_rows(levels[:, None]).values())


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
