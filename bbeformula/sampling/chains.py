"""Runs of compiled sweeps, cut short enough for the bar to move and for Ctrl-C to be heard."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np

from bbeformula.arrays import Floats, Ints, Mask, chunks
from bbeformula.parallel import Progress
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.components.component import Point
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.kernels.chain import Chain, Offers, State, new_chain
from bbeformula.sampling.kernels.sweep import Record, Schedule, sweep
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.proposals.proposal import Candidates
from bbeformula.sampling.trace import Path, pad_together

_COST_PER_CALL = 1e9  # about a fifth of a second


NO_RECORD = Record(
    np.empty((0, 0), np.int64), np.empty((0, 0)), np.empty((0, 0)), np.empty(0, np.int64)
)


class Leg(NamedTuple):
    """A stretch of a chain, with what `sweep` takes, and the size of each offer's basis.

    ``rows`` are the offers' among each term's ``candidates``.
    """

    chain: Chain
    state: State
    schedule: Schedule
    turns: Ints
    record: Record
    offers: Offers
    sizes: Ints
    rows: Ints
    candidates: Sequence[Candidates]

    def structure(self, offer: int, term: int) -> Structure:
        return tuple(self.candidates[term].structures[self.rows[offer, term]].tolist())

    def sources(self, offer: int, term: int) -> Floats:
        return self.candidates[term].sources[self.rows[offer, term]]


class Stepper(Protocol):
    """What moves a chain, with any state of its own."""

    @property
    def cost(self) -> float:
        """What a step costs beside its sweep."""

    @property
    def noise_parameters(self) -> int:
        """How many it records at each draw."""

    def fork(self, tune: bool = False) -> Self: ...

    def advance(self, leg: Leg, rng: np.random.Generator) -> None: ...


class Sweeper:
    """For a Gaussian likelihood, a step is a sweep."""

    cost = 0.0
    noise_parameters = 1

    def fork(self, tune: bool = False) -> Self:
        return self

    def advance(self, leg: Leg, rng: np.random.Generator) -> None:
        sweep(leg.chain, leg.schedule, leg.turns, leg.record, rng)


class Position(NamedTuple):
    """Where a chain is: each component's point, and each term's coefficients, perhaps padded."""

    points: list[Point]
    coefficients: list[Floats]
    stepper: Stepper = Sweeper()


@dataclass(frozen=True)
class Run:
    """One chain's kept draws, with each term's padded coefficients, and its stepper at the end."""

    noise: Floats
    paths: list[Path]
    coefficients: list[Floats]
    stepper: Stepper = field(default_factory=Sweeper)

    def position(self, draw: int = -1) -> Position:
        points = [
            Point(tuple(structures[draw].tolist()), float(tau[draw]), float(lambda_[draw]))
            for structures, tau, lambda_ in self.paths
        ]
        return Position(
            points, [each[draw].copy() for each in self.coefficients], self.stepper.fork()
        )

    def take(self, draws: slice) -> Self:
        paths = [path.take(draws) for path in self.paths]
        return type(self)(
            self.noise[draws], paths, [each[draws] for each in self.coefficients], self.stepper
        )

    @classmethod
    def join(cls, runs: Sequence[Self]) -> Self:
        by_term = zip(*(run.paths for run in runs), strict=True)
        paths = [Path(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_term]
        coefficients = zip(*(run.coefficients for run in runs), strict=True)
        noise = np.concatenate([run.noise for run in runs])
        return cls(noise, paths, [pad_together(parts) for parts in coefficients], runs[-1].stepper)


class Queue:
    """Every term's candidates, with all that does not depend on the other terms."""

    def __init__(self, predictor: Predictor, candidates: Sequence[Candidates], count: int) -> None:
        self.candidates = candidates
        shape = (count, predictor.linear + 1)
        self.values, self.kinds = np.zeros((*shape, 3)), np.zeros(shape, dtype=np.int64)
        self.values[:, :, 2] = -np.inf
        #: Each term's distinct structures, which ``kinds`` counts through.
        self.structures: list[list[Structure]] = [*(list(c.groups) for c in candidates), [()]]
        self.sizes = np.zeros(shape, dtype=np.int64)
        self.sizes[:, -1] = predictor.data.linear_columns
        for term, (component, own) in enumerate(zip(predictor.components, candidates, strict=True)):
            values = self.values[:, term]
            values[:, 0], values[:, 1] = component.precision(own.logit_tau, own.log_lambda)
            for kind, (structure, rows) in enumerate(own.groups.items()):
                part = component.log_prior_part(
                    structure, own.logit_tau[rows], own.log_lambda[rows]
                )
                values[rows, 2], self.kinds[rows, term] = own.log_weight[rows] + part, kind
                self.sizes[rows, term] = component.pencil(structure).size

    def withhold(self, idle: Mask) -> None:
        """Offer nothing where ``idle``, (first candidates, terms), is set."""
        self.values[: len(idle), :, 2][idle] = -np.inf

    def offers(self, predictor: Predictor, rows: Ints) -> Offers:
        """Return some of the candidates, ``rows`` (m, terms), and load their structures."""
        workspace, terms = predictor.workspace, np.arange(rows.shape[1])
        workspace.make_room()
        kinds, numbers = self.kinds[rows, terms], np.empty((*rows.shape, 2), dtype=np.int64)
        for term, structures in enumerate(self.structures):
            known = np.empty((len(structures), 2), dtype=np.int64)
            for kind in np.flatnonzero(np.bincount(kinds[:, term])).tolist():
                known[kind] = workspace.numbers(term, structures[kind])
            numbers[:, term] = known[kinds[:, term]]
        return Offers(numbers, self.values[rows, terms])


def run_chain(
    predictor: Predictor,
    blocks: Sequence[Block],
    queue: Queue,
    first: int,
    start: Position,
    turns: Ints,
    rng: np.random.Generator,
    bar: Progress,
) -> Run:
    """Step once for each offer and draw in ``turns``. ``first`` is the start's row in the queue."""
    terms, draws = np.arange(predictor.linear + 1), int(turns[:, 1].max()) + 1
    capacities, held = queue.sizes.max(axis=0), np.full(len(terms), first)
    sizes = queue.sizes[first]
    state = make_state(
        [row[:n] for row, n in zip(start.coefficients, sizes, strict=True)], capacities.max()
    )
    ends = capacities.cumsum()
    record = Record(
        np.empty((draws, len(terms)), np.int64),
        np.empty((draws, start.stepper.noise_parameters)),
        np.empty((draws, ends[-1])),
        ends - capacities,
    )

    schedule, cost = make_schedule(blocks), start.stepper.cost + sum(each.cost for each in blocks)
    for part in chunks(len(turns), int(_COST_PER_CALL / cost)):
        offered, kept = turns[part].T
        rows = np.vstack([offered[:, None].repeat(len(terms), axis=1), held])
        offers, state.held[:] = queue.offers(predictor, rows), len(offered)
        own_turns = np.column_stack([np.arange(len(offered)), kept, np.ones_like(kept)])
        chain = make_chain(predictor, offers, state)
        sizes = queue.sizes[rows, terms]
        leg = Leg(chain, state, schedule, own_turns, record, offers, sizes, rows, queue.candidates)
        start.stepper.advance(leg, rng)
        held, kept = rows[state.held, terms], kept[kept >= 0]
        record.held[kept] = rows[record.held[kept], terms]
        bar.tick(len(offered))

    paths = [
        Path(own.structures, own.logit_tau, own.log_lambda).take(rows)
        for own, rows in zip(queue.candidates, record.held.T, strict=False)
    ]
    used = zip(record.starts, queue.sizes[record.held, terms].max(axis=0), strict=True)
    coefficients = [record.coefficients[:, first : first + size] for first, size in used]
    return Run(record.noise, paths, coefficients, start.stepper)


def make_state(coefficients: Sequence[Floats], capacity: int) -> State:
    """Hold each term's first candidate, with these coefficients."""
    sizes, padded = np.array(list(map(len, coefficients))), np.zeros((len(coefficients), capacity))
    for row, own in zip(padded, coefficients, strict=True):
        row[: len(own)] = own
    return State(np.zeros_like(sizes), sizes, padded, np.ones(1))


def make_chain(predictor: Predictor, offers: Offers, state: State) -> Chain:
    return new_chain(predictor.workspace.store, predictor.noise, predictor.overlap, offers, state)


def offer_points(predictor: Predictor, points: Sequence[Sequence[Point]]) -> Offers:
    """Offer a few points for each term, all of weight one; the shorter lists are padded."""
    predictor.workspace.make_room()
    shape = (max([1, *map(len, points)]), predictor.linear + 1)
    offers = Offers(np.zeros((*shape, 2), np.int64), np.zeros((*shape, 3)))
    offers.values[1:, :, 2] = -np.inf
    for term, (component, own) in enumerate(zip(predictor.components, points, strict=True)):
        for row, point in enumerate(own):
            offers.numbers[row, term] = predictor.workspace.numbers(term, point.structure)
            offers.values[row, term] = *component.multipliers(point), 0.0
    return offers


def make_schedule(blocks: Sequence[Block]) -> Schedule:
    counts = np.array([len(block.terms) for block in blocks])
    members = np.zeros((len(blocks), counts.max()), dtype=np.int64)
    for row, block in zip(members, blocks, strict=True):
        row[: len(block.terms)] = block.terms
    leads, moves = np.array([b.leads for b in blocks]), np.array([b.moves for b in blocks])
    return Schedule(members, counts, leads, moves)
