"""The default sampler: adapt the steps on one chain, run them all, and go on if they are slow."""

import time
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.parallel import Progress
from bbeformula.sampling.blocks import Block, total_cost
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.proposals import Tables
from bbeformula.sampling.terms import Path, Point
from bbeformula.sampling.tuning import TUNING

_SECONDS_PER_CALL = 0.1  # after which the bar moves and Ctrl-C is heard
_BATCH = 20  # draws whose mean shows their autocorrelation


class Job(NamedTuple):
    """How much to draw, and with what."""

    chains: int
    draws: int
    n_jobs: int | None
    bar: Progress


class State(NamedTuple):
    """Each term's point and coefficients, the linear ones last, and the noise's parameters."""

    codes: Sequence[int]
    logit_tau: Sequence[float]
    log_lambda: Sequence[float]
    coefficients: Sequence[Floats]
    parameters: Floats

    @classmethod
    def at(
        cls,
        model: Model,
        points: Sequence[Point],
        coefficients: Sequence[Floats],
        parameters: Floats,
    ) -> Self:
        codes = [t.lattice.code_of(p.structure) for t, p in zip(model.terms, points, strict=True)]
        logit_tau, log_lambda = [p.logit_tau for p in points], [p.log_lambda for p in points]
        return cls([*codes, 0], [*logit_tau, 0.0], [*log_lambda, 0.0], coefficients, parameters)

    @classmethod
    def start(cls, plan: Plan) -> Self:
        """Return a place near the posterior mode."""
        coefficients = [plan.fit.coefficients(term) for term in range(plan.model.linear + 1)]
        return cls.at(plan.model, plan.fit.points, coefficients, plan.parameters)


class Steps(NamedTuple):
    """What adaptation may change, in place.

    Attributes
    ----------
    move_chance, acceptance, walk_size
        For each term: its chance to move in a sweep, how often its proposals are accepted, and its
        random walk's step as a share of the window.
    surrogate_acceptance, angle
        For each block, and last for all at once: how often the surrogate's own steps are accepted,
        and the length of a Hamiltonian leap.
    slice_width
        For each parameter of the likelihood.
    """

    move_chance: Floats
    acceptance: Floats
    walk_size: Floats
    surrogate_acceptance: Floats
    angle: Floats
    slice_width: Floats

    @classmethod
    def first(cls, terms: int, blocks: int, parameters: int) -> Self:
        of_terms, of_blocks = np.ones(terms), np.full(blocks + 1, 0.6)
        return cls(
            of_terms, of_terms / 2, of_terms / 6, of_blocks, of_blocks.copy(), np.ones(parameters)
        )


class Run(NamedTuple):
    """Kept draws, with a column for each term. Its coefficients are `values` from `starts` on."""

    codes: Ints
    logit_tau: Floats
    log_lambda: Floats
    parameters: Floats
    starts: Ints
    values: Floats

    def take(self, draws: slice) -> "Run":
        return Run._make([*(table[draws] for table in self[:-1]), self.values])

    @classmethod
    def join(cls, runs: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(each.values) for each in runs[:-1])])
        moved = [
            run._replace(starts=run.starts + first) for run, first in zip(runs, firsts, strict=True)
        ]
        return cls._make(map(np.concatenate, zip(*moved, strict=True)))

    def coefficients(self, term: int, draws: Ints | slice, size: int) -> Floats:
        return sliding_window_view(self.values, size)[self.starts[draws, term]]

    def path(self, model: Model, term: int) -> Path:
        codes, which = np.unique(self.codes[:, term], return_inverse=True)
        structures = np.array(
            [model.terms[term].lattice.decode(code) for code in codes.tolist()], np.int64
        )
        return Path(structures[which], self.logit_tau[:, term], self.log_lambda[:, term])

    def last(self, model: Model) -> State:
        ends = np.append(self.starts[-1], self.starts[-1, -1] + model.rows.linear_columns)
        coefficients = [each.copy() for each in np.split(self.values, ends)[1:-1]]
        codes, logit_tau, log_lambda = (table[-1].tolist() for table in self[:3])
        return State(codes, logit_tau, log_lambda, coefficients, self.parameters[-1])


def run_chains(plan: Plan, job: Job, rng: np.random.Generator) -> Run:
    """While any term mixes slowly, go on with twice its moves per draw; keep half the rest."""
    model, proposals = plan.model, [plan.proposals[term] for term in range(plan.model.linear)]
    steps = Steps.first(model.linear + 1, len(plan.blocks), len(plan.parameters))
    start = State.start(plan)
    if model.linear > 1 or model.rows.surrogate:  # else the survey is the posterior
        job.bar.stage("adapting", TUNING.adaptation)
        chain = _make_chain(model, plan.blocks, proposals, start, steps, rng)
        start = _advance(chain, TUNING.adaptation, 1, True, job.bar).last(model)

    def sample(starts: list[State], warm_up: int, draws: int, thinning: int) -> list[Run]:
        shared = model, plan.blocks, proposals, steps, warm_up, draws, thinning, job.bar
        tasks = [
            (state, own, *shared) for state, own in zip(starts, rng.spawn(len(starts)), strict=True)
        ]
        return job.bar.run(
            _run_chain,
            tasks,
            n_jobs=job.n_jobs,
            description="sampling",
            steps_per_task=warm_up + draws,
        )

    runs, thinning = sample([start] * job.chains, TUNING.warm_up, job.draws, 1), 1
    most = min(TUNING.most_thinning, TUNING.most_cost_per_draw / _cost_of_sweep(plan))
    while 2 * thinning <= most and (slow := slow_terms(model, runs)).any():
        thinning *= 2
        steps.move_chance[:] = np.minimum(
            1.0, steps.move_chance * np.where(slow | (not slow[:-1].any()), 1, 0.5)
        )
        more = sample([each.last(model) for each in runs], 0, job.draws // 2, thinning)
        halves = [each.take(slice(1 - job.draws % 2, None, 2)) for each in runs]
        runs = [Run.join(pair) for pair in zip(halves, more, strict=True)]
    return Run.join(runs)


def _cost_of_sweep(plan: Plan) -> float:
    passes = 0 if plan.model.rows.surrogate is None else 4 * (plan.model.linear + 3)
    return total_cost(plan.blocks) + TUNING.entry_cost * passes * plan.model.rows.count


def _make_chain(
    model: Model,
    blocks: Sequence[Block],
    proposals: Sequence[Tables],
    state: State,
    steps: Steps,
    rng: np.random.Generator,
) -> compiled.GaussianChain:
    kind = compiled.GaussianChain if model.rows.surrogate is None else compiled.CorrectedChain
    return kind(model, blocks, proposals, state, steps, TUNING, rng)


def _run_chain(
    state: State,
    rng: np.random.Generator,
    model: Model,
    blocks: Sequence[Block],
    proposals: Sequence[Tables],
    steps: Steps,
    warm_up: int,
    draws: int,
    thinning: int,
    bar: Progress,
) -> Run:
    chain = _make_chain(model, blocks, proposals, state, Steps(*map(np.array, steps)), rng)
    return _advance(chain, warm_up + draws, thinning, False, bar).take(slice(warm_up, None))


def _advance(
    chain: compiled.GaussianChain, draws: int, thinning: int, adapts: bool, bar: Progress
) -> Run:
    """Run in short calls. Where they are cut does not change the draws."""
    parts, count = [], 4
    while draws:
        count, started = min(count, draws), time.perf_counter()
        parts.append(Run(*chain.run(count, thinning, adapts)))
        bar.tick(count)
        seconds, draws = time.perf_counter() - started, draws - count
        count = max(1, int(count * min(8, _SECONDS_PER_CALL / (seconds + 1e-9))))
    return Run.join(parts)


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
        means = series.reshape(len(series), batches, length).mean(axis=2)
        return bool((length * means.var(axis=1, ddof=1) > limit * series.var(axis=1)).any())

    batches, (of_batches, of_halves) = series.shape[1] // _BATCH, TUNING.slow_times
    if exceeds(of_batches * (1 + 2 * np.sqrt(2 / batches)), batches):  # allowing for its noise
        return True
    return halves >= 8 and exceeds(of_halves, halves)
