"""The default sampler: fit the proposals and steps to the posterior, and run the chains on them.

Nothing adapts while a kept stretch of the chains runs, so each stretch keeps the posterior.
"""

from collections.abc import Sequence

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.sampling.blocks import Arranger
from bbeformula.sampling.chains import Job, Run, State, Steps, Stretch, run_chain
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.tuning import TUNING

_BATCH = 20  # draws whose mean shows their autocorrelation


class Sampler:
    """Runs a plan's blocks. The terms of a dear block also move on their own, which is cheap."""

    def __init__(self, plan: Plan, job: Job, rng: np.random.Generator) -> None:
        self._plan, self._model, self._job, self._rng = plan, plan.model, job, rng
        model, self.blocks, self.thinning = plan.model, list(plan.blocks), 1
        arrange = Arranger(model, [plan.near[term] for term in range(model.linear)])
        for block in plan.blocks:
            terms = [term for term in block.terms if term != model.linear]
            if block.moves and block.cost > TUNING.dear_block and len(terms) > 1:
                self.blocks += [arrange([term]) for term in terms]
        self._term = np.array([term for block in self.blocks for term in block.terms])
        self._block = np.repeat(range(len(self.blocks)), [len(each.terms) for each in self.blocks])
        #: The members that move in a dear block, and those that are the same terms on their own.
        self._alone = self._block >= len(plan.blocks)
        moves = np.array([each.moves for each in self.blocks])[self._block]
        self._dear = moves & ~self._alone & np.isin(self._term, self._term[self._alone])
        self._main = moves & ~self._alone & (self._term != model.linear)
        self.steps = Steps.first(self.blocks, len(plan.parameters))
        self._set_dear_rates(np.full(model.linear + 1, TUNING.dear_rates[1]))

    def run(self) -> Run:
        """While any term mixes slowly and the budget lasts, mend that and draw again."""
        job, starts = self._job, [self._adapt()] * self._job.chains
        budget = TUNING.work_per_draw * job.chains * job.draws
        runs: list[Run] = []
        # Dear chains are judged early, so that little is lost if they have to change.
        is_dear = sum(block.cost for block in self.blocks) > TUNING.dear_block
        wanted = (
            job.draws // 4 if is_dear and job.chains * job.draws >= 8 * _BATCH**2 else job.draws
        )
        while True:
            warm_up = 0 if runs else TUNING.warm_up
            count = warm_up + wanted - (len(runs[0].codes) if runs else 0)
            stretches = self._sample(starts, count)
            more = [each.run.take(slice(warm_up, None)) for each in stretches]
            runs = [Run.join(pair) for pair in zip(runs, more, strict=True)] if runs else more
            starts, work = (
                [each.last(self._model) for each in runs],
                sum(each.work for each in stretches),
            )
            budget -= work
            slow, of_all_draws = slow_terms(self._model, runs), work * job.draws / count
            needed = of_all_draws * (2 - wanted / job.draws)
            if slow.any() and needed < budget and self.thinning < TUNING.most_thinning:
                self._mend(slow, stretches)
                runs = [each.take(slice(1 - wanted % 2, None, 2)) for each in runs]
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

    def _mend(self, slow: Mask, stretches: Sequence[Stretch]) -> None:
        """Survey slow terms again where a chain refused their proposals, and double their moves."""
        for run, steps, _ in stretches:
            poor = self._main & slow[self._term] & (steps.acceptance < TUNING.poor_acceptance)
            if poor.any() and self._model.linear > 1:
                self._plan.survey_again(
                    self._term[poor].tolist(), run.last(self._model).points(self._model)
                )
        whole = Run.join([each.run._replace(values=np.empty(0)) for each in stretches])
        for term in np.flatnonzero(slow[:-1]).tolist():
            self._plan.follow(term, whole.path(self._model, term))
        if not slow[:-1].any():
            slow = np.ones_like(slow)
        rates = self._rates * np.where(slow, 2, 1)
        if (rates[self._term[self._dear]] > 1).any() or slow[
            self._term[self._main & ~self._dear]
        ].any():
            self.thinning, rates = 2 * self.thinning, rates / 2
            self.steps.move_chance[~slow[self._term] & ~self._dear] /= 2
        self._set_dear_rates(rates)

    def _sample(self, starts: Sequence[State], draws: int) -> list[Stretch]:
        job, shared = self._job, (self._model, self.blocks, self._plan.proposals)
        tasks = [
            (*shared, state, self.steps, draws, self.thinning, None, rng, job.bar)
            for state, rng in zip(starts, self._rng.spawn(len(starts)), strict=True)
        ]
        return job.bar.run(
            run_chain, tasks, n_jobs=job.n_jobs, description="sampling", steps_per_task=draws
        )


def slow_terms(model: Model, runs: Sequence[Run]) -> Mask:
    """Mark the terms that mix slowly; the last entry stands for the linear terms and the noise."""
    batches = len(runs[0].codes) // _BATCH
    if batches * len(runs) < _BATCH:
        return np.zeros(model.linear + 1, dtype=bool)
    runs = [each.take(slice(batches * _BATCH)) for each in runs]
    whole, series = Run.join([each._replace(values=np.empty(0)) for each in runs]), []
    for number, term in enumerate(model.terms):
        (structures, logit_tau, log_lambda), inputs = whole.path(model, number), term.lattice.inputs
        own = [
            *np.log(structures.T[:inputs]),
            logit_tau,
            log_lambda,
            log_lambda + np.logaddexp(0, logit_tau),
            log_lambda + np.logaddexp(0, -logit_tau),
        ]
        own += [
            shapes <= value for shapes in structures.T[inputs:] for value in np.unique(shapes)[:-1]
        ]
        series.append(np.array(own, dtype=float))
    count = model.rows.linear_columns
    gamma = np.concatenate([each.coefficients(model.linear, slice(None), count) for each in runs])
    series.append(np.vstack([whole.parameters.T, model.rows.to_beta(gamma).T]))
    return np.array([_is_slow(each, 2 * len(runs)) for each in series])


def _is_slow(series: Floats, halves: int) -> bool:
    """Estimate each row's autocorrelation time from the means of batches."""
    # A few far draws must not decide it, any more than they do in the ranks of the diagnostics.
    ordered, edge = np.sort(series[:, ::4], axis=1), series.shape[1] // 400
    lower, upper = ordered[:, [edge]], ordered[:, [-1 - edge]]
    series = series.clip(lower, upper)[(lower < upper)[:, 0]]

    def exceeds(limit: float, batches: int) -> bool:
        length = series.shape[1] // batches
        means = series[:, : batches * length].reshape(-1, batches, length).mean(axis=2)
        return bool((length * means.var(axis=1, ddof=1) > limit * series.var(axis=1)).any())

    # Short batches show a short time precisely, and long ones a rare excursion. Allow for noise.
    counts = series.shape[1] // _BATCH, series.shape[1] // (5 * _BATCH), halves
    limits = zip(TUNING.slow_times, counts, strict=True)
    return any(n >= 8 and exceeds(time * (1 + 2 * np.sqrt(2 / n)), n) for time, n in limits)
