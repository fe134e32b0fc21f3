"""All the draws of a fit. Arrays hold the chains one after another."""

from dataclasses import dataclass

from bbeformula.arrays import Floats
from bbeformula.posterior.smooths import SmoothDraws


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Draws of random intercepts, (draws, levels), and of their standard deviation."""

    label: str
    effects: Floats
    sd: Floats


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

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.chains * self.draws
