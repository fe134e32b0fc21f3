"""The chain for AR(1) noise when the model is small enough to factor afresh at every move.

Few rows leave the correlation in doubt, and it trades with the curves: a peak may be signal, or
noise that is slow. No one surrogate is near all that, so this chain uses none. It moves the terms'
points and the correlation with the coefficients integrated out, and both at once too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from bbeformula.arrays import Floats
from bbeformula.families.autoregression import Autoregression
from bbeformula.sampling.chains import Leg
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.sparse import as_dense, design_matrix
from bbeformula.sampling.correction.surrogate import Surrogate

RUNG = 0.7  # between the correlations at which the terms are surveyed, as nodes

_MOST_COST = 1e7  # of one factorisation
_COST_OF_CALLS = 3e5  # in the units of `Block.cost`
_SPREAD = 0.6 * RUNG


@dataclass(frozen=True)
class _Basis:
    """A term's functions at the rows, (J, n), and its P and G."""

    functions: Floats
    penalty: Floats
    gram: Floats

    @property
    def nbytes(self) -> int:
        return self.functions.nbytes + 2 * self.gram.nbytes


class Member(NamedTuple):
    """A term's functions, and the prior precision of their coefficients."""

    functions: Floats
    precision: Floats


class Noise(NamedTuple):
    """The correlation, as a node of `Autoregression`, and the sd of an innovation."""

    node: float
    innovation: float


class Factored(NamedTuple):
    """The log posterior less the terms' own parts, and the factor that ends with the response."""

    score: float
    factor: Floats


class DenseModel:
    """The model in a surrogate's units, whose quadratic it does not use."""

    def __init__(self, surrogate: Surrogate, likelihood: Autoregression) -> None:
        self.likelihood, self.predictor = likelihood, surrogate.predictor
        self._base, self._unit = surrogate.quadratics.base, surrogate.predictor.noise.sigma
        self._rest = np.vstack([surrogate.quadratics.linear, likelihood.y - self._base])

    def member(self, term: int, structure: Structure, a: float, b: float) -> Member:
        component = self.predictor.components[term]

        def compute() -> _Basis:
            recipe, pencil = component.recipe(structure), component.pencil(structure)
            design = design_matrix(component, recipe.parent or recipe)
            functions = design @ recipe.transform.T if recipe.parent else design.toarray()
            return _Basis(functions.T.copy(), as_dense(pencil.penalty), as_dense(pencil.gram))

        basis = component.cache.get((component.label, "dense", structure), compute)
        return Member(basis.functions, a * basis.penalty + b * basis.gram)

    def factor(self, members: Sequence[Member], noise: Noise) -> Factored:
        sigma = self.likelihood.sigma_at(*noise)
        columns = np.concatenate([*(each.functions for each in members), self._rest])
        white, log_weight = self.likelihood.whiten(columns, noise.node, self._unit / sigma)
        matrix, start = white @ white.T, 0
        for each in members:
            own = slice(start, start := start + len(each.precision))
            matrix[own, own] += each.precision
        factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failed:
            return Factored(-math.inf, factor)
        pivots = factor.diagonal()
        score = log_weight - np.log(pivots[:-1]).sum() - (pivots[-1] / self._unit) ** 2 / 2
        return Factored(float(score) - (white.shape[1] - 1) * math.log(sigma), factor)

    def draw(
        self, members: Sequence[Member], factor: Floats, rng: np.random.Generator
    ) -> tuple[list[Floats], Floats]:
        """Return each term's coefficients, the linear ones last, and the linear predictor."""
        noise = factor[-1, :-1] + self._unit * rng.standard_normal(len(factor) - 1)
        drawn = dtrtrs(factor[:-1, :-1], noise, lower=1, trans=1)[0] if len(noise) else noise
        parts, eta, start = [], self._base.copy(), 0
        for functions in (*(each.functions for each in members), self._rest[:-1]):
            parts.append(drawn[start : (start := start + len(functions))])
            eta += parts[-1] @ functions
        return parts, eta


def cost_of_dense(surrogate: Surrogate, structures: Sequence[Structure]) -> float | None:
    """Return the cost of a factorisation, unless that is too high or a term must be centred."""
    predictor = surrogate.predictor
    pencils = [c.pencil(each) for c, each in zip(predictor.components, structures, strict=True)]
    size = sum(each.size for each in pencils) + predictor.data.linear_columns
    cost = size**2 * (predictor.data.rows + size / 3)
    return None if cost > _MOST_COST or any(len(each.means) for each in pencils) else cost


@dataclass
class DenseStepper:
    """One chain's state beside the points. Each term's first mixtures belong to the ``rungs``."""

    model: DenseModel
    rungs: Floats
    noise: Noise
    cost_of_factor: float
    noise_parameters = 2

    @property
    def cost(self) -> float:
        return (self.model.predictor.linear + 3) * (self.cost_of_factor + _COST_OF_CALLS)

    def fork(self, tune: bool = False) -> Self:
        return replace(self)

    def advance(self, leg: Leg, rng: np.random.Generator) -> None:
        """Take a step for each of the leg's turns."""
        model, (held, sizes, *_), values = self.model, leg.state, leg.offers.values

        def member(offer: int, term: int) -> Member:
            return model.member(term, leg.structure(offer, term), *values[offer, term, :2])

        members = [member(held[term], term) for term in range(model.predictor.linear)]
        for offered, kept, _ in leg.turns.tolist():
            current = model.factor(members, self.noise)
            for term, own in enumerate(held[:-1]):
                if (gain := values[offered, term, 2] - values[own, term, 2]) > -np.inf:
                    others = [*members[:term], member(offered, term), *members[term + 1 :]]
                    node, bias = self._jump(leg.sources(own, term), leg.sources(offered, term), rng)
                    noise = self.noise._replace(node=node)
                    if found := self._try(others, noise, gain + bias - current.score, rng):
                        members, current = others, found
                        held[term], sizes[term] = offered, leg.sizes[offered, term]
            for move in (self._new_correlation, self._new_innovation):
                current = self._try(members, move(rng), -current.score, rng) or current
            parts, eta = model.draw(members, current.factor, rng)
            sigma, node = model.likelihood.draw_noise(eta, rng)
            self.noise = Noise(node, sigma / model.likelihood.sigma_at(node, 1.0))
            if kept >= 0:
                leg.record.held[kept] = held
                leg.record.noise[kept] = sigma, model.likelihood.rho_at(node)
                for start, part in zip(leg.record.starts, parts, strict=True):
                    leg.record.coefficients[kept, start : start + len(part)] = part

    def _new_correlation(self, rng: np.random.Generator) -> Noise:
        step = 4 * self.model.likelihood.step * rng.logistic()
        return self.noise._replace(node=self.noise.node + step)

    def _new_innovation(self, rng: np.random.Generator) -> Noise:
        """Step far: if a curve all but interpolates, a draw given it hardly moves the noise."""
        return self.noise._replace(innovation=self.noise.innovation * math.exp(rng.logistic() / 2))

    def _try(
        self, members: list[Member], noise: Noise, log_ratio: float, rng: np.random.Generator
    ) -> Factored | None:
        """Accept these members with this noise or not, given the rest of the log ratio."""
        if not self.model.likelihood.covers(noise.node):
            return None
        factored = self.model.factor(members, noise)
        if not log_ratio + factored.score + rng.standard_exponential() > 0:
            return None
        self.noise = noise
        return factored

    def _jump(self, old: Floats, new: Floats, rng: np.random.Generator) -> tuple[float, float]:
        """Half the time, propose a correlation near a rung whose survey offers the new point.

        Returns it with its part of the log ratio.
        """
        count = len(self.rungs)
        if count == 1 or rng.random() < 0.5:
            return self.noise.node, 0.0
        old, new = (shares[:count] + (1.01 - shares[:count].sum()) / count for shares in (old, new))
        rung = self.rungs[new.cumsum().searchsorted(rng.random() * new.sum())]
        node = rung + _SPREAD * rng.standard_normal()
        forth, back = (
            shares @ np.exp(-(((at - self.rungs) / _SPREAD) ** 2) / 2)
            for shares, at in ((new, node), (old, self.noise.node))
        )
        return node, math.log(max(back, 1e-300) / forth)
