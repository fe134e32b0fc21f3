"""The default sampler: independence Metropolis-Hastings with the coefficients integrated out."""

import numpy as np

from bbeformula.arrays import Ints
from bbeformula.sampling import alone
from bbeformula.sampling.chains import Position, Queue, Run, Stepper, run_chain
from bbeformula.sampling.mixing import acceptance, longest_stay, slow_terms
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.trace import Job, Trace, export

_WARM_UP = 25
_PILOT_SWEEPS = 150
_PILOTS = 3
_TUNING_STEPS = 200
_GOOD_ACCEPTANCE = 0.5
_LONG_STAY = 30  # kept draws at one point
_STUCK = 150
_MOST_ROUNDS = 5
_MOST_THINNING = 16
_MOST_COST_PER_DRAW = 1e8


def run(plan: Plan, job: Job, rng: np.random.Generator, corrector: Stepper | None = None) -> Trace:
    """Run the chains, and mend what they show.

    Where a term stays long, its proposal lacks a part of the posterior, which is added. If it was
    stuck there, the draws so far count as warm-up. Otherwise, while any term mixes slowly, the
    chains go on with twice the moves of it per draw, and every other earlier draw is dropped.
    """
    if corrector is None and alone.suits(plan):
        return alone.run(plan, job, rng)
    start = _pilot(plan, job, rng)
    if corrector is not None:
        start = start._replace(stepper=corrector.fork(tune=True))
        start = _short_run(plan, job, start, _TUNING_STEPS, rng).position()
    cost = start.stepper.cost + sum(block.cost for block in plan.blocks)
    most = max(1, min(_MOST_THINNING, _MOST_COST_PER_DRAW / cost))
    moves = np.ones(plan.predictor.linear + 1, dtype=np.int64)
    starts = [start._replace(stepper=start.stepper.fork()) for _ in range(job.chains)]
    runs = _sample(plan, job, starts, _WARM_UP, job.draws, moves, rng)
    for attempt in range(_MOST_ROUNDS):
        if not (slow := slow_terms(plan.predictor, runs)).any():
            break
        starts = [each.position() for each in runs]
        is_stuck = _cover_long_stays(plan, runs, np.flatnonzero(slow[:-1])) > _STUCK
        if is_stuck and attempt < most - 1:
            runs = _sample(plan, job, starts, _WARM_UP, job.draws, moves, rng)
            continue
        if 2 * moves.max() > most:
            break
        moves[slow if slow[:-1].any() else slice(None)] *= 2
        more = _sample(plan, job, starts, 0, job.draws // 2, moves, rng)
        halves = [each.take(slice(1 - job.draws % 2, None, 2)) for each in runs]
        runs = [Run.join(pair) for pair in zip(halves, more, strict=True)]
    whole = Run.join(runs)
    del runs
    return export(plan.predictor.components, whole.noise, whole.paths, whole.coefficients)


def _pilot(plan: Plan, job: Job, rng: np.random.Generator) -> Position:
    """Broaden the proposals that short runs seldom accept, and return where the last run ends."""
    components, position = plan.predictor.components, plan.position()
    for _ in range(_PILOTS if len(components) > 1 else 0):
        pilot = _short_run(plan, job, position, _PILOT_SWEEPS, rng)
        position, rates = pilot.position(), map(acceptance, pilot.paths)
        poor = [
            i
            for i, rate in enumerate(rates)
            if rate < _GOOD_ACCEPTANCE and components[i].free.any()
        ]
        if not poor:
            break
        plan.broaden(poor, position.points)
    return position


def _short_run(plan: Plan, job: Job, start: Position, draws: int, rng: np.random.Generator) -> Run:
    moves = np.ones(plan.predictor.linear + 1, dtype=np.int64)
    return _sample(plan, job._replace(n_jobs=1), [start], 0, draws, moves, rng)[0]


def _cover_long_stays(plan: Plan, runs: list[Run], terms: Ints) -> int:
    """Broaden the proposal of each of these terms that stood still for long; return the longest."""
    longest = 0
    for term in terms.tolist():
        stays = [longest_stay(each.paths[term]) for each in runs]
        length, draw = max(stays)
        if plan.predictor.components[term].free.any() and length > _LONG_STAY:
            plan.broaden([term], runs[stays.index((length, draw))].position(draw).points)
            longest = max(longest, length)
    return longest


def _sample(
    plan: Plan,
    job: Job,
    starts: list[Position],
    warm_up: int,
    draws: int,
    moves: Ints,
    rng: np.random.Generator,
) -> list[Run]:
    """Run a chain from each start. ``moves`` counts each term's per draw, in powers of two."""
    thinning = int(moves.max())
    sweeps = (warm_up + draws) * thinning
    total = sweeps * len(starts)
    candidates = [
        plan.proposals[term].draw(total, [start.points[term] for start in starts], rng)
        for term in range(plan.predictor.linear)
    ]
    queue, kept = Queue(plan.predictor, candidates, total + len(starts)), np.full(sweeps, -1)
    queue.withhold(np.arange(total)[:, None] % (thinning // moves) > 0)
    kept[(warm_up + 1) * thinning - 1 :: thinning] = np.arange(draws)
    tasks = []
    for chain, (start, own) in enumerate(zip(starts, rng.spawn(len(starts)), strict=True)):
        turns = np.column_stack([chain * sweeps + np.arange(sweeps), kept])
        tasks.append(
            (plan.predictor, plan.blocks, queue, total + chain, start, turns, own, job.bar)
        )
    return job.bar.run(
        run_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=sweeps
    )
