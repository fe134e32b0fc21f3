"""The default sampler: independence Metropolis-Hastings with the coefficients integrated out."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling import alone
from bbeformula.sampling.chains import Position, Queue, Run, Stepper, run_chain
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.trace import Job, Path, Trace, export

_WARM_UP = 25
_PILOT_SWEEPS = 150
_TUNING_STEPS = 200
_PILOTS = 3
_GOOD_ACCEPTANCE = 0.55
_MOST_AUTOCORRELATION_TIME = 3.3  # in kept draws
_RESTARTS = 2
_STUCK = 40  # draws at one point
_BATCH = 20
_MOST_THINNING = 16
_MOST_COST_PER_DRAW = 1e8


def run(plan: Plan, job: Job, rng: np.random.Generator, corrector: Stepper | None = None) -> Trace:
    """Run the chains, and mend what they show.

    If one sticks, the proposals lack a part of the posterior: add it, and start again from there.
    While they merely mix slowly, run them as long again and keep every other draw.
    """
    if corrector is None and alone.suits(plan):
        return alone.run(plan, job, rng)
    start = _pilot(plan, job, rng)
    if corrector is not None:
        start = start._replace(stepper=corrector.fork(tune=True))
        start = _sample(plan, job._replace(n_jobs=1), [start], _TUNING_STEPS, 1, 1, rng)[
            0
        ].position()
    starts = [start._replace(stepper=start.stepper.fork()) for _ in range(job.chains)]
    runs = _sample(plan, job, starts, _WARM_UP, job.draws, 1, rng)
    for _ in range(_RESTARTS):
        if _mixes(plan, runs) or not _cover_long_stays(plan, runs):
            break
        runs = _sample(plan, job, [each.position() for each in runs], _WARM_UP, job.draws, 1, rng)
    thinning, cost = 2, start.stepper.cost + sum(block.cost for block in plan.blocks)
    while thinning <= min(_MOST_THINNING, _MOST_COST_PER_DRAW / cost) and not _mixes(plan, runs):
        starts = [each.position() for each in runs]
        more = _sample(plan, job, starts, 0, job.draws // 2, thinning, rng)
        halves = [each.take(slice(1 - job.draws % 2, None, 2)) for each in runs]
        runs, thinning = [Run.join(pair) for pair in zip(halves, more, strict=True)], 2 * thinning
    whole = Run.join(runs)
    del runs
    return export(plan.predictor.components, whole.scale, whole.paths, whole.coefficients)


def _pilot(plan: Plan, job: Job, rng: np.random.Generator) -> Position:
    """Broaden the proposals that short runs seldom accept, and return where the last run ends."""
    components, position = plan.predictor.components, plan.position()
    for _ in range(_PILOTS if len(components) > 1 else 0):
        (pilot,) = _sample(plan, job._replace(n_jobs=1), [position], 0, _PILOT_SWEEPS, 1, rng)
        position = pilot.position()
        moved = [np.diff(path.logit_tau + path.log_lambda) != 0 for path in pilot.paths]
        poor = [
            i
            for i, c in enumerate(components)
            if c.free.any() and moved[i].mean() < _GOOD_ACCEPTANCE
        ]
        if not poor:
            break
        plan.broaden(poor, position.points)
    return position


def _cover_long_stays(plan: Plan, runs: list[Run]) -> bool:
    """Broaden the proposal of each term that stood still for long, and tell whether any did."""
    found = False
    for term, component in enumerate(plan.predictor.components):
        stays = [_longest_stay(each.paths[term]) for each in runs]
        length, draw = max(stays)
        if component.free.any() and length > _STUCK:
            plan.broaden([term], runs[stays.index((length, draw))].position(draw).points)
            found = True
    return found


def _longest_stay(path: Path) -> tuple[int, int]:
    """Return the most draws for which a term stood still, and the first of them."""
    moves = np.flatnonzero(np.diff(path.logit_tau + path.log_lambda, prepend=np.inf, append=np.inf))
    stays = np.diff(moves)
    return int(stays.max()), int(moves[stays.argmax()])


def _sample(
    plan: Plan,
    job: Job,
    starts: list[Position],
    warm_up: int,
    draws: int,
    thinning: int,
    rng: np.random.Generator,
) -> list[Run]:
    sweeps = warm_up + draws * thinning
    total = sweeps * len(starts)
    candidates = [
        plan.proposals[term].draw(total, [start.points[term] for start in starts], rng)
        for term in range(plan.predictor.linear)
    ]
    queue, kept = Queue(plan.predictor, candidates, total + len(starts)), np.full(sweeps, -1)
    kept[warm_up + thinning - 1 :: thinning] = np.arange(draws)
    tasks = []
    for chain, (start, own) in enumerate(zip(starts, rng.spawn(len(starts)), strict=True)):
        turns = np.column_stack([chain * sweeps + np.arange(sweeps), kept])
        tasks.append(
            (plan.predictor, plan.blocks, queue, total + chain, start, turns, own, job.bar)
        )
    return job.bar.run(
        run_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=sweeps
    )


def _mixes(plan: Plan, runs: list[Run]) -> bool:
    """Estimate each scalar parameter's autocorrelation time from the means of batches."""
    batches = len(runs[0].scale) // _BATCH
    if batches * len(runs) < _BATCH:
        return True
    series = np.hstack([_scalars(plan, each)[:, : batches * _BATCH] for each in runs])
    # A few far draws must not decide it, any more than they do in the ranks of the diagnostics.
    some = np.sort(series[:, ::_BATCH], axis=1)
    lower, upper = some[:, [len(some.T) // 20]], some[:, [-1 - len(some.T) // 20]]
    series = series.clip(lower, upper)[(lower < upper)[:, 0]]
    of_batches = series.reshape(len(series), -1, _BATCH).mean(axis=2).var(axis=1)
    limit = _MOST_AUTOCORRELATION_TIME * (1 + 2 * np.sqrt(2 / (batches * len(runs))))  # with noise
    return bool((_BATCH * of_batches < limit * series.var(axis=1)).all())


def _scalars(plan: Plan, run: Run) -> Floats:
    columns = [run.scale, *plan.predictor.data.to_beta(run.coefficients[-1]).T]
    for structures, logit_tau, log_lambda in run.paths:
        columns += [*structures.T, logit_tau, log_lambda, log_lambda + np.logaddexp(0, logit_tau)]
    return np.array(columns, dtype=float)
