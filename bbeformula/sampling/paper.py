"""The blocked Gibbs sampler of Lim, Pyeon and Jeong, steps (i) to (v)."""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaincc, gammainccinv

from bbeformula.arrays import Floats, normalise_logs
from bbeformula.errors import OptionError
from bbeformula.parallel import Progress
from bbeformula.priors import PenaltyInduced
from bbeformula.sampling.chains import Job, State, Trace
from bbeformula.sampling.likelihood.lattice import Structure, replaced
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.likelihood.response import Response
from bbeformula.sampling.likelihood.system import Factor
from bbeformula.sampling.likelihood.terms import SmoothTerm, Term
from bbeformula.sampling.planning import Plan

_WARM_UP = 200
_JUMPS = (-3, -2, -2, -1, -1, 1, 1, 2, 2, 3)
_TAU_CELLS = 1_000
_TAU_NODES = 60


def check_priors(model: Model) -> None:
    """Refuse smooths that the paper's conditionals do not cover."""
    for term in model.terms:
        if isinstance(term, SmoothTerm) and (
            type(term.prior) is not PenaltyInduced or term.smooth.least_sizes.prod() < 4
        ):
            raise OptionError(
                'sampler="paper" needs the penalty-induced prior and at least four basis '
                f'functions, which {term.label} does not have. Use sampler="collapsed".'
            )


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    """Run each chain from the mode that the survey found, which a random walk could miss."""
    tasks = [(plan.state, plan.blocks, job.draws, own, job.bar) for own in rng.spawn(job.chains)]
    sweeps = _WARM_UP + job.draws
    return Trace.join(
        job.bar.run(_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=sweeps)
    )


def _chain(
    start: State, blocks: list[list[int]], draws: int, rng: np.random.Generator, bar: Progress
) -> Trace:
    state = start.fork()
    for sweep in range(_WARM_UP + draws):
        for block in blocks:
            state.draw(block, _step_sizes(state, block, state.response(block), rng), rng)
            for index in block:
                _step_tau(state, index, rng)
                _step_lambda(state, index, rng)
        if sweep >= _WARM_UP:
            state.record()
        bar.tick()
    return state.trace()


def _step_sizes(
    state: State, block: list[int], response: Response, rng: np.random.Generator
) -> Factor:
    """(i) A symmetric random walk on each size; a step out of range is a rejection."""
    factor = state.factor(block, response)
    for index in block:
        term = state.model.terms[index]
        held_prior = _log_prior(state, index)
        for axis, sizes in enumerate(term.lattice.axes):
            held = state.points[index]
            size = held.structure[axis] + _JUMPS[rng.integers(len(_JUMPS))]
            if not sizes[0] <= size <= sizes[-1]:
                continue
            state.points[index] = held._replace(structure=replaced(held.structure, axis, size))
            prior = _log_prior(state, index)
            if prior > -math.inf:
                trial = state.factor(block, response)
                gain = prior + trial.log_likelihood()[0] - held_prior - factor.log_likelihood()[0]
                if gain + rng.exponential() > 0:
                    factor, held_prior = trial, prior
                    continue
            state.points[index] = held
    return factor


def _log_prior(state: State, index: int) -> float:
    term, (structure, logit_tau, log_lambda) = state.model.terms[index], state.points[index]
    of_structure = term.lattice.log_prior_of(structure)
    if of_structure == -math.inf:
        return of_structure
    return (
        of_structure
        + term.log_prior_part(structure, np.array([logit_tau]), np.array([log_lambda]))[0]
    )


def _step_tau(state: State, index: int, rng: np.random.Generator) -> None:
    """(iv) Draw tau from its full conditional on a grid, even in logit(tau)."""
    term, point = state.model.terms[index], state.points[index]
    if not term.free[0]:
        return
    key = (term.label, "tau grid", point.structure)
    logit_tau, log_prior, a, b = term.cache.get(key, lambda: _tau_grid(term, point.structure))
    energy = term.pencil(point.structure).energy(a, b, state.coefficients[index][None])
    probabilities, _ = normalise_logs(
        log_prior - energy / (2 * math.exp(point.log_lambda) * state.sigma**2)
    )
    cell = min(np.cumsum(probabilities).searchsorted(rng.random()), _TAU_CELLS - 1)
    state.points[index] = point._replace(logit_tau=logit_tau[cell])


def _tau_grid(term: Term, structure: Structure) -> Floats:
    """The grid, with tau's log prior plus half the log determinant, and a and b at lambda = 1."""
    lower, upper = term.limits[0]
    edges = np.linspace(lower, upper, _TAU_CELLS + 1)
    logit_tau, nodes = (edges[1:] + edges[:-1]) / 2, np.linspace(lower, upper, _TAU_NODES)
    pencil = term.pencil(structure)
    log_det = pencil.log_det(nodes - math.log(term.count))
    nodes, log_det = nodes[np.isfinite(log_det)], log_det[np.isfinite(log_det)]
    a, b = term.precision(logit_tau, np.zeros(_TAU_CELLS))
    log_det = CubicSpline(nodes, log_det, extrapolate=False)(logit_tau)
    log_det += pencil.size * np.log(a) - np.log(b)
    log_prior = term.log_density(structure, logit_tau, np.zeros(_TAU_CELLS)) + log_det / 2
    return np.array([logit_tau, np.fmax(log_prior, -np.inf), a, b])


def _step_lambda(state: State, index: int, rng: np.random.Generator) -> None:
    """(v) Slice under the exponential prior, then draw from a truncated inverse gamma."""
    term, point = state.model.terms[index], state.points[index]
    if not term.free[1]:
        return
    pencil, lambda_ = term.pencil(point.structure), math.exp(point.log_lambda)
    energy = pencil.energy(*state.multipliers(index), state.coefficients[index][None])[0]
    scale = energy * lambda_ / (2 * state.sigma**2)
    if isinstance(term.prior, PenaltyInduced):
        ceiling = lambda_ + rng.exponential() / term.prior.c_lambda
        gamma = _gamma_above(pencil.dimension / 2 - 1, scale / ceiling, rng)
    else:  # random intercepts, whose half-Cauchy is a mixture of inverse gammas
        scale += rng.exponential() / (1 + 1 / lambda_)
        gamma = rng.standard_gamma((pencil.dimension + 1) / 2)
    state.points[index] = point._replace(log_lambda=math.log(scale / gamma))


def _gamma_above(shape: float, least: float, rng: np.random.Generator) -> float:
    tail = gammaincc(shape, least)
    if tail > 1e-280:
        return gammainccinv(shape, tail * (1 - rng.random()))
    rate = 1 - max(shape - 1, 0) / least  # so far out, an exponential envelope is nearly exact
    while True:
        excess = rng.exponential() / rate
        if (shape - 1) * math.log1p(excess / least) - (1 - rate) * excess > -rng.exponential():
            return least + excess
