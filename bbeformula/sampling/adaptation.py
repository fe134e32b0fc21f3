"""The default sampler: fit the proposals and steps to the posterior, and run the chains on them.

Nothing adapts while a kept stretch of the chains runs, so each stretch keeps the posterior.
"""

import math
from collections.abc import Sequence

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.posterior import MEAN
from bbeformula.sampling.blocks import Block, choose_blocks
from bbeformula.sampling.chains import Job, Run, State, Steps, Stretch, run_chain
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.slowness import can_judge, slow_terms
from bbeformula.sampling.tuning import TUNING


class Sampler:
    """Runs a plan's blocks. The terms of a dear block also move in smaller, cheap ones."""

    def __init__(self, plan: Plan, job: Job, rng: np.random.Generator) -> None:
        self._plan, self._model, self._job, self._rng = plan, plan.model, job, rng
        model, self.blocks, self.thinning = plan.model, plan.blocks + _parts(plan), 1.0
        #: Each member's term and block. The noise counts as a term after the linear one.
        self._term = np.array([t for each in self.blocks for t in each.terms] + [model.linear + 1])
        sizes = [len(each.terms) for each in self.blocks]
        self._block = np.repeat(range(len(self.blocks) + 1), [*sizes, 1])
        self.steps = Steps.first(self.blocks, len(plan.parameters))
        #: The members that move: in the plan's blocks; in parts; and in the blocks that have parts.
        moves = (self.steps.move_rate > 0) & (self._term < model.linear)
        self._main = moves & (self._block < len(plan.blocks))
        self._in_part = moves & ~self._main
        self._dear = self._main & np.isin(self._term, self._term[self._in_part])
        for block in np.unique(self._block[self._dear]):
            rate = TUNING.dear_block / self.blocks[block].cost
            self.steps.visit_rate[block] = max(rate, TUNING.least_visit_rate)
        self._visited: list[Run] = []
        self._additions, self._work_per_sweep = np.zeros(len(self._term), np.int64), 0.0

    def run(self) -> Run:
        """While any term mixes slowly and the budget lasts: mend that, thin the draws, go on."""
        job, starts = self._job, [self._adapt()] * self._job.chains
        wanted, runs = job.draws, list[Run]()
        budget = TUNING.work_per_draw * job.chains * job.draws
        if self._work_per_sweep > TUNING.dear_block and can_judge(job.chains, wanted // 8):
            wanted //= 4  # dear chains are judged early, so that little is lost if they must change
        while True:
            warm_up = 0 if runs else TUNING.warm_up
            count = warm_up + wanted - (len(runs[0].codes) if runs else 0)
            stretches = self._sample(starts, count)
            more = [each.run.take(slice(warm_up, None)) for each in stretches]
            runs = [Run.join(pair) for pair in zip(runs, more, strict=True)] if runs else more
            starts = [each.last(self._model) for each in runs]
            work, slowness = sum(each.work for each in stretches), slow_terms(self._model, runs)
            budget -= work
            if wanted < job.draws and slowness.max() < TUNING.very_slow:
                wanted = job.draws
                continue
            # What a full set may cost, as a multiple of one like these draws, of which some stay.
            room = budget / (work / count * job.draws) + wanted / job.draws
            if wanted == job.draws:
                slowness = slowness.clip(max=room)
            if self._mend(slowness, stretches, room):
                factor = slowness.max()
                first = wanted // 4 * (factor >= TUNING.very_slow)  # which were still on their way
                kept = np.arange(wanted - 1, first - 0.5, -factor)[::-1].round().astype(np.int64)
                runs = [each.take(kept) for each in runs]
            elif wanted < job.draws:
                wanted = job.draws
            else:
                return Run.join(runs)

    def _adapt(self) -> State:
        """Tune the steps on one chain, and survey the terms again whose proposals it refuses."""
        plan, model, state = self._plan, self._model, State.start(self._plan)
        if model.linear <= 1 and not model.rows.surrogate:  # the survey is the posterior
            self.steps.walk_chance[:] = TUNING.least_walk_chance
            return state
        rounds, sweeps = TUNING.adaptation
        self._job.bar.stage("adapting")
        for done in range(rounds):
            given = state, self.steps, sweeps, 1, done * sweeps, self._rng, self._job.bar
            run, self.steps, work = run_chain(model, self.blocks, plan.proposals, *given)
            self._work_per_sweep = work / sweeps
            state, acceptance = run.last(model), self.steps.acceptance
            poor = self._term[self._main & (acceptance < TUNING.poor_acceptance)]
            if done == rounds - 1 or (done and not len(poor)):
                break
            if len(poor) and model.linear > 1:
                plan.survey_again(poor.tolist(), state.points(model))
            for term in poor.tolist():
                plan.follow(term, run.take(slice(sweeps // 3, None)).path(model, term))
        walk_chance = 1 - acceptance / TUNING.good_acceptance
        self.steps.walk_chance[:] = np.maximum(walk_chance, TUNING.least_walk_chance)

        # A term whose proposals suit it given the others' coefficients seldom needs the dear block:
        # it moves in as small a share of the visits as those are of the sweeps.
        in_part = np.zeros(model.linear + 2)
        in_part[self._term[self._in_part]] = acceptance[self._in_part]
        is_free = self._dear & (in_part[self._term] > TUNING.free_share * acceptance)
        self.steps.move_rate[is_free] = self.steps.visit_rate[self._block[is_free]]
        return state

    def _mend(self, slowness: Floats, stretches: Sequence[Stretch], room: float) -> bool:
        """Speed the chains up, if any term is slow and there is room for that."""
        factor, slow = min(slowness.max(), TUNING.most_growth), slowness > 1
        work = np.sum([each.steps.move_work for each in stretches], axis=0)
        shares = work / sum(each.work for each in stretches)
        if factor < TUNING.very_slow or not self._add_moves(slowness, shares, room):
            factor = min(factor, room, TUNING.most_thinning / self.thinning)
            if factor < math.sqrt(TUNING.least_growth):
                return False
            self.thinning *= factor
            if factor >= TUNING.very_slow and slow[: self._model.linear].any():
                self.steps.move_rate[self._main & ~slow[self._term]] /= math.sqrt(factor)
        if factor >= TUNING.very_slow:
            self._take_exact_steps(slow)
        self._improve_proposals(slow, stretches)
        return True

    def _take_exact_steps(self, slow: Mask) -> None:
        of_mean = [i for i, name in enumerate(self._model.predictor_of) if name == MEAN]
        self.steps.exact_rate[self._main & slow[self._term] & np.isin(self._term, of_mean)] = 1

    def _improve_proposals(self, slow: Mask, stretches: Sequence[Stretch]) -> None:
        plan, model, walks = self._plan, self._model, self.steps.walk_chance
        walks[slow[self._term]] = walks[slow[self._term]].clip(min=TUNING.walk_chance_if_slow)
        for run, steps, _ in stretches:
            poor = self._main & slow[self._term] & (steps.acceptance < TUNING.poor_acceptance)
            if poor.any() and model.linear > 1:
                plan.survey_again(self._term[poor].tolist(), run.last(model).points(model))
        self._visited += [each.run._replace(values=np.empty(0)) for each in stretches]
        whole = Run.join(self._visited)
        for term in np.flatnonzero(slow[: model.linear]).tolist():
            plan.follow(term, whole.path(model, term))

    def _add_moves(self, slowness: Floats, shares: Floats, room: float) -> bool:
        """Share some more work among the moves of slow terms, if that at least doubles each's.

        Slow terms in one part may be trading their signal. That is cheap under the surrogate, and
        they may get more of it a second time. Else a term that stays slow is held back otherwise.
        """
        slow, steps, block = slowness > 1, self.steps, self._block
        members = slow[self._term] & shares.any(axis=1)
        trades = np.bincount(block, members & self._in_part) > 1
        trades &= steps.surrogate_acceptance > TUNING.poor_acceptance
        members = (members | trades[block] & self._in_part) & (self._additions <= trades[block])
        own = shares[members, 0] + shares[members, 1] * ~trades[block[members]]
        if own.sum() > room - 1 or not {*np.flatnonzero(slow)} <= {*self._term[members]}:
            return False
        wanted = TUNING.added_work * min(np.median(slowness[slow]), TUNING.most_growth**2)
        claims = (trades[block] * (1 + slow[self._term]) + ~self._in_part)[members]
        work = max(0.0, min(wanted, room - 1) - own.sum()) * claims / max(1, claims.sum())
        steps.move_rate[members] *= np.minimum(2 + work / own, TUNING.most_added_moves)
        steps.trades[trades] = True
        self._additions += members
        return True

    def _sample(self, starts: Sequence[State], draws: int) -> list[Stretch]:
        job, shared = self._job, (self._model, self.blocks, self._plan.proposals)
        tasks = [
            (*shared, state, self.steps, draws, self.thinning, None, rng, job.bar)
            for state, rng in zip(starts, self._rng.spawn(len(starts)), strict=True)
        ]
        return job.bar.run(
            run_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=draws
        )


def _parts(plan: Plan) -> list[Block]:
    """Part the dear blocks again, into blocks of a small share of their cost."""
    linear, parts = {plan.model.linear}, []
    points = [plan.near[term] for term in range(plan.model.linear)]
    for block in plan.blocks:
        if block.moves and block.cost > TUNING.dear_block and len({*block.terms} - linear) > 1:
            cheap = choose_blocks(plan.model, points, TUNING.cheap_share * block.cost)
            parts += [x for x in cheap if x.moves and {*x.terms} - linear < {*block.terms} - linear]
    return parts
