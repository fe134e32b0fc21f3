"""A chain as compiled code holds it, and each term's view of the others."""

from typing import NamedTuple

import numpy as np
from numba.experimental import structref

from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.compiler import ONE, ZERO, RecordType, compiled
from bbeformula.linalg.bands import quadratic_form, times_tridiagonal
from bbeformula.sampling.kernels.block import Band, Member, factor_band
from bbeformula.sampling.kernels.noise import Noise
from bbeformula.sampling.kernels.products import add_fit, cross, project
from bbeformula.sampling.kernels.store import LINEAR, Store

_ENTRIES_PER_ROW = 12  # a cross-product larger than this costs more than a pass over the rows


class Offers(NamedTuple):
    """Each term's candidates, (candidates, terms, ...). The linear columns are the last term.

    Attributes
    ----------
    numbers
        Of the basis and of the penalty in the store.
    values
        ``a``, ``b``, and the log of all that the term alone puts into a Metropolis-Hastings ratio.
    """

    numbers: Ints
    values: Floats


class State(NamedTuple):
    """Each term's candidate, its basis's size and its coefficients, padded; and sigma, (1,)."""

    held: Ints
    sizes: Ints
    coefficients: Floats
    sigma: Floats


@structref.register
class _ChainType(RecordType):
    pass


class Chain(structref.StructRefProxy):
    """Python holds this as a handle, and shares with it the arrays of a `State`."""

    store: Store
    noise: Noise
    overlap: Mask
    numbers: Ints
    values: Floats
    held: Ints
    sizes: Ints
    coefficients: Floats
    sigma: Floats
    #: Each term's basis, and whether it is in the block that is being visited.
    bases: Ints
    inside: Mask
    #: Each term's latest band, and the candidate that it belongs to.
    bands: list[Band]
    factored: Ints
    #: The penalised sum of squares at the present coefficients.
    squares: float


structref.define_proxy(Chain, _ChainType, list(Chain.__annotations__))


@compiled
def new_chain(store: Store, noise: Noise, overlap: Mask, offers: Offers, state: State) -> Chain:
    terms = len(state.held)
    bases, inside = np.empty(terms, np.int64), np.ones(terms, np.bool_)
    bands = [Band(np.empty((0, 0)), 1.0, 0.0) for _ in range(terms)]
    (numbers, values), (held, sizes, coefficients, sigma) = offers, state
    chain = Chain(
        store, noise, overlap, numbers, values, held, sizes, coefficients, sigma,
        bases, inside, bands, np.full(terms, -1), 0.0,
    )  # fmt: skip
    read_state(chain)
    members = [as_member(chain, term, state.held[term]) for term in range(terms)]
    chain.squares = noise.squares + share_of_squares(chain, np.arange(terms), members)
    return chain


@compiled
def read_state(chain: Chain) -> None:
    """Take up the candidates that are held, which Python may have changed."""
    for term in range(len(chain.held)):
        chain.bases[term] = chain.numbers[chain.held[term], term, 0]


@compiled
def as_member(chain: Chain, term: int, candidate: int) -> Member:
    """Return a candidate, with the fit of the terms outside the block taken off the response."""
    store, basis = chain.store, chain.numbers[candidate, term, 0]
    products = store.sums[basis].products
    target = np.empty(len(products))
    for j in range(len(target)):
        target[j] = products[j, -1]
    _subtract_others(chain, term, basis, ZERO, target)
    a, b = chain.values[candidate, term, 0], chain.values[candidate, term, 1]
    return Member(basis, chain.numbers[candidate, term, 1], a, b, target)


@compiled
def held_band(chain: Chain, term: int, member: Member) -> Band:
    """Return the band of the candidate that a term holds, factoring it only once."""
    if chain.factored[term] != chain.held[term]:
        chain.bands[term], chain.factored[term] = factor_band(chain.store, member), chain.held[term]
    return chain.bands[term]


@compiled
def share_of_squares(chain: Chain, order: Ints, members: list[Member]) -> float:
    """Return what the block's coefficients add to the penalised sum of squares."""
    store, total = chain.store, 0.0
    for i in range(len(order)):
        basis, penalty, a, b, target = members[i]
        own, left = chain.coefficients[order[i]][: len(target)], target.copy()
        if len(order) > 1:
            _subtract_others(chain, order[i], basis, ONE, left)
        total += a * quadratic_form(store.penalties[penalty], own)
        total += b * quadratic_form(store.sums[basis].gram, own)
        total += quadratic_form(store.sums[basis].information, own)
        for j in range(len(own)):
            total -= own[j] * (target[j] + left[j])
    return total


@compiled
def _subtract_others(chain: Chain, term: int, basis: int, inside: int, total: Floats) -> None:
    """Subtract the basis's product with the fit of the other terms inside or outside the block."""
    store, sizes, bases, coefficients = chain.store, chain.sizes, chain.bases, chain.coefficients
    places, overlap, weights = chain.inside, chain.overlap, store.weights
    fit = weights[:0]
    for other in range(len(sizes)):
        if places[other] != inside or not overlap[term, other]:
            continue
        large = len(total) * sizes[other] > _ENTRIES_PER_ROW * len(weights)
        if large and basis != LINEAR and bases[other] != LINEAR:
            fit = fit if len(fit) else np.zeros(len(weights))
            add_fit(store, bases[other], coefficients[other][: sizes[other]], fit)
            continue
        products = cross(store, basis, bases[other])
        for j in range(len(total)):
            value = 0.0
            for k in range(sizes[other]):
                value += products[j, k] * coefficients[other, k]
            total[j] -= value
    if len(fit):
        projected = project(store, basis, times_tridiagonal(weights, store.links, fit))
        for j in range(len(total)):
            total[j] -= projected[j]
