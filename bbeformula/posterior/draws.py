"""All the draws of a fit. Arrays hold the chains one after another."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bbeformula.arrays import Floats
from bbeformula.posterior.groups import GroupDraws, PooledDraws
from bbeformula.posterior.smooths import SmoothDraws

MEAN = "mean"


@dataclass(frozen=True, eq=False)
class PredictorDraws:
    """The draws of one linear predictor. ``beta`` has shape (draws, linear columns)."""

    beta: Floats
    smooths: tuple[SmoothDraws, ...] = ()
    groups: tuple[GroupDraws | PooledDraws, ...] = ()


@dataclass(frozen=True, eq=False)
class Posterior:
    """All draws of a fit, and notes on where a prior rather than the data decided it.

    Attributes
    ----------
    predictors
        That of the mean under `MEAN`, and then by its name each parameter that has a formula.
    parameters
        By name, those that the family declares, and ``rho`` of ``ar()`` at a lag of one. One that
        has a formula is here too, at the averages of that formula's linear columns.
    route, cautions
        If the draws came from sums over many rows: how well they were corrected, and any check
        that they failed.
    """

    chains: int
    draws: int
    predictors: Mapping[str, PredictorDraws]
    parameters: Mapping[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    route: str = ""
    cautions: tuple[str, ...] = ()

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.chains * self.draws

    @property
    def beta(self) -> Floats:
        return self.predictors[MEAN].beta

    @property
    def smooths(self) -> tuple[SmoothDraws, ...]:
        return self.predictors[MEAN].smooths

    @property
    def groups(self) -> tuple[GroupDraws | PooledDraws, ...]:
        return self.predictors[MEAN].groups

    def submodel(self, name: str) -> "Posterior":
        """Return a parameter's formula as a posterior of its own, whose mean is that parameter."""
        return Posterior(self.chains, self.draws, {MEAN: self.predictors[name]})

    def with_terms(self, **changes: Any) -> "Posterior":
        """Replace some fields of the mean's predictor."""
        changed = replace(self.predictors[MEAN], **changes)
        return replace(self, predictors={**self.predictors, MEAN: changed})
