"""A problem in standard units: its terms, and where compiled code keeps their products."""

import threading
from typing import Any

import numpy as np

from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.component import Component
from bbeformula.sampling.components.groups import GroupComponent
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.kernels.noise import Noise
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.response import Standardised
from bbeformula.sampling.workspace import Workspace

CACHE_BYTES = 300_000_000


class Predictor:
    """The linear predictor. Terms are numbered: smooths, groups, and last the linear columns.

    Attributes
    ----------
    overlap : (terms, terms)
        Whether two different terms share a row; the curves of a factor's levels do not.
    """

    def __init__(self, problem: Problem) -> None:
        self.data = data = Standardised(problem)
        cache = ByteCache(CACHE_BYTES)
        self.components: list[Component] = [
            *(SmoothComponent(smooth, data, cache) for smooth in problem.smooths),
            *(GroupComponent(group, data, cache) for group in problem.groups),
        ]
        self.linear = len(self.components)
        self.overlap = ~np.eye(self.linear + 1, dtype=bool)
        partial = {
            i: each.active for i, each in enumerate(self.components) if each.active is not None
        }
        if partial:
            rows = np.packbits(list(partial.values()), axis=1)
            self.overlap[np.ix_(list(partial), list(partial))] &= [(r & rows).any(1) for r in rows]
        flat = sum(each.pencil(each.lattice.start).flat for each in self.components)
        self.noise = Noise(data.shape - flat / 2, data.rate, data.squares)
        self._local = threading.local()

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
