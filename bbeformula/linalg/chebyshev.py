"""Chebyshev interpolation of functions of log s that come from the pencil P + sG.

``logdet(P + sG)`` is a sum of J terms ``log(rho + s)`` with ``rho >= 0``, each analytic within pi
of the real log s axis. On an interval of length L, N nodes therefore leave an error of at most
about ``8 J r**-N``, where ``r = c + sqrt(1 + c**2)`` and ``c = 2 pi / L``.
"""

import math

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.compiler import compiled

_SHORTEST_INTERVAL = 0.02
_FEWEST_NODES = 3  # a line has no peak, however loose the tolerance


@compiled
def chebyshev_nodes(lower: float, upper: float, size: int, tolerance: float) -> Floats:
    """Return enough nodes for this error in the log determinant of a pencil of this size."""
    half = max(upper - lower, _SHORTEST_INTERVAL) / 2
    count = math.ceil(math.log(8 * size / tolerance) / math.asinh(math.pi / half))
    count = max(count, _FEWEST_NODES)
    nodes = np.empty(count)
    for i in range(count):
        nodes[i] = (lower + upper) / 2 - half * math.cos(math.pi / count * (i + 0.5))
    return nodes


@compiled
def interpolate(nodes: Floats, values: Floats, x: Floats) -> Floats:
    """Evaluate at ``x`` the polynomial through these values."""
    differences, result = values.copy(), np.zeros(len(x))
    for order in range(1, len(nodes)):
        for i in range(len(nodes) - 1, order - 1, -1):
            differences[i] = (differences[i] - differences[i - 1]) / (nodes[i] - nodes[i - order])
    for i in range(len(nodes) - 1, -1, -1):
        node, difference = nodes[i], differences[i]
        for j in range(len(x)):
            result[j] = result[j] * (x[j] - node) + difference
    return result
