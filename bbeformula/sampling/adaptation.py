"""The default sampler: fit the proposals and steps to the posterior, and run the chains on them.

Nothing adapts while a kept stretch of the chains runs, so each stretch keeps the posterior.
"""

from collections.abc import Sequence

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.posterior.mixing import r_hat_and_ess
from bbeformula.sampling.blocks import Block, choose_blocks
from bbeformula.sampling.chains import Job, Run, State, Steps, Stretch, run_chain
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.tuning import TUNING

_BATCH = 20  # draws whose mean shows their autocorrelation


class Sampler:
    """Runs a plan's blocks. The terms of a dear block also move in smaller, cheap ones."""

    def __init__(self, plan: Plan, job: Job, rng: np.random.Generator) -> None:
        self._plan, self._model, self._job, self._rng = plan, plan.model, job, rng
        model, self.blocks, self.thinning = plan.model, plan.blocks + _parts(plan), 1
        self._term = np.array([term for block in self.blocks for term in block.terms])
        self._block = np.repeat(range(len(self.blocks)), [len(each.terms) for each in self.blocks])
        #: The members that move in a dear block, and those that are the same terms in its parts.
        self._alone = self._block >= len(plan.blocks)
        moves = np.array([each.moves for each in self.blocks])[self._block]
        self._dear = moves & ~self._alone & np.isin(self._term, self._term[self._alone])
        self._main = moves & ~self._alone & (self._term != model.linear)
        self.steps = Steps.first(self.blocks, len(plan.parameters))
        self._set_dear_rates(np.full(model.linear + 1, TUNING.dear_rates[1]))

    def run(self) -> Run:
        """While any term mixes slowly and the budget lasts, mend that and draw again.

        Of a full set of draws, the first quarter goes, since slow chains may still have been on
        their way. The rest is thinned. An early set goes whole, or it would be judged again.
        """
        job, starts = self._job, [self._adapt()] * self._job.chains
        total, wanted, runs = job.chains * job.draws, job.draws, list[Run]()
        budget = TUNING.work_per_draw * total
        if sum(block.cost for block in self.blocks) > TUNING.dear_block and total >= 8 * _BATCH**2:
            wanted //= 4  # dear chains are judged early, so that little is lost if they must change
        while True:
            warm_up = 0 if runs else TUNING.warm_up
            count = warm_up + wanted - (len(runs[0].codes) if runs else 0)
            stretches = self._sample(starts, count)
            more = [each.run.take(slice(warm_up, None)) for each in stretches]
            runs = [Run.join(pair) for pair in zip(runs, more, strict=True)] if runs else more
            starts = [each.last(self._model) for each in runs]
            work, slow = np.sum([each.work for each in stretches], 0), slow_terms(self._model, runs)
            budget -= work.sum()
            # What each draw that is still to come may cost, as a multiple of one of these.
            room = budget / (work.sum() / count * (job.draws - 3 / 8 * wanted))
            if slow.any() and self._mend(slow, stretches, work / work.sum(), room):
                pairs = 3 * wanted // 8 if wanted == job.draws else 0
                runs = [each.take(slice(wanted - 1 - 2 * pairs, None, 2)) for each in runs]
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
            run, self.steps, _ = run_chain(model, self.blocks, plan.proposals, *given)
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

        # A term whose proposals suit it given the others' coefficients seldom needs the dear block.
        alone, together = np.zeros((2, model.linear + 1))
        alone[self._term[self._alone]] = acceptance[self._alone]
        together[self._term[self._dear]] = acceptance[self._dear]
        is_free = alone > TUNING.free_share * together
        self._set_dear_rates(np.where(is_free, *TUNING.dear_rates))
        return state

    def _set_dear_rates(self, rates: Floats) -> None:
        """Give each term so many moves for each sweep in its dear block."""
        self._rates, steps = rates, self.steps
        for block in np.unique(self._block[self._dear]):
            members = self._dear & (self._block == block)
            own = rates[self._term[members]]
            steps.visit_chance[block] = max(own.max(), TUNING.least_visit_chance)
            steps.move_chance[members] = own / steps.visit_chance[block]

    def _mend(self, slow: Mask, stretches: Sequence[Stretch], shares: Floats, room: float) -> bool:
        """Give the slow terms better proposals and more moves, if there is room for that."""
        if not (self._add_rounds(slow, shares, room) or (room > 2 and self._double(slow))):
            return False
        plan, model = self._plan, self._model
        for run, steps, _ in stretches:
            poor = self._main & slow[self._term] & (steps.acceptance < TUNING.poor_acceptance)
            if poor.any() and model.linear > 1:
                plan.survey_again(self._term[poor].tolist(), run.last(model).points(model))
        whole = Run.join([each.run._replace(values=np.empty(0)) for each in stretches])
        for term in np.flatnonzero(slow[:-1]).tolist():
            plan.follow(term, whole.path(model, term))
        return True

    def _add_rounds(self, slow: Mask, shares: Floats, room: float) -> bool:
        """Let the terms of a cheap part move, and trade their signal, many times in a sweep."""
        steps, block = self.steps, self._block
        is_trusted = steps.surrogate_acceptance[:-1] > TUNING.poor_acceptance
        is_fresh = self._alone & (steps.move_chance == 1) & is_trusted[block]
        chosen = np.unique(block[is_fresh & slow[self._term]])
        rounds = min(TUNING.most_rounds, min(1, room - 1) / shares[chosen].sum(initial=1e-9))
        if is_added := len(chosen) > 0 and rounds > 2:
            steps.move_chance[np.isin(block, chosen)] = int(rounds)
        return is_added

    def _double(self, slow: Mask) -> bool:
        """Double the moves of slow terms: within a dear block's sweeps, or else by more sweeps."""
        if self.thinning == TUNING.most_thinning:
            return False
        if not slow[:-1].any():
            slow = np.ones_like(slow)
        rates, is_slow = self._rates * np.where(slow, 2, 1), slow[self._term]
        has_rounds = self.steps.move_chance > 1
        is_busiest = (self._main & ~self._dear) | has_rounds | (rates[self._term] > 1) & self._dear
        if (is_slow & is_busiest).any():
            self.thinning, rates = 2 * self.thinning, rates / 2
            self.steps.move_chance[~is_slow & ~self._dear & ~has_rounds] /= 2
        self._set_dear_rates(rates)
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


def slow_terms(model: Model, runs: Sequence[Run]) -> Mask:
    """Mark the terms that mix slowly; the last entry stands for the linear terms and the noise."""
    if len(runs[0].codes) < 5 * _BATCH or len(runs) * len(runs[0].codes) < _BATCH**2:
        return np.zeros(model.linear + 1, dtype=bool)
    whole, series = Run.join([each._replace(values=np.empty(0)) for each in runs]), []
    for number, term in enumerate(model.terms):
        (structures, logit_tau, log_lambda), inputs = whole.path(model, number), term.lattice.inputs
        own = [*structures.T[:inputs], logit_tau, log_lambda]
        own += [log_lambda + np.logaddexp(0, sign * logit_tau) for sign in (1, -1)]
        for shapes in structures.T[inputs:]:
            own += [shapes == value for value in np.unique(shapes)] + [shapes > 0]
        series.append(np.array(own, dtype=float))
    count = model.rows.linear_columns
    gamma = np.concatenate([each.coefficients(model.linear, slice(None), count) for each in runs])
    series.append(np.vstack([whole.parameters.T, model.rows.to_beta(gamma).T]))
    shape = len(runs), len(runs[0].codes)
    return np.array([_is_slow(each.reshape(len(each), *shape)) for each in series])


def _is_slow(traces: Floats) -> bool:
    """Check those of a term's traces, (count, chains, draws), whose means of batches vary much."""
    count, chains, draws = traces.shape
    ends = draws // (2 * _BATCH) * 2 * _BATCH
    means = traces[..., :ends].reshape(count, chains * ends // (2 * _BATCH), 2 * _BATCH).mean(2)
    traces = traces[_BATCH * means.var(axis=1) > traces.var(axis=(1, 2)) + 1e-20]
    if not len(traces):
        return False
    r_hat, ess = r_hat_and_ess(traces)
    # With fewer chains, R-hat is too noisy to act on.
    is_apart = chains >= 4 and (r_hat.max() - 1) * draws > (TUNING.slow_r_hat - 1) * 1000
    return is_apart or ess.min() * TUNING.slow_time < chains * draws
