"""A problem in standard units: its terms, its rows, and the matrices that they make together."""

import copy
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Mask, band_totals
from bbeformula.densities import IMPOSSIBLE, as_table
from bbeformula.families.likelihood import Likelihood, Quadratic
from bbeformula.posterior import MEAN
from bbeformula.priors.base import Context, Setting
from bbeformula.sampling.groups import GroupTerm, NestedData, NestedTerm, PooledTerm, with_nesting
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.problem import (
    CentredData,
    GroupData,
    InteractionData,
    PooledData,
    Problem,
    SmoothData,
)
from bbeformula.sampling.rows import Rows
from bbeformula.sampling.terms import CentredTerm, InteractionTerm, Site, SmoothTerm, Term
from bbeformula.sampling.tuning import TUNING

# The range of the hyperparameters. The first stands for infinity, so that tau = 0 and tau = 1 need
# no code of their own.
LOGIT_OF_ONE, MAX_LOGIT_TAU, MAX_LOG_LAMBDA = 60.0, 20.0, 30.0
LOG_DET_TOLERANCE, EDF_TOLERANCE = 1e-3, 0.1
_SMALLEST_PIVOT_AT_FULL_RANK = 1e-9

TERMS: dict[type, Callable[[Any, Site], Term]] = {
    SmoothData: SmoothTerm,
    CentredData: CentredTerm,
    InteractionData: InteractionTerm,
    GroupData: GroupTerm,
    NestedData: NestedTerm,
    PooledData: PooledTerm,
}


class Chart(NamedTuple):
    """The coordinates in which a term's tau and lambda are tabulated; see ``_core/pencil.pxi``.

    ``ratio`` times H is about G, and ``limits`` are the ranges of logit(tau) and log(lambda).
    """

    rows: int
    ratio: float
    limits: Floats

    @property
    def free(self) -> Mask:
        return self.limits[:, 0] < self.limits[:, 1]

    @property
    def free_axes(self) -> Mask:
        return np.array([self.free.any(), self.free.all()])

    def first_window(self) -> Floats:
        """Return a range for each coordinate, (2, 2), in which to look first."""
        if not self.free.all():
            return np.array([[-6.0, 10.0] if self.free.any() else [0.0, 0.0], [0.0, 0.0]])
        return np.array([[-6.0, 14.0], np.array([-10.0, 4.0]) + math.log(self.ratio / self.rows)])


class _Prior(NamedTuple):
    """What a `Pencil` takes of a term's prior at one structure."""

    penalty: Floats
    gram: Floats
    improper: tuple[int, float] | None = None
    density: Floats = as_table([])
    log_prior: float = 0.0


class Model:
    """The terms are numbered by predictor, smooths before groups, and last the linear columns.

    Attributes
    ----------
    rows
        The Gaussian rows that are fitted. Under another likelihood, see `under`.
    predictor_of
        The name of each term's predictor.
    overlap : (terms + 1, terms + 1)
        Whether two different terms share a row or a link; the curves of a factor's levels do not.
    """

    def __init__(self, problem: Problem, is_gaussian: bool = True, nests: bool = True) -> None:
        predictors, count = problem.predictors, len(problem.y)
        if is_gaussian:
            mean = predictors[MEAN]
            y = problem.y if mean.offset is None else problem.y - mean.offset
            rows = Rows.gaussian(mean.linear, y, problem.weights_or_ones, problem.noise)
        else:
            self._linear = block_diag(*(each.linear for each in predictors.values()))
            self._offset = np.concatenate([each.offset_or_zeros for each in predictors.values()])
            rows = Rows.unweighted(len(self._offset))
        penalised = sum(len(each.smooths) + len(each.groups) for each in predictors.values())
        self.terms: list[Term] = []
        self.predictor_of: list[str] = []
        for i, (name, each) in enumerate(predictors.items()):
            site = Site(rows, i * count, Context(is_gaussian, penalised), problem.lags is not None)
            for given in (*each.smooths, *(with_nesting(each.groups) if nests else each.groups)):
                self.terms.append(TERMS[type(given)](given, site))
                self.predictor_of.append(name)
        self.linear = len(self.terms)
        self.take_rows(rows)

    def under(self, likelihood: Likelihood, quadratic: Quadratic) -> Self:
        """Return the Gaussian model that a quadratic makes of a likelihood: its surrogate."""
        model = copy.copy(self)
        model.take_rows(self.rows.under(self._linear, self._offset, likelihood, quadratic))
        return model

    def take_rows(self, rows: Rows) -> None:
        self.rows, self._local = rows, threading.local()
        self.overlap = rows.overlap([term.columns for term in self.terms])
        self.charts = [self._chart(term) for term in self.terms]
        flat = 0
        for term in self.terms:
            if (
                term.prior.tau_range == (0, 0)
                and (own := term.penalties(term.lattice.start)).improper
            ):
                flat += len(own.penalty) - (own.means is not None) - own.improper[0]
        self.noise = rows.noise._replace(shape=rows.noise.shape - flat / 2)

    def _chart(self, term: Term) -> Chart:
        lower, upper = np.clip(logit(term.prior.tau_range), -LOGIT_OF_ONE, LOGIT_OF_ONE)
        of_lambda = (-MAX_LOG_LAMBDA, MAX_LOG_LAMBDA)
        if term.prior.fixed_lambda is not None:
            of_lambda = (math.log(term.prior.fixed_lambda),) * 2
        limits = np.array([(lower, upper if lower == upper else MAX_LOGIT_TAU), of_lambda])
        ratio = 1.0 if self.rows is term.rows else term.count / self.rows.total_weight(term.columns)
        return Chart(term.count, ratio, limits)

    @property
    def workspace(self) -> compiled.Workspace:
        """This thread's products of bases, which all of its chains share."""
        if not hasattr(self._local, "workspace"):
            sizes = TUNING.tile_rows, TUNING.cache_bytes
            self._local.workspace = compiled.Workspace(self.rows, self.overlap, *sizes)
        return self._local.workspace

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_local": threading.local()}

    def pencil(self, term: int, structure: Structure = ()) -> compiled.Pencil:
        if term == self.linear:
            return self.rows.cache.get("linear", self._linear_pencil)
        return self.rows.cache.get((term, structure), lambda: self._pencil(term, structure))

    def pencil_with_code(self, term: int, code: int) -> compiled.Pencil | None:
        """Return the pencil that a chain asks for, unless the prior rules its structure out."""
        if term == self.linear:
            return self.pencil(term)
        lattice = self.terms[term].lattice
        structure = lattice.decode(code)
        return self.pencil(term, structure) if lattice.log_prior_of(structure) > -math.inf else None

    def _linear_pencil(self) -> compiled.Pencil:
        """The columns are orthonormal, their prior is flat, and the response is a residual."""
        count, chart = self.rows.linear_columns, Chart(1, 1.0, np.zeros((2, 2)))
        prior = _Prior(np.zeros((count, 1)), np.zeros((count, 1)), improper=(0, 0.0))
        sums = np.ones((count, 1)), np.eye(count, count + 1)
        return compiled.Pencil(
            self.linear, self.rows.linear_basis(), chart, prior, *sums, None, None, 1.0
        )

    def _pencil(self, number: int, structure: Structure) -> compiled.Pencil:
        term, rows = self.terms[number], self.rows
        basis, (penalty, gram, means, improper) = term.basis(structure), term.penalties(structure)
        information, products = term.sums(structure, rows)
        if gram is None:
            gram = information if rows is term.rows else term.sums(structure, term.rows)[0]
        if len(rows.links):
            information = rows.add_links(basis, information)

        gap, constant = None, float(term.count)
        if means is not None:  # the rows centre the term under their own weights
            if information is not gram:
                constant = float((totals := band_totals(information)).sum())
                means, gap = totals / constant, totals / constant - means
            products = products - means[:, None] * products.sum(axis=0)

        inputs, dimension = term.lattice.inputs, len(gram) - (means is not None)
        setting = Setting(term.count, rows.linear_columns, dimension, inputs, structure[inputs:])
        density = term.prior.density(setting)
        if term.prior.needs_full_rank and np.isnan(
            compiled.band_log_det(gram, _SMALLEST_PIVOT_AT_FULL_RANK)
        ):
            density = [IMPOSSIBLE]
        prior = _Prior(
            penalty, gram, improper, as_table(density), term.lattice.log_prior_of(structure)
        )
        return compiled.Pencil(
            number, basis, self.charts[number], prior, information, products, means, gap, constant
        )

    def edf(self, term: int, structure: Structure, a: Floats, b: Floats) -> Floats:
        """Return the trace of a term's own smoother, as the slope of its log determinant.

        In a large basis H stands in for G, which matters only if the term is all but zero.
        """
        pencil, chart, step = self.pencil(term, structure), self.charts[term], 0.01
        constants, b_of_h = int(pencil.means is not None), chart.ratio * b
        is_cheap = pencil.gram.size * pencil.information.shape[1] < TUNING.cheap_and_dear_cost[0]
        if pencil.information is not pencil.gram and (
            is_cheap or self.terms[term].has_two_penalties
        ):
            below, above = (pencil.log_dets(math.exp(x), a, b) for x in (-step, step))
            if constants:
                b_of_h = b * chart.rows / band_totals(pencil.information).sum()
            trace = np.nan_to_num(above - below) / (2 * step) - constants / (1 + b_of_h)
            return np.clip(trace, 0, pencil.size - constants)
        log_s = np.log((1 + b_of_h) / a)
        tolerance = EDF_TOLERANCE * min(1.0, np.ptp(log_s) + step)  # of a slope
        below, above = pencil.log_dets_near(
            np.append(log_s - step, log_s + step), tolerance
        ).reshape(2, -1)
        trace = (above - below) / (2 * step) - constants
        return np.clip(trace, 0, pencil.size - constants) / (1 + b_of_h)
