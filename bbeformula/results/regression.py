"""The posterior of the regression function at encoded rows.

Arrays of draws have shape (rows, draws), so that each row's draws lie together in memory.
"""

from collections.abc import Iterator

import numpy as np

from bbeformula.arrays import chunks
from bbeformula.formula import Rows
from bbeformula.posterior import Posterior

_BLOCK_VALUES = 500_000  # 4 MB, so that a block stays in the processor's cache between passes


def blocks(posterior: Posterior, rows: Rows) -> Iterator[tuple[np.ndarray, Rows]]:
    """Yield the complete rows in blocks, each with its positions among all the rows given."""
    positions = np.flatnonzero(rows.complete)
    complete = rows.take(slice(None))
    for block in chunks(len(rows), _BLOCK_VALUES // posterior.total_draws):
        yield positions[block], complete.take(block)


def mean(posterior: Posterior, rows: Rows) -> np.ndarray:
    """Return the posterior mean at the complete rows, without going through the draws."""
    total = rows.offset + rows.linear @ posterior.beta.mean(axis=0)
    for curve, x, by in zip(posterior.smooths, rows.inputs, rows.by, strict=True):
        total += curve.mean(x, by)
    for group, codes in zip(posterior.groups, rows.codes, strict=True):
        total += group.mean(codes)
    return total


def draws(
    posterior: Posterior, rows: Rows, *, derivative: tuple[int, ...] | None = None
) -> np.ndarray:
    """Return the regression function under every draw, with unseen groups at zero.

    ``derivative`` applies to the active smooths alone.
    """
    total = np.dot(rows.linear, posterior.beta.T)  # with one column, faster than @
    if rows.offset.any():
        total += rows.offset[:, None]
    for curve, x, by in zip(posterior.smooths, rows.inputs, rows.by, strict=True):
        curve.add_draws(total, x, by, derivative)
    for group, codes in zip(posterior.groups, rows.codes, strict=True):
        group.add_draws(total, codes)
    return total


def new_group_intercepts(posterior: Posterior, term: int, codes: np.ndarray) -> np.ndarray:
    """Return simulated intercepts for the unseen groups of one term, and zero for the others.

    Each group has a fixed stream of its own, so that it is the same in every block and call.
    """
    sd = posterior.groups[term].sd
    intercepts = np.zeros((len(codes), len(sd)))
    for code in np.unique(codes[codes < 0]):
        simulated = sd * np.random.default_rng([term, -code]).standard_normal(len(sd))
        intercepts[codes == code] = simulated - simulated.mean()
    return intercepts


def new_group_variance(posterior: Posterior, rows: Rows) -> np.ndarray | None:
    """Return the variance that unseen groups add under each draw; None if there are none."""
    unseen = np.array([codes < 0 for codes in rows.codes])
    if not unseen.any():
        return None
    return np.einsum("gr,gd->rd", unseen * 1.0, [group.sd**2 for group in posterior.groups])
