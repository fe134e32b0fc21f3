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
    data = component.data
    by = np.ones(data.rows) if component.by is None else component.by
    active = np.flatnonzero(by)
    order = active[np.argsort(component.places[active])]
    sums, totals = (residuals * by)[order], (data.weights * by**2)[order]
    variance, count = np.mean(sums**2 / totals), len(data.links)
    # A link adds to the variance of a bin's sum once both its rows are in that bin.
    bin_of_row, links = np.zeros(data.rows, np.int64), data.links * by[:count] * by[1 : count + 1]
    bin_of_row[order] = np.arange(len(order))
    first, second = bin_of_row[:count], bin_of_row[1 : count + 1]
    while (bins := len(sums) // 2) >= _FEWEST_BINS:
        sums, totals = (each[: 2 * bins : 2] + each[1 : 2 * bins : 2] for each in (sums, totals))
        first, second = first // 2, second // 2
        within = np.bincount(first, 2 * links * (first == second), bins)[:bins]
        # The bins' share of the sum of squares is a beta variable.
        spread = np.sqrt(2 * bins * (1 - bins / len(order)))
        if (sums / (totals + within)) @ sums > variance * (bins + _STANDARD_ERRORS * spread):
            return True
    return False
