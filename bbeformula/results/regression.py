"""The posterior of the regression function at encoded rows.

Arrays of draws have shape (rows, draws), so that each row's draws lie together in memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bbeformula.arrays import chunks

if TYPE_CHECKING:
    from bbeformula.formula import Rows
    from bbeformula.sampling import Posterior

_BLOCK_VALUES = 3_000_000  # 24 MB; a few such arrays are alive at a time


def blocks(posterior: Posterior, rows: Rows) -> Iterator[tuple[np.ndarray, Rows]]:
    """Yield the complete rows in blocks, each with its positions among all the rows given."""
    positions = np.flatnonzero(rows.complete)
    complete = rows.take(slice(None))
    for block in chunks(len(rows), _BLOCK_VALUES // len(posterior.sigma)):
        yield positions[block], complete.take(block)


def mean(posterior: Posterior, rows: Rows) -> np.ndarray:
    """Return the posterior mean at the complete rows, without going through the draws."""
    total = rows.offset + rows.linear @ posterior.beta.mean(axis=0)
    for curve, x, by in zip(posterior.smooths, rows.inputs, rows.by, strict=True):
        if by is None:
            total += curve.mean(x)
        elif (active := by != 0).any():
            total[active] += by[active] * curve.mean(x[active])
    for group, codes in zip(posterior.groups, rows.codes, strict=True):
        total += np.where(codes < 0, 0, group.effects.mean(axis=0)[np.maximum(codes, 0)])
    return total


def draws(
    posterior: Posterior, rows: Rows, *, derivative: tuple[int, ...] | None = None
) -> np.ndarray:
    """Return the regression function under every draw, with unseen groups at zero.

    ``derivative`` applies to the active smooths alone.
    """
    total = rows.linear @ posterior.beta.T
    total += rows.offset[:, None]
    for curve, x, by in zip(posterior.smooths, rows.inputs, rows.by, strict=True):
        if by is None:
            total += curve.evaluate(x, derivative=derivative).T
        elif (active := by != 0).any():
            total[active] += by[active, None] * curve.evaluate(x[active], derivative=derivative).T
    for group, codes in zip(posterior.groups, rows.codes, strict=True):
        total[codes >= 0] += group.effects.T[codes[codes >= 0]]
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


def new_group_variance(posterior: Posterior, rows: Rows) -> np.ndarray:
    """Return the variance that unseen groups add under each draw; one column if there are none."""
    variance = np.zeros((len(rows), 1))
    for group, codes in zip(posterior.groups, rows.codes, strict=True):
        if (codes < 0).any():
            variance = variance + np.outer(codes < 0, group.sd**2)
    return variance


def noise_variance(posterior: Posterior, rows: Rows) -> np.ndarray:
    """Return the variance of each row's noise under each draw; NaN without a positive weight."""
    variance = posterior.sigma[None, :] ** 2
    if rows.weights is None:
        return variance
    return variance / np.where(rows.weights > 0, rows.weights, np.nan)[:, None]
