"""The collapsed sampler for several penalised terms.

Each move proposes new points for some terms of a block, and is accepted on the block's exact
marginal likelihood, so correlated terms never wait for each other's coefficients.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.parallel import Progress
from bbeformula.sampling.chains import Job, State, Trace
from bbeformula.sampling.likelihood.response import Response
from bbeformula.sampling.likelihood.system import Factor, System
from bbeformula.sampling.likelihood.terms import Point, Term
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.proposals.proposal import Proposal

_WARM_UP = 25
_PILOT_SWEEPS = 150
_PILOTS = 4
_GOOD_ACCEPTANCE = 0.65
_MOST_JOINT_REJECTION = 0.33
_TARGET_AUTOCORRELATION = 0.45
_MOST_THINNING = 8


class _Queue(NamedTuple):
    """A term's proposals, with all that does not depend on the other terms."""

    points: list[Point]
    multipliers: Floats  # (proposals, 2)
    log_weight: Floats
    edf: Floats


@dataclass(frozen=True)
class _Schedule:
    """For each block, the sets of terms that move together; and the sweeps per kept draw."""

    moves: list[list[list[int]]]
    thinning: int = 1


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    schedule = _tune(plan, job, rng)
    sweeps = (_WARM_UP + job.draws) * schedule.thinning
    queues = _queues(plan, job.chains * sweeps, rng)
    tasks = [
        (_Chain(plan, queues, schedule, own), range(i * sweeps, (i + 1) * sweeps), job.bar)
        for i, own in enumerate(rng.spawn(job.chains))
    ]
    traces = job.bar.run(
        _Chain.run, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=sweeps
    )
    return Trace.join(traces)


class _Chain:
    def __init__(
        self, plan: Plan, queues: list[_Queue], schedule: _Schedule, rng: np.random.Generator
    ) -> None:
        self.state: State = plan.state.fork()
        self._blocks, self._queues, self._schedule, self._rng = plan.blocks, queues, schedule, rng
        self._held = [-1] * len(queues)  # each queue ends with the plan's own point
        self.accepted = np.zeros(len(queues))

    def run(self, proposals: range, bar: Progress) -> Trace:
        """Make one sweep with each of these proposals."""
        state, thinning, kept = self.state, self._schedule.thinning, []
        current: tuple[Factor, float] | None = None
        for sweep, proposal in enumerate(proposals, start=1):
            keep = sweep % thinning == 0 and sweep > _WARM_UP * thinning
            for block, moves in zip(self._blocks, self._schedule.moves, strict=True):
                response = state.response(block)
                if current is None or len(self._blocks) > 1:
                    current = self._evaluate(block, self._held, response)
                for terms in moves:
                    current = self._move(block, terms, proposal, response, current)
                if keep or len(self._blocks) > 1:
                    state.draw(block, current[0], self._rng)
            if keep:
                state.record()
                kept.append(self._held)
            bar.tick()
        held = np.array(kept, dtype=np.int64).T
        return state.trace([queue.edf[i] for queue, i in zip(self._queues, held, strict=True)])

    def _move(
        self,
        block: list[int],
        terms: list[int],
        proposal: int,
        response: Response,
        current: tuple[Factor, float],
    ) -> tuple[Factor, float]:
        trial = self._held.copy()
        for term in terms:
            if self._queues[term].log_weight[proposal] == -math.inf:
                return current
            trial[term] = proposal
        proposed = self._evaluate(block, trial, response)
        if proposed[1] + self._rng.exponential() <= current[1]:
            return current
        self._held = trial
        for term in terms:
            self.accepted[term] += 1
            self.state.points[term] = self._queues[term].points[proposal]
        return proposed

    def _evaluate(
        self, block: list[int], held: list[int], response: Response
    ) -> tuple[Factor, float]:
        """Return the block's factor, and its log posterior less its log proposal density."""
        chosen = [(self._queues[term], held[term]) for term in block]
        structures = [queue.points[i].structure for queue, i in chosen]
        multipliers = np.array([queue.multipliers[i] for queue, i in chosen]).T[:, :, None]
        factor = Factor(System(self.state.model, block, structures, response), *multipliers)
        return factor, factor.log_likelihood()[0] + sum(queue.log_weight[i] for queue, i in chosen)


def _queues(plan: Plan, count: int, rng: np.random.Generator) -> list[_Queue]:
    pairs = zip(plan.model.terms, plan.proposals, strict=True)
    return [_queue(term, proposal, count, rng) for term, proposal in pairs]


def _queue(term: Term, proposal: Proposal, count: int, rng: np.random.Generator) -> _Queue:
    candidates = proposal.draw(count, rng)
    log_weight, edf = candidates.log_weight.copy(), np.zeros(count + 1)
    a, b = term.precision(candidates.logit_tau, candidates.log_lambda)
    for structure, rows in candidates.groups().items():
        at = candidates.logit_tau[rows], candidates.log_lambda[rows]
        log_weight[rows] += term.log_prior_part(structure, *at)
        edf[rows] = term.pencil(structure).edf(a[rows], b[rows])
    return _Queue(candidates.points(np.arange(count + 1)), np.column_stack([a, b]), log_weight, edf)


def _tune(plan: Plan, job: Job, rng: np.random.Generator) -> _Schedule:
    """Broaden the proposals that pilot runs seldom accept, then choose moves and thinning."""
    singly = _Schedule([[[term] for term in block] for block in plan.blocks])
    for attempt in range(_PILOTS):
        job.bar.stage("tuning", _PILOT_SWEEPS)
        pilot = _Chain(plan, _queues(plan, _PILOT_SWEEPS, rng), singly, rng)
        trace = pilot.run(range(_PILOT_SWEEPS), job.bar)
        acceptance = pilot.accepted / _PILOT_SWEEPS
        poor = np.flatnonzero(acceptance < _GOOD_ACCEPTANCE).tolist()
        if not poor or attempt == _PILOTS - 1:
            break
        for term in poor:
            plan.broaden(term, pilot.state, job)
    moves = [_join_moves(block, 1 - acceptance) for block in plan.blocks]
    return _Schedule(moves, _thinning(trace, float(acceptance.min())))


def _join_moves(block: list[int], rejection: Floats) -> list[list[int]]:
    """Move terms together while their rejection rates, which add in squares, stay low."""
    moves: list[list[int]] = []
    for term in sorted(block, key=lambda term: rejection[term]):
        if moves and np.linalg.norm(rejection[[*moves[-1], term]]) < _MOST_JOINT_REJECTION:
            moves[-1].append(term)
        else:
            moves.append([term])
    return moves


def _thinning(pilot: Trace, acceptance: float) -> int:
    series = np.array([pilot.sigma, *pilot.gamma.T, *pilot.edf])
    series -= series.mean(axis=1, keepdims=True)
    lagged = (series[:, 1:] * series[:, :-1]).sum(axis=1) / ((series**2).sum(axis=1) + 1e-300)
    worst = np.clip(max(lagged.max() - 0.1, 1 - acceptance), 0.01, 0.99)  # 0.1 is a pilot's noise
    return min(_MOST_THINNING, math.ceil(math.log(_TARGET_AUTOCORRELATION) / math.log(worst)))
