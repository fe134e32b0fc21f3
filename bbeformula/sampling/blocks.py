"""Which terms have their coefficients integrated out together.

Drawing two sets of terms in turn multiplies the autocorrelation time by ``(1 + r^2) / (1 - r^2)``,
where r is their largest partial correlation. They are joined if that costs less than this factor.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Mask
from bbeformula.sampling.model import Model
from bbeformula.sampling.terms import Point
from bbeformula.sampling.tuning import TUNING


class Block(NamedTuple):
    """Terms, of which the first ``banded`` keep their bands; if they move; and the cost."""

    terms: tuple[int, ...]
    banded: int
    moves: bool
    cost: float


class Arranger:
    """Orders the terms of a block so that it is cheapest, at the structures of these points."""

    def __init__(self, model: Model, points: Sequence[Point]) -> None:
        shapes = [
            model.pencil(i, each.structure).information.shape for i, each in enumerate(points)
        ]
        self._sizes, self._widths = np.array([*shapes, (model.rows.linear_columns, 1)], float).T
        self._overlap, self._linear = model.overlap, model.linear

    def __call__(self, terms: Sequence[int], moves: bool = True) -> Block:
        by_size = sorted(terms, key=lambda term: (-self._sizes[term], term))
        options: list[Block] = []
        covered: set[int] = set()
        for first in by_size:
            if first not in covered and len(options) < 4:
                banded = _disjoint(self._overlap, [first, *(t for t in by_size if t != first)])
                border = [term for term in by_size if term not in banded]
                cost = self._cost(banded, border, moves)
                options.append(Block((*banded, *border), len(banded), moves, cost))
                covered.update(banded)
        return min(options, key=lambda block: block.cost)

    def _cost(self, banded: list[int], border: list[int], moves: bool) -> float:
        """Count one factorisation of the whole, and what a move of each term redoes."""
        entry, member = TUNING.entry_cost, TUNING.member_cost
        sizes, widths, dense = (
            self._sizes[banded],
            self._widths[banded],
            self._sizes[border].sum() + 1,
        )
        schur = dense**3 / 6 + entry * dense**2
        bordering = sizes * dense * (3 * widths + 2 * entry + dense / 2) + member
        whole = bordering.sum() + schur + member * len(border)
        of_banded = sizes * widths * (widths + entry) + 1.5 * bordering + schur
        moving_border = self._sizes[[term for term in border if term != self._linear]]
        copying = schur + entry * dense * sizes.sum() + member * (len(banded) + 1)
        of_border = len(moving_border) * copying + moving_border.sum() / dense * bordering.sum()
        return float(whole + moves * (of_banded @ (np.array(banded) != self._linear) + of_border))


def choose_blocks(
    model: Model, points: Sequence[Point], most_cost: float = math.inf
) -> list[Block]:
    """Part the penalised terms into blocks. The linear columns join each block that they suit."""
    arrange, linear = Arranger(model, points), model.linear
    if not points:
        return [arrange([linear], moves=False)]
    correlations, (least_gain, most_gain) = _correlations(model, points), TUNING.joining_gains

    def gain(first: Sequence[int], second: Sequence[int]) -> float:
        square = min(1.0, np.linalg.norm(correlations[np.ix_(first, second)], 2) ** 2)
        return min(most_gain, (1 + square) / (1 - square + 1e-9))

    def saving(first: Block, second: Block) -> float:
        if (factor := gain(first.terms, second.terms)) < least_gain:
            return 0.0
        cost = arrange(first.terms + second.terms).cost
        return factor * (first.cost + second.cost) / cost if cost < most_cost else 0.0

    blocks, left = [], list(range(linear))
    while left:  # the curves of a factor's levels start out together
        blocks.append(arrange(_disjoint(model.overlap, left)))
        left = [term for term in left if term not in blocks[-1].terms]
    savings = {pair: saving(*pair) for pair in combinations(blocks, 2)}
    while savings and max(savings.values()) > 1:
        first, second = max(savings, key=savings.__getitem__)
        joined = arrange(first.terms + second.terms)
        blocks = [block for block in blocks if block not in (first, second)]
        savings = {pair: value for pair, value in savings.items() if not {first, second} & {*pair}}
        savings |= {(block, joined): saving(block, joined) for block in blocks}
        blocks.append(joined)

    alone, count, parted = arrange([linear], moves=False), len(blocks), []
    for block in blocks:
        joined = arrange([*block.terms, linear])
        # A single term's block is spared a visit, and keeps its factor from sweep to sweep.
        factor = max(gain(block.terms, [linear]), 2.0 if count == 1 and block.banded == 1 else 1.0)
        is_disjoint = block.banded == len(block.terms) > 1
        if (
            model.rows.linear_columns
            and joined.cost < factor * (block.cost + alone.cost / count)
            and (factor >= least_gain or not is_disjoint)
        ):
            parted.append(joined)
        else:  # terms that share no row are independent, and each is judged on its own
            parted += [arrange([term]) for term in block.terms] if is_disjoint else [block]

    # One draw of all the coefficients undoes many weak correlations at once.
    everything = arrange(range(linear + 1), moves=False)
    outside = (np.delete(correlations[list(b.terms)], [*b.terms, linear], axis=1) for b in parted)
    explained = max((each**2).sum(axis=1).max() for each in outside)
    is_worthwhile = explained > TUNING.weak_correlations and everything.cost < total_cost(parted)
    if count > 2 and is_worthwhile:
        parted.append(everything)
    is_drawn = any(linear in block.terms for block in parted) or not model.rows.linear_columns
    return parted if is_drawn else [*parted, alone]


def total_cost(blocks: Sequence[Block]) -> float:
    return math.fsum(block.cost for block in blocks)


def _disjoint(overlap: Mask, terms: Sequence[int]) -> list[int]:
    """Take each term that shares no row with those taken before it."""
    taken, blocked = [], np.zeros(len(overlap), dtype=bool)
    for term in terms:
        if not blocked[term]:
            taken.append(term)
            blocked |= overlap[term]
    return taken


def _correlations(model: Model, points: Sequence[Point]) -> Floats:
    """Return the largest posterior correlation between each two terms, given all the others."""
    pencils = [model.pencil(term, point.structure) for term, point in enumerate(points)]
    pencils.append(model.pencil(model.linear))
    parameters = [(point.logit_tau, point.log_lambda) for point in points] + [(0.0, 0.0)]
    for term, (_, logit_tau, log_lambda) in enumerate(points):
        if not model.terms[term].has_two_penalties:
            # Without b, since a term may be shrunk away only because another has taken its signal.
            parameters[term] = -60.0, log_lambda + np.logaddexp(0, logit_tau)

    correlations = np.zeros(model.overlap.shape)
    for i, j in zip(*np.nonzero(np.triu(model.overlap)), strict=True):
        if 0 < pencils[i].size * pencils[j].size <= TUNING.most_cross_entries:
            products = model.workspace.cross_product(pencils[j], pencils[i])
            compiled.whiten_columns(pencils[j], parameters[j], products)
            products = products.T.copy()
            compiled.whiten_columns(pencils[i], parameters[i], products)
            correlations[i, j] = _largest_singular_value(np.nan_to_num(products))
    return correlations + correlations.T


def _largest_singular_value(matrix: Floats) -> float:
    """A few power steps from the longest row, which is near enough."""
    vector = matrix[np.einsum("ij,ij->i", matrix, matrix).argmax()]
    for _ in range(4):
        vector = (matrix @ (vector / (np.sqrt(vector @ vector) + 1e-300))) @ matrix
    return float(vector @ vector) ** 0.25
