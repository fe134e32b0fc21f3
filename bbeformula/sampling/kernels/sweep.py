"""The Markov chain's sweep over the blocks.

Within a block, each term in turn is offered a candidate, and Metropolis-Hastings decides on the
block's marginal likelihood, given the coefficients of the terms outside it. Then sigma and the
block's coefficients are drawn.
"""

from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.compiler import compiled
from bbeformula.sampling.kernels.block import (
    Corner,
    Lead,
    Member,
    factor_band,
    factor_block,
    make_lead,
    replace_border,
    replace_lead,
    solve_block,
)
from bbeformula.sampling.kernels.chain import (
    Chain,
    as_member,
    held_band,
    read_state,
    share_of_squares,
)
from bbeformula.sampling.kernels.noise import Noise, draw_sigma, log_likelihood

_SMALL_BASIS = 10


class Schedule(NamedTuple):
    """For each block: its members, padded; their number; that of its leads; whether they move."""

    members: Ints
    counts: Ints
    leads: Ints
    moves: Mask


class Record(NamedTuple):
    """The state at each kept draw. A term's coefficients begin at its column in ``starts``.

    ``noise`` has a column for sigma, or for each parameter that takes its place in another model.
    """

    held: Ints
    noise: Floats
    coefficients: Floats
    starts: Ints


@compiled
def sweep(
    chain: Chain, schedule: Schedule, turns: Ints, record: Record, rng: np.random.Generator
) -> None:
    """Sweep once for each row of ``turns``.

    A row has the candidate to offer, the draw to keep or -1, and the direction, 1 or -1. A sweep
    in a random direction is reversible.
    """
    read_state(chain)
    for turn in range(len(turns)):
        offered, draw, direction = turns[turn, 0], turns[turn, 1], turns[turn, 2]
        for step in range(len(schedule.counts)):
            block = step if direction > 0 else len(schedule.counts) - 1 - step
            order = schedule.members[block][: schedule.counts[block]]
            offer = offered if schedule.moves[block] else -1
            _visit(chain, order, schedule.leads[block], offer, direction, rng)
        if draw >= 0:
            record.noise[draw, 0] = chain.sigma[0]
            for term in range(len(chain.held)):
                record.held[draw, term] = chain.held[term]
                for j in range(chain.sizes[term]):
                    record.coefficients[draw, record.starts[term] + j] = chain.coefficients[term, j]


@compiled
def _visit(
    chain: Chain, terms: Ints, count: int, offered: int, direction: int, rng: np.random.Generator
) -> None:
    """Update the block of these terms, of which ``count`` are leads."""
    store, held, values = chain.store, chain.held, chain.values
    chain.inside[:] = False
    for term in terms:
        chain.inside[term] = True
    members = [as_member(chain, term, held[term]) for term in terms]
    order = terms.copy()
    _swap_with_first(order, members, _better_lead(members, count))
    bands = [held_band(chain, order[i], members[i]) for i in range(count)]
    noise = _given_outside(chain, order, members)
    leads, corner = factor_block(store, members, bands, noise.squares)
    score = log_likelihood(noise, corner.log_det, corner.squares)

    for step in range(len(terms) if offered >= 0 else 0):
        term, i = terms[step if direction > 0 else len(terms) - 1 - step], 0
        gain = values[offered, term, 2] - values[held[term], term, 2]
        if not gain > -np.inf:
            continue
        while order[i] != term:
            i += 1
        old, members[i] = members[i], as_member(chain, term, offered)
        other = _better_lead(members, count)
        if other:
            _swap_with_first(order, members, other)
            bands = [factor_band(store, members[0])]
            new_leads, new_corner = factor_block(store, members, bands, noise.squares)
        elif i < count:
            new_leads, band = leads.copy(), factor_band(store, members[i])
            new_leads[i] = make_lead(store, members[i], band, members, count)
            new_corner = replace_lead(corner, leads[i], new_leads[i])
        else:
            new_leads, new_corner = replace_border(store, members, i, leads, corner)
        new_score = log_likelihood(noise, new_corner.log_det, new_corner.squares)
        if gain + new_score + rng.standard_exponential() > score:
            leads, corner, score = new_leads, new_corner, new_score
            held[term], chain.bases[term] = offered, chain.numbers[offered, term, 0]
            place = 0 if other else i
            chain.sizes[term] = len(store.sums[chain.bases[term]].gram)
            if place < count and order[place] == term:
                chain.bands[term], chain.factored[term] = leads[place].band, offered
        else:
            _swap_with_first(order, members, other)
            members[i] = old
    if score > -np.inf:  # else singular by rounding, with the terms in this order
        _draw(chain, order, leads, corner, noise, rng)


@compiled
def _better_lead(members: list[Member], count: int) -> int:
    """Return the place of a member that has far outgrown the only lead, or else zero."""
    best, size = 0, 2 * len(members[0].target) + _SMALL_BASIS
    for i in range(1, len(members) if count == 1 else 0):
        if len(members[i].target) > size:
            best, size = i, len(members[i].target)
    return best


@compiled
def _swap_with_first(order: Ints, members: list[Member], other: int) -> None:
    if other:
        order[0], order[other] = order[other], order[0]
        members[0], members[other] = members[other], members[0]


@compiled
def _given_outside(chain: Chain, order: Ints, members: list[Member]) -> Noise:
    """The coefficients outside the block are so many more observations of sigma."""
    shape, rate, squares, sigma = chain.noise
    if len(order) < len(chain.sizes) and sigma == 0:
        for term in range(len(chain.sizes)):
            shape += 0.0 if chain.inside[term] else chain.sizes[term] / 2
        squares = chain.squares - share_of_squares(chain, order, members)
    return Noise(shape, rate, squares, sigma)


@compiled
def _draw(
    chain: Chain,
    order: Ints,
    leads: list[Lead],
    corner: Corner,
    noise: Noise,
    rng: np.random.Generator,
) -> None:
    sizes, coefficients, length = chain.sizes, chain.coefficients, 0
    for term in order:
        length += sizes[term]
    sigma, squares, drawn = draw_sigma(noise, corner.squares, rng), corner.squares, np.empty(length)
    for j in range(length):
        drawn[j] = sigma * rng.standard_normal()
        squares += drawn[j] ** 2
    chain.sigma[0], chain.squares, start = sigma, squares, 0
    solve_block(leads, corner, drawn)
    for term in order:
        for j in range(sizes[term]):
            coefficients[term, j] = drawn[start + j]
        start += sizes[term]
