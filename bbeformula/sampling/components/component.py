"""What the samplers ask of a penalised term."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.priors import Prior
from bbeformula.priors.base import Setting
from bbeformula.sampling.components.cache import ByteCache
from bbeformula.sampling.components.lattice import Lattice, Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.response import Standardised
from bbeformula.splines.marginal_basis import MarginalBasis

LOGIT_OF_ONE = 60.0  # stands for infinity, so that tau = 0 and tau = 1 need no code of their own
MAX_LOGIT_TAU = 20.0
MAX_LOG_LAMBDA = 30.0


class Point(NamedTuple):
    """A term's structure, tau and lambda."""

    structure: Structure
    logit_tau: float
    log_lambda: float


class Recipe(NamedTuple):
    """How a basis is evaluated: its inputs' bases, and the band order of their products.

    Equal keys mean equal bases. One with a ``parent`` is also ``transform`` times that basis.
    """

    key: Hashable
    margins: Sequence[MarginalBasis]
    positions: Ints
    parent: "Recipe | None" = None
    transform: Floats = np.empty((0, 0))


class Component(ABC):
    """A set of coefficients with a prior whose structure, tau and lambda are inferred.

    Attributes
    ----------
    unit, by
        The inputs in the unit cube, (p, n), and the column that multiplies the term, if any.
    active, count
        The rows that the term acts on, unless that is all of them, and their number.
    limits, free
        The ranges of logit(tau) and log(lambda), (2, 2), and whether each is inferred.
    """

    def __init__(
        self,
        label: str,
        prior: Prior,
        lattice: Lattice,
        unit: Floats,
        by: Floats | None,
        data: Standardised,
        cache: ByteCache,
    ) -> None:
        self.label, self.prior, self.lattice = label, prior, lattice
        self.unit, self.data, self.cache = unit, data, cache
        self.by, self.by_scale, self.count = by, 1.0, data.rows
        self.active: Mask | None = None
        self.prior_scale = 1.0  # multiplies the prior precision
        if by is not None:
            self.count = int(np.count_nonzero(by))
            self.active = by != 0 if self.count < data.rows else None
            self.by_scale = math.sqrt(data.weights @ by**2 / max(1, self.count))
            self.by = by / (self.by_scale or 1.0)

        lower, upper = np.clip(logit(prior.tau_range), -LOGIT_OF_ONE, LOGIT_OF_ONE)
        of_lambda = (-MAX_LOG_LAMBDA, MAX_LOG_LAMBDA)
        if prior.fixed_lambda is not None:
            of_lambda = (math.log(prior.fixed_lambda),) * 2
        self.limits = np.array([(lower, upper if lower == upper else MAX_LOGIT_TAU), of_lambda])
        self.free = self.limits[:, 0] < self.limits[:, 1]

    @property
    def plain(self) -> "Component":
        """The term as its prior sees it."""
        return self

    @property
    def places(self) -> Floats:
        """Each row's place on a line, along which a larger basis of one input adds detail."""
        return self.unit[0]

    def constant(self) -> Floats:
        """Return the products of the column that multiplies the term with the data's columns."""
        return (np.ones(self.data.rows) if self.by is None else self.by) @ self.data.columns

    def precision(self, logit_tau: Floats, log_lambda: Floats) -> tuple[Floats, Floats]:
        """Return the multipliers a of P and b of G in the prior precision."""
        odds = np.exp(logit_tau)
        a = self.prior_scale * np.exp(-log_lambda) / (1 + odds)
        return a, a * odds / self.count

    def multipliers(self, point: Point) -> tuple[float, float]:
        """Return `precision` at one point."""
        a, b = self.precision(np.array(point.logit_tau), np.array(point.log_lambda))
        return float(a), float(b)

    def parameters(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Return logit(tau) and log(lambda): the inverse of `precision`."""
        return np.log(self.count * b / a), np.log(self.prior_scale / (a + self.count * b))

    def within_limits(self, logit_tau: Floats, log_lambda: Floats) -> Mask:
        (tau_low, tau_high), (low, high) = self.limits
        of_tau = (tau_low <= logit_tau) & (logit_tau <= tau_high)
        return of_tau & (low <= log_lambda) & (log_lambda <= high)

    def log_density(self, structure: Structure, logit_tau: Floats, log_lambda: Floats) -> Floats:
        """Return the log prior density of tau and lambda, given the structure."""
        pencil, inputs = self.pencil(structure), self.lattice.inputs
        if self.prior.needs_full_rank and not pencil.full_rank:
            return np.full_like(log_lambda, -np.inf)
        setting = Setting(
            self.count, self.data.linear_columns, pencil.dimension, inputs, structure[inputs:]
        )
        return self.prior.log_density(logit_tau, log_lambda, setting)

    def log_prior_part(self, structure: Structure, logit_tau: Floats, log_lambda: Floats) -> Floats:
        """Return `log_density` plus the term's own part of the log marginal likelihood."""
        normaliser = self.pencil(structure).log_normaliser(*self.precision(logit_tau, log_lambda))
        return np.fmax(self.log_density(structure, logit_tau, log_lambda) + normaliser, -np.inf)

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return rows of coefficients as results keep them, and what the linear ones gain."""
        return coefficients, np.zeros((len(coefficients), 1))

    def pencil(self, structure: Structure) -> Pencil:
        return self.cache.get((self.label, structure), lambda: self.make_pencil(structure))

    @abstractmethod
    def make_pencil(self, structure: Structure) -> Pencil: ...

    @abstractmethod
    def recipe(self, structure: Structure) -> Recipe: ...
