"""The few rows that a check looks at."""

import numpy as np

from bbeformula.arrays import Floats, Ints

MOST_ROWS = 2_048


def scattered(count: int) -> Ints:
    """Return the positions of all of ``count`` rows, or of a fixed random sample."""
    if count <= MOST_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_ROWS, replace=False))


def neighbouring(values: Floats) -> Ints:
    """Return the positions of about `MOST_ROWS` middle values, with all that tie with them."""
    if len(values) <= MOST_ROWS:
        return np.arange(len(values))
    half = max(MOST_ROWS / len(values), 0.01) / 2
    lower, upper = np.quantile(values[scattered(len(values))], [0.5 - half, 0.5 + half])
    near = np.flatnonzero((lower <= values) & (values <= upper))
    return near[neighbouring(values[near])] if 2 * MOST_ROWS < len(near) < len(values) / 2 else near
