"""What the samplers are given."""

from dataclasses import dataclass, field, replace
from typing import Self

from bbeformula.arrays import Floats, Ints
from bbeformula.families.likelihood import Likelihood
from bbeformula.priors import NoisePrior, Prior
from bbeformula.splines import Smooth


@dataclass(frozen=True, eq=False)
class SmoothData:
    """A smooth with its inputs (n, p), the column that multiplies it if any, and its prior.

    ``spill`` is as in a `Lattice`.
    """

    smooth: Smooth
    x: Floats
    by: Floats | None
    prior: Prior
    spill: float = 0.0

    def take(self, rows: Ints) -> Self:
        return replace(self, x=self.x[rows], by=None if self.by is None else self.by[rows])


class CentredData(SmoothData):
    """A smooth whose constant the linear columns do not span."""


class InteractionData(SmoothData):
    """A smooth without the main effects of its inputs."""


@dataclass(frozen=True, eq=False)
class GroupData:
    """Random intercepts, or slopes of ``by``. ``codes`` number the rows' groups from 0."""

    label: str
    codes: Ints
    levels: int
    by: Floats | None = None

    def take(self, rows: Ints) -> Self:
        return replace(self, codes=self.codes[rows], by=None if self.by is None else self.by[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledData(GroupData):
    """A curve in ``x``, (n,), for each group."""

    smooth: Smooth
    x: Floats

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), x=self.x[rows])


@dataclass(frozen=True, eq=False)
class Series:
    """The rows in order of series and time, and the lag from each to the next: infinite if none."""

    order: Ints
    lags: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """``y = linear beta + centred smooths + the groups' terms + noise``.

    ``linear`` has full rank and spans a plain smooth's constant (ones, or its ``by`` column). The
    noise of a row has variance ``sigma^2 / weight``, and every weight is positive. It may be
    correlated along a ``series``; or have ``heavy_tails``, or the terms of ``log_sigma``, or both.

    With a ``likelihood``, that sum without the noise, plus ``offset``, is its linear predictor. It
    holds the response and the weights itself, and ``y``, ``weights`` and ``noise`` are not read.
    Without one, ``offset`` is not read, except that of ``log_sigma``.
    """

    y: Floats
    linear: Floats
    weights: Floats | None = None
    smooths: tuple[SmoothData, ...] = ()
    groups: tuple[GroupData, ...] = ()
    noise: NoisePrior = field(default_factory=NoisePrior)
    likelihood: Likelihood | None = None
    offset: Floats | None = None
    series: Series | None = None
    heavy_tails: bool = False
    log_sigma: "Problem | None" = None
