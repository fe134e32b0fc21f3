"""The distribution from which a term's structure, tau and lambda are proposed."""

from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats, Ints, group_rows
from bbeformula.sampling.components.component import Component, Point
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.proposals.chart import free_axes, to_chart, to_parameters
from bbeformula.sampling.proposals.mixture import GridMixture

#: The share of proposals from a law with full support, so that nothing is truncated.
_WIDE_SHARE = 0.01
_LEAST_DENSITY = 1e-300  # which only a far start can reach


@dataclass(frozen=True)
class Candidates:
    """Proposed points, with each structure's log prior less the log proposal density.

    ``groups`` maps each structure to its candidates, but for those that the prior rules out.
    ``sources`` has each mixture's share of each point's density.
    """

    structures: Ints
    logit_tau: Floats
    log_lambda: Floats
    log_weight: Floats
    groups: dict[Structure, Ints]
    sources: Floats

    def point(self, row: int) -> Point:
        structure = tuple(self.structures[row].tolist())
        return Point(structure, float(self.logit_tau[row]), float(self.log_lambda[row]))


class Proposal:
    """A mixture of what each survey found, and a little of a wide law around the first."""

    def __init__(self, component: Component, first: GridMixture) -> None:
        self._component, self.mixtures = component, [first]
        self._shares = np.ones(1)
        self._axis_laws = []
        for values, column in zip(component.lattice.axes, first.structures.T, strict=True):
            index = values.searchsorted(column)
            centre = first.probabilities @ index
            spread = 1 + first.probabilities @ np.abs(index - centre)
            law = np.exp(-np.abs(np.arange(len(values)) - centre) / spread)
            self._axis_laws.append(law / law.sum())
        window, self._free = (
            np.tensordot(first.probabilities, first.windows, 1),
            free_axes(component),
        )
        self._centre = window.mean(axis=1)
        self._scale = np.where(self._free, (window[:, 1] - window[:, 0]) / 6, 1.0)

    def add(self, mixture: GridMixture) -> None:
        """Add what another survey found, with an average share."""
        self.mix([*self.mixtures, mixture], np.append(self._shares, self._shares.mean()))

    def mix(self, mixtures: list[GridMixture], weights: Floats) -> None:
        """Propose from these instead."""
        self.mixtures, self._shares = mixtures, weights / weights.sum()

    def draw(self, count: int, starts: list[Point], rng: np.random.Generator) -> Candidates:
        """Propose ``count`` points, and put after them those that chains start from."""
        component = self._component
        shares = np.append((1 - _WIDE_SHARE) * self._shares, _WIDE_SHARE)
        sources = rng.choice(len(shares), count, p=shares)
        structures = np.empty((count + len(starts), len(starts[0].structure)), dtype=np.int64)
        places = np.empty((len(structures), 2))
        structures[count:] = [point.structure for point in starts]
        places[count:] = [to_chart(component, *point[1:]) for point in starts]
        for source, draw in enumerate([*(each.draw for each in self.mixtures), self._draw_wide]):
            rows = np.flatnonzero(sources == source)
            structures[rows], places[rows] = draw(len(rows), rng)

        groups = group_rows(structures)
        densities = [each.density(groups, places) for each in self.mixtures]
        parts = shares[:, None] * np.array([*densities, self._wide_density(structures, places)])
        density = np.maximum(parts.sum(axis=0), _LEAST_DENSITY)
        log_weight = -np.log(density)
        logit_tau, log_lambda = to_parameters(component, *places.T)
        logit_tau[count:], log_lambda[count:] = np.array([point[1:] for point in starts]).T
        log_weight[~component.within_limits(logit_tau, log_lambda)] = -np.inf
        for structure, rows in list(groups.items()):
            log_weight[rows] += component.lattice.log_prior_of(structure)
            groups[structure] = rows[log_weight[rows] > -np.inf]
        possible = {structure: rows for structure, rows in groups.items() if len(rows)}
        return Candidates(
            structures, logit_tau, log_lambda, log_weight, possible, (parts / density).T
        )

    def _draw_wide(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        pairs = zip(self._component.lattice.axes, self._axis_laws, strict=True)
        columns = [rng.choice(values, count, p=law) for values, law in pairs]
        places = self._centre + self._scale * self._free * rng.logistic(size=(count, 2))
        return np.array(columns, dtype=np.int64).reshape(len(columns), count).T, places

    def _wide_density(self, structures: Ints, places: Floats) -> Floats:
        tail = np.exp(-np.abs(places - self._centre) / self._scale)
        density = np.ones(len(places))
        for column in (tail / (1 + tail) ** 2 / self._scale).T[self._free]:
            density *= column
        for values, law, column in zip(
            self._component.lattice.axes, self._axis_laws, structures.T, strict=True
        ):
            density *= law[values.searchsorted(column)]
        return density
