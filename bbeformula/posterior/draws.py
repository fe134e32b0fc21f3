"""All the draws of a fit. Arrays hold the chains one after another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.posterior.smooths import SmoothDraws

_MOST_BYTES_COPIED = 2**28


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Draws of random intercepts, (draws, levels), and of their standard deviation."""

    label: str
    effects: Floats
    sd: Floats

    def add_draws(self, total: Floats, codes: Ints) -> None:
        """Add every draw to (rows, draws). A negative code, that of an unseen level, adds zero."""
        for row in np.flatnonzero(codes >= 0):
            total[row] += self._by_level[codes[row]]

    def mean(self, codes: Ints) -> Floats:
        """Return the mean of what `add_draws` adds."""
        return np.where(codes < 0, 0, self.effects.mean(axis=0)[np.maximum(codes, 0)])

    @cached_property
    def _by_level(self) -> Floats:
        """Each level's draws, side by side in memory unless that takes too large a copy."""
        is_small = self.effects.nbytes <= _MOST_BYTES_COPIED
        return np.ascontiguousarray(self.effects.T) if is_small else self.effects.T


@dataclass(frozen=True, eq=False)
class Posterior:
    """All draws of a fit, and notes on where a prior rather than the data decided it."""

    chains: int
    draws: int
    sigma: Floats
    beta: Floats
    smooths: tuple[SmoothDraws, ...] = ()
    groups: tuple[GroupDraws, ...] = ()
    notes: tuple[str, ...] = ()
    #: Of a family that has one. Outside the Gaussian family, sigma is 1 in every draw.
    dispersion: Floats | None = None

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.chains * self.draws
