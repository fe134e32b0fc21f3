"""The blocked Gibbs sampler of Lim, Pyeon and Jeong, steps (i) to (v)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaincc, gammainccinv

from bbeformula.arrays import Floats, normalise_logs
from bbeformula.errors import OptionError
from bbeformula.linalg.bands import log_dets
from bbeformula.parallel import Progress
from bbeformula.priors import PenaltyInduced
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.chains import (
    NO_RECORD,
    Position,
    Run,
    make_chain,
    make_schedule,
    make_state,
    offer_points,
)
from bbeformula.sampling.components.component import Component, Point
from bbeformula.sampling.components.lattice import Structure, replaced
from bbeformula.sampling.kernels.sweep import sweep
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.trace import Job, Path, Trace, export, pad_together

_WARM_UP = 200
_JUMPS = (-3, -2, -2, -1, -1, 1, 1, 2, 2, 3)
_TAU_CELLS = 1_000
_TAU_NODES = 60


def check_priors(predictor: Predictor) -> None:
    """Refuse smooths that the paper's conditionals do not cover."""
    for term in predictor.components:
        if term.lattice.inputs and (
            type(term.prior) is not PenaltyInduced or term.lattice.functions(term.lattice.start) < 4
        ):
            raise OptionError(
                'sampler="paper" needs the penalty-induced prior and at least four basis '
                f'functions, which {term.label} does not have. Use sampler="collapsed".'
            )


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    """Run each chain from the mode that the survey found, which a random walk could miss."""
    predictor, start = plan.predictor, plan.position()
    tasks = [
        (predictor, plan.blocks, start, job.draws, own, job.bar) for own in rng.spawn(job.chains)
    ]
    sweeps = _WARM_UP + job.draws
    whole = Run.join(
        job.bar.run(_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=sweeps)
    )
    return export(predictor.components, whole.noise, whole.paths, whole.coefficients)


def _chain(
    predictor: Predictor,
    blocks: Sequence[Block],
    position: Position,
    draws: int,
    rng: np.random.Generator,
    bar: Progress,
) -> Run:
    axes = max(1, *(component.lattice.inputs for component in predictor.components))
    sigmas, kept = [], []
    for _ in range(_WARM_UP + draws):
        for axis in range(axes):
            position, sigma = _step_sizes(predictor, blocks, position, axis, rng)
        for term, component in enumerate(predictor.components):
            point = position.points[term]
            standard = component.pencil(point.structure).centre(position.coefficients[term]) / sigma
            point = _step_tau(component, point, standard, rng)
            position.points[term] = _step_lambda(component, point, standard, rng)
        sigmas.append(sigma)
        kept.append(position)
        bar.tick()
    points, coefficients, _ = zip(*kept[_WARM_UP:], strict=True)
    paths = [Path(*map(np.array, zip(*own, strict=True))) for own in zip(*points, strict=True)]
    padded = [pad_together([row[None] for row in own]) for own in zip(*coefficients, strict=True)]
    return Run(np.c_[sigmas[_WARM_UP:]], paths, padded)


def _step_sizes(
    predictor: Predictor,
    blocks: Sequence[Block],
    position: Position,
    axis: int,
    rng: np.random.Generator,
) -> tuple[Position, float]:
    """(i) A symmetric random walk on one size of each smooth; (ii) sigma; (iii) coefficients."""
    pairs = [
        [held, *_jump(component, held, axis, rng)]
        for component, held in zip(predictor.components, position.points, strict=True)
    ]
    offers, capacity = offer_points(predictor, pairs), predictor.data.linear_columns
    for term, component in enumerate(predictor.components):
        for row, (structure, *parameters) in enumerate(pairs[term]):
            of_parameters = component.log_prior_part(structure, *np.array(parameters)[:, None])[0]
            offers.values[row, term, 2] = component.lattice.log_prior_of(structure) + of_parameters
            capacity = max(capacity, component.pencil(structure).size)
    state, turn = make_state(position.coefficients, capacity), [len(offers.values) - 1, -1, 1]
    sweep(
        make_chain(predictor, offers, state),
        make_schedule(blocks),
        np.array([turn]),
        NO_RECORD,
        rng,
    )
    points = [pair[held] for pair, held in zip(pairs, state.held, strict=False)]
    coefficients = [
        row[:size].copy() for row, size in zip(state.coefficients, state.sizes, strict=True)
    ]
    return Position(points, coefficients), float(state.sigma[0])


def _jump(component: Component, held: Point, axis: int, rng: np.random.Generator) -> list[Point]:
    """Return the proposed point, or none if it is out of range, which is a rejection."""
    lattice = component.lattice
    if axis >= lattice.inputs:
        return []
    size = held.structure[axis] + _JUMPS[rng.integers(len(_JUMPS))]
    structure, sizes = replaced(held.structure, axis, size), lattice.axes[axis]
    allowed = sizes[0] <= size <= sizes[-1] and lattice.log_prior_of(structure) > -math.inf
    return [held._replace(structure=structure)] if allowed else []


def _step_tau(term: Component, point: Point, standard: Floats, rng: np.random.Generator) -> Point:
    """(iv) Draw tau from its full conditional on a grid, even in logit(tau)."""
    if not term.free[0]:
        return point
    key = (term.label, "tau grid", point.structure)
    logit_tau, log_prior, a, b = term.cache.get(key, lambda: _tau_grid(term, point.structure))
    energy = term.pencil(point.structure).energy(a, b, standard)
    probabilities, _ = normalise_logs(log_prior - energy / (2 * math.exp(point.log_lambda)))
    cell = min(np.cumsum(probabilities).searchsorted(rng.random()), _TAU_CELLS - 1)
    return point._replace(logit_tau=logit_tau[cell])


def _tau_grid(term: Component, structure: Structure) -> Floats:
    """The grid, with tau's log prior plus half the log determinant, and a and b at lambda = 1."""
    lower, upper = term.limits[0]
    edges = np.linspace(lower, upper, _TAU_CELLS + 1)
    logit_tau, nodes = (edges[1:] + edges[:-1]) / 2, np.linspace(lower, upper, _TAU_NODES)
    pencil = term.pencil(structure)
    log_det = log_dets(pencil.penalty, pencil.gram, nodes - math.log(term.count))
    nodes, log_det = nodes[np.isfinite(log_det)], log_det[np.isfinite(log_det)]
    a, b = term.precision(logit_tau, np.zeros(_TAU_CELLS))
    log_det = CubicSpline(nodes, log_det, extrapolate=False)(logit_tau)
    log_det += pencil.size * np.log(a) - np.log(b)
    log_prior = term.log_density(structure, logit_tau, np.zeros(_TAU_CELLS)) + log_det / 2
    return np.array([logit_tau, np.fmax(log_prior, -np.inf), a, b])


def _step_lambda(
    term: Component, point: Point, standard: Floats, rng: np.random.Generator
) -> Point:
    """(v) Slice under the exponential prior, then draw from a truncated inverse gamma."""
    if not term.free[1]:
        return point
    pencil, lambda_ = term.pencil(point.structure), math.exp(point.log_lambda)
    scale = float(pencil.energy(*term.multipliers(point), standard)) * lambda_ / 2
    if isinstance(term.prior, PenaltyInduced):
        ceiling = lambda_ + rng.exponential() / term.prior.c_lambda
        gamma = _gamma_above(pencil.dimension / 2 - 1, scale / ceiling, rng)
    else:  # random intercepts, whose half-Cauchy is a mixture of inverse gammas
        scale += rng.exponential() / (1 + 1 / lambda_)
        gamma = rng.standard_gamma((pencil.dimension + 1) / 2)
    return point._replace(log_lambda=math.log(scale / gamma))


def _gamma_above(shape: float, least: float, rng: np.random.Generator) -> float:
    tail = gammaincc(shape, least)
    if tail > 1e-280:
        return gammainccinv(shape, tail * (1 - rng.random()))
    rate = 1 - max(shape - 1, 0) / least  # so far out, an exponential envelope is nearly exact
    while True:
        excess = rng.exponential() / rate
        if (shape - 1) * math.log1p(excess / least) - (1 - rate) * excess > -rng.exponential():
            return least + excess
