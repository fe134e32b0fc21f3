"""The entry to the samplers."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bbeformula.errors import OptionError, check_choice, check_whole, make_generator
from bbeformula.memory import SMALL, memory_limit
from bbeformula.parallel import Progress, count_workers, one_blas_thread
from bbeformula.posterior import Posterior
from bbeformula.sampling import alone, paper
from bbeformula.sampling.adaptation import Sampler
from bbeformula.sampling.chains import Job, Run
from bbeformula.sampling.collect import Trace, as_trace, collect
from bbeformula.sampling.many_rows import UnsuitedError, route_for
from bbeformula.sampling.matching import match
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.problem import PooledData, Problem
from bbeformula.sampling.recasting import recast

MAX_CHAINS = 1_000
MAX_DRAWS = 10_000_000  # in all chains together

_COPIES_OF_COEFFICIENTS = 3
_VALUES_PER_TERM = 50  # its path, and the diagnostics of that
_BYTES_BESIDE = 1.5e9  # of address space, for the libraries and the caches


def sample(
    problem: Problem,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: Any = None,
    sampler: str = "collapsed",
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior. A seed gives the same draws whatever ``n_jobs`` is."""
    chains = check_whole("chains", chains, 1, MAX_CHAINS)
    draws = check_whole("draws", draws, 1, MAX_DRAWS // chains)
    check_choice("sampler", sampler, ("collapsed", "paper"))
    count_workers(n_jobs)
    rng = make_generator(make_generator(seed).integers(2**63, size=2))
    with one_blas_thread(), Progress(progress) as bar:
        return _sample(problem, Job(chains, draws, n_jobs, bar), sampler == "paper", rng)


def _sample(problem: Problem, job: Job, is_papers: bool, rng: np.random.Generator) -> Posterior:
    sizes = {"the linear terms": sum(each.linear.shape[1] for each in problem.predictors.values())}
    for predictor in problem.predictors.values():
        sizes |= {
            each.smooth.label: int(each.smooth.least_sizes.prod()) for each in predictor.smooths
        }
        for each in predictor.groups:
            of_level = int(each.smooth.least_sizes[0]) if isinstance(each, PooledData) else 1
            sizes[each.label] = each.levels * of_level
    _check_size(job, sizes)

    if not is_papers and (route := route_for(problem, job, rng)):
        with suppress(UnsuitedError):
            while True:
                trace = _draw(plan := route.plan(), job, rng, sizes, correct=route.correct)
                if not route.refines([path.structures for path in trace.paths]):
                    return route.finish(collect(problem, plan, job, trace), trace.gamma)

    problem, likelihood, restore = recast(problem)
    model = Model(problem, is_gaussian=likelihood is None, nests=not is_papers)
    if is_papers:
        paper.check_model(model, likelihood)
    if likelihood is not None:
        plan = match(model, likelihood, job.chains * job.draws, job.bar)
    else:
        plan = Plan(model, job.chains * job.draws, job.bar)
        if model.terms:
            plan.survey()
    return restore(collect(problem, plan, job, _draw(plan, job, rng, sizes, is_papers)))


def _draw(
    plan: Plan,
    job: Job,
    rng: np.random.Generator,
    sizes: dict[str, int],
    is_papers: bool = False,
    correct: Callable[[Model, Run], Run] = lambda model, run: run,
) -> Trace:
    """Run the sampler that suits a surveyed plan."""
    model, is_gaussian = plan.model, not plan.model.noise.is_known
    if is_gaussian and not model.terms:
        return _draw_linear_model(model, job, rng)
    for number, (term, point) in enumerate(zip(model.terms, plan.fit.points, strict=True)):
        sizes[term.label] = model.pencil(number, point.structure).size
    _check_size(job, sizes)
    if is_gaussian and not is_papers and alone.suits(plan):
        return alone.run(plan, job, rng)
    run = paper.run(plan, job, rng) if is_papers else Sampler(plan, job, rng).run()
    return as_trace(model, correct(model, run))


def _draw_linear_model(model: Model, job: Job, rng: np.random.Generator) -> Trace:
    (shape, rate, squares, _), count = model.noise, job.chains * job.draws
    sigma = np.sqrt((rate + squares / 2) / rng.standard_gamma(shape, (count, 1)))
    return Trace(sigma, sigma * rng.standard_normal((count, model.rows.linear_columns)), [], [])


def _check_size(job: Job, coefficients: Mapping[str, int]) -> None:
    """Refuse draws that would not fit in memory. ``coefficients`` counts each term's."""
    values = _COPIES_OF_COEFFICIENTS * sum(coefficients.values())
    per_draw = 8.0 * job.chains * (values + _VALUES_PER_TERM * len(coefficients))
    if per_draw * job.draws <= SMALL:
        return
    limit = memory_limit()
    if job.draws > (most := max(SMALL, limit - _BYTES_BESIDE) // per_draw):
        largest = max(coefficients, key=coefficients.__getitem__)
        # Half, since a smooth's basis may turn out larger than is known yet.
        advice = f"Use draws={most // 2:.0f} or fewer" if most >= 2 else "Use fewer chains"
        raise OptionError(
            f"{job.chains:,} chains of {job.draws:,} draws would need about "
            f"{(per_draw * job.draws + _BYTES_BESIDE) / 1e9:,.1f} GB, with "
            f"{coefficients[largest]:,} coefficients a draw for {largest}; the memory here is "
            f"{limit / 1e9:,.1f} GB. {advice}."
        )
