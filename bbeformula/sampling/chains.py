"""What a chain carries from step to step, and what it records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.parallel import Progress
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.likelihood.response import Response
from bbeformula.sampling.likelihood.system import Factor, System
from bbeformula.sampling.likelihood.terms import Point
from bbeformula.sampling.proposals.grid import first_guess


class Job(NamedTuple):
    """How much to draw, and with what."""

    chains: int
    draws: int
    n_jobs: int | None
    bar: Progress


@dataclass
class Trace:
    """Draws in standard units. The lists hold, for each term, an item per draw."""

    sigma: Floats
    gamma: Floats
    points: list[list[Point]]
    edf: list[Floats]
    coefficients: list[list[Floats]]

    @staticmethod
    def join(traces: Sequence["Trace"]) -> "Trace":
        terms = range(len(traces[0].points))
        return Trace(
            np.concatenate([trace.sigma for trace in traces]),
            np.concatenate([trace.gamma for trace in traces]),
            [[point for trace in traces for point in trace.points[i]] for i in terms],
            [np.concatenate([trace.edf[i] for trace in traces]) for i in terms],
            [[row for trace in traces for row in trace.coefficients[i]] for i in terms],
        )


class State:
    """Every term's point and coefficients.

    Coefficients are integrated out within a block; blocks condition on each other's draws.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.points = [first_guess(term).at(term.lattice.start) for term in model.terms]
        self.coefficients: dict[int, Floats] = {}
        self.sigma, self.gamma = 1.0, np.zeros(model.data.linear_columns)
        self._shares: dict[int, tuple[Floats, float, int]] = {}
        self._records: list[tuple[float, Floats, list[Point], list[Floats]]] = []

    def fork(self) -> "State":
        """Return a copy that has recorded nothing."""
        copy = State(self.model)
        copy.points, copy.coefficients = list(self.points), dict(self.coefficients)
        copy._shares = dict(self._shares)
        return copy

    def move_to(
        self, points: Sequence[Point], blocks: Sequence[Sequence[int]], rng: np.random.Generator
    ) -> None:
        """Set every term's point, and draw coefficients to match."""
        for block in blocks:
            for term in block:
                self.points[term] = points[term]
            self.draw(block, self.factor(block, self.response(block)), rng)

    def response(self, block: Sequence[int]) -> Response:
        """Return what is left for a block to explain."""
        others = [self._share(term) for term in self.coefficients if term not in block]
        if not others:
            return self.model.data.response
        fits, energies, ranks = zip(*others, strict=True)
        return self.model.data.given(sum(fits[1:], fits[0]), sum(energies), sum(ranks))

    def factor(self, block: Sequence[int], response: Response) -> Factor:
        """Factor a block's system at the present points."""
        structures = [self.points[term].structure for term in block]
        multipliers = np.array([self.multipliers(term) for term in block]).transpose(1, 0, 2)
        return Factor(System(self.model, block, structures, response), *multipliers)

    def multipliers(self, term: int) -> tuple[Floats, Floats]:
        point = self.points[term]
        return self.model.terms[term].precision(np.array(point[1:2]), np.array(point[2:]))

    def draw(self, block: Sequence[int], factor: Factor, rng: np.random.Generator) -> None:
        """Draw sigma, the block's coefficients and the linear ones."""
        sigma, (*coefficients, gamma) = factor.draw(rng)
        self.sigma, self.gamma = sigma[0], gamma[0]
        for term, values in zip(block, coefficients, strict=True):
            self.coefficients[term] = values[0]
            self._shares.pop(term, None)

    def record(self) -> None:
        gamma, exported = self.gamma, []
        for i, term in enumerate(self.model.terms):
            values, shift = term.export(self.points[i].structure, self.coefficients[i][None])
            exported.append(values[0])
            gamma = gamma + shift[0]
        self._records.append((self.sigma, gamma, list(self.points), exported))

    def trace(self, edf: list[Floats] | None = None) -> Trace:
        """Return what was recorded, computing the degrees of freedom unless they are given."""
        sigma, gamma, by_draw, coefficients = zip(*self._records, strict=True)
        points = [list(column) for column in zip(*by_draw, strict=True)]
        if edf is None:
            edf = [term.edf(each) for term, each in zip(self.model.terms, points, strict=True)]
        by_term = [list(column) for column in zip(*coefficients, strict=True)]
        return Trace(np.array(sigma), np.array(gamma), points, edf, by_term)

    def _share(self, index: int) -> tuple[Floats, float, int]:
        """A term's fit, and the quadratic form and rank of its prior."""
        if index not in self._shares:
            term, structure = self.model.terms[index], self.points[index].structure
            pencil, coefficients = term.pencil(structure), self.coefficients[index]
            energy = pencil.energy(*self.multipliers(index), coefficients[None])[0]
            rank = pencil.dimension - pencil.flat
            self._shares[index] = term.fit(structure, coefficients), energy, rank
        return self._shares[index]
