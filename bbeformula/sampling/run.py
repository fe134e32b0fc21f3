"""The entry to the samplers."""

from typing import Any

from bbeformula.errors import check_choice, check_whole, make_generator
from bbeformula.parallel import Progress, count_workers, one_blas_thread
from bbeformula.posterior import Posterior
from bbeformula.sampling.problem import Problem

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

    # Imported here because numba and SciPy's LAPACK are slow to load.
    from bbeformula.sampling import collapsed, paper
    from bbeformula.sampling.chains import Job, Trace
    from bbeformula.sampling.collect import collect
    from bbeformula.sampling.likelihood.model import Model
    from bbeformula.sampling.planning import make_plan

    with one_blas_thread(), Progress(progress) as bar:
        model = Model(problem)
        if sampler == "paper":
            paper.check_priors(model)
        job = Job(chains, draws, n_jobs, bar)
        plan = make_plan(model, job, rng)
        if model.terms:
            trace = (paper if sampler == "paper" else collapsed).run(plan, job, rng)
        else:
            trace = Trace(*model.data.draw_linear_model(chains * draws, rng), [], [], [])
        return collect(plan, job, trace)
