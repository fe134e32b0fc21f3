"""The draws of the terms that give each level of a factor an effect of its own.

Both kinds take each row's code, and its value ``x`` of the column that the effect goes along, if
there is one. A negative code, that of an unseen level, adds zero. Tables are (rows, draws).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.splines import Smooth
from bbeformula.splines.marginal_basis import marginal_basis

_MOST_BYTES_COPIED = 2**28
_GRID = 64  # points over which a curve's mean square is taken


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Draws of random intercepts or slopes, (draws, levels), and of their standard deviation."""

    label: str
    effects: Floats
    sd: Floats

    @property
    def parameters(self) -> dict[str, Floats]:
        return {"sd": self.sd}

    @property
    def edf(self) -> Floats:
        """Roughly: a level is free as far as the data, and not its prior, set its effect."""
        return np.array([(1 - self.effects.var(axis=0) / (self.sd**2).mean()).sum()])

    def add_draws(self, total: Floats, codes: Ints, x: Floats | None, derivative: int = 0) -> None:
        """Add every draw to a table. Only curves heed ``derivative``."""
        for row in np.flatnonzero(codes >= 0):
            total[row] += self._by_level[codes[row]] * (1.0 if x is None else x[row])

    def mean(self, codes: Ints, x: Floats | None) -> Floats:
        """Return the mean of what `add_draws` adds."""
        means = np.where(codes < 0, 0, self.effects.mean(axis=0)[np.maximum(codes, 0)])
        return means if x is None else means * x

    def variance(self, x: Floats | None) -> Floats:
        """Return the variance of a new level's effect; in one row, if it is the same in all."""
        return (self.sd**2)[None] if x is None else np.outer(x, self.sd) ** 2

    def simulate(self, x: Floats | None, rng: np.random.Generator, derivative: int = 0) -> Floats:
        """Return the effect of one new level, likewise."""
        effect = self.sd * rng.standard_normal(len(self.sd))
        return effect[None] if x is None else np.outer(x, effect)

    def take(self, draws: Ints) -> Self:
        """Keep these draws, which are in order."""
        return replace(self, effects=self.effects[draws], sd=self.sd[draws])

    def scaled(self, factor: float) -> Self:
        return replace(self, effects=factor * self.effects, sd=factor * self.sd)

    @cached_property
    def _by_level(self) -> Floats:
        """Each level's draws, side by side in memory unless that takes too large a copy."""
        is_small = self.effects.nbytes <= _MOST_BYTES_COPIED
        return np.ascontiguousarray(self.effects.T) if is_small else self.effects.T


class PooledBatch(NamedTuple):
    """Draws that share a basis, and its ``coefficients``, (levels, functions, draws).

    A new level's are the columns of ``modes`` times independent normals, whose ``sds`` have the
    shape (functions, draws).
    """

    draws: Ints
    coefficients: Floats
    modes: Floats
    sds: Floats


@dataclass(frozen=True, eq=False)
class PooledDraws:
    """Draws of a curve for each level, with the methods of `GroupDraws`."""

    smooth: Smooth
    batches: tuple[PooledBatch, ...]
    edf: Floats

    @property
    def label(self) -> str:
        return self.smooth.label

    @cached_property
    def sd(self) -> Floats:
        """The root mean square of a new level's curve."""
        (margin,) = self.smooth.margins
        return np.sqrt(self.variance(np.linspace(margin.lower, margin.upper, _GRID)).mean(axis=0))

    @property
    def sizes(self) -> Ints:
        """The number of each curve's basis functions, shape (draws, 1)."""
        sizes = np.empty((len(self.edf), 1), dtype=np.int64)
        for batch in self.batches:
            sizes[batch.draws] = len(batch.modes)
        return sizes

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        (margin,) = self.smooth.margins
        return {"sd": self.sd, "edf": self.edf, f"k[{margin.name}]": self.sizes[:, 0]}

    def add_draws(self, total: Floats, codes: Ints, x: Floats | None, derivative: int = 0) -> None:
        assert x is not None
        (known,) = np.nonzero(codes >= 0)
        for batch, columns, values in self._evaluate(x[known], derivative):
            near = batch.coefficients[codes[known, None], columns]
            total[known[:, None], batch.draws] += np.einsum("rf,rfd->rd", values, near)

    def mean(self, codes: Ints, x: Floats | None) -> Floats:
        total = np.zeros(len(codes))
        for batch, columns, values in self._evaluate(x):
            sums = batch.coefficients.sum(axis=2)[np.maximum(codes, 0)[:, None], columns]
            total += (values * sums).sum(axis=1)
        return np.where(codes < 0, 0, total / len(self.edf))

    def variance(self, x: Floats | None) -> Floats:
        assert x is not None
        table = np.empty((len(x), len(self.edf)))
        for batch, modes in self._modes(x, 0):
            table[:, batch.draws] = modes**2 @ batch.sds**2
        return table

    def simulate(self, x: Floats | None, rng: np.random.Generator, derivative: int = 0) -> Floats:
        assert x is not None
        table = np.empty((len(x), len(self.edf)))
        for batch, modes in self._modes(x, derivative):
            table[:, batch.draws] = modes @ (batch.sds * rng.standard_normal(batch.sds.shape))
        return table

    def take(self, draws: Ints) -> Self:
        def of_batch(own: Ints, coefficients: Floats, modes: Floats, sds: Floats) -> PooledBatch:
            kept = np.isin(own, draws)
            places = draws.searchsorted(own[kept])
            return PooledBatch(places, coefficients[..., kept], modes, sds[:, kept])

        return replace(self, batches=tuple(of_batch(*x) for x in self.batches), edf=self.edf[draws])

    def scaled(self, factor: float) -> Self:
        batches = (
            each._replace(coefficients=factor * each.coefficients, sds=factor * each.sds)
            for each in self.batches
        )
        return replace(self, batches=tuple(batches))

    def _modes(self, x: Floats, derivative: int) -> Iterator[tuple[PooledBatch, Floats]]:
        for batch, columns, values in self._evaluate(x, derivative):
            yield batch, np.einsum("rf,rfm->rm", values, batch.modes[columns])

    def _evaluate(
        self, x: Floats | None, derivative: int = 0
    ) -> Iterator[tuple[PooledBatch, Ints, Floats]]:
        """Yield each batch with its basis at ``x``, as sparse rows."""
        assert x is not None
        (margin,) = self.smooth.margins
        for batch in self.batches:
            basis = marginal_basis(margin, len(batch.modes))
            columns, values = basis.rows(margin.to_unit(x), derivative)
            yield batch, columns, values / (margin.upper - margin.lower) ** derivative
