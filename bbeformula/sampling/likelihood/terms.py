"""The penalised terms of a model, as the samplers see them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bbeformula.arrays import Floats, Mask, chunks, group_rows, sum_by
from bbeformula.errors import DataError
from bbeformula.priors import Prior
from bbeformula.priors.base import Setting
from bbeformula.priors.random_intercepts import RandomIntercepts
from bbeformula.sampling.likelihood.cache import ByteCache
from bbeformula.sampling.likelihood.lattice import Lattice, Structure
from bbeformula.sampling.likelihood.pencil import Pencil
from bbeformula.sampling.likelihood.response import Standardised
from bbeformula.sampling.problem import GroupData, SmoothData
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.summands import arrange_rows
from bbeformula.splines.tensor_basis import Points, SparseRows

LOGIT_OF_ONE = 60.0  # stands for infinity, so that tau = 0 and tau = 1 need no code of their own
MAX_LOGIT_TAU = 20.0
MAX_LOG_LAMBDA = 30.0
_ROWS_PER_PASS = 8_192
_ROWS_WORTH_CACHING = 50_000


class Point(NamedTuple):
    """A term's structure, tau and lambda."""

    structure: Structure
    logit_tau: float
    log_lambda: float


class Term(ABC):
    """A set of coefficients with a prior whose structure, tau and lambda are inferred."""

    def __init__(
        self, label: str, prior: Prior, lattice: Lattice, data: Standardised, cache: ByteCache
    ) -> None:
        self.label, self.prior, self.lattice = label, prior, lattice
        self.data, self.cache = data, cache
        #: Marks the rows that the term acts on, unless that is all of them.
        self.active: Mask | None = None
        self.count = data.rows

        lower, upper = np.clip(logit(prior.tau_range), -LOGIT_OF_ONE, LOGIT_OF_ONE)
        of_lambda = (-MAX_LOG_LAMBDA, MAX_LOG_LAMBDA)
        if prior.fixed_lambda is not None:
            of_lambda = (math.log(prior.fixed_lambda),) * 2
        #: The ranges of logit(tau) and log(lambda), (2, 2), and whether each is inferred.
        self.limits = np.array([(lower, upper if lower == upper else MAX_LOGIT_TAU), of_lambda])
        self.free = self.limits[:, 0] < self.limits[:, 1]

    def precision(self, logit_tau: Floats, log_lambda: Floats) -> tuple[Floats, Floats]:
        """Return the multipliers a of P and b of G in the prior precision."""
        inverse = np.exp(-log_lambda)
        return expit(-logit_tau) * inverse, expit(logit_tau) * inverse / self.count

    def parameters(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Return logit(tau) and log(lambda): the inverse of `precision`."""
        return np.log(self.count * b / a), -np.log(a + self.count * b)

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

    def edf(self, points: Sequence[Point]) -> Floats:
        """Return the effective degrees of freedom at each point."""
        structures, logit_tau, log_lambda = map(np.array, zip(*points, strict=True))
        (a, b), edf = self.precision(logit_tau, log_lambda), np.empty(len(points))
        for structure, rows in group_rows(structures).items():
            edf[rows] = self.pencil(structure).edf(a[rows], b[rows])
        return edf

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return rows of coefficients as results keep them, and what the linear ones gain."""
        return coefficients, np.zeros((len(coefficients), 1))

    def pencil(self, structure: Structure) -> Pencil:
        return self.cache.get((self.label, structure), lambda: self._pencil(structure))

    def rows(self, structure: Structure) -> Iterator[tuple[slice, SparseRows]]:
        """Yield the term's uncentred design, a chunk of rows at a time."""
        sizes = structure[: self.lattice.inputs]
        for part in chunks(self.data.rows, _ROWS_PER_PASS):
            compute = partial(self._rows, sizes, part)
            if self.data.rows > _ROWS_WORTH_CACHING:  # they would only push better things out
                yield part, compute()
            else:
                yield part, self.cache.get((self.label, "rows", sizes, part.start), compute)

    def fit(self, structure: Structure, coefficients: Floats) -> Floats:
        """Return the term's value in every row."""
        return np.concatenate([rows.times(coefficients) for _, rows in self.rows(structure)])

    def project(self, structure: Structure, weighted: Floats) -> Floats:
        """Return the product of the term's centred design with a weighted column."""
        parts = [rows.transpose_times(weighted[part]) for part, rows in self.rows(structure)]
        return self.pencil(structure).centre(np.sum(parts, axis=0))

    @abstractmethod
    def _pencil(self, structure: Structure) -> Pencil: ...

    @abstractmethod
    def _rows(self, sizes: Structure, part: slice) -> SparseRows: ...


class SmoothTerm(Term):
    """A smooth, times its ``by`` column scaled to unit mean square."""

    def __init__(self, given: SmoothData, data: Standardised, cache: ByteCache) -> None:
        self.smooth = smooth = given.smooth
        super().__init__(smooth.label, given.prior, Lattice(smooth, given.prior), data, cache)
        self._unit = smooth.to_unit(given.x)
        np.clip(self._unit, 0.0, 1.0, out=self._unit)
        self._by, self.by_scale = given.by, 1.0

        unit, weights, columns = self._unit, data.weights, data.columns
        if given.by is not None:
            active = given.by != 0
            self.active, self.count = None if active.all() else active, int(active.sum())
            self.by_scale = math.sqrt(weights @ given.by**2 / max(1, self.count))
            self._by = given.by / (self.by_scale or 1.0)
            by = self._by[active]
            unit, weights = unit[active], weights[active] * by**2
            columns = columns[active] * by[:, None]
        least = math.prod(margin.smallest for margin in smooth.margins)
        if self.count < least:
            raise DataError(
                f"{self.label} has {self.count} rows for its smallest basis of {least} functions. "
                "Use more rows, smooths of fewer inputs, a lower degree, or linear terms."
            )
        self._summands = arrange_rows(unit, weights[:, None], columns)

    def basis(self, structure: Structure) -> BandedBasis:
        sizes = structure[: self.lattice.inputs]
        return self.cache.get(
            (self.label, "basis", sizes), lambda: BandedBasis(self.smooth, sizes, *self._summands)
        )

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats]:
        basis, shift = self.basis(structure), np.zeros((len(coefficients), 1))
        if self.prior.penalises_constant:  # results show every smooth centred
            level = (coefficients @ basis.totals / basis.totals.sum())[:, None]
            shift = level * self.data.express(basis.products.sum(axis=0)[:-1])
            coefficients = coefficients - level
        return basis.to_grid(coefficients), shift

    def _pencil(self, structure: Structure) -> Pencil:
        basis, shape = self.basis(structure), structure[self.lattice.inputs :]
        penalty = self.prior.penalty(basis, shape)
        if self.prior.penalises_constant:
            return Pencil(penalty, basis.gram, basis.products)
        means = basis.totals / basis.totals.sum()
        products = basis.products - np.outer(means, basis.products.sum(axis=0))
        return Pencil(penalty, basis.gram, products, means, self.prior.improper_part(basis, shape))

    def _rows(self, sizes: Structure, part: slice) -> SparseRows:
        basis, rows = self.basis(sizes), Points(self.smooth, self._unit[part]).rows(sizes)
        values = rows.values if self._by is None else rows.values * self._by[part, None]
        # A function that was left out is zero in every row, so any column serves for it.
        return SparseRows(np.maximum(basis.positions, 0).take(rows.columns), values, basis.size)


class GroupTerm(Term):
    """Random intercepts, whose matrices are diagonal."""

    def __init__(self, given: GroupData, data: Standardised, cache: ByteCache) -> None:
        prior = RandomIntercepts()
        super().__init__(given.label, prior, Lattice(None, prior), data, cache)
        self._codes, self._levels = np.asarray(given.codes, dtype=np.int64), given.levels

    def _pencil(self, structure: Structure) -> Pencil:
        gram = sum_by(self._codes, self.data.weights[:, None], self._levels)
        products = sum_by(self._codes, self.data.columns, self._levels)
        return Pencil(np.ones_like(gram), gram, products)

    def _rows(self, sizes: Structure, part: slice) -> SparseRows:
        codes = self._codes[part].reshape(-1, 1).copy()
        return SparseRows(codes, np.ones(codes.shape), self._levels)
