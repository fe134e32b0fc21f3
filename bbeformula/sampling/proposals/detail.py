"""Whether residuals hold detail along one input that a far larger basis might follow."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.components.component import Component

_STANDARD_ERRORS = 2.5
_FEWEST_BINS = 8


def hides_detail(component: Component, residuals: Floats) -> bool:
    """Test at every scale whether bins of neighbouring rows differ by more than their noise.

    ``residuals`` are weighted. A false alarm costs only the time of a wider search.
    """
    x, weights = component.unit[0], component.data.weights
    if component.by is not None:
        active = component.by != 0
        by = component.by[active]
        x, weights, residuals = x[active], weights[active] * by**2, residuals[active] * by
    order, variance = np.argsort(x), np.mean(residuals**2 / weights)
    sums, totals = residuals[order], weights[order]
    while (bins := len(sums) // 2) >= _FEWEST_BINS:
        sums, totals = (each[: 2 * bins : 2] + each[1 : 2 * bins : 2] for each in (sums, totals))
        # The bins' share of the sum of squares is a beta variable.
        spread = np.sqrt(2 * bins * (1 - bins / len(x)))
        if (sums / totals) @ sums > variance * (bins + _STANDARD_ERRORS * spread):
            return True
    return False
