"""Which terms have their coefficients integrated out together.

Drawing two sets of terms in turn multiplies the autocorrelation time by ``(1 + r^2) / (1 - r^2)``,
where r is their largest partial correlation. They are joined if that costs less than this factor.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.linalg.bands import SMALLEST_PIVOT, factor_sum, solve_forward
from bbeformula.sampling.components.component import Point
from bbeformula.sampling.kernels.products import cross
from bbeformula.sampling.predictor import Predictor

# Costs are in multiplications, at the speed of a large matrix product.
_COST_OF_ENTRY = 8.0  # in a small loop of our own
_COST_OF_MEMBER = 5e3
_WEAK = 0.2  # of a term's variance, explained by the other blocks
_MOST_GAIN = 30.0
_MOST_CROSS_ENTRIES = 5e6


class Block(NamedTuple):
    """Terms, of which the first ``leads`` keep their bands; and the cost of one visit."""

    terms: tuple[int, ...]
    leads: int
    moves: bool
    cost: float


class Arranger:
    """Orders the terms of a block so that it is cheapest, at the structures of these points."""

    def __init__(self, predictor: Predictor, points: Sequence[Point]) -> None:
        pairs = zip(predictor.components, points, strict=True)
        shapes = [component.pencil(point.structure).gram.shape for component, point in pairs]
        self._sizes, self._widths = np.array([*shapes, (predictor.data.linear_columns, 1)], float).T
        self._overlap, self._linear = predictor.overlap, predictor.linear

    def __call__(self, terms: Sequence[int], moves: bool = True) -> Block:
        by_size = sorted(terms, key=lambda term: (-self._sizes[term], term))
        options: list[Block] = []
        covered: set[int] = set()
        for first in by_size:
            if first not in covered and len(options) < 4:
                leads = _disjoint(self._overlap, [first, *(t for t in by_size if t != first)])
                border = [term for term in by_size if term not in leads]
                cost = self._cost(leads, border, moves)
                options.append(Block((*leads, *border), len(leads), moves, cost))
                covered.update(leads)
        return min(options, key=lambda block: block.cost)

    def _cost(self, leads: list[int], border: list[int], moves: bool) -> float:
        sizes, widths, dense = (
            self._sizes[leads],
            self._widths[leads],
            self._sizes[border].sum() + 1,
        )
        corner = dense**3 / 6 + _COST_OF_ENTRY * dense**2
        bordering = sizes * dense * (3 * widths + 2 * _COST_OF_ENTRY + dense / 2) + _COST_OF_MEMBER
        whole = bordering.sum() + corner + _COST_OF_MEMBER * len(border)
        of_leads = sizes * widths * (widths + _COST_OF_ENTRY) + 1.5 * bordering + corner
        moving = np.array(leads) != self._linear
        moving_border = self._sizes[[term for term in border if term != self._linear]]
        copying = corner + _COST_OF_ENTRY * dense * sizes.sum() + _COST_OF_MEMBER * (len(leads) + 1)
        of_border = len(moving_border) * copying + moving_border.sum() / dense * bordering.sum()
        return float(whole + moves * (of_leads @ moving + of_border))


def choose_blocks(predictor: Predictor, points: Sequence[Point]) -> list[Block]:
    """Part the penalised terms into blocks. The linear columns join each block that they suit."""
    arrange, linear = Arranger(predictor, points), predictor.linear
    if not points:
        return [arrange([linear], moves=False)]
    correlations = _correlations(predictor, points)

    def gain(first: Sequence[int], second: Sequence[int]) -> float:
        square = min(1.0, np.linalg.norm(correlations[np.ix_(first, second)], 2) ** 2)
        return min(_MOST_GAIN, (1 + square) / (1 - square + 1e-9))

    def saving(first: Block, second: Block) -> float:
        if (factor := gain(first.terms, second.terms)) < 1.2:
            return 0.0
        return factor * (first.cost + second.cost) / arrange(first.terms + second.terms).cost

    blocks, left = [], list(range(linear))
    while left:  # the curves of a factor's levels start out together
        blocks.append(arrange(_disjoint(predictor.overlap, left)))
        left = [term for term in left if term not in blocks[-1].terms]
    savings = {pair: saving(*pair) for pair in combinations(blocks, 2)}
    while savings and max(savings.values()) > 1:
        first, second = max(savings, key=savings.__getitem__)
        joined = arrange(first.terms + second.terms)
        blocks = [block for block in blocks if block not in (first, second)]
        savings = {pair: value for pair, value in savings.items() if not {first, second} & {*pair}}
        savings |= {(block, joined): saving(block, joined) for block in blocks}
        blocks.append(joined)

    if not predictor.data.linear_columns:
        return blocks
    alone, count = arrange([linear], moves=False), len(blocks)
    for i, block in enumerate(blocks):
        joined = arrange([*block.terms, linear])
        # A single block is spared a visit, and the sum of squares that others leave to it.
        factor = max(gain(block.terms, [linear]), 2.0 if count == 1 else 1.0)
        if joined.cost < factor * (block.cost + alone.cost / count):
            blocks[i] = joined
    # One draw of all the coefficients undoes many weak correlations at once.
    everything = arrange(range(linear + 1), moves=False)
    explained = max(
        (np.delete(correlations[list(block.terms)], [*block.terms, linear], axis=1) ** 2)
        .sum(1)
        .max()
        for block in blocks
    )
    if count > 2 and explained > _WEAK and everything.cost < sum(block.cost for block in blocks):
        blocks.append(everything)
    return blocks if any(linear in block.terms for block in blocks) else [*blocks, alone]


def _disjoint(overlap: Mask, terms: Sequence[int]) -> list[int]:
    """Take each term that shares no row with those taken before it."""
    taken, blocked = [], np.zeros(len(overlap), dtype=bool)
    for term in terms:
        if not blocked[term]:
            taken.append(term)
            blocked |= overlap[term]
    return taken


def _correlations(predictor: Predictor, points: Sequence[Point]) -> Floats:
    """Return the largest posterior correlation between each two terms, given all the others."""
    workspace = predictor.workspace
    bases, factors, spare = [], [], []
    for term, (component, point) in enumerate(zip(predictor.components, points, strict=True)):
        pencil, (a, b) = component.pencil(point.structure), component.multipliers(point)
        bases.append(workspace.numbers(term, point.structure)[0])
        spare.append(pencil.spare_means)
        # Without b, since a term may be shrunk away only because another has taken its signal.
        b = 0.0 if pencil.has_like_grams else b
        factors.append(
            factor_sum(pencil.information, pencil.penalty, a, pencil.gram, b, SMALLEST_PIVOT)[0]
        )
    bases.append(workspace.numbers(predictor.linear, ())[0])
    factors.append(np.ones((predictor.data.linear_columns, 1)))

    correlations = np.zeros(predictor.overlap.shape)
    for i, j in zip(*np.nonzero(np.triu(predictor.overlap)), strict=True):
        if 0 < len(factors[i]) * len(factors[j]) <= _MOST_CROSS_ENTRIES:
            products = cross(workspace.store, bases[i], bases[j]).copy()
            if j != predictor.linear:  # spare constants meet only through the linear columns
                products = _centred(_centred(products, spare[i]).T, spare[j]).T.copy()
            solve_forward(factors[j], products)
            solve_forward(factors[i], products := products.T.copy())
            correlations[i, j] = _largest_singular_value(np.nan_to_num(products))
    return correlations + correlations.T


def _centred(products: Floats, means: Floats) -> Floats:
    return products - means[:, None] * products.sum(axis=0) if len(means) else products


def _largest_singular_value(matrix: Floats) -> float:
    """A few power steps from the longest row, which is near enough."""
    vector = matrix[np.einsum("ij,ij->i", matrix, matrix).argmax()]
    for _ in range(4):
        vector = (matrix @ (vector / (np.sqrt(vector @ vector) + 1e-300))) @ matrix
    return float(vector @ vector) ** 0.25
