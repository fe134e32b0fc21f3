"""Which terms have their coefficients integrated out together."""

import numpy as np

from bbeformula.sampling.chains import State
from bbeformula.sampling.likelihood.banded import quadratic_form

# Operations per factorisation up to which terms share a block.
_COST_IF_DISJOINT = 2e6  # terms with no row in common gain nothing but fewer calls
_COST = 5e7
_COST_IF_ENTANGLED = 2e9

_TRIAL_SWEEPS = 30
_ENTANGLED = 0.4  # the autocorrelation of a term's fit


def choose_blocks(state: State, rng: np.random.Generator) -> list[list[int]]:
    """Keep blocks cheap to factor, unless drawing them in turn would mix badly."""
    blocks = _partition(state, _COST)
    if len(blocks) > 1 and _autocorrelation(state.fork(), blocks, rng) > _ENTANGLED:
        return _partition(state, _COST_IF_ENTANGLED)
    return blocks


def _partition(state: State, most_cost: float) -> list[list[int]]:
    """Put each term, largest first, into the first block that can afford it."""
    model = state.model
    pairs = zip(model.terms, state.points, strict=True)
    shapes = [term.pencil(point.structure).gram.shape for term, point in pairs]

    def cost(block: list[int]) -> float:
        size, width = shapes[block[0]]
        border = model.data.linear_columns + sum(shapes[term][0] for term in block[1:])
        return size * (width + border) ** 2 + border**3

    def affords(block: list[int], term: int) -> bool:
        overlapping = any(model.overlap(term, member) for member in block)
        limit = most_cost if overlapping else _COST_IF_DISJOINT
        return cost([*block, term]) <= max(limit, 2 * cost(block[:1]))

    blocks: list[list[int]] = []
    for term in sorted(range(len(shapes)), key=lambda term: -shapes[term][0]):
        home = next((block for block in blocks if affords(block, term)), None)
        if home is None:
            blocks.append([term])
        else:
            home.append(term)
    return blocks


def _autocorrelation(state: State, blocks: list[list[int]], rng: np.random.Generator) -> float:
    """Draw the blocks in turn, and return the largest lag-one autocorrelation of a term's fit."""
    history = []
    for _ in range(_TRIAL_SWEEPS):
        state.move_to(state.points, blocks, rng)
        history.append(dict(state.coefficients))
    worst = 0.0
    for index, (term, point) in enumerate(zip(state.model.terms, state.points, strict=True)):
        series = np.array([coefficients[index] for coefficients in history])
        gram = term.pencil(point.structure).gram
        spread = quadratic_form(gram, series - series.mean(axis=0)).mean()
        step = quadratic_form(gram, np.diff(series, axis=0)).mean()
        worst = max(worst, 1 - step / (2 * spread))
    return worst
