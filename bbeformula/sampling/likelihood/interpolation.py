"""Chebyshev interpolation of functions of log s that come from the pencil P + sG.

``logdet(P + sG)`` is a sum of J terms ``log(rho + s)`` with ``rho >= 0``, each analytic within pi
of the real log s axis. On an interval of length L, N nodes therefore leave an error of at most
about ``8 J r**-N``, where ``r = c + sqrt(1 + c**2)`` and ``c = 2 pi / L``.
"""

import math
from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.compiler import compiled

_SHORTEST_INTERVAL = 0.02


def chebyshev_nodes(lower: float, upper: float, size: int, tolerance: float) -> Floats:
    """Return enough nodes for this error in the log determinant of a pencil of this size."""
    half = max(upper - lower, _SHORTEST_INTERVAL) / 2
    count = max(2, math.ceil(math.log(8 * size / tolerance) / math.asinh(math.pi / half)))
    return (lower + upper) / 2 - half * np.cos(np.pi / count * (np.arange(count) + 0.5))


@dataclass(frozen=True)
class Interpolant:
    """The polynomials through ``values``, (functions, nodes)."""

    nodes: Floats
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        """Evaluate each function, giving (functions, *x.shape)."""
        values = _newton(self.nodes, np.ascontiguousarray(self.values), x.ravel())
        return values.reshape(-1, *x.shape)


@compiled
def _newton(nodes: Floats, values: Floats, x: Floats) -> Floats:
    result = np.zeros((len(values), len(x)))
    for function in range(len(values)):
        differences = values[function].copy()
        for order in range(1, len(nodes)):
            for i in range(len(nodes) - 1, order - 1, -1):
                differences[i] = (differences[i] - differences[i - 1]) / (
                    nodes[i] - nodes[i - order]
                )
        total = result[function]
        for i in range(len(nodes) - 1, -1, -1):
            node, difference = nodes[i], differences[i]
            for j in range(len(x)):
                total[j] = total[j] * (x[j] - node) + difference
    return result
