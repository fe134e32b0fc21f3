"""What the samplers are given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.families import Family, Gaussian
from bbeformula.priors import NoisePrior, Prior
from bbeformula.splines import Smooth

Sum = TypeVar("Sum")


@dataclass(frozen=True, eq=False)
class SmoothData:
    """A smooth with its inputs (n, p), the column that multiplies it if any, and its prior.

    Under correlated noise, linked rows lie up to the share ``link_reach`` of the domain apart.
    """

    smooth: Smooth
    x: Floats
    by: Floats | None
    prior: Prior
    link_reach: float = 0.0

    def take(self, rows: Ints | slice) -> Self:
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

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, codes=self.codes[rows], by=None if self.by is None else self.by[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledData(GroupData):
    """A curve in ``x``, (n,), for each group."""

    smooth: Smooth
    x: Floats

    def take(self, rows: Ints | slice) -> Self:
        return replace(super().take(rows), x=self.x[rows])


@dataclass(frozen=True, eq=False)
class Predictor:
    """``offset + linear beta + centred smooths + the groups' terms``.

    ``linear`` has full rank and spans a plain smooth's constant (ones, or its ``by`` column).
    """

    linear: Floats
    smooths: tuple[SmoothData, ...] = ()
    groups: tuple[GroupData, ...] = ()
    offset: Floats | None = None

    @property
    def offset_or_zeros(self) -> Floats:
        return np.zeros(len(self.linear)) if self.offset is None else self.offset

    def take(self, rows: Ints | slice) -> Self:
        smooths = tuple(each.take(rows) for each in self.smooths)
        groups = tuple(each.take(rows) for each in self.groups)
        return type(self)(self.linear[rows], smooths, groups, self.offset_or_zeros[rows])


class Partitions(Protocol):
    """Rows that are read a part at a time."""

    @property
    def count(self) -> int:
        """The number of rows in all the parts."""

    def total(self, function: Callable[["Problem"], Sum], label: str) -> Sum:
        """Make one pass: add up, with ``+``, a picklable function of each part that has rows.

        Every part has the same terms, levels and linear columns.
        """


@dataclass(frozen=True, eq=False)
class Problem:
    """A response of some family, with positive weights, and its predictors by name.

    The first predictor is the mean's. Gaussian noise is correlated if there is an ``order`` of the
    rows by series and time, with the ``lags`` from each to the next: infinite between two series.

    With ``partitions`` the rows are there. Those here are a sample, with each extreme and level,
    that serves to set up the terms and their priors.
    """

    y: Floats
    predictors: Mapping[str, Predictor]
    weights: Floats | None = None
    family: Family = field(default_factory=Gaussian)
    noise: NoisePrior = field(default_factory=NoisePrior)
    order: Ints | None = None
    lags: Floats | None = None
    partitions: Partitions | None = None

    @property
    def weights_or_ones(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def take(self, rows: Ints | slice) -> Self:
        predictors = {name: each.take(rows) for name, each in self.predictors.items()}
        weights = self.weights_or_ones[rows]
        taken = replace(self, y=self.y[rows], predictors=predictors, weights=weights)
        return replace(taken, order=None, partitions=None)
