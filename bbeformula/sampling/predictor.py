"""A problem in standard units: its terms, and where compiled code keeps their products."""

import threading
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from bbeformula.arrays import Mask
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component
from bbeformula.sampling.components.groups import GroupComponent
from bbeformula.sampling.components.pairs import PairComponent, PairData
from bbeformula.sampling.components.pooled import PooledComponent
from bbeformula.sampling.components.restricted import CentredComponent, InteractionComponent
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.kernels.noise import Noise
from bbeformula.sampling.problem import (
    CentredData,
    GroupData,
    InteractionData,
    PooledData,
    Problem,
    SmoothData,
)
from bbeformula.sampling.response import Standardised
from bbeformula.sampling.workspace import Workspace

CACHE_BYTES = 300_000_000
_COMPONENTS: dict[type, Callable[[Any, Standardised, ByteCache], Component]] = {
    SmoothData: SmoothComponent,
    CentredData: CentredComponent,
    InteractionData: InteractionComponent,
    GroupData: GroupComponent,
    PairData: PairComponent,
    PooledData: PooledComponent,
}


class Predictor:
    """The linear predictor. Terms are numbered: smooths, groups, and last the linear columns.

    Attributes
    ----------
    overlap : (terms, terms)
        Whether two different terms share a row or a link; the curves of a factor's levels do not.
    noise, unknown_noise
        The model's noise, and the same with sigma inferred even if it is known.
    """

    def __init__(self, data: Standardised, components: list[Component]) -> None:
        self.data, self.components = data, components
        self.overlap = _overlap(components, data.links != 0)
        self.linear = len(components)
        flat = sum(each.pencil(each.lattice.start).flat for each in components)
        self.noise = self.unknown_noise = Noise(data.shape - flat / 2, data.rate, data.squares)
        if data.sigma:  # any sum of squares then serves that exceeds what a block can explain
            self.noise = Noise(
                0.0, 0.0, 10 * (data.squares + data.rows * data.sigma**2), data.sigma
            )
        self._local = threading.local()

    @classmethod
    def of(cls, problem: Problem) -> Self:
        data = Standardised(problem)
        return cls(data, make_components(problem, data))

    @property
    def workspace(self) -> Workspace:
        """This thread's workspace, which all of its chains share."""
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace(self.components, self.data)
        return self._local.workspace

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_local": threading.local()}


def make_components(problem: Problem, data: Standardised) -> list[Component]:
    """Return the penalised terms, which share one cache."""
    cache = ByteCache(CACHE_BYTES)
    return [
        _COMPONENTS[type(term)](term, data, cache) for term in (*problem.smooths, *problem.groups)
    ]


def _overlap(components: list[Component], linked: Mask) -> Mask:
    overlap = ~np.eye(len(components) + 1, dtype=bool)
    partial = {i: each.active for i, each in enumerate(components) if each.active is not None}
    if partial:
        active = np.array(list(partial.values()))
        reached = active.copy()
        reached[:, : len(linked)] |= linked & active[:, 1 : len(linked) + 1]
        reached[:, 1 : len(linked) + 1] |= linked & active[:, : len(linked)]
        rows, others = np.packbits(active, axis=1), np.packbits(reached, axis=1)
        meet = [(own & others).any(axis=1) for own in rows]
        overlap[np.ix_(list(partial), list(partial))] &= meet
    return overlap
