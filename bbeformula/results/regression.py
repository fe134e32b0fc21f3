"""The posterior of the regression function at encoded rows.

Arrays of draws have shape (rows, draws), so that each row's draws lie together in memory.
"""

import zlib
from collections.abc import Iterator

import numpy as np

from bbeformula.arrays import chunks
from bbeformula.formula import Rows
from bbeformula.formula.groups import is_unseen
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
    for group, codes, along in zip(posterior.groups, rows.codes, rows.along, strict=True):
        total += group.mean(codes, along)
    return total


def draws(
    posterior: Posterior, rows: Rows, *, derivative: tuple[int, ...] | None = None
) -> np.ndarray:
    """Return the regression function under every draw, with unseen groups at zero.

    ``derivative`` applies to the active smooths and pooled curves alone.
    """
    total = np.dot(rows.linear, posterior.beta.T)  # with one column, faster than @
    if rows.offset.any():
        total += rows.offset[:, None]
    for curve, x, by in zip(posterior.smooths, rows.inputs, rows.by, strict=True):
        curve.add_draws(total, x, by, derivative)
    for group, codes, along in zip(posterior.groups, rows.codes, rows.along, strict=True):
        group.add_draws(total, codes, along, derivative[0] if derivative else 0)
    return total


def new_group_effects(
    posterior: Posterior, rows: Rows, term: int, derivative: int = 0
) -> np.ndarray:
    """Return simulated effects for the unseen groups of one term, and zero for the others.

    A group's label fixes its stream, so that it is the same group in every block and call.
    """
    group, codes, x = posterior.groups[term], rows.codes[term], rows.along[term]
    effects = np.zeros((len(codes), posterior.total_draws))
    of_term = zlib.crc32(group.label.encode())
    for code in np.unique(codes[is_unseen(codes)]):
        rng, own = np.random.default_rng([of_term, -code]), codes == code
        simulated = group.simulate(None if x is None else x[own], rng, derivative)
        effects[own] = simulated - simulated.mean(axis=1, keepdims=True)
    return effects


def draws_with_new_groups(posterior: Posterior, rows: Rows) -> np.ndarray:
    """Return `draws`, with the effects of unseen groups simulated."""
    total = draws(posterior, rows)
    for term, codes in enumerate(rows.codes):
        if is_unseen(codes).any():
            total += new_group_effects(posterior, rows, term)
    return total


def _new_group_variance(posterior: Posterior, rows: Rows) -> np.ndarray | None:
    """Return the variance that unseen groups add under each draw; None if there are none."""
    total = None
    for group, codes, x in zip(posterior.groups, rows.codes, rows.along, strict=True):
        if (new := is_unseen(codes)).any():
            total = np.zeros((len(rows), posterior.total_draws)) if total is None else total
            total[new] += group.variance(None if x is None else x[new])
    return total if total is not None and total.any() else None


def draws_by_block(
    posterior: Posterior, rows: Rows
) -> Iterator[tuple[np.ndarray, Rows, np.ndarray, np.ndarray | None]]:
    """Yield each of the `blocks` with its `draws`, and the variance that unseen groups add."""
    for positions, block in blocks(posterior, rows):
        yield positions, block, draws(posterior, block), _new_group_variance(posterior, block)
