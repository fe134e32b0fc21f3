"""What the samplers are asked for, and what they return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, group_rows
from bbeformula.parallel import Progress
from bbeformula.sampling.components.component import Component
from bbeformula.sampling.components.lattice import Structure


class Job(NamedTuple):
    """How much to draw, and with what."""

    chains: int
    draws: int
    n_jobs: int | None
    bar: Progress


class Path(NamedTuple):
    """One term's point at each draw."""

    structures: Ints
    logit_tau: Floats
    log_lambda: Floats

    def take(self, draws: slice | Ints) -> "Path":
        return Path(self.structures[draws], self.logit_tau[draws], self.log_lambda[draws])


class Batch(NamedTuple):
    """The draws that have one structure: their positions, and their exported coefficients."""

    draws: Ints
    coefficients: Floats
    edf: Floats


@dataclass(frozen=True)
class Trace:
    """Draws in standard units, the chains one after another. The lists have an item per term.

    ``noise`` has a column for sigma, or for each of a likelihood's own parameters.
    """

    noise: Floats
    gamma: Floats
    paths: list[Path]
    batches: list[dict[Structure, Batch]]


def export(
    components: Sequence[Component],
    noise: Floats,
    paths: list[Path],
    coefficients: Sequence[Floats],
) -> Trace:
    """Sort each term's padded coefficients by structure. The linear ones come last."""
    gamma, batches = coefficients[-1].copy(), []
    for component, path, padded in zip(components, paths, coefficients, strict=False):
        (a, b), own = component.precision(path.logit_tau, path.log_lambda), {}
        for structure, draws in group_rows(path.structures).items():
            pencil = component.pencil(structure)
            exported, shift = component.export(structure, padded[draws, : pencil.size])
            own[structure] = Batch(draws, exported, pencil.edf(a[draws], b[draws]))
            gamma[draws] += shift
        batches.append(own)
    return Trace(noise, gamma, paths, batches)


def pad_together(parts: Sequence[Floats]) -> Floats:
    """Stack rows of different widths; what lies beyond a row's own width means nothing."""
    whole, start = np.empty((sum(map(len, parts)), max(part.shape[1] for part in parts))), 0
    for part in parts:
        whole[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return whole
