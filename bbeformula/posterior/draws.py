"""All the draws of a fit. Arrays hold the chains one after another."""

from dataclasses import dataclass

from bbeformula.arrays import Floats
from bbeformula.posterior.groups import GroupDraws, PooledDraws
from bbeformula.posterior.smooths import SmoothDraws


@dataclass(frozen=True, eq=False)
class Posterior:
    """All draws of a fit, and notes on where a prior rather than the data decided it.

    Attributes
    ----------
    sigma
        The scale of the noise, or ones in a family that has none. If ``log_sigma`` has the draws
        of a formula for it, this is what that gives with its linear columns at their averages.
    dispersion, df, rho
        Of the families that have one, of Student's t, and of ``ar()`` at a lag of one.
    """

    chains: int
    draws: int
    sigma: Floats
    beta: Floats
    smooths: tuple[SmoothDraws, ...] = ()
    groups: tuple[GroupDraws | PooledDraws, ...] = ()
    notes: tuple[str, ...] = ()
    dispersion: Floats | None = None
    df: Floats | None = None
    rho: Floats | None = None
    log_sigma: "Posterior | None" = None

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.chains * self.draws
