"""The blocked Gibbs sampler of Lim, Pyeon and Jeong, steps (i) to (v)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincc, gammainccinv

from bbeformula._core import compiled
from bbeformula.arrays import Floats, normalise_logs
from bbeformula.errors import OptionError
from bbeformula.families.likelihood import Likelihood
from bbeformula.parallel import Progress
from bbeformula.priors import PenaltyInduced
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.chains import Job, Run, State, Steps
from bbeformula.sampling.lattice import Lattice, Structure, replaced
from bbeformula.sampling.model import LOG_DET_TOLERANCE, Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.tuning import TUNING

# The paper's own settings.
_WARM_UP = 200
_JUMPS = (-3, -2, -2, -1, -1, 1, 1, 2, 2, 3)
_TAU_CELLS = 1_000


def check_model(model: Model, likelihood: Likelihood | None) -> None:
    """Refuse what the paper's conditionals do not cover."""
    if likelihood is not None:
        raise OptionError('sampler="paper" needs plain Gaussian noise. Use sampler="collapsed".')
    for term in model.terms:
        if term.lattice.inputs and (
            type(term.prior) is not PenaltyInduced or term.lattice.functions(term.lattice.start) < 4
        ):
            raise OptionError(
                'sampler="paper" needs the penalty-induced prior and at least four basis '
                f'functions, which {term.label} does not have. Use sampler="collapsed".'
            )


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Run:
    """Run each chain from the mode that the survey found, which a random walk could miss."""
    shared, sweeps = (
        (plan.model, plan.blocks, State.start(plan), job.draws, job.bar),
        _WARM_UP + job.draws,
    )
    tasks = [(own, *shared) for own in rng.spawn(job.chains)]
    return Run.join(
        job.bar.run(_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=sweeps)
    )


def _chain(
    rng: np.random.Generator,
    model: Model,
    blocks: Sequence[Block],
    start: State,
    draws: int,
    bar: Progress,
) -> Run:
    steps = Steps.first(blocks, 0)
    chain = compiled.GaussianChain(model, blocks, [], start, steps, TUNING, rng)
    lattices, kept = [term.lattice for term in model.terms], []
    structures = [
        lattice.decode(code) for lattice, code in zip(lattices, start.codes, strict=False)
    ]
    for _ in range(_WARM_UP + draws):
        # (i) A symmetric random walk on each size in turn; (ii) sigma; (iii) the coefficients.
        for axis in range(max(1, *(lattice.inputs for lattice in lattices))):
            for term, lattice in enumerate(lattices):
                chain.offer(term, _jump(lattice, structures[term], axis, rng))
            draw = Run(*chain.run(1, 1, False))
            structures = list(map(Lattice.decode, lattices, draw.codes[0].tolist()))
        for term, structure in enumerate(structures):
            pencil, first = model.pencil(term, structure), draw.starts[0, term]
            standard = draw.values[first : first + pencil.size] / draw.parameters[0, 0]
            if pencil.means is not None:
                standard -= pencil.means @ standard
            energies = [
                compiled.quadratic_form(band, standard) for band in (pencil.penalty, pencil.gram)
            ]
            logit_tau, log_lambda = draw.logit_tau[0, term], draw.log_lambda[0, term]
            if model.charts[term].free[0]:
                logit_tau = _draw_tau(model, term, structure, energies, log_lambda, rng)
            if model.charts[term].free[1]:
                log_lambda = _draw_lambda(
                    model, term, structure, energies, logit_tau, log_lambda, rng
                )
            draw.logit_tau[0, term], draw.log_lambda[0, term] = logit_tau, log_lambda
            chain.hold(term, draw.codes[0, term], logit_tau, log_lambda)
        kept.append(draw)
        bar.tick()
    return Run.join(kept[_WARM_UP:])


def _jump(lattice: Lattice, held: Structure, axis: int, rng: np.random.Generator) -> int:
    """Return the proposed structure's code, or -1 if it is out of range, which is a rejection."""
    if axis >= lattice.inputs:
        return -1
    size, sizes = held[axis] + _JUMPS[rng.integers(len(_JUMPS))], lattice.axes[axis]
    return lattice.code_of(replaced(held, axis, size)) if sizes[0] <= size <= sizes[-1] else -1


def _draw_tau(
    model: Model,
    term: int,
    structure: Structure,
    energies: list[float],
    log_lambda: float,
    rng: np.random.Generator,
) -> float:
    """(iv) Draw from tau's full conditional on a grid, even in logit(tau)."""

    def tabulate() -> Floats:
        (lower, upper), zeros = model.charts[term].limits[0], np.zeros(_TAU_CELLS)
        edges = np.linspace(lower, upper, _TAU_CELLS + 1)
        logit_tau, pencil = (edges[1:] + edges[:-1]) / 2, model.pencil(term, structure)
        fixed = np.full(
            _TAU_CELLS, model.charts[term].limits[1].mean()
        )  # any lambda that is allowed
        log_prior = pencil.log_prior(logit_tau, fixed, LOG_DET_TOLERANCE)
        if pencil.means is not None:  # here the constant is left out, not integrated out
            log_prior -= np.log1p(model.terms[term].precision(logit_tau, fixed)[1]) / 2
        return np.array([logit_tau, log_prior, *model.terms[term].precision(logit_tau, zeros)])

    logit_tau, log_prior, a, b = model.rows.cache.get((term, "tau grid", structure), tabulate)
    energy = a * energies[0] + b * energies[1]
    probabilities, _ = normalise_logs(log_prior - energy / (2 * math.exp(log_lambda)))
    return logit_tau[min(np.cumsum(probabilities).searchsorted(rng.random()), _TAU_CELLS - 1)]


def _draw_lambda(
    model: Model,
    term: int,
    structure: Structure,
    energies: list[float],
    logit_tau: float,
    log_lambda: float,
    rng: np.random.Generator,
) -> float:
    """(v) Slice under the exponential prior, then draw from a truncated inverse gamma."""
    prior, pencil, lambda_ = (
        model.terms[term].prior,
        model.pencil(term, structure),
        math.exp(log_lambda),
    )
    scale = float(np.dot(model.terms[term].precision(logit_tau, 0.0), energies)) / 2
    dimension = pencil.size - (pencil.means is not None)
    if isinstance(prior, PenaltyInduced):
        ceiling = lambda_ + rng.exponential() / prior.c_lambda
        gamma = _gamma_above(dimension / 2 - 1, scale / ceiling, rng)
    else:  # random intercepts, whose half-Cauchy is a mixture of inverse gammas
        scale += rng.exponential() / (1 + 1 / lambda_)
        gamma = rng.standard_gamma((dimension + 1) / 2)
    return math.log(scale / gamma)


def _gamma_above(shape: float, least: float, rng: np.random.Generator) -> float:
    tail = gammaincc(shape, least)
    if tail > 1e-280:
        return gammainccinv(shape, tail * (1 - rng.random()))
    rate = 1 - max(shape - 1, 0) / least  # so far out, an exponential envelope is nearly exact
    while True:
        excess = rng.exponential() / rate
        if (shape - 1) * math.log1p(excess / least) - (1 - rate) * excess > -rng.exponential():
            return least + excess
