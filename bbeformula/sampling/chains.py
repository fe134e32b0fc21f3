"""Runs of compiled sweeps, cut short enough for the bar to move and for Ctrl-C to be heard."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bbeformula.arrays import Floats, Ints, chunks
from bbeformula.parallel import Progress
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.components.component import Point
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.kernels.chain import Offers, State, new_chain
from bbeformula.sampling.kernels.sweep import Record, Schedule, sweep
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.proposals.proposal import Candidates
from bbeformula.sampling.trace import Path, pad_together

_COST_PER_CALL = 1e9  # about a fifth of a second


class Position(NamedTuple):
    """Where a chain is: each component's point, and each term's coefficients, perhaps padded."""

    points: list[Point]
    coefficients: list[Floats]


@dataclass(frozen=True)
class Run:
    """One chain's kept draws, with each term's padded coefficients."""

    sigma: Floats
    paths: list[Path]
    coefficients: list[Floats]

    def position(self, draw: int = -1) -> Position:
        points = [
            Point(tuple(structures[draw].tolist()), float(tau[draw]), float(lambda_[draw]))
            for structures, tau, lambda_ in self.paths
        ]
        return Position(points, [each[draw].copy() for each in self.coefficients])

    def take(self, draws: slice) -> Self:
        paths = [path.take(draws) for path in self.paths]
        return type(self)(self.sigma[draws], paths, [each[draws] for each in self.coefficients])

    @classmethod
    def join(cls, runs: Sequence[Self]) -> Self:
        by_term = zip(*(run.paths for run in runs), strict=True)
        paths = [Path(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_term]
        coefficients = zip(*(run.coefficients for run in runs), strict=True)
        sigma = np.concatenate([run.sigma for run in runs])
        return cls(sigma, paths, [pad_together(parts) for parts in coefficients])


class Queue:
    """Every term's candidates, with all that does not depend on the other terms."""

    def __init__(self, predictor: Predictor, candidates: Sequence[Candidates]) -> None:
        self.candidates = candidates
        shape = (len(candidates[0].log_weight), predictor.linear + 1)
        self.values, self.kinds = np.zeros((*shape, 3)), np.zeros(shape, dtype=np.int64)
        self.values[:, :, 2] = -np.inf
        #: Each term's distinct structures, which ``kinds`` counts through, and their sizes.
        self.structures: list[list[Structure]] = [*(list(c.groups) for c in candidates), [()]]
        self.sizes: list[list[int]] = [*([] for _ in candidates), [predictor.data.linear_columns]]
        for term, (component, own) in enumerate(zip(predictor.components, candidates, strict=True)):
            values = self.values[:, term]
            values[:, 0], values[:, 1] = component.precision(own.logit_tau, own.log_lambda)
            for kind, (structure, rows) in enumerate(own.groups.items()):
                part = component.log_prior_part(
                    structure, own.logit_tau[rows], own.log_lambda[rows]
                )
                values[rows, 2], self.kinds[rows, term] = own.log_weight[rows] + part, kind
                self.sizes[term].append(component.pencil(structure).size)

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
    start: tuple[int, Sequence[Floats]],
    turns: Ints,
    rng: np.random.Generator,
    bar: Progress,
) -> Run:
    """Sweep from a candidate and coefficients, once for each offer and draw in ``turns``."""
    terms, draws = np.arange(predictor.linear + 1), int(turns[:, 1].max()) + 1
    capacities, held = np.array(list(map(max, queue.sizes))), np.full(len(terms), start[0])
    sizes = np.array(
        [own[kind] for own, kind in zip(queue.sizes, queue.kinds[start[0]], strict=True)]
    )
    state = State(held.copy(), sizes, np.zeros((len(terms), capacities.max())), np.ones(1))
    for row, size, coefficients in zip(state.coefficients, sizes, start[1], strict=True):
        row[:size] = coefficients[:size]
    ends = capacities.cumsum()
    record = Record(
        np.empty((draws, len(terms)), np.int64),
        np.empty(draws),
        np.empty((draws, ends[-1])),
        ends - capacities,
    )

    schedule = make_schedule(blocks)
    for part in chunks(len(turns), int(_COST_PER_CALL / sum(block.cost for block in blocks))):
        offered, kept = turns[part].T
        rows = np.vstack([offered[:, None].repeat(len(terms), axis=1), held])
        offers, state.held[:] = queue.offers(predictor, rows), len(offered)
        chain = new_chain(
            predictor.workspace.store, predictor.noise, predictor.overlap, offers, state
        )
        own_turns = np.column_stack([np.arange(len(offered)), kept, np.ones_like(kept)])
        sweep(chain, schedule, own_turns, record, rng)
        held, kept = rows[state.held, terms], kept[kept >= 0]
        record.held[kept] = rows[record.held[kept], terms]
        bar.tick(len(offered))

    paths = [
        Path(own.structures, own.logit_tau, own.log_lambda).take(rows)
        for own, rows in zip(queue.candidates, record.held.T, strict=False)
    ]
    return Run(record.sigma, paths, np.split(record.coefficients, ends[:-1], axis=1))


def make_schedule(blocks: Sequence[Block]) -> Schedule:
    counts = np.array([len(block.terms) for block in blocks])
    members = np.zeros((len(blocks), counts.max()), dtype=np.int64)
    for row, block in zip(members, blocks, strict=True):
        row[: len(block.terms)] = block.terms
    leads, moves = np.array([b.leads for b in blocks]), np.array([b.moves for b in blocks])
    return Schedule(members, counts, leads, moves)
