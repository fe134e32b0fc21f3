"""The entry to the samplers."""

from typing import Any

from bbeformula.errors import OptionError, check_choice, check_whole, make_generator
from bbeformula.parallel import Progress, count_workers, interruptible, one_blas_thread
from bbeformula.posterior import Posterior
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.size import check_size

MAX_CHAINS = 1_000
MAX_DRAWS = 10_000_000  # in all chains together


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

    sizes = {"the linear terms": problem.linear.shape[1]}
    sizes |= {each.smooth.label: int(each.smooth.least_sizes.prod()) for each in problem.smooths}
    sizes |= {each.label: each.levels for each in problem.groups}
    check_size(chains, draws, sizes)

    # Imported here because numba and SciPy's LAPACK are slow to load.
    from bbeformula.sampling import collapsed, paper
    from bbeformula.sampling.collect import collect
    from bbeformula.sampling.components.pairs import with_pairs
    from bbeformula.sampling.planning import Plan
    from bbeformula.sampling.predictor import Predictor
    from bbeformula.sampling.recasting import recast
    from bbeformula.sampling.trace import Job, Trace

    problem, restore = recast(problem)
    if sampler == "paper" and problem.likelihood is not None:
        raise OptionError('sampler="paper" needs plain Gaussian noise. Use sampler="collapsed".')
    paired = problem if sampler == "paper" else with_pairs(problem)
    with interruptible(), one_blas_thread(), Progress(progress) as bar:
        job, corrector = Job(chains, draws, n_jobs, bar), None
        if problem.likelihood is not None:
            from bbeformula.sampling.correction.matching import match

            plan, corrector = match(paired, chains * draws, bar)
        else:
            plan = Plan(Predictor.of(paired), chains * draws, bar)
            if not plan.predictor.components:
                linear_model = plan.predictor.data.draw_linear_model(chains * draws, rng)
                return collect(problem, plan, job, Trace(*linear_model, [], []))
            if sampler == "paper":
                paper.check_priors(plan.predictor)
            plan.survey()
        for component, point in zip(plan.predictor.components, plan.fit.points, strict=True):
            sizes[component.label] = component.pencil(point.structure).size
        check_size(chains, draws, sizes)
        if sampler == "paper":
            return collect(problem, plan, job, paper.run(plan, job, rng))
        return restore(collect(problem, plan, job, collapsed.run(plan, job, rng, corrector)))
