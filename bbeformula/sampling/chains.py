"""A compiled chain as Python sees it: where it is, how it moves, and what it has drawn."""

import time
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints
from bbeformula.families.location_scale import NormalLocationScale
from bbeformula.parallel import Progress
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.proposals import Tables
from bbeformula.sampling.terms import Path, Point
from bbeformula.sampling.tuning import TUNING

_SECONDS_PER_CALL = 0.1  # after which the bar moves and Ctrl-C is heard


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

    def points(self, model: Model) -> list[Point]:
        own = zip(model.terms, self.codes, self.logit_tau, self.log_lambda, strict=False)
        return [Point(term.lattice.decode(code), *parameters) for term, code, *parameters in own]

    @classmethod
    def start(cls, plan: Plan) -> Self:
        """Return a place near the posterior mode."""
        coefficients = [plan.fit.coefficients(term) for term in range(plan.model.linear + 1)]
        return cls.at(plan.model, plan.fit.points, coefficients, plan.parameters)


class Steps(NamedTuple):
    """How a chain moves. The *members* are the terms of each block in turn, and last the noise.

    Attributes
    ----------
    visit_rate
        For each block, its visits in a sweep, up to one.
    move_rate, walk_chance, walk_size
        For each member: its proposals in a visit; the chance that each comes with a step of its
        random walk; and the size of that step as a share of the window.
    exact_rate
        For each member, its exact steps in a sweep; see ``_core/scale_chain.pxi``.
    tried, accepted, move_work
        For each member, counts of its proposals, and the work that they took in the block and on
        the rows.
    surrogate_acceptance, angle
        For each block, and last for all at once: how often the surrogate's own steps are accepted,
        and the length of a Hamiltonian leap.
    trades
        For each block, whether its members take their rounds of moves under the surrogate.
    slice_width
        For each parameter of the likelihood.
    """

    visit_rate: Floats
    move_rate: Floats
    walk_chance: Floats
    walk_size: Floats
    exact_rate: Floats
    tried: Floats
    accepted: Floats
    move_work: Floats
    surrogate_acceptance: Floats
    angle: Floats
    trades: Floats
    slice_width: Floats

    @classmethod
    def first(cls, blocks: Sequence[Block], parameters: int) -> Self:
        moves = np.array([float(block.moves) for block in blocks for _ in block.terms] + [1.0])
        of_members = [np.full(len(moves), value) for value in (0.3, 1 / 6, 0.0, 0.0, 0.0)]
        of_members.append(np.zeros((len(moves), 2)))
        of_blocks = [np.full(len(blocks) + 1, value) for value in (0.6, 0.6, 0.0)]
        return cls._make(
            [np.ones(len(blocks)), moves, *of_members, *of_blocks, np.ones(parameters)]
        )

    @property
    def acceptance(self) -> Floats:
        return (self.accepted + 0.5) / (self.tried + 1)

    def anew(self) -> "Steps":
        """Return a copy whose counts start again."""
        own = Steps._make(map(np.array, self))
        own.tried[:] = own.accepted[:] = own.move_work[:] = 0.0
        return own


class Run(NamedTuple):
    """Kept draws, with a column for each term. Its coefficients are `values` from `starts` on."""

    codes: Ints
    logit_tau: Floats
    log_lambda: Floats
    parameters: Floats
    starts: Ints
    values: Floats

    def take(self, draws: Ints | slice) -> "Run":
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


class Stretch(NamedTuple):
    """What a chain did: its draws, its steps with their counts, and its work."""

    run: Run
    steps: Steps
    work: float


def run_chain(
    model: Model,
    blocks: Sequence[Block],
    proposals: Sequence[Tables],
    state: State,
    steps: Steps,
    draws: int,
    thinning: float,
    adaptations: int | None,
    rng: np.random.Generator,
    bar: Progress,
) -> Stretch:
    """Run in short calls, whose lengths do not change the draws.

    If there have been so many ``adaptations``, the sizes of the steps go on adapting.
    """
    kind = compiled.GaussianChain
    if surrogate := model.rows.surrogate:
        has_scales = isinstance(surrogate.likelihood, NormalLocationScale)
        kind = compiled.ScaleChain if has_scales else compiled.CorrectedChain
    chain = kind(model, blocks, proposals, state, steps := steps.anew(), TUNING, rng)
    chain.adaptations = adaptations or 0
    parts, count = [], 4
    while draws:
        count, started = min(count, draws), time.perf_counter()
        parts.append(Run(*chain.run(count, thinning, adaptations is not None)))
        bar.tick(count)
        seconds, draws = time.perf_counter() - started, draws - count
        count = max(1, int(count * min(8, _SECONDS_PER_CALL / (seconds + 1e-9))))
    return Stretch(Run.join(parts), steps, chain.work)
