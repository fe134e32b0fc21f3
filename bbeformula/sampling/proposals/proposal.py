"""The distribution from which a term's structure, tau and lambda are proposed."""

from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats, Ints, group_rows
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.terms import Point, Term
from bbeformula.sampling.proposals.atlas import Atlas
from bbeformula.sampling.proposals.grid import shear

#: The share of proposals from a law with full support, so that nothing is truncated.
_WIDE_SHARE = 0.01


@dataclass(frozen=True)
class Candidates:
    """Proposed points, with each structure's log prior less the log proposal density."""

    structures: Ints
    logit_tau: Floats
    log_lambda: Floats
    log_weight: Floats

    def groups(self) -> dict[Structure, Ints]:
        """Map each structure to its candidates, leaving out those that the prior rules out."""
        possible = np.flatnonzero(np.isfinite(self.log_weight))
        return {key: possible[rows] for key, rows in group_rows(self.structures[possible]).items()}

    def points(self, rows: Ints) -> list[Point]:
        structures = map(tuple, self.structures[rows].tolist())
        return list(
            map(Point, structures, self.logit_tau[rows].tolist(), self.log_lambda[rows].tolist())
        )


class Proposal:
    """An even mixture of atlases, and a little of a wide law around the first."""

    def __init__(self, term: Term, atlas: Atlas, mode: Point) -> None:
        self._term, self.atlases, self._mode = term, [atlas], mode
        self._axis_laws = []
        for values, column in zip(term.lattice.all_axes, atlas.structures.T, strict=True):
            index = values.searchsorted(column)
            centre = atlas.probabilities @ index
            spread = 1 + atlas.probabilities @ np.abs(index - centre)
            law = np.exp(-np.abs(np.arange(len(values)) - centre) / spread)
            self._axis_laws.append(law / law.sum())
        window = np.tensordot(atlas.probabilities, atlas.windows, 1)
        self._centre = np.where(term.free, window.mean(axis=1), term.limits[:, 0])
        self._scale = np.where(term.free, (window[:, 1] - window[:, 0]) / 6, 1.0)

    def draw(self, count: int, rng: np.random.Generator) -> Candidates:
        """Propose ``count`` points, and add the surveyed mode, a safe start, as one more."""
        term, mode = self._term, self._mode
        shares = np.append(
            np.full(len(self.atlases), (1 - _WIDE_SHARE) / len(self.atlases)), _WIDE_SHARE
        )
        sources = rng.choice(len(shares), count, p=shares)
        structures = np.full((count + 1, len(mode.structure)), mode.structure, dtype=np.int64)
        places = np.empty((count + 1, 2))
        places[-1] = mode.logit_tau, mode.log_lambda + shear(term, np.array(mode.logit_tau))
        for source, draw in enumerate([*(atlas.draw for atlas in self.atlases), self._draw_wide]):
            rows = np.flatnonzero(sources == source)
            structures[rows], places[rows] = draw(len(rows), rng)

        densities = [atlas.density(structures, places) for atlas in self.atlases]
        density = shares @ np.array([*densities, self._wide_density(structures, places)])
        logit_tau, log_lambda = places[:, 0], places[:, 1] - shear(term, places[:, 0])
        log_weight = term.lattice.log_prior(structures) - np.log(density)
        log_weight[~term.within_limits(logit_tau, log_lambda)] = -np.inf
        return Candidates(structures, logit_tau, log_lambda, log_weight)

    def _draw_wide(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        pairs = zip(self._term.lattice.all_axes, self._axis_laws, strict=True)
        columns = [rng.choice(values, count, p=law) for values, law in pairs]
        places = self._centre + self._scale * self._term.free * rng.logistic(size=(count, 2))
        return np.array(columns, dtype=np.int64).reshape(len(columns), count).T, places

    def _wide_density(self, structures: Ints, places: Floats) -> Floats:
        tail = np.exp(-np.abs(places - self._centre) / self._scale)
        density = np.prod(tail / (1 + tail) ** 2 / self._scale, axis=1, where=self._term.free)
        for values, law, column in zip(
            self._term.lattice.all_axes, self._axis_laws, structures.T, strict=True
        ):
            density *= law[values.searchsorted(column)]
        return density
