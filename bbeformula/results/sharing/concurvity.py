"""How much of each term's effect the other terms could mimic.

Effects are centred, and scaled so that the noise has unit variance in every direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.results.sharing.term_draws import Term

_DRAWS = 100
_MOST_DIRECTIONS = 30  # those in which a term trades with others vary most, and so come first
# A direction that the data decide varies by 1. In one that varies by less, the term cannot move.
_LEAST_VARIANCE = 0.05
_MEAN_LENGTH = 30.0  # enough to be among the directions, without drowning the rest in rounding
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class Span:
    """The directions in which a term's draws lie.

    Attributes
    ----------
    directions : (rows, directions)
        Orthonormal columns. A term that is zero has none.
    coordinates : (directions, draws)
        Some of the draws in them.
    """

    term: Term
    directions: Floats
    coordinates: Floats

    @classmethod
    def of(cls, term: Term, draws: Floats, information: Floats) -> "Span":
        """Find the principal directions of draws of shape (rows, draws)."""
        count = min(_DRAWS, draws.shape[1])
        draws = draws[:, np.arange(count) * draws.shape[1] // count]
        draws -= information @ draws / information.sum()
        draws *= np.sqrt(information)[:, None]
        mean = draws.mean(axis=1, keepdims=True)
        length = max(float(np.linalg.norm(mean)), _MEAN_LENGTH)
        shortened = draws - (1 - _MEAN_LENGTH / length) * mean
        squares, mixtures = np.linalg.eigh(shortened.T @ shortened)
        least = max(_LEAST_VARIANCE * count, _RIDGE * squares[-1])
        leading = np.flatnonzero(squares > least)[-_MOST_DIRECTIONS:]
        directions = shortened @ (mixtures[:, leading] / np.sqrt(squares[leading]))
        return cls(term, directions, directions.T @ draws)


def concurvities(spans: Sequence[Span], scarcity: float) -> dict[str, float]:
    """Return the share of each term that the other linear and smooth terms could mimic.

    Groups mimic nothing: they could stand in for any column that is constant within them, and it
    is their prior that tells the two apart.
    """
    fixed = [span for span in spans if span.term.kind != "group"]
    shares = dict(zip(fixed, mimicked_shares(fixed, scarcity), strict=True))
    return {
        span.term.label: shares[span] if span in shares else mimicked(span, fixed, scarcity)
        for span in spans
    }


def mimicked(span: Span, others: Sequence[Span], scarcity: float) -> float:
    """Return the share of one term's sum of squares that lies in the others' directions."""
    return mimicked_shares([span, *others], scarcity)[0]


def mimicked_shares(spans: Sequence[Span], scarcity: float) -> list[float]:
    """Regress each term on all the others, from one inverse of their Gram matrix."""
    if not spans:
        return []
    directions = np.hstack([span.directions for span in spans])
    total = directions.shape[1]
    inverse = np.linalg.inv(directions.T @ directions + _RIDGE * np.eye(total))
    shares, start = [], 0
    for span in spans:
        draws = span.coordinates
        own, start = slice(start, start + len(draws)), start + len(draws)
        left = np.vdot(draws, np.linalg.solve(inverse[own, own], draws))
        # As in an adjusted R-squared, take back what is explained only for want of more rows.
        whole = np.vdot(draws, draws) * (1 - scarcity * (total - len(draws)))
        shares.append(float(np.clip(1 - left / whole, 0, 1)) if whole > 0 else 0.0)
    return shares
